# The variables that describe a result's samples, for a design or a plot. A name
# is sought in the sample sheet, in the user's columns of the colData, among the
# user's own variables, and last in the columns that ursm added.

# Each column is in the samples' order:
#   roster  see .newRoster();
#   sheet   NULL, or see .readSheet();
#   given   the user's columns of the colData;
#   added   the columns that ursm added to it.
.sampleVariables <- function(result, data = NULL) {
    roster <- .newRoster(
        colnames(result$share), !is.na(unname(colSums(result$share)))
    )
    columns <- Filter(.isVariable, as.list(result$colData))
    isAdded <- vapply(names(columns), function(name) {
        .isAddedColumn(name, columns[[name]], result)
    }, NA)
    given <- columns[!isAdded]
    # .addColumns() renamed those that had the name of an added one.
    renamed <- given[names(given) %in% paste0("input.", names(which(isAdded)))]
    names(renamed) <- sub("^input[.]", "", names(renamed))
    list(
        roster = roster, sheet = .readSheet(data, roster),
        given = c(given, renamed), added = columns[isAdded]
    )
}

# A vector or a matrix of values, which a design can use.
.isVariable <- function(x) {
    typeof(x) %in% c("logical", "integer", "double", "character") &&
        length(dim(x)) <= 2L
}

# A user may have put other values under one of ursm's names.
.isAddedColumn <- function(name, values, result) {
    if (!name %in% .sampleMeasures) {
        return(name %in% c("composition", "compositionCovariance"))
    }
    all(vapply(result$cohorts, function(cohort) {
        is.null(cohort$fit) || .sameValues(
            unname(values[cohort$samples]), as.vector(cohort$fit@bulk[[name]])
        )
    }, NA))
}

# The argument `data`:
#   table, convert  as from .readSheetFile(), in the sheet's own order;
#   rows, key       as from .sheetPlaces().
.readSheet <- function(data, roster) {
    if (is.null(data)) {
        return(NULL)
    }
    sheet <- if (.isString(data)) {
        .readSheetFile(data)
    } else if (is.data.frame(data) || is(data, "DataFrame")) {
        list(table = data, convert = identity)
    } else {
        .abort(
            "{.arg data} must be a data frame with a row for each sample, or
            the path of its file, but is {(.describe(data))}."
        )
    }
    c(sheet, .matchSheet(sheet$table, roster))
}

# The names of the user's columns.
.columnsOf <- function(variables) {
    unique(c(names(variables$sheet$table), names(variables$given)))
}

# The column `name` of the sheet or of the user's colData, or NULL. A file's
# column stays text if it is wanted `asLabels`.
.userColumn <- function(variables, name, asLabels = FALSE) {
    sheet <- variables$sheet
    place <- which(names(sheet$table) == name)
    if (!length(place)) {
        return(variables$given[[name]])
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
    .takeRows(if (asLabels) values else sheet$convert(values), sheet$rows)
}

# A template, to be filled in where `variables` is defined.
.columnsHint <- function(variables) {
    if (!length(.columnsOf(variables))) {
        return("The samples have no colData. Pass a sample sheet as {.arg data},
            or a variable with a value for each sample.")
    }
    paste(
        if (is.null(variables$sheet)) {
            "The samples' colData has"
        } else {
            "{.arg data} and the colData have"
        },
        "{(.examples(.columnsOf(variables), 10L))}."
    )
}

# A vector or matrix of the user's own, in the samples' order. `what` names it
# in messages.
.inSampleOrder <- function(values, variables, what) {
    roster <- variables$roster
    places <- .namedPlaces(.rowNamesOf(values), roster, what)
    if (is.null(places)) {
        if (NROW(values) != length(roster$needed)) {
            .abort(c(
                "{what} describes {NROW(values)} sample{?s}, but there are
                {length(roster$needed)}.",
                i = if (is.matrix(values) && nrow(values) > 1L) {
                    "{.fn model.matrix} drops samples with missing values. Pass
                    the formula and {.arg data} instead."
                }
            ))
        }
        places <- .unnamedPlaces(values, variables$sheet, what)
    }
    .takeRows(values, places)
}

# Values without names are in the samples' order. Beside a sheet in another
# order, they may be in that one: they are, if they are one of its columns.
.unnamedPlaces <- function(values, sheet, what) {
    inOrder <- seq_len(NROW(values))
    if (is.null(sheet) || nrow(sheet$table) != NROW(values) ||
        all(sheet$rows == inOrder, na.rm = TRUE)) {
        return(inOrder)
    }
    if (any(vapply(as.list(sheet$table), identical, NA, values))) {
        return(sheet$rows)
    }
    .warn(c(
        "{what} has no samples' names, and is taken to be in their order. That
        is not the order of {.arg data}.",
        i = "Name it by sample, or make it a column of {.arg data}."
    ), class = "ursm_samples")
    inOrder
}

# An `argument` such as `block` or `group`: a column's name, or a value for each
# sample. Returns those values in the samples' order.
.sampleValues <- function(x, variables, argument, asLabels = FALSE) {
    what <- paste0("`", argument, "`")
    n <- length(variables$roster$needed)
    values <- if (.isString(x)) {
        .orElse(.userColumn(variables, x, asLabels), variables$added[[x]])
    }
    x <- .unwrapLabels(x)
    if (is.null(values) && .isVariable(x) && length(x) >= min(n, 2L)) {
        values <- .inSampleOrder(x, variables, what)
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
