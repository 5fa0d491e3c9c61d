# Two references of four types and other genes, and a third that lacks a type.
# In the first, the cells of type 1 are doublets with type 2.
severalCase <- cachedCase("several", function() {
    sim <- simulateUrsm(
        600L, rep(90L, 4L), 16L, rep(3, 4L),
        nMarkers = 20L, geneSd = 1, dropout = FALSE, bulkDepth = 2e5,
        biologicalSd = 0.1
    )
    referenceOf <- function(first, genes, doublets = 0L, types = 1:4) {
        cells <- seq(first, 360L, by = 3L)
        cells <- cells[as.integer(sim$cellType[cells]) %in% types]
        counts <- as.matrix(sim$sc[, cells])
        type <- sim$cellType[cells]
        counts[, type == "type1"] <- counts[, type == "type1"] +
            doublets * counts[, type == "type2"]
        ursmReference(counts[genes, ], droplevels(type))
    }
    sim$references <- list(
        a = referenceOf(1L, 1:550, 1L), b = referenceOf(2L, c(1:500, 551:600))
    )
    sim$lacking <- referenceOf(3L, 1:600, types = 1:3)
    sim$each <- lapply(sim$references, deconvolve, sim$bulk)
    sim$both <- deconvolve(sim$references, sim$bulk)
    sim
})

test_that("the answers are averaged and reported, and their gap is an error", {
    sim <- severalCase()
    each <- lapply(sim$each, denseAssay, "fraction")
    expect_equal(denseAssay(sim$both, "fraction"), (each$a + each$b) / 2)
    expect_equal(denseAssay(sim$both, "fraction.a"), each$a)
    expect_equal(denseAssay(sim$both, "fraction.b"), each$b)
    # Over all types, since a scale fits this gap only roughly in any one.
    variance <- function(x) {
        mean(denseAssay(x, "ownSe")^2 + denseAssay(x, "sharedSe")^2)
    }
    within <- mean(vapply(sim$each, variance, 0))
    between <- mean((each$a - each$b)^2) / 2
    expect_gt(between, within / 2)
    expect_equal(variance(sim$both) / (within + between), 1, tolerance = 0.1)
    findings <- diagnose(sim$both)$checks$finding
    expect_match(findings, "most in .type[12]", all = FALSE)
})

test_that("a reference that is given twice adds nothing, in any unit", {
    sim <- severalCase()
    a <- sim$references$a
    twice <- deconvolve(list(a, a), sim$bulk)
    for (unit in c("rna", "cells")) {
        alone <- allAssays(deconvolution(sim$each$a, unit = unit))
        found <- allAssays(deconvolution(twice, unit = unit))
        expect_equal(found[names(alone)], alone)
        expect_equal(found$fraction.2, alone$fraction)
    }
    expect_equal(
        fractions(twice, "cells", "depth"),
        fractions(sim$each$a, "cells", "depth")
    )
    expect_equal(sharesOf(deconvolve(list(a), sim$bulk)), sharesOf(sim$each$a))
})

test_that("states are summed into their types, with their errors", {
    sim <- severalCase()
    merged <- mergeTypes(sim$references$a, list(both = c("type2", "type4")))
    alone <- deconvolve(merged, sim$bulk)
    twice <- deconvolve(list(merged, merged), sim$bulk)
    for (name in c("fraction", "ownSe")) {
        expect_equal(denseAssay(twice, name), denseAssay(alone, name))
    }
    ratio <- denseAssay(twice, "sharedSe") / denseAssay(alone, "sharedSe")
    expect_equal(stats::median(ratio), 1, tolerance = 0.1)
    expect_equal(
        fractions(twice, "cells"), fractions(alone, "cells"),
        tolerance = 0.05
    )
})

test_that("a type has the states of the reference that divides it most", {
    sim <- severalCase()
    both <- list(both = c("type3", "type4"))
    fine <- mergeTypes(sim$references$b, both)
    profile <- sim$truth$profile
    coarse <- cbind(profile[, 1:2], both = rowMeans(profile[, 3:4]))
    each <- lapply(list(coarse, fine), deconvolve, sim$bulk)
    x <- deconvolve(list(coarse = coarse, fine = fine), sim$bulk)
    expect_equal(fractions(x), Reduce(`+`, lapply(each, fractions)) / 2)
    states <- deconvolution(x, by = "state")
    expect_identical(rownames(states), paste0("type", 1:4))
    part <- function(x) proportions(fractions(x, by = "state")[, 3:4], 1L)
    expect_equal(part(x), part(each[[2L]]))
    # The reference that does not divide the type makes the split no surer.
    errorOfSplit <- function(x) {
        covariance <- colMeans(x$compositionCovariance)
        sum(covariance[c(11L, 16L)]) - sum(covariance[c(12L, 15L)])
    }
    expect_gt(errorOfSplit(x), 0.9 * errorOfSplit(each[[2L]]))
    expect_identical(colnames(profiles(x, by = "state")), rownames(states))
})

test_that("later samples get what they would in the cohort", {
    sim <- severalCase()
    cells <- deconvolution(sim$both, unit = "cells")
    for (x in list(cells, calibrate(cells, sim$truth$fraction[1:3, ]))) {
        later <- deconvolve(x[, 1:2], sim$bulk[600:1, 15:16])
        expect_equal(allAssays(later), allAssays(x[, 15:16]), tolerance = 1e-5)
        joined <- cbind(x[, 1:14], later)
        expect_equal(diagnose(joined), diagnose(x), tolerance = 1e-4)
    }
})

