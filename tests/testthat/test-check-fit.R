test_that("only a fit of a known format is accepted", {
    fit <- paperCase()$fit
    expect_identical(.checkFit(fit), fit)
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
            expect_error(.checkFit(fit), name, class = "ursm_damaged_fit")
        }
    }
})

test_that("every shortened or mistyped part is reported", {
    parts <- list(
        cells = c(
            "counts", "gene", "given", "state", "depth", "kappa", "tau", "rate",
            "hasDropout", "rowShare", "probability"
        ),
        bulk = c(
            "counts", "gene", "fraction", "covariance", "depth", "correlation",
            "misfit", "unexplained", "geneFactor", "used", "foreign",
            "overdispersion", "symmetric"
        ),
        reference = c(
            "fittedType", "profile", "profileSe", "variance", "size",
            "unknown", "needsProfile", "genesPerType"
        )
    )
    for (part in names(parts)) {
        for (name in parts[[part]]) {
            fit <- messyCase()$fit
            old <- slot(fit, part)[[name]]
            for (value in list(NULL, old[-1L], "a", as.list(old), sum)) {
                slot(fit, part)[[name]] <- value
                expect_error(.checkFit(fit), name, class = "ursm_damaged_fit")
            }
        }
    }
})

test_that("impossible values are reported", {
    edits <- expression(
        fit@profile[1L] <- NA, fit@profile <- fit@profile / 2,
        fit@profile <- fit@profile[-1L, ], fit@profileSe[1L] <- -1,
        fit@model <- "other", fit@stateType[1L] <- NA,
        fit@parameters$dispersion <- -1, fit@cells$gene[1L] <- 201L,
        fit@cells$gene[1L] <- 0L, fit@cells$kappa[1L] <- NA,
        fit@cells$rate[1L] <- Inf, fit@cells$dropout <- diag(2),
        fit@bulk$fraction[1L] <- NA, fit@bulk$fraction[, 1L] <- 0.5,
        fit@bulk$confounded <- cbind(1L, 9L), fit@draws$fraction <- diag(2),
        fit@convergence$trace$change <- "a", fit@convergence <- list(),
        fit@parameters$amplification <- 0
    )
    for (edit in edits) {
        fit <- paperCase()$fit
        eval(edit)
        expect_error(.checkFit(fit), class = "ursm_damaged_fit")
    }
})

test_that("a corrupt sparse matrix is refused before it is read", {
    fit <- paperCase()$fit
    fit@cells$counts@i[1L] <- 1000000L
    expect_error(imputation(fit), "counts", class = "ursm_damaged_fit")
    expect_error(plotDropout(fit, "zeros"), class = "ursm_damaged_fit")
    expect_error(plotImputation(fit), class = "ursm_damaged_fit")
})

test_that("every damaged part of the model of expression is reported", {
    whole <- richCase()$fit
    expression <- whole@cells$expression
    optional <- c("link", "layer")
    paths <- c(
        list("model", "cells", "group", "donors", "basis", "strength"),
        lapply(setdiff(names(expression$model), optional), function(name) {
            c("model", name)
        }),
        lapply(names(expression$model$link), function(name) {
            c("model", "link", name)
        }),
        lapply(names(expression$cells), function(name) c("cells", name)),
        lapply(names(expression$basis), function(name) c("basis", name))
    )
    for (path in paths) {
        for (value in list(NULL, expression[[path]][-1L], "a", sum)) {
            fit <- whole
            fit@cells$expression[[path]] <- value
            expect_error(.checkFit(fit), class = "ursm_damaged_fit")
        }
    }
    whole@cells$expression <- NULL
    expect_error(imputation(whole), "expression", class = "ursm_damaged_fit")
})
