# What the result classes share: states grouped into types, and annotation.

.checkBy <- function(by) {
    .checkChoice(by, "by", c("type", "state"))
}

.hasStates <- function(stateType) {
    !identical(names(stateType), as.character(stateType))
}

# For each state, the type or state under which it is reported.
.reportedAs <- function(stateType, by) {
    states <- names(stateType)
    if (by == "type") unname(stateType) else factor(states, states)
}

# Sums the rows of a states x anything matrix within each level of `group`.
.sumStates <- function(x, group) {
    sums <- rowsum(x, as.integer(group), reorder = TRUE)
    dimnames(sums) <- list(levels(group), colnames(x))
    sums
}

# The labels of each type or state. Their factors keep every level, so a subset
# of a result still knows each type's place, and with it its colour.
.labelColumns <- function(stateType, by) {
    if (by == "type") {
        return(list(cellType = factor(levels(stateType), levels(stateType))))
    }
    list(
        cellType = unname(stateType),
        cellState = .reportedAs(stateType, "state")
    )
}

# A DataFrame of n rows without row names, from a table or NULL.
.annotation <- function(table, n) {
    if (is.null(table)) {
        return(S4Vectors::make_zero_col_DFrame(n))
    }
    table <- S4Vectors::DataFrame(table, check.names = FALSE)
    rownames(table) <- NULL
    table
}

.sameValues <- function(x, y) {
    if (!is.atomic(x) || !identical(dim(x), dim(y))) {
        return(FALSE)
    }
    if (is.factor(y)) {
        return(identical(as.character(x), as.character(y)))
    }
    is.numeric(x) == is.numeric(y) &&
        all((is.na(x) & is.na(y)) | (!is.na(x) & !is.na(y) & x == y))
}

# Adds `columns` under their own names. An input column of such a name that
# holds something else is kept under another, and the user is told.
.addColumns <- function(table, columns) {
    for (name in names(columns)) {
        if (name %in% names(table) &&
            !.sameValues(table[[name]], columns[[name]])) {
            kept <- .freeName(paste0("input.", name), names(table))
            names(table)[match(name, names(table))] <- kept
            .inform("The input's column {.val {name}} is now {.val {kept}}.")
        }
        table[[name]] <- columns[[name]]
    }
    table
}

.freeName <- function(name, taken) {
    utils::tail(make.unique(c(unique(taken), name)), 1L)
}

# The names of the first assay become those of the result.
.newResult <- function(class, assays, rowData, colData, metadata) {
    names <- colnames(assays[[1L]])
    if (anyNA(names)) {
        # A SummarizedExperiment cannot have a missing column name.
        names[is.na(names)] <- "NA"
        assays <- lapply(assays, `colnames<-`, names)
    }
    rownames(colData) <- names
    new(class, SummarizedExperiment::SummarizedExperiment(
        assays,
        rowData = rowData, colData = colData, metadata = metadata
    ))
}

# The name for a new assay or column: `wanted`, unless the user's data has it.
# isOurs(name) says whether what is there may stand for the new one.
.placeFor <- function(wanted, taken, isOurs) {
    name <- wanted
    tried <- character()
    while (name %in% taken && !isOurs(name)) {
        tried <- c(tried, name)
        name <- .freeName(paste0("ursm.", wanted), tried)
    }
    if (name != wanted) {
        .inform(paste(
            "{.arg x} has its own {.val {wanted}}, so the fit's is added as",
            "{.val {name}}."
        ))
    }
    name
}
