# Labels of cells: cellType, subject, cellState, condition and study, and the
# model's types and states. A spot's section is given in the same ways.

# `labels` as a table, if they are a data frame, or the path of a file and no
# column of the `input`, whose cells may be its rows. Others stay as they are.
.openLabels <- function(labels, input, argument) {
    counts <- input$counts
    table <- if (.isFrame(labels)) {
        .tableOfFrame(labels, argument, "labels")
    } else if (.isString(labels) && utils::file_test("-f", labels) &&
        !labels %in% c(names(input$colData), names(input$rowData))) {
        rows <- if (isFALSE(input$oriented)) rownames(counts)
        options <- list(argument = argument, names = c(colnames(counts), rows))
        .readLabelTable(labels, max(dim(counts)), options)
    }
    if (is.null(table)) labels else structure(table, class = "ursmLabels")
}

# A label for each column of an opened `input`, from a vector, a table, the path
# of one, or the name of a column of its annotation. `beside` is for .inOrder().
.alignLabels <- function(labels, input, argument, roster, beside = NULL) {
    what <- paste0("`", argument, "`")
    labels <- .openLabels(labels, input, argument)
    if (inherits(labels, "ursmLabels")) {
        labels <- .labelsOfTable(labels, roster, argument, argument)
        return(.labelVector(labels, argument))
    }
    if (is.matrix(labels) && ncol(labels) == 1L) {
        labels <- labels[, 1L]
    }
    if (.isString(labels) && labels %in% names(input$colData)) {
        return(unname(.labelVector(input$colData[[labels]], argument)))
    }
    if (.isString(labels) && length(roster$needed) > 1L) {
        .abort(c(
            "{what} is {(.examples(labels))}, which is not a column of the
            {roster$unit}s' annotation, nor a file.",
            i = "{(.labelHint(input))}"
        ))
    }
    .inOrder(.labelVector(labels, argument), roster, what, beside, argument)
}

