# Labels of cells: cellType, subject, cellState, condition and study. Those of a
# spot's section are given in the same ways.

# Whether `labels` is the path of a file, and no column of the `input`.
.isLabelFile <- function(labels, input) {
    .isString(labels) && utils::file_test("-f", labels) &&
        !labels %in% c(names(input$colData), names(input$rowData))
}

# A label for each column of an opened `input`, from a vector, a table, the path
# of one, or the name of a column of its annotation. `beside` is for .inOrder().
.alignLabels <- function(labels, input, argument, roster, beside = NULL) {
    what <- paste0("`", argument, "`")
    if (.isLabelFile(labels, input)) {
        labels <- .openLabels(labels, input, argument)
    }
    if (is.matrix(labels) && ncol(labels) == 1L) {
        labels <- labels[, 1L]
    }
    if (.isFrame(labels)) {
        labels <- structure(
            .tableOfFrame(labels, argument, "labels"),
            class = "ursmLabels"
        )
    }
    if (inherits(labels, "ursmLabels")) {
        labels <- .labelsOfTable(labels, roster, argument, argument)
        return(.labelVector(labels, argument))
    }
    columns <- names(input$colData)
    if (.isString(labels) && labels %in% columns) {
        return(unname(.labelVector(input$colData[[labels]], argument)))
    }
    if (.isString(labels) && length(roster$needed) > 1L) {
        .abort(c(
            "{what} is {(.examples(labels))}, which is not a column of the
            {roster$unit}s' annotation, nor a file.",
            i = .labelHint(columns)
        ))
    }
    .inOrder(.labelVector(labels, argument), roster, what, beside, argument)
}

# The table in a file of labels, for an input whose cells may be its rows.
.openLabels <- function(path, input, argument) {
    structure(class = "ursmLabels", .readLabelTable(
        path, c(colnames(input$counts), if (isFALSE(input$oriented)) {
            rownames(input$counts)
        }), max(dim(input$counts)), list(argument = argument)
    ))
}

# A template, to be filled in where `columns` is defined.
.labelHint <- function(columns) {
    paste0(
        "Give one label for each column of the counts",
        if (length(columns)) ", or name one of {(.examples(columns, 10L))}", "."
    )
}

.labelVector <- function(labels, argument) {
    if (is(labels, "Rle")) {
        labels <- S4Vectors::decode(labels)
    }
    if (!typeof(labels) %in% c("character", "integer", "double", "logical") ||
        length(dim(labels)) > 1L) {
        .abort(
            "{.arg {argument}} must be a character, factor or integer vector,
            but is {(.describe(labels))}."
        )
    }
    odd <- if (is.double(labels) && !is.object(labels)) {
        labels[which(labels != round(labels) | is.infinite(labels))]
    }
    if (length(odd) > 0L) {
        .abort(c(
            "{.arg {argument}} must hold labels, but has numbers such as
            {(.examples(signif(odd, 4L)))}.",
            i = "If those are the labels, wrap them in {.fn factor}."
        ))
    }
    labels
}

# A factor in the order of the `cells`, without names and still with its unused
# levels. Other labels are sorted.
.resolveLabels <- function(labels, cells, argument) {
    given <- .alignLabels(
        labels, cells, argument, .rosterOf(cells$counts, "cell", FALSE)
    )
    ofTypes <- argument %in% c("cellType", "cellState")
    labels <- .cleanLabels(given, "labels", if (ofTypes) c("NONE", "NULL"))
    if (ofTypes && "NA" %in% labels) {
        .abort(c(
            "{.arg {argument}} has the text {.val NA}, which could be a type or
            a missing label.",
            i = "Replace it by {.code NA}, or by another name."
        ))
    }
    .noteOn(
        as.character(given[is.na(labels) & !is.na(given)]), argument, "assumed",
        "took as missing", "label"
    )
    if (!is.factor(labels)) {
        values <- unique(labels[!is.na(labels)])
        values <- values[order(
            if (is.character(values)) .validText(values) else values
        )]
        labels <- .codedFactor(match(labels, values), .asText(values))
    }
    .checkSpelling(.usedLevels(labels), paste0("`", argument, "`"), !ofTypes)
    .keepLevels(labels, levels(labels))
}

.keepLevels <- function(labels, kept) {
    .codedFactor(match(levels(labels), kept)[as.integer(labels)], kept)
}

.usedLevels <- function(labels) {
    levels(labels)[tabulate(labels, nlevels(labels)) > 0L]
}

# For the `argument` "subject", "condition" or "study", of which cells without a
# label count as one more.
.prepareCovariate <- function(labels, cells, argument) {
    if (is.null(labels)) {
        return(NULL)
    }
    labels <- .resolveLabels(labels, cells, argument)
    labels <- .keepLevels(labels, .usedLevels(labels))
    unknown <- is.na(labels)
    .note(
        argument, "assumed", sum(unknown), "took ",
        .counted(sum(unknown), "cell"), " without a ", argument,
        " as one more ", argument
    )
    all <- make.unique(c(levels(labels), "unknown"[any(unknown)]))
    .codedFactor(replace(as.integer(labels), unknown, length(all)), all)
}

# CIBERSORTx heads each cell with its type, and read.delim() numbers the
# repeats. NULL if the names are those of cells.
.labelsInNames <- function(names) {
    names <- .plainName(names)
    stems <- sub("[.][0-9]+$", "", names)
    if (length(names) > 0L && identical(make.unique(stems), names)) {
        names <- stems
    }
    kinds <- length(unique(names))
    if (kinds > 1L && kinds <= min(length(names) / 3, .limits$types)) {
        .note(
            "cellType", "assumed", length(names),
            "took the column names of `sc` for the cells' types"
        )
        names
    }
}

# Whether `labels` are of the rows of `counts`: by their names, or else by their
# number.
.labelsRows <- function(labels, counts) {
    isTable <- inherits(labels, "ursmLabels")
    given <- if (isTable) labels$columns else .namingColumns(labels)
    given <- unlist(lapply(given, function(x) .asText(.thin(x, 1000L))))
    lead <- sum(.isAmong(rownames(counts), given)) -
        sum(.isAmong(colnames(counts), given))
    if (abs(lead) > min(dim(counts), length(given), 1000) / 4) {
        return(lead > 0L)
    }
    size <- if (isTable) length(labels$columns[[1L]]) else NROW(labels)
    gap <- abs(size - dim(counts))
    # A file may have a heading more, or blank lines for some cells.
    size > 1L && gap[[1L]] < gap[[2L]] && gap[[1L]] <= isTable * size / 2
}
