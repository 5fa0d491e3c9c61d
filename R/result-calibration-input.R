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
    labels <- union(levels(stateType), names(stateType))
    known <- .knownMatrix(known, labels, .namesOrNumbers(result$share))
    members <- .knownMembers(colnames(known), stateType)
    samples <- attr(known, "samples")
    usable <- rowSums(!is.na(known)) > 0L & !is.na(result$share[1L, samples])
    if (!any(usable)) {
        .abort("{.arg known} has no value for any sample that has counts.")
    }
    samples <- samples[usable]
    value <- t(known[usable, , drop = FALSE])
    colnames(value) <- .namesOrNumbers(result$share)[samples]
    complete <- !is.na(colSums(value)) & all(colSums(members) == 1)
    if (all(value <= .mostTotal, na.rm = TRUE)) {
        .checkNotPercent(value, complete, members %*% result$share[, samples])
    }
    value <- .knownShares(value, complete)
    list(
        samples = samples, members = members, value = value,
        complete = unname(complete)
    )
}

# Samples x types or states, which have these `labels`. Its attribute "samples"
# has the rows' places among the samples, which have these `names`.
.knownMatrix <- function(known, labels, names) {
    if (!(is.matrix(known) || .isFrame(known)) || !length(known)) {
        .abortNotKnown()
    }
    among <- function(x) !is.na(.matchNames(x, labels))
    table <- .frameOfTable(.tableOfFrame(known, "known", "proportions"))
    if (!any(among(names(table)))) {
        table <- .turnKnown(table, among)
    }
    roster <- .newRoster(.asText(names), logical(length(names)))
    match <- .matchRows(table, roster, "`known`", which(among(names(table))))
    if (anyNA(match$owner)) {
        .abort(c(
            "Each row of {.arg known} must name a sample of {.arg x}, unlike
            {(.examples(match$names[is.na(match$owner)]))}.",
            i = "The samples are {(.examples(names))}."
        ), class = "ursm_names")
    }
    table <- table[setdiff(seq_along(table), match$key)]
    if (!all(vapply(table, function(x) is.numeric(x) || all(is.na(x)), NA))) {
        .abortNotKnown()
    }
    samples <- unique(match$owner)
    known <- .takeMatched(data.matrix(table, FALSE), match, roster, "`known`")
    known <- known[samples, , drop = FALSE]
    bad <- !is.na(known) & (known < 0 | !is.finite(known))
    if (any(bad)) {
        .abort(
            "{.arg known} has negative or infinite values:
            {(.examples(known[bad]))}."
        )
    }
    type <- labels[.matchNames(names(table), labels)]
    colnames(known) <- ifelse(is.na(type), names(table), type)
    structure(known, samples = samples)
}

.abortNotKnown <- function() {
    .abort(c(
        "{.arg known} must be a numeric matrix or data frame, with a row for
        each sample and a column for each type. One column may name the
        samples.",
        i = "To take one row of a matrix, use {.code drop = FALSE}."
    ))
}

# A `table` whose rows are `among` the types, with those as its columns.
.turnKnown <- function(table, among) {
    candidates <- .namingColumns(table)
    key <- Position(function(x) any(among(x)), candidates)
    if (is.na(key)) {
        return(table)
    }
    values <- table[seq_along(table) != attr(candidates, "column")[[key]]]
    .frameOfTable(list(
        columns = stats::setNames(
            lapply(seq_len(nrow(values)), function(k) {
                unlist(values[k, ], use.names = FALSE)
            }), candidates[[key]]
        ),
        rowNames = if (any(nzchar(names(values)))) names(values)
    ))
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
    if (!any(complete) && ratio > suspect &&
        100 * max(value, na.rm = TRUE) > .mostTotal) {
        .abort(c(
            "{.arg known} is {round(ratio)} times as large as the estimates, and
            may be in percent.",
            i = "If the values are percentages, divide them by 100. If they are
                proportions, multiply them by 100: values over 1.05 are always
                read as percentages."
        ), class = "ursm_known_scale")
    }
}
