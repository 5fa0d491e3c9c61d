# The variables that describe a result's samples, for a design or a plot. A name
# is sought in the sample sheet, in the user's columns of the colData, among the
# user's own variables, and last in the columns that ursm added.

# Each column is in the samples' order:
#   roster  see .newRoster();
#   sheet   NULL, or the argument `data`: its `table` in its own order, that
#           table's `match`, and what .readTable() says of its `file`;
#   tables  those that put a vector without names in doubt: see .inOrder();
#   given   the user's columns of the colData;
#   added   the columns that ursm added to it.
.sampleVariables <- function(result, data = NULL) {
    roster <- .newRoster(
        colnames(result$fraction), !is.na(unname(colSums(result$fraction)))
    )
    columns <- Filter(.isVariable, as.list(result$colData))
    isAdded <- names(columns) %in% c("composition", "compositionCovariance")
    # A user may have put other values under the name of one of ursm's measures.
    for (k in which(names(columns) %in% .sampleMeasures)) {
        isAdded[k] <- all(vapply(result$cohorts, function(cohort) {
            own <- as.vector(cohort[[names(columns)[k]]])
            .sameValues(unname(columns[[k]][cohort$samples]), own)
        }, NA))
    }
    given <- columns[!isAdded]
    added <- columns[isAdded]
    # .addColumns() renamed those that had the name of an added one.
    renamed <- given[names(given) %in% paste0("input.", names(added))]
    names(renamed) <- sub("^input[.]", "", names(renamed))
    sheet <- if (!is.null(data)) .readSheet(data, roster)
    list(
        roster = roster, sheet = sheet, tables = list(sheet)[!is.null(sheet)],
        given = c(given, renamed), added = added
    )
}

# A vector or a matrix of values, which a design can use.
.isVariable <- function(x) {
    typeof(x) %in% c("logical", "integer", "double", "character") &&
        length(dim(x)) <= 2L
}

