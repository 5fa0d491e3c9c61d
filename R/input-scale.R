# The scale of the values: logarithms and scaled values are told from small
# values on a linear scale, and a bulk sample's values are turned into reads.

# log2 of four thousand million: no logarithm of expression is greater.
.largestLog <- 32

# Whether the `least` of the `values` is a floor or a pseudocount: no real value
# is the least of all in a hundredth of the entries.
.isFloor <- function(least, values) {
    isTRUE(mean(values == least, na.rm = TRUE) > 0.01)
}

# `values` are some of the columns that look so, if they may be logarithms.
.abortScale <- function(argument, looks, evidence, values = NULL) {
    inverse <- if (!is.null(values)) .inverseOfLog(values)
    .abort(c(
        "{.arg {argument}} looks {looks}: {evidence}.",
        i = "The model needs a linear scale: counts, TPM, FPKM or CPM. If you
        have those, give them, by {.arg assay.type} if need be.",
        i = if (isTRUE(inverse$proven)) {
            "Otherwise undo the logarithm of the matrix {.code x}. The inverse
            that fits its values is {.code {inverse$code}}."
        } else if (!is.null(inverse)) {
            "Otherwise undo the logarithm of the matrix {.code x}. Its values do
            not show the base. If that is 2, as is usual for bulk, the inverse
            is {.code {inverse$code}}. For {.fn log1p} it is {.code expm1(x)}."
        }
    ), .scaleErrors, argument = argument, inverse = inverse$code)
}

.scaleErrors <- c("ursm_scale", "ursm_values")

# The R `code` that undoes the logarithm of columns of `values`, and whether
# they have `proven` it. A least value that many hold is that of the zeros,
# which gives the pseudocount for each base. The right inverse leaves round
# totals, multiples of one read, equal totals, or at least a round pseudocount.
.inverseOfLog <- function(values) {
    values <- values[rowSums(values > .largestLog, TRUE) == 0L, , drop = FALSE]
    least <- min(values, Inf, na.rm = TRUE)
    floored <- .isFloor(least, values)
    above <- which(values[, 1L] > least | !floored)
    base <- rep(c("2^x" = 2, "exp(x)" = exp(1), "10^x" = 10), 2L)
    added <- if (floored) signif(base^least, 3L) else rep(0:1, each = 3L)
    evidence <- unlist(Map(function(base, added) {
        linear <- base^values - added
        total <- log10(pmax(colSums(linear, na.rm = TRUE), 0))
        steps <- sort(unique(linear[above, 1L]))
        tests <- c(
            all(abs(total - round(total)) < 1e-3),
            .areMultiples(utils::head(steps, 6L)),
            length(total) > 2L && stats::sd(total) < 0.002,
            floored && !added %in% 0:1 && added == signif(added, 1L)
        )
        sum(2^(3:0)[which(tests)])
    }, base, added))
    best <- which.max(evidence)
    code <- paste0(names(base)[[best]], if (added[[best]] > 0) {
        paste(" -", format(added[[best]], scientific = FALSE))
    })
    list(
        code = sub("^exp.x. - 1$", "expm1(x)", code), proven = any(evidence > 0)
    )
}

# Counts after a function `inverse` of each value, if one is given.
.undoLogarithm <- function(counts, inverse) {
    if (!is.function(inverse)) {
        return(counts)
    }
    if (is(counts, "dgCMatrix") && inverse(0) == 0) {
        counts@x <- inverse(counts@x)
        return(counts)
    }
    inverse(if (.isDelayed(counts)) counts else as.matrix(counts))
}