test_that("spots take several references too", {
    case <- spotCase()
    profile <- denseAssay(profiles(case$result), "profile")
    genes <- seq_len(nrow(profile))
    tables <- lapply(c(a = 0L, b = 1L), function(k) profile[genes %% 3L != k, ])
    fit <- function(x) deconvolveSpots(x, case$counts, signature = FALSE)
    each <- lapply(tables, fit)
    x <- fit(tables)
    expect_equal(fractions(x), (fractions(each$a) + fractions(each$b)) / 2)
    expect_equal(allAssays(fit(tables[1L])), allAssays(each$a))
    twice <- allAssays(fit(unname(tables[c(1L, 1L)])))
    expect_equal(twice[names(allAssays(each$a))], allAssays(each$a))
    first <- list(first = rownames(x)[1:2])
    expect_equal(
        allAssays(mergeTypes(x[, 9:5], first)),
        allAssays(mergeTypes(x, first)[, 9:5])
    )
    expect_identical(nrow(diagnose(x)$samples), ncol(x))
})

test_that("a type on which the references disagree is not reliable", {
    sim <- severalCase()
    profile <- sim$truth$profile
    reliable <- function(other) {
        diagnose(deconvolve(list(profile, other), sim$bulk))$types$reliable
    }
    expect_identical(reliable(profile[1:500, ]), rep(TRUE, 4L))
    swapped <- `colnames<-`(profile, colnames(profile)[c(1:2, 4:3)])
    expect_identical(reliable(swapped), 1:4 < 3L)
})

test_that("a type that one reference lacks keeps its share", {
    sim <- severalCase()
    references <- list(whole = sim$references$b, part = sim$lacking)
    x <- suppressWarnings(
        deconvolve(references, sim$bulk),
        classes = "ursm_unexplained"
    )
    expect_equal(fractions(x)[, "type4"], fractions(sim$each$b)[, "type4"])
    expect_lt(fractionLoss(x, sim), 0.1)
    expect_true(all(is.na(denseAssay(x, "fraction.part")["type4", ])))

    markers <- list(type4 = sim$truth$markers$type4[1:5])
    x <- deconvolve(references, sim$bulk, markers = markers, unknown = TRUE)
    expect_identical(rownames(x), c(paste0("type", 1:4), "unknown"))
    expect_lt(fractionLoss(x, sim), 0.1)
})

test_that("a combined result is subset, joined, merged, tested and plotted", {
    sim <- severalCase()
    x <- sim$both
    joined <- mergeTypes(cbind(x[, 9:16], x[, 1:2]), list(m = rownames(x)[1:2]))
    expect_equal(
        denseAssay(joined, "fraction.b")["m", ],
        colSums(denseAssay(sim$each$b, "fraction")[1:2, c(9:16, 1:2)])
    )
    expect_lt(
        fractionLoss(calibrate(x, sim$truth$fraction[1:3, ]), sim),
        fractionLoss(x, sim)
    )
    high <- rank(sim$truth$fraction[, 2L]) > 8
    expect_lt(testComposition(x, ~high)$FDR[2L], 0.05)
    expect_false(any(testExpression(x, ~high)$FDR < 0.05, na.rm = TRUE))
    expect_identical(nrow(profiles(x)), 600L)
    # The mean profile is the nearer one, where neither reference has doublets.
    distance <- function(x) {
        genes <- paste0("gene", 1:500)
        level <- denseAssay(profiles(x), "profile")[genes, -1L]
        sum(abs(prop.table(level, 2L) -
            prop.table(sim$truth$profile[genes, -1L], 2L)))
    }
    expect_lt(distance(x), min(vapply(sim$references, distance, 0)))
    expect_identical(nrow(plotFit(x)$data), 600L)
    expectRefusal(cbind(x, sim$each$a), "fraction.a")
})

test_that("tables combine too, and empty samples stay empty", {
    sim <- severalCase()
    bulk <- sim$bulk
    bulk[, 2L] <- 0
    profile <- sim$truth$profile
    x <- deconvolve(list(profile, profile[1:500, ]), bulk, signature = FALSE)
    expect_identical(unname(is.na(fractions(x)[, 1L])), 1:16 == 2L)
    expect_lt(max(abs(fractions(x) - sim$truth$fraction)[-2L, ]), 0.05)
})

test_that("references that do not go together are refused", {
    sim <- severalCase()
    a <- sim$references$a
    renamed <- function(...) mergeTypes(a, list(...))
    expectRefusal(
        deconvolve(list(a, renamed(B = "type1")), sim$bulk),
        '"type1" of reference 1 seem to be the types "B" of 2', "mergeTypes"
    )
    expectRefusal(
        deconvolve(list(a, renamed(T = c("type3", "type4"))), sim$bulk), '"T"'
    )
    profile <- sim$truth$profile
    others <- suppressWarnings(
        deconvolve(list(profile[, -3L], profile[, -4L]), sim$bulk),
        classes = "ursm_unexplained"
    )
    expect_setequal(rownames(others), colnames(profile))
    expectRefusal(
        deconvolve(list(a, renamed(all = paste0("type", 1:4))), sim$bulk),
        "share no type"
    )
    expectRefusal(deconvolve(list(x = a, x = a), sim$bulk), "distinct")
    expectRefusal(deconvolve(list(a, bad = 1), sim$bulk), "Reference bad")
    expectRefusal(deconvolve(list(a, sim$each$a), sim$bulk), "ursmReference")
    expectRefusal(deconvolve(list(a, a), sim$bulk, model = "paper"), "robust")
})
