case <- cohortCase()
pair <- list(both = c("type4", "type2"))

test_that("shares are summed, in the place of the first part", {
    for (unit in c("rna", "cells")) {
        x <- deconvolution(case$a, unit = unit)
        fine <- fractions(x)
        merged <- mergeTypes(x, pair)
        expect_equal(fractions(merged), cbind(
            type1 = fine[, 1L], both = fine[, 2L] + fine[, 4L],
            type3 = fine[, 3L]
        ))
        expect_equal(sharesOf(merged)[-2L, , ], sharesOf(x)[c(1L, 3L), , ])
        expectSameShares(deconvolution(merged, "state"), x)
        expect_identical(merged$group, x$group)
    }
})

test_that("a reference, a fit and a result merge alike", {
    merged <- mergeTypes(case$a, pair)
    reference <- mergeTypes(case$reference, pair)
    fit <- mergeTypes(case$fit, pair)
    expect_s4_class(reference, "UrsmReference")
    expect_s4_class(fit, "UrsmFit")
    expect_identical(profiles(ursmReference(merged)), profiles(reference))
    for (x in list(fit, deconvolve(reference, case$bulk))) {
        expectSameShares(x, merged)
        expectSameShares(
            deconvolution(x, unit = "cells"),
            deconvolution(merged, unit = "cells")
        )
    }
    expectSameShares(merged, deconvolve(merged, case$bulk[, 1:2]), 1:2)
    expect_equal(testComposition(fit, ~group), testComposition(merged, ~group))
    expect_equal(testExpression(fit, ~group), testExpression(merged, ~group))
})

test_that("what is read of merged types is that of their parts", {
    reference <- mergeTypes(case$reference, pair)
    expect_output(show(reference), "3 types in 4 states")
    expect_identical(summary(reference)$types$cells, c(30L, 60L, 30L))
    expect_equal(
        allAssays(profiles(reference, "state")),
        allAssays(profiles(case$reference))
    )
    expect_setequal(
        markerGenes(reference)$cellType, c("type1", "both", "type3")
    )
    fine <- predict(case$reference, case$sc)$posterior
    expect_equal(
        predict(reference, case$sc)$posterior[, "both"],
        rowSums(fine[, pair$both])
    )
    reads <- function(x, type) as.matrix(typeExpression(x, type))
    expect_equal(
        reads(mergeTypes(case$a, pair), "both"),
        reads(case$a, "type2") + reads(case$a, "type4")
    )
    fit <- mergeTypes(case$fit, pair)
    expect_identical(denoisedOf(fit), denoisedOf(case$fit))
})

test_that("a result from a table of profiles is merged", {
    x <- deconvolve(case$truth$profile, case$bulk)
    merged <- mergeTypes(x, pair)
    expect_equal(
        fractions(merged)[, "both"], rowSums(fractions(x)[, pair$both])
    )
    expect_true(all(denseAssay(merged, "lower") < denseAssay(merged)))
    expect_true(all(denseAssay(merged, "upper") > denseAssay(merged)))
    expectSameShares(merged, deconvolve(merged, case$bulk[, 3:4]), 3:4)
})

test_that("the errors of a sum allow for the covariance of its parts", {
    merged <- mergeTypes(case$a, pair)
    member <- c(0, 1, 0, 1)
    shared <- .readResult(case$a)$cohorts[[1L]]$shared
    spill <- shared$background
    covariance <- as.matrix(Matrix::bdiag(shared$covariance, diag(4L)))
    for (j in 1:3) {
        own <- matrix(case$a$compositionCovariance[j, ], 4L)
        expect_equal(
            denseAssay(merged, "ownSe")["both", j]^2,
            sum(own * outer(member, member))
        )
        # The sum under errors of each type's log scale, and of its spill.
        p <- fractions(case$a)[j, ]
        slope <- numericGradient(function(error) {
            s <- error[5:8]
            w <- p + s * (spill %*% p) - p * crossprod(spill, s)
            sum(member * proportions(w * exp(error[1:4])))
        }, numeric(8L))
        expect_equal(
            denseAssay(merged, "sharedSe")["both", j]^2,
            sum(slope * (covariance %*% slope))
        )
    }
})

test_that("a sum is as certain as the rest, and the whole is certain", {
    rest <- allAssays(mergeTypes(case$a, list(rest = paste0("type", 2:4))))
    expect_equal(rest$ownSe["rest", ], rest$ownSe["type1", ])
    expect_equal(rest$sharedSe["rest", ], rest$sharedSe["type1", ])
    expect_equal(rest$lower["rest", ], 1 - rest$upper["type1", ])
    whole <- allAssays(mergeTypes(case$a, list(all = rownames(case$a))))
    expect_equal(range(whole[c("fraction", "lower", "upper")]), c(1, 1))
})