# Refuses invalid columns as scaled or log-scale if they have fractional and
# negative values, and are centred or small enough to be logarithms. Scaling
# turns a constant gene into NaN, and the logarithm of 0 is -Inf.
.checkCentred <- function(values, argument) {
    finite <- values[is.finite(values)]
    negative <- values[which(values < 0)]
    infinite <- any(is.infinite(values))
    suspect <- any(finite != round(finite)) &&
        (length(negative) > 3L || -Inf %in% negative)
    centred <- abs(mean(finite)) < mean(abs(finite)) / 2 && !infinite
    if (suspect && (centred || max(finite) <= .largestLog)) {
        .abortScale(
            argument, paste0("scaled or centred, or "[centred], "log-scale"),
            paste0(
                "it has negative", " and infinite"[infinite],
                " values, such as ", .examples(signif(negative, 3L))
            ),
            if (!centred || .isFloor(min(finite), values)) values
        )
    }
}

# For values that are all valid. Each column is judged by its own values, and
# one of logarithms is enough for an error. Whole numbers, proportions and
# columns with many large values cannot be logarithms. Where the rest leave the
# matter open, only shallow columns go on: their logarithms are close to linear.
.checkScale <- function(counts, summary, argument) {
    # A table has at most 20 rows of totals and of facts about its samples.
    stray <- pmin(2 + summary$positive / 100, 20)
    small <- which(
        summary$fractional > 0 & summary$high > 1 & summary$large <= stray
    )
    # Columns that could be logarithms are mostly alike, so 50 of them tell.
    chosen <- .thin(small, 50L)
    # Such strays are left out if the rest stay below log2 of 17 million reads,
    # which hardly a gene reaches. Otherwise the column is linear.
    columns <- .applyToPositive(counts, chosen, argument, function(values) {
        kept <- values[values <= .largestLog]
        if (length(kept) == length(values) || all(kept <= 24)) kept
    })
    chosen <- chosen[lengths(columns) > 0L]
    columns <- columns[lengths(columns) > 0L]
    if (length(chosen) == 0L) {
        return(NULL)
    }
    filled <- sum(summary$high > 0)
    most <- 2 * length(small) > filled
    verdicts <- .judgeScale(columns, most)
    logged <- verdicts == "log"
    evidence <- paste(
        "its values are not whole numbers, and reach only about",
        signif(max(unlist(columns[logged | !any(logged)])), 3L)
    )
    if (any(logged)) {
        where <- .examples(.pointAt(colnames(counts), chosen[logged]))
        where <- paste(" in", where)[length(small) < filled]
        shown <- .fetchColumns(counts, .thin(chosen[logged], 10L), argument)
        looks <- paste0("log-scale", where)
        .abortScale(argument, looks, evidence, as.matrix(shown))
    }
    open <- most && all(verdicts == "unknown")
    if (open && 2 * mean(summary$positive[small]) > nrow(counts)) {
        .abort(c(
            "{.arg {argument}} could be on a log scale or on a linear one:
            {evidence}.",
            i = "If they are logarithms, undo those, as {.code 2^x - 1} does. If
            they are linear, multiply them by 1000, which changes no result."
        ), .scaleErrors)
    }
    .note(
        argument, "assumed", open, evidence,
        "; they were taken to be on a linear scale, not logarithms"
    )
}

