# Reads the argument `known` of calibrate().

# Rounded shares may sum to this much.
.mostTotal <- 1.05

# Returns, for the samples that have a value and an estimate,
#   samples   their places in the result;
#   members   groups x states: the states that each column of `known` sums;
#   value     groups x samples: shares, or NA;
#   complete  flags the samples with a value for every state. Those are scaled
#             to sum to one.
.readKnown <- function(known, result) {
    stateType <- result$stateType
    known <- .orientKnown(
        .knownMatrix(known), union(levels(stateType), names(stateType))
    )
    members <- .knownMembers(colnames(known), stateType)
    samples <- .knownSamples(known, result$share)
    usable <- rowSums(!is.na(known)) > 0L & !is.na(result$share[1L, samples])
    if (!any(usable)) {
        .abort("{.arg known} has no value for any sample that has counts.")
    }
    samples <- samples[usable]
    value <- t(known[usable, , drop = FALSE])
    colnames(value) <- .namesOrNumbers(result$share)[samples]
    complete <- !is.na(colSums(value)) & all(colSums(members) == 1)
    value <- .knownShares(value, complete)
    .checkNotPercent(value, complete, members %*% result$share[, samples])
    list(
        samples = samples, members = members, value = value,
        complete = unname(complete)
    )
}

.knownMatrix <- function(known) {
    if (is.data.frame(known) || is(known, "DataFrame")) {
        known <- .knownTable(as.data.frame(known, optional = TRUE))
    }
    if (!is.matrix(known) || !length(known) ||
        !(is.numeric(known) || all(is.na(known)))) {
        .abort(c(
            "{.arg known} must be a numeric matrix or data frame, with a row for
            each sample and a column for each type.",
            i = "To take one row of a matrix, use {.code drop = FALSE}."
        ))
    }
    bad <- !is.na(known) & (known < 0 | !is.finite(known))
    if (any(bad)) {
        .abort(
            "{.arg known} has negative or infinite values:
            {(.examples(known[bad]))}."
        )
    }
    unclass(known)
}

# Puts the types or states, which have these `labels`, into the columns.
.orientKnown <- function(known, labels) {
    if (!any(colnames(known) %in% labels) && any(rownames(known) %in% labels)) {
        known <- t(known)
    }
    # read.csv() turns "CD4+ T" into "CD4..T".
    spelt <- labels[.matchOnce(colnames(known), make.names(labels))]
    mangled <- !colnames(known) %in% labels & !is.na(spelt)
    if (any(mangled)) {
        colnames(known)[mangled] <- spelt[mangled]
    }
    known
}

# One column of text names the samples. Row numbers do not.
.knownTable <- function(table) {
    text <- vapply(table, function(x) is.character(x) || is.factor(x), NA)
    if (sum(text) > 1L) {
        .abort(
            "{.arg known} may have one column of text, with the samples' names,
            not {(.examples(names(table)[text]))}."
        )
    }
    values <- as.matrix(table[!text])
    if (any(text)) {
        rownames(values) <- as.character(table[[which(text)]])
    }
    values
}

.knownMembers <- function(columns, stateType) {
    byType <- all(columns %in% levels(stateType))
    group <- .reportedAs(stateType, if (byType) "type" else "state")
    if (is.null(columns) || anyDuplicated(columns) ||
        !all(columns %in% levels(group))) {
        strange <- setdiff(columns, c(levels(stateType), names(stateType)))
        .abort(c(
            "The columns of {.arg known} must name different types, or
            different states: {(.examples(levels(stateType), 10L))}.",
            x = if (length(strange)) "Not among them: {(.examples(strange))}.",
            i = "Rename or sum columns to match, and drop the cells that the
                reference lacks."
        ))
    }
    members <- 1 * outer(columns, as.character(group), "==")
    rownames(members) <- columns
    members
}

# Rows go by name. Without names there must be one for every sample.
.knownSamples <- function(known, share) {
    if (is.null(rownames(known))) {
        if (nrow(known) != ncol(share)) {
            .abort(
                "{.arg known} must have the samples' names as row names, or a
                row for each of the {ncol(share)} samples."
            )
        }
        return(seq_len(ncol(share)))
    }
    names <- as.character(.namesOrNumbers(share))
    samples <- .matchOnce(rownames(known), names)
    bad <- is.na(samples) | duplicated(samples)
    if (any(bad)) {
        .abort(c(
            "Each row of {.arg known} must name a different sample of {.arg x},
            unlike {(.examples(rownames(known)[bad]))}.",
            i = "The samples are {(.examples(names))}."
        ))
    }
    samples
}

# The table is in percent if any value is too large for a share.
.knownShares <- function(value, complete) {
    if (any(value > .mostTotal, na.rm = TRUE)) {
        value <- value / 100
    }
    total <- colSums(value, na.rm = TRUE)
    bad <- ifelse(complete, total == 0, total > .mostTotal)
    if (any(bad)) {
        .abort(c(
            "The values in {.arg known} sum to zero, or to more than the whole,
            for {(.examples(colnames(value)[bad]))}.",
            i = "Give shares or percentages of all cells, and {.code NA} for
                what was not measured."
        ))
    }
    pmin(.scaleColumns(value, 1 / ifelse(complete, total, 1)), 1)
}

# Percentages of a rare type can all be below one, and would pass for shares.
.checkNotPercent <- function(value, complete, estimate) {
    # Nearer to a factor of 100 than any content or platform comes.
    suspect <- 30
    ratio <- sum(value, na.rm = TRUE) / sum(estimate[!is.na(value)])
    if (!any(complete) && ratio > suspect) {
        .warn(c(
            "{.arg known} is {round(ratio)} times as large as the estimates.",
            i = "If it has percentages that are all below one, divide it by
                100."
        ), class = "ursm_known_scale")
    }
}
