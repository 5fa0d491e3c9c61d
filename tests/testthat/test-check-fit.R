test_that("only a fit of a known format is accepted", {
    fit <- paperCase()$fit
    lookalike <- structure(list(), class = "UrsmFit")
    for (other in list(NULL, list(), profiles(fit), lookalike)) {
        expect_error(profiles(other), "must be a fit")
    }
    fit@version <- .fitFormat + 1L
    attr(fit, "cells") <- NULL
    expect_error(profiles(fit), "update the package", class = "ursm_newer_fit")
})

test_that("a part that was not fitted is named", {
    sim <- paperCase()
    cellsOnly <- fitCase(sim[c("sc", "cellType")], model = "paper")$fit
    for (reader in list(deconvolution, fractions, plotFractions, plotFit)) {
        expect_error(reader(cellsOnly), "without bulk")
    }
    expect_error(typeExpression(cellsOnly, "type1"), "without bulk")
    expect_output(print(summary(cellsOnly)), "100 cells, no bulk")

    bulkOnly <- suppressWarnings(
        fitCase(sim["bulk"], markers = sim$truth$markers, model = "paper")
    )$fit
    for (reader in list(imputation, plotDropout, plotImputation)) {
        expect_error(reader(bulkOnly), "without single cells")
    }
    expect_error(fractions(bulkOnly, "cells"), "RNA content")
    expect_output(print(summary(bulkOnly)), "No cells support")
    expect_identical(profiles(bulkOnly)$cells, integer(3L))
    expect_identical(nrow(markerGenes(bulkOnly, 2L)), 6L)
})

test_that("every missing or mistyped slot is reported", {
    for (name in slotNames("UrsmFit")) {
        for (value in list(NULL, sum)) {
            fit <- paperCase()$fit
            attr(fit, name) <- value
            expect_error(coef(fit), name, class = "ursm_damaged_fit")
        }
    }
})

test_that("cells whose dimensions disagree are reported", {
    for (name in c("gene", "given", "depth", "kappa", "rate", "profile")) {
        fit <- messyCase()$fit
        fit@cells[[name]] <- fit@cells[[name]][-1L]
        expect_error(imputation(fit), name, class = "ursm_damaged_fit")
    }
})

test_that("a corrupt sparse matrix is refused before it is read", {
    fit <- paperCase()$fit
    fit@cells$counts@i[1L] <- 1000000L
    expect_error(imputation(fit), "counts", class = "ursm_damaged_fit")
    expect_error(plotDropout(fit, "zeros"), class = "ursm_damaged_fit")
    expect_error(plotImputation(fit), class = "ursm_damaged_fit")
})

# The paths to the leaves of a record.
leavesOf <- function(x, path = character()) {
    if (!is.list(x) || is.object(x) || is.null(names(x))) {
        return(list(path))
    }
    do.call(c, Map(leavesOf, unname(x), lapply(names(x), append, x = path)))
}

# Uses `record` after each of its numeric leaves is cut short, or moved out of
# range. Returns how many of the uses failed: a crash would end the tests.
countFailures <- function(record, use) {
    failed <- 0L
    for (path in leavesOf(record)) {
        old <- record[[path]]
        if (!is.numeric(old) || !length(old)) {
            next
        }
        for (value in list(old[-1L], replace(old, 1L, -1000000L), old * NA)) {
            record[[path]] <- value
            outcome <- suppressWarnings(try(use(record), silent = TRUE))
            failed <- failed + inherits(outcome, "try-error")
        }
        record[[path]] <- old
    }
    failed
}

test_that("damage to a model of expression stops short of the kernels", {
    sim <- richCase()
    fit <- sim$fit
    denoised <- function(expression) {
        fit@cells$expression <- expression
        seeds <- .cellAssays(fit, 0.5, 0.2)
        as.matrix(seeds$denoised[1:5, 1:2])
    }
    before <- denoised(fit@cells$expression)
    expect_gt(countFailures(fit@cells$expression, denoised), 0L)
    expect_identical(denoised(fit@cells$expression), before)
})