# "log", "linear" or "unknown", for the positive values of each column or of
# all. `most` says whether these columns stand for most of the input. Expression
# has a long upper tail, which a logarithm removes: the ratio of the quantiles
# at 0.999 and 0.9 is 1.3 to 2.4 for real logarithms, and over 6 for expression.
.judgeScale <- function(columns, most) {
    tailOf <- function(x) {
        upper <- stats::quantile(x, c(0.9, 0.999), names = FALSE)
        upper[[2L]] / upper[[1L]]
    }
    mostlyWhole <- function(x) mean(x == round(x)) > 0.5
    verdicts <- vapply(columns, .judgeColumn, "")
    tail <- vapply(columns, tailOf, 0)
    # Twelve distinct values do not bear a logarithm's marks by chance, and a
    # tail must show in a thousand values. Such a column speaks for itself.
    marked <- verdicts == "log" & tail < 2.5 &
        lengths(lapply(columns, unique)) >= 12L
    flat <- verdicts == "unknown" & tail < 2 & lengths(columns) >= 1000L &
        !vapply(columns, mostlyWhole, NA)
    if (any(marked | flat)) {
        return(ifelse(marked | flat, "log", "unknown"))
    }
    majority <- Find(function(x) mean(verdicts == x) > 0.5, c("log", "linear"))
    values <- unlist(columns, use.names = FALSE)
    genes <- length(values) / length(columns)
    # A tail can show in 50 genes, and the more there are, the surer it is to.
    # A few columns among linear ones may be shallow, with all values near one
    # read, so their limit is lower.
    limit <- if (most) {
        if (genes >= 2000) 4 else 2.5
    } else {
        if (stats::median(values) > 2) 2 else 0
    }
    pooled <- tailOf(values)
    linear <- mostlyWhole(values) | pooled > 8
    logged <- genes >= 50 & pooled < limit
    majority %||% if (linear) "linear" else if (logged) "log" else "unknown"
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
            (steps[[1L]] > 0.01 && .areMultiples(expm1(rate * steps)) &&
                !.areMultiples(steps))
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

## How many reads a sample's values stand for

# Normalised values carry no depth, and count as this many reads: those of TPM.
.normalisedReads <- 1e6

# Counts can be estimated or corrected, and then some are not whole.
.areCounts <- function(fractional, positive) {
    2 * fractional <= positive
}

# The factor that turns each sample's values into reads, from the `summary` of
# .scanInput(). Where most genes are zero, the small values are single reads, as
# in a shallow spot that was normalised or cleared of ambient RNA. The lower
# quartile of the positive values is then taken for one read.
.readScales <- function(counts, summary) {
    scaled <- summary$total > 0 &
        !.areCounts(summary$fractional, summary$positive)
    scale <- ifelse(scaled, .normalisedReads / summary$total, 1)
    sparse <- which(scaled & 2 * summary$positive < nrow(counts))
    oneRead <- .applyToPositive(counts, sparse, "bulk", function(values) {
        stats::quantile(values, 0.25, names = FALSE)
    })
    replace(scale, sparse, pmin(scale[sparse], 1 / unlist(oneRead)))
}

# The names of negative probes in GeoMx, CosMx and nCounter tables.
.probeNames <- paste0(
    "^neg(ative)?[ ._-]?(control)?[ ._-]?(probe|prb)|",
    "^neg_[a-h]($|[ .(])|^negative[0-9]*$"
)

# Each sample's mean of its negative probes, or NULL if they show nothing.
.probeLevels <- function(counts, threads) {
    isProbe <- grepl(
        .probeNames, rownames(counts),
        ignore.case = TRUE, useBytes = TRUE
    )
    if (!any(isProbe)) {
        return(NULL)
    }
    part <- list(counts = counts, gene = ifelse(isProbe, 1L, NA))
    total <- .denseBlock(part, seq_len(ncol(counts)), 1L, threads)
    if (any(total > 0)) as.vector(total) / sum(isProbe)
}

# Genes x samples, for testExpression(), which estimates the noise of counting
# and so needs no true depth. A floor is taken off: it has no scatter, so any
# error in the depths would be mistaken for a change.
.testedCounts <- function(bulk, samples, genes, threads) {
    counts <- .denseBlock(bulk, samples, genes, threads)
    least <- min(counts)
    if (least > 0 && .isFloor(least, counts)) {
        counts <- counts - least
    }
    .scaleColumns(counts, .readsPerValue(counts))
}

# Values that are not counts may be on any scale, so a sample with a smaller
# total is raised to that of TPM.
.readsPerValue <- function(counts) {
    counted <- .areCounts(colSums(counts != round(counts)), colSums(counts > 0))
    ifelse(counted, 1, pmax(.normalisedReads / colSums(counts), 1))
}
