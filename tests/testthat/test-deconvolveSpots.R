settingsOf <- function(result) S4Vectors::metadata(result)$settings

test_that("spots get better shares than as bulk, and honest errors", {
    case <- spotCase()
    result <- case$result
    for (model in c("robust", "paper")) {
        asBulk <- suppressWarnings(
            deconvolve(case$reference, case$counts, model = model)
        )
        expect_lt(spotError(result, case$truth), spotError(asBulk, case$truth))
    }
    assays <- lapply(allAssays(result), t)
    inside <- assays$lower <= case$truth & case$truth <= assays$upper + 0.01
    expect_gt(mean(inside), 0.9)
    present <- case$truth > 0
    expect_gt(mean(present[assays$presence > 0.9]), 0.9)
    expect_lt(mean(present[assays$presence < 0.1]), 0.1)
    expect_lt(abs(mean(assays$presence) - mean(present)), 0.1)
    expect_false(any(result$unexplained))
    expect_identical(cbind(x = result$x, y = result$y), 1 * unname(case$coords),
        ignore_attr = TRUE
    )
})

test_that("presence is the beta distribution's chance of the least share", {
    draws <- withr::with_seed(1L, rbeta(1e5, 0.7, 6))
    chance <- .presence(list(
        fraction = cbind(mean(draws), 0, 1, NA),
        ownSe = cbind(0.6 * sd(draws), 0, 0, NA),
        sharedSe = cbind(0.8 * sd(draws), 0, 0, NA)
    ))
    expect_equal(
        c(chance), c(mean(draws >= .leastPresent), 0, 1, NA),
        tolerance = 0.02
    )
})

# Two even regions meet at x = 10.5, and type 4 is only in the spots `lone`.
borderCase <- cachedCase("border", function() {
    case <- spotCase()
    coords <- as.matrix(expand.grid(x = 1:20, y = 1:20))
    regions <- cbind(c(0.8, 0.2, 0, 0), c(0, 0.2, 0.8, 0))
    share <- regions[, 1L + (coords[, 1L] > 10)]
    lone <- which(coords[, 1L] %in% c(4, 16) & coords[, 2L] %% 4 == 2)
    share[, lone] <- 0.75 * share[, lone] + c(0, 0, 0, 0.25)
    counts <- drawSpots(case$profile, share, 200)
    list(
        coords = coords, truth = t(share), lone = lone,
        placed = deconvolveSpots(case$reference, counts, coords),
        alone = deconvolveSpots(case$reference, counts)
    )
})

test_that("neighbours lower the error, and do not smear a sharp border", {
    case <- borderCase()
    expect_gte(settingsOf(case$placed)[["neighbours"]], 16)
    expect_lt(
        spotError(case$placed, case$truth), spotError(case$alone, case$truth)
    )
    step <- function(result) {
        byColumn <- tapply(fractions(result)[, 1L], case$coords[, 1L], mean)
        byColumn[["10"]] - byColumn[["11"]]
    }
    # Plain averaging with the eight neighbours would leave a third of it.
    expect_gt(step(case$placed), 0.95 * step(case$alone))
})

test_that("neighbours neither erase a lone rare cell nor spread it", {
    case <- borderCase()
    rare <- function(result) unname(fractions(result)[, 4L])
    expect_gt(
        mean(rare(case$placed)[case$lone]),
        0.85 * mean(rare(case$alone)[case$lone])
    )
    presence <- denseAssay(case$placed, "presence")[4L, ]
    expect_gt(min(presence[case$lone]), 0.5)
    beside <- c(outer(case$lone, c(-20L, -1L, 1L, 20L), "+"))
    expect_lt(mean(rare(case$placed)[beside]), 0.02)
})

test_that("ambient RNA is found, but not in an even mixture", {
    case <- spotCase()
    fitTo <- function(share) {
        counts <- withr::with_seed(
            1L, drawSpots(case$sim$truth$profile, share, 3000)
        )
        deconvolveSpots(case$reference, counts)
    }
    share <- t(case$truth)
    soiled <- 0.8 * share + 0.2 * rowMeans(share)
    result <- fitTo(soiled)
    expect_gte(settingsOf(result)[["ambient"]], 0.1)
    expect_lte(settingsOf(result)[["ambient"]], 0.2)
    expect_lt(spotError(result, case$truth), sqrt(mean((soiled - share)^2)))
    even <- withr::with_seed(1L, matrix(rgamma(1024L, 30), 4L))
    expect_identical(settingsOf(fitTo(prop.table(even, 2L)))[["ambient"]], 0)
})

test_that("shallow spots are not foreign, and empty ones get NA", {
    case <- spotCase()
    counts <- withr::with_seed(1L, drawSpots(case$profile, t(case$truth), 22))
    counts[, c(1L, 40L)] <- 0
    section <- replace(rep("a", 256L), 1L, "empty")
    expect_silent(
        result <- deconvolveSpots(case$reference, counts, case$coords, section)
    )
    for (assay in allAssays(result)) {
        expect_identical(unname(which(is.na(colSums(assay)))), c(1L, 40L))
        expect_true(all(is.na(assay[, c(1L, 40L)])))
    }
    expectNote(S4Vectors::metadata(result), "spots", "flagged", 2L, "2 spots")
    expect_identical(diagnose(result)$samples$verdict[40L], "empty")
})

