# How a deconvolution stores what it rests on. A cohort is the samples of one
# call, and a joined deconvolution has several.
#
# The metadata's `basis` has the format's `version`, and the `cohorts`, named by
# keys. The colData's `ursmSource` gives each sample's key, and its column among
# that cohort's samples. So a sample finds its cohort again after any subsetting
# or binding, which only ever concatenates the metadata.

#   fit         with these samples as its bulk, or NULL if it was not saved;
#   samples     their places in the deconvolution;
#   shared      see .newSharedError(), and `content`, the default one;
#   conversion  the one in which the shares are reported.
.newCohort <- function(fit, samples = seq_along(fit@bulk$depth),
                       shared = fit@bulk$shared,
                       content = fit@reference$content,
                       conversion = .priorConversion(shared)) {
    list(
        fit = fit, samples = samples, shared = shared, content = content,
        conversion = conversion
    )
}

.basesOf <- function(x) {
    about <- S4Vectors::metadata(x)
    unname(about[names(about) == "basis"])
}

# The deconvolution `x`, resting on these cohorts.
.storeCohorts <- function(x, cohorts) {
    share <- x[["composition"]]
    depth <- x[["depth"]]
    keys <- vapply(cohorts, function(cohort) {
        .cohortKey(cohort, share[cohort$samples, ], depth[cohort$samples])
    }, "")
    source <- list(cohort = character(ncol(x)), column = integer(ncol(x)))
    for (k in seq_along(cohorts)) {
        samples <- cohorts[[k]]$samples
        source$cohort[samples] <- keys[k]
        source$column[samples] <- seq_along(samples)
        cohorts[[k]]$samples <- seq_along(samples)
    }
    x[["ursmSource"]] <- S4Vectors::DataFrame(source)
    about <- S4Vectors::metadata(x)
    S4Vectors::metadata(x) <- c(about[names(about) != "basis"], list(
        basis = list(
            version = .fitFormat, cohorts = stats::setNames(cohorts, keys)
        )
    ))
    x
}

# Results that differ only by rounding get the same key.
.cohortKey <- function(cohort, share, depth) {
    conversion <- cohort$conversion
    values <- c(
        share, depth, conversion$mean, diag(conversion$covariance),
        cohort$content$value,
        if (!is.null(cohort$fit)) nrow(cohort$fit@bulk$counts)
    )
    rlang::hash(list(conversion$unit, signif(as.double(values), 5L)))
}

# The cohorts of a deconvolution in the current format, or NULL if some sample
# has lost its own. One without samples keeps its first.
.storedCohorts <- function(x) {
    stored <- do.call(c, lapply(.basesOf(x), `[[`, "cohorts"))
    source <- x[["ursmSource"]]
    source <- if (is(source, "DataFrame")) as.list(source)
    if (!is.character(source$cohort) || !length(stored) ||
        !all(source$cohort %in% names(stored))) {
        return(NULL)
    }
    keys <- if (ncol(x)) unique(source$cohort) else names(stored)[1L]
    cohorts <- lapply(keys, function(key) {
        samples <- which(source$cohort == key)
        .placeCohort(stored[[key]], samples, source$column[samples])
    })
    if (all(lengths(cohorts) > 0L)) cohorts
}

# A stored cohort, whose samples `columns` are now those at `samples`.
.placeCohort <- function(cohort, samples, columns) {
    if (!is.list(cohort) ||
        !.isIndex(columns, length(samples), length(cohort$samples), FALSE)) {
        return(NULL)
    }
    if (!is.null(cohort$fit) && !identical(columns, cohort$samples)) {
        cohort$fit <- .someSamples(.checkFit(cohort$fit, "bulk"), columns)
    }
    cohort$samples <- samples
    cohort
}

.isCohort <- function(cohort, nStates) {
    conversion <- cohort$conversion
    .isSharedError(cohort$shared, nStates) &&
        .isOneOf(conversion$unit, c("rna", "cells", "known")) &&
        .isNumbers(conversion$mean, 2L * nStates) &&
        .isNumbers(conversion$covariance, rep(2L * nStates, 2L)) &&
        .isContent(cohort$content, nStates)
}