test_that("types that cannot be told apart have a narrow sum", {
    type <- paste0(case$cellType, ifelse(case$cellType == "type1", 1:2, ""))
    halves <- list(type1 = c("type11", "type12"))
    reference <- ursmReference(case$sc, type)
    expect_warning(
        x <- deconvolve(reference, case$bulk), "mergeTypes",
        class = "ursm_confounded"
    )
    expect_no_warning(
        merged <- deconvolve(mergeTypes(reference, halves), case$bulk)
    )
    error <- function(x, type) denseAssay(x, "ownSe")[type, ]
    expect_true(all(error(merged, "type1") < error(x, "type11")))
    expect_true(all(error(merged, "type1") < error(x, "type12")))
})

test_that("merges nest, in one call or in several", {
    x <- case$reference
    flat <- mergeTypes(x, list(top = c("type1", "type2", "type4")))
    expect_identical(colnames(profiles(flat)), c("top", "type3"))
    top <- list(top = c("both", "type1"))
    ways <- list(
        c(pair, top), list(top = list("type1", list(deep = pair))),
        list(top = factor(c("type1", "type2", "type4")))
    )
    for (types in ways) {
        expect_identical(mergeTypes(x, types), flat)
    }
    expectSameShares(
        mergeTypes(mergeTypes(case$a, pair), top),
        mergeTypes(case$a, ways[[1L]])
    )
})

test_that("types are renamed, regrouped by state, or left alone", {
    typesOf <- function(types) colnames(fractions(mergeTypes(case$fit, types)))
    fine <- rownames(case$a)
    expect_identical(typesOf(list()), fine)
    expect_identical(typesOf(split(fine, fine)), fine)
    expect_identical(typesOf(split("type2", oddNames[1L]))[2L], oddNames[1L])
    expect_identical(typesOf(list(type2 = c("type2", "type4"))), fine[1:3])

    fit <- stateCase()$fit
    states <- fractions(fit, by = "state")
    for (x in list(fit, deconvolution(fit, "state"))) {
        moved <- fractions(mergeTypes(x, list(new = c("type3", "NK"))))
        expect_equal(moved[, "new"], states[, "type3"] + states[, "type4"])
        expect_equal(moved[, "T"], states[, "type1"])
    }
})

test_that("a merged reference still takes missing types", {
    kept <- case$cellType != "type4"
    reference <- ursmReference(
        case$sc[, kept], droplevels(case$cellType[kept]),
        markers = case$truth$markers["type4"]
    )
    merge <- function(x) mergeTypes(x, pair)
    solve <- function(x) deconvolve(x, case$bulk, unknown = TRUE)
    expectSameShares(solve(merge(reference)), merge(solve(reference)))
})

test_that("a calibration and a subset of rows are kept", {
    calibrated <- calibrate(case$a, case$truth$fraction[1:3, ])
    merged <- mergeTypes(calibrated, pair)
    expect_equal(
        fractions(merged)[, "both"], rowSums(fractions(calibrated)[, pair$both])
    )
    expect_output(show(merged), "calibrated on 3 known samples")
    expectSameShares(
        mergeTypes(case$a[pair$both, ], pair),
        mergeTypes(case$a, pair)["both", ]
    )
    expectRefusal(mergeTypes(case$a[1:2, ], pair), "lacks the rows", "both")
})

test_that("bad merges are refused", {
    expectRefusal(mergeTypes(case$a), "must be given")
    expectRefusal(mergeTypes(fractions(case$a), pair), "matrix")
    malformed <- list(
        NULL, c(x = "type1"), list("type1"), list(x = "type1", "type2"),
        list(x = 1:2), list(x = character()), list(x = c("type1", NA)),
        list(x = "type1", x = "type2"), data.frame(x = "type1"),
        stats::setNames(list("type1"), NA)
    )
    for (types in malformed) {
        expectRefusal(mergeTypes(case$reference, types), "must be a list")
    }
    x <- case$a
    expectRefusal(mergeTypes(x, list(x = oddNames[1L])), "stop(", "type1")
    expectRefusal(mergeTypes(x, c(pair, y = "type2")), "type2", "both")
    expectRefusal(mergeTypes(x, list(type1 = pair$both)), "already one")
    twice <- c(pair, list(x = c("both", "type1"), y = c("both", "type3")))
    expectRefusal(mergeTypes(case$a, twice), "\"both\" in two entries")
    swap <- list(type1 = "type2", type2 = "type1")
    expectRefusal(mergeTypes(case$a, swap), "type1", "already one")
})
