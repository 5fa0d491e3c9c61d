# Tells log-scale and scaled values from small values on a linear scale.

# log2 of four thousand million: no logarithm of expression is greater.
.largestLog <- 32

.abortScale <- function(argument, looks, evidence) {
    .abort(c(
        "{.arg {argument}} looks {looks}: {evidence}.",
        i = "The model needs a linear scale: counts, TPM, FPKM or CPM. Choose
        those with {.arg assay.type}, or undo a logarithm, as with
        {.code 2^x - 1} or {.code expm1(x)}."
    ), class = c("ursm_scale", "ursm_values"))
}

# For columns with negative and fractional values. Returns if they are neither
# centred nor small enough to be logarithms.
.checkCentred <- function(values, argument) {
    finite <- values[is.finite(values)]
    centred <- abs(mean(finite)) < mean(abs(finite)) / 2 &&
        !any(is.infinite(values))
    if (!centred && max(finite) > .largestLog) {
        return(invisible())
    }
    .abortScale(
        argument,
        if (centred) "scaled or centred, or log-scale" else "log-scale",
        paste0(
            "it has negative", if (any(is.infinite(values))) " and infinite",
            " values, such as ",
            .examples(signif(values[which(values < 0)], 3L))
        )
    )
}

# For values that are all valid. Whole numbers, anything large and shares of a
# total cannot be logarithms; the rest is judged on a few columns. Returns a
# note if they leave the matter open.
.checkScale <- function(counts, summary, argument) {
    high <- max(summary$high)
    if (!any(summary$fractional > 0) || high > .largestLog || high <= 1) {
        return(NULL)
    }
    filled <- which(summary$high > 0)
    chosen <- filled[unique(round(seq(1, length(filled), length.out = 15L)))]
    block <- as.matrix(.fetchColumns(counts, chosen, argument))
    columns <- lapply(seq_along(chosen), function(j) block[block[, j] > 0, j])
    verdict <- .judgeScale(columns)
    evidence <- paste(
        "its values are not whole numbers and the largest is only",
        signif(high, 3L)
    )
    if (verdict == "log") {
        .abortScale(argument, "log-scale", evidence)
    }
    .note(
        argument, "assumed", verdict == "unknown", evidence,
        "; they were taken to be on a linear scale, not logarithms"
    )
}

# "log", "linear" or "unknown", from the positive values of some columns.
.judgeScale <- function(columns) {
    verdicts <- vapply(columns, .judgeColumn, "")
    for (verdict in c("log", "linear")) {
        if (mean(verdicts == verdict) > 0.5) {
            return(verdict)
        }
    }
    values <- unlist(columns, use.names = FALSE)
    if (mean(values == round(values)) > 0.5) {
        return("linear")
    }
    # Expression has a long upper tail, which a logarithm removes. The more
    # genes, the surer it is to show.
    genes <- length(values) / length(columns)
    upper <- stats::quantile(values, c(0.9, 0.999), names = FALSE)
    tail <- upper[[2L]] / upper[[1L]]
    if (genes >= 50 && tail < if (genes >= 2000) 4 else 2.5) {
        "log"
    } else if (tail > 8) {
        "linear"
    } else {
        "unknown"
    }
}

# Normalising leaves marks that survive on the right scale only: the values are
# multiples of what one read is worth, or add up to a round number.
.judgeColumn <- function(values) {
    distinct <- sort(unique(values))
    if (.isPowerOfTen(sum(values)) || .areMultiples(distinct)) {
        return("linear")
    }
    # Exponentiating magnifies rounding, so only the least values are tried.
    # If they are tiny it changes nothing, and so shows nothing.
    steps <- utils::head(distinct, 6L)
    logged <- vapply(log(c(2, exp(1), 10)), function(rate) {
        .isPowerOfTen(sum(expm1(rate * values))) ||
            (.areMultiples(expm1(rate * steps)) && !.areMultiples(steps))
    }, NA)
    if (any(logged)) "log" else "unknown"
}

.isPowerOfTen <- function(x) {
    abs(log10(x) - round(log10(x))) < 1e-5
}

# Whether increasing values are multiples of 1, or of the first of them.
.areMultiples <- function(x) {
    isWhole <- function(x, tolerance) {
        length(x) >= 3L && all(x > 0.5 & x < 1e9) &&
            all(abs(x - round(x)) < tolerance) && !anyDuplicated(round(x))
    }
    # Rounding to two decimals makes anything a multiple of 0.01.
    isWhole(x, 1e-4) || (isWhole(x / x[[1L]], 0.01) && !.isPowerOfTen(x[[1L]]))
}