.labelHint <- function(input) {
    columns <- .examples(names(input$colData), 10L)
    paste0(
        "Give one label for each column of the counts",
        if (nzchar(columns)) ", or name one of ", columns, "."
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
    roster <- .rosterOf(cells$counts, "cell", FALSE)
    given <- .alignLabels(labels, cells, argument, roster)
    ofTypes <- argument %in% c("cellType", "cellState")
    labels <- .cleanLabels(given, "labels", if (ofTypes) c("NONE", "NULL"))
    if (ofTypes && "NA" %in% labels) {
        .abort(c(
            "{.arg {argument}} has the text {.val NA}, which could be a type or
            a missing label.",
            i = "Replace it by {.code NA}, or by another name."
        ))
    }
    marks <- as.character(given[is.na(labels) & !is.na(given)])
    .noteOn(marks, argument, "assumed", "took as missing", "label")
    if (!is.factor(labels)) {
        values <- unique(labels[!is.na(labels)])
        key <- if (is.character(values)) .validText(values) else values
        values <- values[order(key)]
        labels <- .codedFactor(match(labels, values), .asText(values))
    }
    .checkSpelling(.usedLevels(labels), paste0("`", argument, "`"), !ofTypes)
    .keepLevels(labels, levels(labels))
}

# As factor(labels, kept), but without the cost of a text for each cell.
.keepLevels <- function(labels, kept = .usedLevels(labels)) {
    .codedFactor(match(levels(labels), kept)[as.integer(labels)], kept)
}

.usedLevels <- function(labels) {
    levels(labels)[tabulate(labels, nlevels(labels)) > 0L]
}

# For the `role` "subject", "condition" or "study", of which cells without a
# label count as one more.
.prepareCovariate <- function(labels, cells, role) {
    if (is.null(labels)) {
        return(NULL)
    }
    labels <- .keepLevels(.resolveLabels(labels, cells, role))
    unknown <- is.na(labels)
    .note(
        role, "assumed", sum(unknown), "took ", .counted(sum(unknown), "cell"),
        " without a ", role, " as one more ", role
    )
    all <- make.unique(c(levels(labels), "unknown"[any(unknown)]))
    .codedFactor(replace(as.integer(labels), unknown, length(all)), all)
}

# Studies differ at least as subjects do, so they stand in for those. A name
# that several studies use is of several subjects, and gets the study's too.
.nestSubjects <- function(subject, study) {
    shared <- if (!is.null(subject) && !is.null(study)) {
        rowSums(table(subject, study) > 0L) > 1L
    }
    if (!any(shared)) {
        return(subject %||% study)
    }
    nested <- paste(study, subject, sep = ": ")
    factor(ifelse(shared[subject], nested, paste(subject)))
}

# CIBERSORTx heads each cell with its type, and read.delim() numbers the
# repeats. NULL if the names are those of cells.
.labelsInNames <- function(names) {
    names <- .plainName(names)
    stems <- sub("[.][0-9]+$", "", names)
    names <- if (identical(make.unique(stems), names)) stems else names
    kinds <- length(unique(names))
    if (kinds > 1L && kinds <= min(length(names) / 3, .limits$types)) {
        .note(
            "cellType", "assumed", length(names),
            "took the column names of `sc` for the cells' types"
        )
        names
    }
}

# The `labels` show which way round the cells are: by their names, or else by
# their number. For a square matrix, the genes of the `bulk` do.
.orientCells <- function(sc, bulk, labels) {
    if (sc$oriented) {
        return(sc)
    }
    counts <- sc$counts
    isTable <- inherits(labels, "ursmLabels")
    given <- if (isTable) labels$columns else .namingColumns(labels)
    given <- unlist(lapply(given, function(x) .asText(.thin(x, 1000L))))
    lead <- sum(.isAmong(rownames(counts), given)) -
        sum(.isAmong(colnames(counts), given))
    size <- if (isTable) length(labels$columns[[1L]]) else NROW(labels)
    gap <- abs(size - dim(counts))
    ofRows <- if (abs(lead) > min(dim(counts), length(given), 1000) / 4) {
        lead > 0L
    } else {
        # A file may have a heading more, or blank lines for some cells.
        size > 1L & gap[[1L]] < gap[[2L]] & gap[[1L]] <= isTable * size / 2
    }
    namesColumn <- .isString(labels) && labels %in% names(sc$rowData)
    if (any(ofRows, namesColumn)) {
        .transposeInput(sc, "sc", "`cellType` labels its rows")
    } else if (nrow(counts) == ncol(counts) &&
        .looksTransposed(sc, .geneKey(rownames(bulk$counts)))) {
        .transposeInput(sc, "sc", "the genes are its columns")
    } else {
        sc
    }
}

## Types and states

.noType <- "(unlabelled)"

# The one type of cells that have no labels, unless types are `needed`.
.oneType <- function(cells, needed) {
    if (needed) {
        .abort(c(
            "{.arg cellType} is needed with {.arg sc}.",
            i = "{(.labelHint(cells))}"
        ))
    }
    n <- ncol(cells$counts)
    .note(
        "cellType", "assumed", n, "is not given, so ", .counted(n, "cell"),
        " count as one type"
    )
    .codedFactor(rep(1L, n), .noType)
}

# Returns list(stateType, state). `marked` are the types with markers.
.prepareTypes <- function(cellType, cellState, cells, marked) {
    given <- .resolveLabels(cellType, cells, "cellType")
    used <- .usedLevels(given)
    if (length(used) == 0L) {
        .abort("{.arg cellType} labels no cell: all its values are missing.")
    }
    .checkModelSize(1L, length(used), "cellType")
    .checkMarkedTypes(marked, used)
    types <- union(intersect(levels(given), c(used, marked)), marked)
    unused <- setdiff(levels(given), types)
    .noteDropped(unused, "cellType", "level", "that no cell has")
    added <- setdiff(marked, used)
    .noteOn(added, "markers", "added", "added", "type", "without cells")
    type <- .keepLevels(given, types)
    if (is.null(cellState)) {
        return(list(stateType = .ownStates(types), state = type))
    }
    given <- .resolveLabels(cellState, cells, "cellState")
    unused <- setdiff(levels(given), .usedLevels(given))
    .noteDropped(unused, "cellState", "level", "that no cell has")
    given <- .keepLevels(given)
    .checkModelSize(1L, nlevels(given), "cellState")
    .nestStates(as.integer(type), as.integer(given), types, levels(given))
}

.ownStates <- function(types) {
    stats::setNames(.codedFactor(seq_along(types), types), types)
}

# A slip in a name would otherwise add a twin of an existing type.
.checkMarkedTypes <- function(marked, used) {
    new <- setdiff(marked, used)
    twin <- match(tolower(.plainName(new)), tolower(.plainName(used)))
    if (!all(is.na(twin))) {
        .abort(c(
            "{.arg markers} names {(.examples(new[!is.na(twin)]))}, but
            {.arg cellType} has {(.examples(used[twin[!is.na(twin)]]))}.",
            i = "Spell the types alike in both."
        ))
    }
}

# Each cell's `type` and `state` are places in `types` and `states`. A cell
# without a type takes that of its state, its `parent`. The cells of a type that
# have no state make up one more, named after the type, so no label is lost.
.nestStates <- function(type, state, types, states) {
    both <- !is.na(state) & !is.na(type)
    parent <- type[both][match(seq_along(states), state[both])]
    torn <- unique(state[both & type != parent[state]])
    if (length(torn) > 0L) {
        .abort(c(
            "Each {.arg cellState} must lie within one {.arg cellType}, but
            these do not: {(.examples(states[torn]))}.",
            "*" = "The first is in
            {(.examples(types[unique(type[both & state == torn[[1L]]])]))}.",
            i = "To keep them apart, use {.code paste(cellType, cellState)}."
        ))
    }
    stateless <- which(is.na(state) & !is.na(type))
    own <- sort(union(type[stateless], setdiff(seq_along(types), parent)))
    misnamed <- intersect(types[setdiff(own, type)], states)
    if (length(misnamed) > 0L) {
        .abort(
            "{.arg markers} must be named by type, but names states of
            {.arg cellState}: {(.examples(misnamed))}."
        )
    }
    .noteOn(
        states[is.na(parent)], "cellState", "dropped",
        "took as unlabelled the cells of", "state", "without a type"
    )
    adopted <- sum(is.na(type) & !is.na(parent[state]))
    .note(
        "cellType", "assumed", adopted, "gave ", .counted(adopted, "cell"),
        " without a type that of its state"
    )
    .note(
        "cellState", "assumed", length(stateless), "put ",
        .counted(length(stateless), "cell"),
        " without a state in a state named after the type"
    )
    state[stateless] <- length(states) + match(type[stateless], own)
    parent <- c(parent, own)
    kept <- order(parent, na.last = NA)
    states <- make.unique(c(states, types[own]))[kept]
    list(
        stateType = stats::setNames(.codedFactor(parent[kept], types), states),
        state = .codedFactor(match(state, kept), states)
    )
}

# Refuses states that nothing informs. `depth` is each cell's total. Markers can
# stand in for cells only for a whole type, and only with bulk.
.checkStatesInformed <- function(data, depth) {
    stateType <- data$stateType
    seen <- tabulate(data$cells$state[depth > 0], length(stateType)) > 0L
    alone <- tabulate(stateType)[stateType] == 1L
    marked <- !is.null(data$bulk) & alone & stateType %in% names(data$markers)
    lost <- !seen & !marked & !.isUnknown(data)
    if (any(lost)) {
        .abort(c(
            "Every cell labelled {(.examples(names(stateType)[lost]))} is empty
            in {.arg sc}, or there is none, so no profile can be fitted.",
            i = "Give both {.arg bulk} and {.arg markers} for the type, or leave
            it out of the labels and of {.arg markers}."
        ))
    }
    if (!any(seen)) {
        .abort("Every labelled cell of {.arg sc} is empty.")
    }
}

## The state that `unknown` adds, for RNA that no other explains

.unknownName <- "unknown"

# Whether the user asks for it. NULL leaves that to the data.
.checkUnknown <- function(unknown, model) {
    unknown <- .checkFlag(unknown %||% FALSE, "unknown")
    if (unknown && model != "robust") {
        .abort("{.code unknown = TRUE} needs the robust {.arg model}.")
    }
    unknown
}

# Flags the unknown state among those of .prepareInputs()'s `data`.
.isUnknown <- function(data) {
    isTRUE(data[["unknown"]]) & names(data$stateType) == .unknownName
}

.addUnknownState <- function(data) {
    if (is.null(data$bulk) || is.null(data$cells)) {
        .abort(c(
            "{.code unknown = TRUE} needs both {.arg sc} and {.arg bulk}.",
            i = "It finds the RNA in the bulk that the cells do not explain."
        ))
    }
    data$stateType <- .withUnknownState(data$stateType)
    levels(data$cells$state) <- names(data$stateType)
    data$unknown <- TRUE
    data
}

.withUnknownState <- function(stateType) {
    types <- c(levels(stateType), .unknownName)
    states <- c(names(stateType), .unknownName)
    if (anyDuplicated(types) || anyDuplicated(states)) {
        .abort(c(
            "The type {.val {(.unknownName)}} is to be added for unexplained
            RNA, but the reference already has a type of that name.",
            i = "Rename it, or label its cells {.code NA} if they have no type.
                With {.code unknown = FALSE}, no type is added."
        ))
    }
    .checkModelSize(1L, length(states), "unknown")
    stats::setNames(
        .codedFactor(c(as.integer(stateType), length(types)), types), states
    )
}
