# How a deconvolution stores what it rests on, and how it is read back.
#
# Its colData has each sample's fractions of RNA, as `composition`, and their
# covariance. Its metadata's `basis` has the format's `version` and the list of
# `cohorts` (see .newCohort()), more than one if results were joined. A cohort
# is known by its place in that list: the colData's `ursmSource` gives each
# sample's `cohort`, and its `column` among that cohort's samples. Both sides
# keep a `stamp` for each sample, which shows a row from another result's table.

# A fit's bulk or a deconvolution, as a record:
#   cohorts     each with its `samples`, their places in the result, and their
#               `fraction`;
#   fraction    states x samples: the model's fractions of RNA;
#   stateType   as in a reference;
#   by, rows    whether types or states are reported, which ones, and the
#               `names` that they go by;
#   object      the deconvolution in the current format, whose `colData` and
#               `metadata` these also are;
#   draws       for a fit, the list of any from the Gibbs engine. Else NULL.
.readResult <- function(x, argument = "x") {
    draws <- NULL
    if (is(x, "UrsmFit")) {
        fit <- .checkFit(x, "bulk", argument)
        draws <- fit@draws
        x <- fit@deconvolution
    }
    x <- .checkDeconvolution(x, argument)
    about <- S4Vectors::metadata(x)
    bases <- .basesOf(x)
    source <- x[["ursmSource"]]
    if (length(bases) != 1L || !is(source, "DataFrame") ||
        !all(source$cohort %in% seq_along(bases[[1L]]$cohorts))) {
        .abortLostParts(argument)
    }
    fraction <- t(x[["composition"]])
    colnames(fraction) <- colnames(x)
    # A result without samples keeps its first cohort.
    cohorts <- lapply(if (ncol(x)) unique(source$cohort) else 1L, function(k) {
        cohort <- bases[[1L]]$cohorts[[k]]
        samples <- which(source$cohort == k)
        columns <- source$column[samples]
        if (!identical(source$stamp[samples], cohort$stamp[columns])) {
            .abortLostParts(argument)
        }
        .checkReference(cohort$reference, argument)
        if (!identical(columns, seq_along(cohort$depth))) {
            cohort <- .subsetCohort(cohort, columns)
        }
        cohort$samples <- samples
        cohort$fraction <- fraction[, samples, drop = FALSE]
        cohort
    })
    list(
        cohorts = cohorts, fraction = fraction, stateType = about$stateType,
        by = about$by, rows = .rowsOf(x), names = rownames(x), object = x,
        colData = SummarizedExperiment::colData(x), metadata = about,
        draws = draws
    )
}

# Comparing bases reads all of their counts, so a lone one is left as it is.
.basesOf <- function(x) {
    about <- S4Vectors::metadata(x)
    bases <- unname(about[names(about) == "basis"])
    if (length(bases) > 1L) unique(bases) else bases
}

.rowsOf <- function(x) {
    byState <- identical(S4Vectors::metadata(x)$by, "state")
    column <- if (byState) "cellState" else "cellType"
    as.character(SummarizedExperiment::rowData(x)[[column]])
}

# The deconvolution `x`, resting on these cohorts.
.storeCohorts <- function(x, cohorts) {
    samples <- lapply(cohorts, `[[`, "samples")
    place <- order(unlist(samples))
    stamp <- unname(rowSums(x[["composition"]]^2, na.rm = TRUE))
    x[["ursmSource"]] <- S4Vectors::DataFrame(
        cohort = rep(seq_along(samples), lengths(samples))[place],
        column = sequence(lengths(samples))[place], stamp = stamp
    )
    cohorts <- lapply(cohorts, function(cohort) {
        cohort$stamp <- stamp[cohort$samples]
        cohort[c("samples", "fraction", "covariance", "colData")] <- NULL
        cohort$levelPrior <- NULL
        cohort
    })
    about <- S4Vectors::metadata(x)
    S4Vectors::metadata(x) <- c(
        about[names(about) != "basis"],
        list(basis = list(version = .fitFormat, cohorts = unname(cohorts)))
    )
    x
}

# A result of bulk samples whose counts can be read.
.readWithCounts <- function(x, argument) {
    result <- .readResult(x, argument)
    .refuseSpots(result, argument)
    for (cohort in result$cohorts) {
        if (!nrow(cohort$counts)) {
            .abort(c(
                "{.arg {argument}} has samples that an earlier ursm saved
                without their counts.",
                i = "Pass their bulk to {.fn deconvolve} again."
            ), class = "ursm_no_counts")
        }
        .checkStoredCounts(cohort$counts, "bulk")
    }
    result
}