test_that("a type that the reference lacks is flagged, or found by markers", {
    case <- spotCase()
    sim <- case$sim
    kept <- sim$cellType != "type4"
    lacking <- ursmReference(sim$sc[, kept], as.character(sim$cellType[kept]))
    profile <- case$profile
    profile[sim$truth$markers$type4, 4L] <- 0.1
    counts <- withr::with_seed(
        1L, drawSpots(prop.table(profile, 2L), t(case$truth), 2000)
    )
    expect_warning(
        result <- deconvolveSpots(lacking, counts, case$coords),
        "of the 256 spots",
        class = "ursm_foreign"
    )
    expect_gt(mean(result$unexplained[case$truth[, 4L] > 0.5]), 0.9)
    expect_lt(mean(result$unexplained[case$truth[, 4L] == 0]), 0.1)
    marked <- deconvolveSpots(
        lacking, counts, case$coords,
        markers = sim$truth$markers["type4"]
    )
    expect_gt(cor(fractions(marked)[, "type4"], case$truth[, 4L]), 0.95)
})

test_that("threads, workers, blocks, storage and order change no result", {
    case <- spotCase()
    fitWith <- function(counts = case$counts, ...) {
        allAssays(deconvolveSpots(case$reference, counts, case$coords, ...))
    }
    expected <- allAssays(case$result)
    localThreads()
    expect_identical(fitWith(threads = 2L), expected)
    expect_identical(fitWith(as.matrix(case$counts)), expected)
    small <- ursmControl(blockSize = 50L, memory = 0)
    expect_identical(
        fitWith(DelayedArray::DelayedArray(case$counts), control = small),
        expected
    )
    expect_equal(
        lapply(fitWith(case$counts[, 256:1]), function(x) x[, 256:1]), expected,
        tolerance = 1e-4
    )
    skip_on_os("windows")
    expect_identical(
        fitWith(control = small, BPPARAM = BiocParallel::MulticoreParam(2L)),
        expected
    )
})

test_that("results of spots are merged, converted, subset and joined", {
    case <- spotCase()
    result <- case$result
    merges <- list(both = c("type1", "type2"))
    merged <- mergeTypes(result, merges)
    expect_equal(fractions(merged)[, "both"], rowSums(fractions(result)[, 1:2]))
    before <- deconvolveSpots(
        mergeTypes(case$reference, merges), case$counts, case$coords
    )
    expect_equal(allAssays(merged), allAssays(before))
    states <- deconvolution(merged, by = "state")
    expect_equal(allAssays(states), allAssays(result))
    expect_equal(
        diagnose(result)$samples$ownSe,
        unname(sqrt(colSums(denseAssay(result, "ownSe")^2))),
        tolerance = 0.02
    )
    content <- c(type1 = 1, type2 = 2, type3 = 1, type4 = 4)
    cells <- deconvolution(result, unit = "cells", content = content)
    expect_equal(
        fractions(cells), prop.table(t(t(fractions(result)) / content), 1L)
    )
    order <- c(200:256, 1:199)
    joined <- cbind(result[, 200:256], result[, 1:199])
    expectSameShares(merged, mergeTypes(joined, merges), order)
    expect_identical(ncol(mergeTypes(result[, 0L], merges)), 0L)
    expect_equal(as.data.frame(result)$presence, c(allAssays(result)$presence))
})

test_that("the verdicts speak of spots, and the tests refuse them", {
    case <- spotCase()
    result <- case$result
    text <- capture.output(print(diagnose(result)), print(summary(result)))
    expect_match(text, "between spots", all = FALSE)
    expect_false(any(grepl("sample|bulk|testComposition", text)))
    refused <- "needs bulk samples"
    expectRefusal(testComposition(result, ~x), refused)
    expectRefusal(testExpression(result, ~x), refused)
    expectRefusal(typeExpression(result, "type1"), refused)
    expectRefusal(calibrate(result, fractions(result)), refused)
    expectRefusal(deconvolve(result, case$counts), refused)
    expectRefusal(deconvolveSpots(result, case$counts), "one reference")
    expectRefusal(deconvolveSpots(list(), case$counts), "`reference`")
    expect_message(plotFractions(result), "plotSpots")
})

test_that("one spot, one type and a table of profiles are enough", {
    case <- spotCase()
    one <- deconvolveSpots(
        case$reference, case$counts[, 1L, drop = FALSE], case$coords
    )
    expect_equal(sum(fractions(one)), 1)
    single <- deconvolveSpots(
        case$profile[, 1L, drop = FALSE], case$counts[, 1:8], case$coords
    )
    expect_true(all(c(fractions(single), allAssays(single)$presence) == 1))
    table <- deconvolveSpots(case$profile, case$counts, case$coords)
    expect_lt(spotError(table, case$truth), 0.1)
})
