# Tells log-scale and scaled values from small values on a linear scale.

.scaleConstants <- list(
    # log2 of four thousand million: no logarithm of expression is greater,
    largestLog = 32,
    # and that of 17 million reads, which hardly one reaches.
    usualLog = 24,
    # A table has no more rows of totals and of facts about its samples.
    mostStray = 20,
    # Columns that could be logarithms are mostly alike, so these many tell.
    judgedColumns = 50L,
    # So many distinct values do not bear a logarithm's marks by chance.
    sureMarks = 12L,
    # A tail can show in so many positive values, and in a long column it must.
    fewestGenes = 50L,
    longColumn = 1000L,
    # Limits of .upperTail(). That of real logarithms is 1.3 to 2.4, and that of
    # real expression is over 6.
    flatTail = 2,
    shortTail = 2.5,
    shortTailOfMany = 4,
    longTail = 8
)

.scaleErrors <- c("ursm_scale", "ursm_values")

# `values` are some of the columns that look so.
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

# The R `code` that undoes the logarithm of columns of `values`, and whether
# they have `proven` it. A least value that many hold is that of the zeros,
# which gives the pseudocount for each base. The right inverse leaves round
# totals, multiples of one read, equal totals, or at least a round pseudocount.
.inverseOfLog <- function(values) {
    values <- values[rowSums(values > .scaleConstants$largestLog, TRUE) == 0L, ,
        drop = FALSE
    ]
    least <- min(values, Inf, na.rm = TRUE)
    floored <- isTRUE(mean(values == least, na.rm = TRUE) > .floorShare)
    added <- if (floored) NA else 0:1
    tries <- expand.grid(base = c(2, exp(1), 10), added = added)
    tries$added <- if (floored) signif(tries$base^least, 3L) else tries$added
    evidence <- unlist(Map(function(base, added) {
        linear <- base^values - added
        total <- log10(pmax(colSums(linear, na.rm = TRUE), 0))
        above <- which(values[, 1L] > least | !floored)
        steps <- sort(unique(linear[above, 1L]))
        tests <- c(
            all(abs(total - round(total)) < 1e-3),
            .areMultiples(utils::head(steps, 6L)),
            length(total) > 2L && stats::sd(total) < 0.002,
            floored && !added %in% 0:1 && added == signif(added, 1L)
        )
        sum(2^(3:0)[which(tests)])
    }, tries$base, tries$added))
    best <- tries[which.max(evidence), ]
    code <- paste0(
        c("2^x", "exp(x)", "10^x")[match(best$base, tries$base)],
        if (best$added > 0) paste(" -", format(best$added, scientific = FALSE))
    )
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

# For columns with negative and fractional values. Returns if they are neither
# centred nor small enough to be logarithms.
.checkCentred <- function(values, argument) {
    finite <- values[is.finite(values)]
    centred <- abs(mean(finite)) < mean(abs(finite)) / 2 &&
        !any(is.infinite(values))
    if (!centred && max(finite) > .scaleConstants$largestLog) {
        return(invisible())
    }
    floored <- mean(values == min(finite), na.rm = TRUE) > .floorShare
    .abortScale(
        argument,
        if (centred) "scaled or centred, or log-scale" else "log-scale",
        paste0(
            "it has negative", if (any(is.infinite(values))) " and infinite",
            " values, such as ",
            .examples(signif(values[which(values < 0)], 3L))
        ),
        if (!centred || floored) values
    )
}

# For values that are all valid. Each column is judged by its own values, and
# one of logarithms is enough for an error. Whole numbers, shares of a total and
# columns with many large values cannot be logarithms. Where the rest leave the
# matter open, only shallow columns go on: their logarithms are close to linear.
.checkScale <- function(counts, summary, argument) {
    constants <- .scaleConstants
    stray <- pmin(2 + summary$positive / 100, constants$mostStray)
    small <- which(
        summary$fractional > 0 & summary$high > 1 & summary$large <= stray
    )
    if (length(small) == 0L) {
        return(NULL)
    }
    chosen <- .thin(small, constants$judgedColumns)
    columns <- lapply(.positiveValues(counts, chosen, argument), .withoutStrays)
    chosen <- chosen[lengths(columns) > 0L]
    columns <- columns[lengths(columns) > 0L]
    if (length(chosen) == 0L) {
        return(NULL)
    }
    most <- 2 * length(small) > sum(summary$high > 0)
    verdicts <- .judgeScale(columns, most)
    evidence <- function(columns) {
        paste(
            "its values are not whole numbers, and reach only about",
            signif(max(unlist(columns)), 3L)
        )
    }
    logged <- which(verdicts == "log")
    if (length(logged) > 0L) {
        where <- if (!most || length(small) < sum(summary$high > 0)) {
            paste0("in ", .examples(.pointAt(colnames(counts), chosen[logged])))
        }
        shown <- .fetchColumns(counts, .thin(chosen[logged], 10L), argument)
        .abortScale(
            argument, paste(c("log-scale", where), collapse = " "),
            evidence(columns[logged]), as.matrix(shown)
        )
    }
    open <- most && all(verdicts == "unknown")
    if (open && 2 * mean(summary$positive[small]) > nrow(counts)) {
        .abort(c(
            "{.arg {argument}} could be on a log scale or on a linear one:
            {evidence(columns)}.",
            i = "If they are logarithms, undo those, as {.code 2^x - 1} does. If
            they are linear, multiply them by 1000, which changes no result."
        ), .scaleErrors)
    }
    .note(
        argument, "assumed", open, evidence(columns),
        "; they were taken to be on a linear scale, not logarithms"
    )
}

# A few large values are not expression, if the rest stay well below them: a row
# of totals, say, or of patients' numbers. Otherwise the column is linear, and
# nothing is returned.
.withoutStrays <- function(values) {
    kept <- values[values <= .scaleConstants$largestLog]
    apart <- length(kept) > 0L && max(kept) <= .scaleConstants$usualLog
    if (length(kept) == length(values) || apart) kept
}

# "log", "linear" or "unknown" for the positive values of each column. A column
# with clear evidence speaks for itself; else all share a verdict. `most` says
# whether these columns stand for most of the input.
.judgeScale <- function(columns, most) {
    constants <- .scaleConstants
    verdicts <- vapply(columns, .judgeColumn, "")
    tail <- vapply(columns, .upperTail, 0)
    marked <- verdicts == "log" & tail < constants$shortTail &
        lengths(lapply(columns, unique)) >= constants$sureMarks
    flat <- verdicts == "unknown" & tail < constants$flatTail &
        lengths(columns) >= constants$longColumn &
        !vapply(columns, .areMostlyWhole, NA)
    sure <- marked | flat
    if (any(sure)) {
        return(ifelse(sure, "log", "unknown"))
    }
    rep(.judgeTogether(columns, verdicts, most), length(columns))
}

.judgeTogether <- function(columns, verdicts, most) {
    constants <- .scaleConstants
    for (verdict in c("log", "linear")) {
        if (mean(verdicts == verdict) > 0.5) {
            return(verdict)
        }
    }
    values <- unlist(columns, use.names = FALSE)
    tail <- .upperTail(values)
    if (.areMostlyWhole(values) || tail > constants$longTail) {
        return("linear")
    }
    genes <- length(values) / length(columns)
    limit <- .tailOfLogs(values, genes, most)
    if (genes >= constants$fewestGenes && tail < limit) "log" else "unknown"
}

# The upper tail below which `values` are logarithms. The more genes, the surer
# a tail is to show. A few columns among linear ones may be shallow, with all
# values near one read, so the limit is lower unless they are the `most`.
.tailOfLogs <- function(values, genes, most) {
    constants <- .scaleConstants
    if (!most) {
        if (stats::median(values) > 2) constants$flatTail else 0
    } else if (genes >= 2 * constants$longColumn) {
        constants$shortTailOfMany
    } else {
        constants$shortTail
    }
}

# Expression has a long upper tail, which a logarithm removes.
.upperTail <- function(values) {
    upper <- stats::quantile(values, c(0.9, 0.999), names = FALSE)
    upper[[2L]] / upper[[1L]]
}

.areMostlyWhole <- function(values) {
    mean(values == round(values)) > 0.5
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
