x <- smallInputs()

test_that("logarithms and scaled values are refused", {
    withr::local_seed(3L)
    sets <- list(
        drawCounts(200L, 400), drawCounts(200L, 1e4), drawCounts(5000L, 2000),
        drawCounts(5000L, 1e7, 2)
    )
    for (counts in sets) {
        cpm <- scaledTo(counts, 1e6)
        logs <- list(
            log1p(counts), log2(counts + 1), log10(cpm + 1), log2(cpm + 0.5),
            asSparse(log1p(scaledTo(counts, 1e4))), round(log2(cpm + 1), 2L),
            log2(cpm + 1)[-(1:50), 1L, drop = FALSE], log(counts / 10 + 0.01),
            DelayedArray::DelayedArray(log1p(cpm)), log(counts)
        )
        for (logged in logs) {
            expectRefusal(
                scanned(logged), "`bulk` looks", "log-scale", "inverse"
            )
        }
        expectRefusal(scanned(t(scale(t(counts)))), "scaled or centred")
    }
    tpm <- matrix(stats::rlnorm(15000L, 0, 2.5), 5000L)
    for (digits in 1:3) {
        expectRefusal(scanned(round(log2(tpm + 1), digits)), "log-scale")
    }
    expectRefusal(prepareSmall(log1p(x$sc)), "`sc` looks log-scale")
    expectRefusal(
        prepareSmall(DelayedArray::DelayedArray(log1p(x$sc))), "log-scale"
    )
})

test_that("small values on a linear scale pass", {
    withr::local_seed(4L)
    for (nGenes in c(200L, 5000L)) {
        shallow <- drawCounts(nGenes, nGenes / 5, 1)
        deep <- drawCounts(nGenes, 1e6)
        wide <- matrix(stats::rlnorm(3L * nGenes, 0, 4), nGenes)
        jitter <- stats::runif(length(shallow))
        linear <- list(
            shallow, shallow * 0.83, scaledTo(shallow, nGenes / 5),
            shallow * ifelse(jitter < 0.2, jitter + 0.5, 1),
            shallow * (0.8 + jitter / 5), scaledTo(deep, 1),
            scaledTo(deep, 100), scaledTo(deep, 1e6), 20 * deep / max(deep),
            deep / stats::runif(nGenes, 0.5, 8), 20 * wide / max(wide)
        )
        for (values in linear) {
            expect_equal(scanned(values)$total, colSums(values))
        }
    }
})

test_that("too few genes to tell the scale by are asked about", {
    few <- x$bulk / c(41, 43, 47, 53, 59, 61)
    expectRefusal(prepareSmall(bulk = few), "log scale or", "multiply")
    expect_equal(prepareSmall(bulk = 1000 * few)$bulk$counts, 1000 * few)
})

test_that("the refusal of logarithms gives the inverse that fits", {
    withr::local_seed(9L)
    counts <- drawCounts(3000L, 2e5, 2, 6L)
    cpm <- scaledTo(counts, 1e6)
    cases <- list(
        list(counts, log1p), list(counts, function(x) log2(x + 1)),
        list(cpm, function(x) log10(x + 1)), list(cpm, log2),
        list(cpm, function(x) log2(x + 0.5)),
        list(cpm[1:900, ], function(x) log(x + 0.01)),
        list(cpm, function(x) round(log2(x + 0.001), 4L)),
        list(scaledTo(counts, 1e4), function(x) asSparse(log1p(x)))
    )
    for (case in cases) {
        logged <- case[[2L]](case[[1L]])
        error <- expect_error(scanned(logged), "fits", class = "ursm_scale")
        undone <- eval(str2lang(error$inverse), list(x = as.matrix(logged)))
        expect_equal(
            as.matrix(scanned(undone)$counts), case[[1L]],
            tolerance = 1e-4, ignore_attr = TRUE
        )
    }
    fpkm <- counts / stats::runif(3000L, 1, 20)
    expectRefusal(scanned(log2(fpkm + 1)), "do not show the base", "2^x - 1")
})

test_that("only what rounding leaves below zero is taken for zero", {
    traces <- replace(100 * x$bulk, 1L, -1e-8)
    for (form in list(identity, asSparse, DelayedArray::DelayedArray)) {
        cleared <- as.matrix(scanned(form(traces))$counts)
        expect_equal(cleared, pmax(traces, 0), tolerance = 0)
    }
    expectRefusal(scanned(replace(traces, 2L, -0.5)), "negative")
})

test_that("rows that are no genes do not hide logarithms", {
    withr::local_seed(5L)
    for (nGenes in c(300L, 4000L)) {
        counts <- drawCounts(nGenes, 1e6)
        logs <- list(
            log2(counts + 1), log2(counts / stats::runif(nGenes, 1, 20) + 1)
        )
        for (logged in logs) {
            tables <- list(
                rbind(logged, Total = colSums(logged)),
                rbind(patient = 51:80, age = 35, weight = 70.5, logged),
                replace(logged, 7L, 9999)
            )
            for (table in tables) {
                expectRefusal(scanned(table), "looks log-scale")
                expectRefusal(scanned(asSparse(table)), "looks log-scale")
            }
        }
    }
})

test_that("logged and linear samples in one table are refused by name", {
    withr::local_seed(6L)
    for (nGenes in c(300L, 4000L)) {
        counts <- drawCounts(nGenes, 1e6)
        colnames(counts) <- paste0("s", 1:30)
        fpkm <- counts / stats::runif(nGenes, 1, 20)
        for (linear in list(counts, scaledTo(counts, 1e6), fpkm)) {
            for (logged in list(7L, 7:9, 7:28)) {
                mixed <- linear
                mixed[, logged] <- log2(linear[, logged] + 1)
                expectRefusal(scanned(mixed), "log-scale in \"s7\"")
            }
        }
    }
})

test_that("shallow corrected columns among deep ones pass", {
    withr::local_seed(7L)
    counts <- cbind(drawCounts(2000L, 1e5), drawCounts(2000L, 150, 0.7))
    corrected <- counts * stats::runif(length(counts), 0.7, 1)
    for (columns in list(1:31, 1:40, 28:60)) {
        some <- corrected[, columns]
        expect_equal(scanned(some)$total, colSums(some))
    }
})

test_that("each sample's depth is judged by its own values", {
    withr::local_seed(8L)
    spots <- drawCounts(3000L, 300, nColumns = 4L)
    deep <- drawCounts(3000L, 2e7, nColumns = 2L)
    values <- cbind(
        spots[, 1L], replace(spots[, 2L], 1:3, 0.5), 0.9 * spots[, 3L],
        scaledTo(spots, 1)[, 4L], deep[, 1L], scaledTo(deep, 100)[, 2L], 0
    )
    for (form in list(identity, asSparse, DelayedArray::DelayedArray)) {
        data <- prepareSmall(NULL, form(values), NULL, markers = list(a = 1))
        expect_equal(
            data$bulk$total * data$bulk$scale,
            c(colSums(values[, 1:2]), colSums(spots[, 3:4]), sum(deep[, 1L]),
                1e6, 0
            )
        )
    }
})

test_that("half a read in one spot changes no other", {
    sim <- seeded(1L, nSamples = 12L, bulkDepth = 300, geneSd = 1.5)
    whole <- fractions(deconvolve(sim$truth$profile, sim$bulk))
    part <- deconvolve(sim$truth$profile, replace(sim$bulk, 1L, 0.5))
    expect_lt(max(abs(fractions(part) - whole)[-1L, ]), 0.005)
})