## Several cohorts

# f(cohort) gives a list of matrices, with a column for each of the cohort's
# samples. Returns those of all samples, in their order.
.mapCohorts <- function(result, f) {
    parts <- lapply(result$cohorts, f)
    if (length(parts) == 1L) {
        return(parts[[1L]])
    }
    place <- order(unlist(lapply(result$cohorts, `[[`, "samples")))
    lapply(.joinColumns(parts), function(x) x[, place, drop = FALSE])
}

# K^2 x samples: the covariance of the sample-specific errors of the `samples`.
.ownCovariance <- function(result, samples) {
    own <- matrix(NA_real_, nrow(result$fraction)^2, length(samples))
    for (cohort in result$cohorts) {
        columns <- match(samples, cohort$samples)
        held <- which(!is.na(columns))
        if (length(held)) {
            own[, held] <- .covarianceOf(cohort, columns[held], result)
        }
    }
    own
}

# Numbers the cohorts' platforms. Later samples and the parts of a split cohort
# have that cohort's, and with it the same systematic errors.
.platformNumbers <- function(cohorts) {
    traits <- lapply(cohorts, function(cohort) {
        c(
            cohort[c("shared", "conversion", "platform")],
            attributes(cohort$reference)[c("profile", "content")]
        )
    })
    distinct <- unique(traits)
    vapply(traits, function(own) {
        Position(function(other) identical(own, other), distinct)
    }, 0L)
}

# The first cohort of each platform, with the `samples` of them all.
.byPlatform <- function(cohorts) {
    unname(lapply(split(cohorts, .platformNumbers(cohorts)), function(same) {
        samples <- sort(unlist(lapply(same, `[[`, "samples")))
        .revise(same[[1L]], samples = samples)
    }))
}

## Units and rows

.unitWords <- c(
    rna = "shares of RNA", cells = "shares of cells",
    known = "calibrated shares"
)

# The result with the conversions that a user's `unit` and `content` ask for,
# and with their `unit`. A NULL keeps what it has.
.convertResult <- function(result, unit = NULL, content = NULL) {
    if (is.null(unit)) {
        unit <- unique(vapply(result$cohorts, function(cohort) {
            cohort$conversion$unit
        }, ""))
        if (length(unit) > 1L) {
            .abort(c(
                "The deconvolution joins results in different units.",
                i = "Give them one, with {.arg unit} in {.fn deconvolution}."
            ))
        }
    } else {
        unit <- .checkChoice(unit, "unit", c("rna", "cells"))
    }
    result$unit <- unit
    result$cohorts <- lapply(result$cohorts, function(cohort) {
        .revise(cohort, conversion = .chooseConversion(
            cohort, unit, content, result$stateType
        ))
    })
    result
}

.chooseConversion <- function(cohort, unit, content, stateType) {
    current <- cohort$conversion
    if (is.null(content) && unit == current$unit) {
        return(current)
    }
    if (current$unit == "known") {
        .abort(c(
            "Calibrated shares are in the unit of the known values.",
            i = "Leave out {.arg unit} and {.arg content}, or use the result
                from before {.fn calibrate}."
        ))
    }
    if (unit == "cells") {
        content <- .chooseContent(cohort$reference@content, content, stateType)
    } else if (!is.null(content)) {
        .abort("{.arg content} is used only with {.code unit = \"cells\"}.")
    }
    .priorConversion(cohort$shared, content)
}

# What is reported when a user asks for `by`, or NULL for the result's own:
#   by, rows  as in a result;
#   members   rows x states: one where the row sums the state. States that a
#             subset has dropped are in no row.
.chooseRows <- function(result, by = NULL) {
    by <- .checkBy(by %||% result$by)
    held <- .heldStates(result)
    group <- .reportedAs(result$stateType, by)
    same <- by == result$by
    rows <- if (same) result$rows else intersect(levels(group), group[held])
    members <- .scaleColumns(outer(rows, as.character(group), "=="), 1 * held)
    rownames(members) <- if (same) result$names else rows
    list(by = by, rows = rows, members = members)
}

.heldStates <- function(result) {
    .reportedAs(result$stateType, result$by) %in% result$rows
}