# A sheet that was read already is returned as it is.
.readSheet <- function(data, roster) {
    if (inherits(data, "UrsmSheet")) {
        return(data)
    }
    file <- if (.isString(data)) .readSheetFile(data, roster$names)
    table <- if (is.null(file)) data else list2DF(file$columns)
    if (!.isFrame(table)) {
        .abort("{.arg data} must be a data frame with a row for each sample, or
            the path of its file, but is {(.describe(data))}.")
    }
    match <- .matchRows(table, roster, "`data`")
    if (!match$named) {
        .inform("{.arg data} names no samples, so its rows are taken in order.")
    }
    sheet <- list(table = table, match = match, what = "`data`", file = file)
    structure(sheet, class = "UrsmSheet")
}

# The table in a file that has a header, and a row for each thing that it
# `holds`. Its columns are text, so that a name such as "007" stays as it is.
.readSheetFile <- function(path, names = NULL, argument = "data",
                           holds = "samples") {
    table <- .withNotes(.readTable(
        structure(path, holds = holds),
        list(header = TRUE, names = names, argument = argument)
    ))
    .reportNotes(table$notes[table$notes$action == "assumed", ], TRUE)
    .withNA(table)
}

# Text with more different numbers than this was meant to be numbers. Groups
# such as "0", "10" and "vehicle" are fewer.
.mostNumberedGroups <- 5L

# Text or a factor of the samples' without stray spaces or marks of a missing
# value. Numbers that only such marks made text become numbers.
.cleanVariable <- function(values, asLabels = FALSE) {
    if (asLabels || !is.null(dim(values))) {
        return(.cleanLabels(values, "groups"))
    }
    # One entry of text makes read.csv() give a factor. As text it is judged.
    isNumber <- .isNumberLike(.validText(levels(values)))
    if (sum(isNumber) > .mostNumberedGroups && !all(isNumber)) {
        values <- as.character(values)
    } else if (is.character(values)) {
        plain <- .plainName(values)
        marked <- any(.isMissingMark(plain) & !is.na(plain))
        if (marked && .holdsNumbers(plain)) {
            values <- .asValues(plain)
        }
    }
    .cleanLabels(values, "groups")
}

# The names of the user's columns.
.columnsOf <- function(variables) {
    setdiff(c(names(variables$sheet$table), names(variables$given)), "")
}

# The column `name` of the sheet or of the user's colData, or NULL. A file's
# column stays text if it is wanted `asLabels`.
.userColumn <- function(variables, name, asLabels = FALSE) {
    sheet <- variables$sheet
    place <- which(names(sheet$table) == name)
    if (!length(place)) {
        return(.cleanVariable(variables$given[[name]], asLabels))
    }
    if (length(place) > 1L) {
        .abort("{.arg data} has {length(place)} columns called {.val {name}}.")
    }
    values <- sheet$table[[place]]
    if (is(values, "Rle")) {
        values <- S4Vectors::decode(values)
    }
    if (!.isVariable(values)) {
        .abort("The column {.val {name}} of {.arg data} holds no plain values.")
    }
    if (!is.null(sheet$file) && !asLabels) {
        # A row of no sample, such as one of units, must not make it text.
        values[is.na(sheet$match$owner)] <- NA
        values <- .asValues(values, sheet$file, name)
    }
    .takeMatched(
        .cleanVariable(values, asLabels), sheet$match, variables$roster,
        paste("the column", .examples(name), "of `data`")
    )
}

# A template, to be filled in where `variables` is defined.
.columnsHint <- function(variables) {
    if (!length(.columnsOf(variables))) {
        "The samples have no colData. Pass a sample sheet as {.arg data}, or a
        variable with a value for each sample."
    } else if (is.null(variables$sheet)) {
        "The samples' colData has {(.examples(.columnsOf(variables), 10L))}."
    } else {
        "{.arg data} and the colData have
        {(.examples(.columnsOf(variables), 10L))}."
    }
}

# A vector or matrix of the user's own, in the samples' order. `what` names it
# in messages.
.inSampleOrder <- function(values, variables, what, asLabels = FALSE) {
    values <- .inOrder(values, variables$roster, what, variables$tables)
    .cleanVariable(values, asLabels)
}

# An `argument` such as `block` or `group`: a column's name, or a value for each
# sample, which may be the only column of a table or a matrix. Returns those
# values in the samples' order.
.sampleValues <- function(x, variables, argument, asLabels = FALSE) {
    what <- paste0("`", argument, "`")
    roster <- variables$roster
    n <- length(roster$needed)
    if (.isFrame(x)) {
        x <- .rowsInOrder(x, roster, what, if (ncol(x) == 1L) 1L)$columns
        x <- if (length(x) == 1L) stats::setNames(x[[1L]], roster$names)
    } else if (is.matrix(x) && ncol(x) == 1L) {
        x <- x[, 1L]
    } else if (is(x, "Rle")) {
        x <- S4Vectors::decode(x)
    }
    values <- if (.isString(x)) {
        .userColumn(variables, x, asLabels) %||% variables$added[[x]]
    }
    if (all(is.null(values), .isVariable(x), length(x) >= min(n, 2L))) {
        values <- .inSampleOrder(x, variables, what, asLabels)
    }
    if (!.isVariable(values) || !.isPlainColumn(values)) {
        .abort(c(
            "{what} must name a column, or have a value for each of the {n}
            samples.",
            i = .columnsHint(variables)
        ))
    }
    values
}

# Those of the `choices` that a user's `argument` names, once each.
.checkSome <- function(x, argument, choices) {
    isText <- is.character(x) || is.factor(x)
    unknown <- if (isText) setdiff(x, choices)
    if (!isText || !length(x) || length(unknown)) {
        .abort(c(
            "{.arg {argument}} must name some of {(.examples(choices, 30L))}.",
            x = if (length(unknown)) "There is no {(.examples(unknown))}."
        ))
    }
    unique(as.character(x))
}
