# Checks that values can be counts, in one pass and without a copy.

# Beyond this, doubles skip whole numbers and sums of squares can overflow.
.largestCount <- 2^53

# The scan_summary of src/input_scan.h for a matrix in memory, with totals over
# the `counted` rows. Refuses a corrupt sparse matrix.
.scanColumns <- function(counts, argument, counted = TRUE, threads = 1L) {
    weight <- rep_len(as.double(counted), nrow(counts))
    entries <- if (isS4(counts)) length(counts@x) else length(counts)
    width <- max(1L, ncol(counts)) * min(1, .entriesPerScan / entries)
    runs <- .splitEvenly(seq_len(ncol(counts)), width)
    .joinSummaries(lapply(runs, function(run) {
        summary <- .Call(
            C_input_scan, .forC(counts), weight, as.integer(run[[1L]] - 1L),
            length(run), as.integer(threads)
        )
        .checkScanStatus(summary$status, argument)
        summary
    }))
}

.joinSummaries <- function(summaries) {
    fields <- c("total", "low", "high", "fractional", "positive", "large")
    lapply(stats::setNames(nm = fields), function(field) {
        as.double(unlist(lapply(summaries, `[[`, field)))
    })
}

# Undoing a logarithm that was rounded leaves each zero a little to one side. A
# negative value is such a zero if it is within this of 0, and within this
# fraction of its column's largest value.
.roundingOfZero <- c(absolute = 1e-2, relative = 1e-6)

# Checks every value and the scale. Returns the columns' summary, and the
# `counts` with zeros for a blank line's NA and for such traces of rounding.
.scanInput <- function(counts, gene, argument, threads = 1L) {
    blank <- if (is.matrix(counts)) which(.isBlank(rownames(counts)))
    if (length(blank) > 0L && anyNA(counts[blank, ])) {
        counts[blank, ][is.na(counts[blank, ])] <- 0L
    }
    width <- if (.isDelayed(counts)) .entriesPerRead / nrow(counts) else Inf
    rounding <- .roundingOfZero
    summaries <- list()
    for (run in .splitEvenly(seq_len(ncol(counts)), min(width, ncol(counts)))) {
        block <- if (is.finite(width)) .fetchColumns(counts, run, argument)
        block <- .orElse(block, counts)
        summary <- .scanColumns(block, argument, !is.na(gene), threads)
        trace <- pmin(rounding[[1L]], rounding[[2L]] * summary$high)
        if (isTRUE(any(summary$low < 0) && all(summary$low >= -trace))) {
            cleared <- counts * (counts > 0 | counts < -rounding[[1L]])
            return(.scanInput(cleared, gene, argument, threads))
        }
        .checkValues(block, summary, argument, run)
        summaries <- c(summaries, list(summary))
    }
    summary <- .joinSummaries(summaries)
    .checkScale(counts, summary, argument)
    c(summary, list(counts = counts))
}

.noteEmpty <- function(scan, argument, noun) {
    .noteOn(
        .pointAt(colnames(scan$counts), which(scan$total == 0)), argument,
        "flagged", "has", noun, "without counts, kept in place but not fitted"
    )
}

# `columns` are the block's column numbers in the user's matrix.
.checkValues <- function(block, summary, argument, columns) {
    bad <- which(
        !is.finite(summary$total) | summary$low < 0 |
            summary$high > .largestCount
    )
    if (length(bad) == 0L) {
        return(invisible())
    }
    shown <- utils::head(bad, 20L)
    values <- as.matrix(block[, shown, drop = FALSE])
    # Scaling turns a constant gene into NaN, and the log of 0 is -Inf.
    if (any(values != round(values), na.rm = TRUE) &&
        (sum(values < 0, na.rm = TRUE) > 3L || -Inf %in% values)) {
        .checkCentred(values, argument)
    }
    fault <- .findFault(values)
    .abort(c(
        "{.arg {argument}} has {fault$name} values, such as
        {(.places(values, fault$where, columns[shown]))}.",
        i = fault$remedy
    ), class = "ursm_values")
}

.findFault <- function(values) {
    if (anyNA(values)) {
        list(name = "missing", where = is.na(values), remedy = paste(
            "Remove those genes or columns, or set the entries to 0 if that",
            "is what they mean."
        ))
    } else if (any(is.infinite(values))) {
        list(name = "infinite", where = is.infinite(values), remedy = paste(
            "They usually come from a division by zero or a logarithm.",
            "Use the raw counts."
        ))
    } else if (any(values < 0)) {
        list(name = "negative", where = values < 0, remedy = paste(
            "Use counts, TPM or FPKM, from before any logarithm, scaling or",
            "batch correction."
        ))
    } else {
        list(
            name = "impossibly large", where = values > .largestCount,
            remedy = "No count exceeds 9e15. Was a linear scale exponentiated?"
        )
    }
}

.places <- function(values, where, columns) {
    at <- utils::head(which(where, arr.ind = TRUE), 3L)
    quoted <- function(names, index) {
        if (is.null(names)) index else encodeString(names, quote = "\"")
    }
    paste(sprintf(
        "%s in row %s, column %s", signif(values[at], 4L),
        quoted(rownames(values)[at[, 1L]], at[, 1L]),
        quoted(colnames(values)[at[, 2L]], columns[at[, 2L]])
    ), collapse = "; ")
}
