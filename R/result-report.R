# Makes the deconvolution that users see, from a fit or from another one.

# NULL keeps what `x` has.
.report <- function(x, by = NULL, unit = NULL, content = NULL, argument = "x") {
    isResult <- is(x, "UrsmDeconvolution")
    if (isResult && identical(list(by, unit, content), vector("list", 3L))) {
        return(x)
    }
    result <- .readResult(x, argument)
    converted <- .convertResult(result, unit, content)
    rows <- .chooseRows(result, by)
    same <- rows$by == result$by && identical(converted$cohorts, result$cohorts)
    if (isResult && same) x else .restate(x, converted, rows)
}

# The fit or deconvolution `x` with the conversions and the types of `result`,
# which is from .convertResult(), and with the `rows` of .chooseRows().
.restate <- function(x, result, rows) {
    assays <- .mapCohorts(result, function(cohort) {
        .cohortAssays(result, cohort, rows$members)
    })
    assays <- c(assays, .separateAssays(result, rows$members))
    rowData <- .rowLabels(result$stateType, rows)
    if (is(x, "UrsmFit")) {
        fit <- result$cohorts[[1L]]$fit
        if (result$unit == "rna") {
            assays <- .withFitLimits(assays, fit, rows$members)
        }
        about <- list(foreignGenes = fit@bulk$foreignGenes)
        colData <- .sampleColumns(fit@bulk)
        result$cohorts[[1L]]$fit <- .withoutCells(fit)
    } else {
        about <- S4Vectors::metadata(x)
        colData <- result$colData
        if (identical(rows$by, about$by) &&
            identical(result$stateType, about$stateType)) {
            rowData <- SummarizedExperiment::rowData(x)
        }
    }
    stated <- list(
        stateType = result$stateType, by = rows$by, unit = result$unit,
        content = .usedContent(result)
    )
    about <- c(
        stated[lengths(stated) > 0L], about[!names(about) %in% names(stated)]
    )
    .storeCohorts(
        .newResult("UrsmDeconvolution", assays, rowData, colData, about),
        result$cohorts
    )
}

# The entries of the covariances that are held at one time.
.covarianceEntries <- 2^20

# The .shareAssays() of a cohort, and for spots their `presence`.
.cohortAssays <- function(result, cohort, members) {
    ofRun <- function(samples) {
        assays <- .shareAssays(
            result$share[, samples, drop = FALSE], result$own(samples),
            cohort$conversion, members
        )
        c(assays, if (.isSpotCohort(cohort)) list(presence = .presence(assays)))
    }
    runs <- .splitEvenly(cohort$samples, .covarianceEntries / ncol(members)^2)
    if (length(runs)) .joinColumns(lapply(runs, ofRun)) else ofRun(integer())
}

# Each reference's own shares, where every cohort combines the same ones.
.separateAssays <- function(result, members) {
    separate <- function(cohort) {
        if (!is.null(cohort$fit)) cohort$fit@bulk[["separate"]]
    }
    names <- unique(lapply(lapply(result$cohorts, separate), names))
    if (length(names) > 1L || is.null(names[[1L]])) {
        return(NULL)
    }
    assays <- .mapCohorts(result, function(cohort) {
        lapply(separate(cohort), function(p) {
            has <- !is.na(p)
            q <- .convertShares(replace(p, !has, 0), cohort$conversion)$share
            replace(members %*% (q * has), members %*% has == 0, NA)
        })
    })
    assays <- lapply(
        assays, `dimnames<-`, list(rownames(members), colnames(result$share))
    )
    stats::setNames(assays, paste0("fraction.", names[[1L]]))
}

# What a deconvolution keeps of a fit. The notes lose the cells' barcodes, and
# the genes all but their identifiers.
.withoutCells <- function(fit) {
    notes <- .bindNotes(fit@notes)
    initialize(
        fit,
        cells = list(), draws = list(), genes = .identifiersOnly(fit@genes),
        bulk = .revise(fit@bulk, colData = NULL),
        notes = .bindNotes(
            .referenceNotes(notes), notes[notes$argument %in% .cohortInputs, ]
        )
    )
}

# The table of the RNA contents that the shares were divided by, if any.
.usedContent <- function(result) {
    .contentTables(
        lapply(result$cohorts, function(cohort) cohort$conversion$content),
        result$stateType
    )
}

# What a deconvolution adds to the colData for each sample, beside its shares.
.sampleMeasures <- c("depth", "correlation", "misfit", "unexplained")

# The bulk's colData, with the columns that a deconvolution adds.
.sampleColumns <- function(bulk) {
    composition <- t(bulk$fraction)
    rownames(composition) <- NULL
    added <- if (.areSpots(bulk)) {
        c(.spotColumns(bulk), list(composition = composition))
    } else {
        c(lapply(bulk[.sampleMeasures], as.vector), list(
            composition = composition, compositionCovariance =
                t(matrix(bulk$covariance, ncol(composition)^2))
        ))
    }
    .addColumns(.annotation(bulk$colData, nrow(composition)), added)
}

.rowLabels <- function(stateType, rows) {
    labels <- S4Vectors::DataFrame(.labelColumns(stateType, rows$by))
    labels[match(rows$rows, labels[[ncol(labels)]]), , drop = FALSE]
}
