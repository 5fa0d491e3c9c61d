# Builds the objects that users see: a deconvolution from its cohorts, and the
# labels and annotation that all results share.

# The deconvolution of a new cohort. It keeps no cells: the notes lose the
# cells' barcodes, and the genes all but their identifiers.
.newDeconvolution <- function(cohort, by = NULL, draws = list()) {
    notes <- cohort$notes
    cohort$reference@genes <- .identifiersOnly(cohort$reference@genes)
    cohort$notes <- .bindNotes(
        .referenceNotes(notes), notes[notes$argument %in% .cohortInputs, ]
    )
    cohort$samples <- seq_along(cohort$depth)
    stateType <- cohort$reference@stateType
    result <- list(
        cohorts = list(cohort), fraction = cohort$fraction, by = "type",
        stateType = stateType, rows = levels(stateType),
        names = levels(stateType),
        colData = .addColumns(
            .annotation(cohort$colData, length(cohort$depth)),
            .sampleColumns(cohort)
        ),
        metadata = list(foreignGenes = cohort$foreignGenes), draws = draws,
        unit = cohort$conversion$unit
    )
    .restate(result, .chooseRows(result, by))
}

# The deconvolution of `x` as a user asks for it. NULL keeps what `x` has.
.report <- function(x, by = NULL, unit = NULL, content = NULL, argument = "x") {
    if (is(x, "UrsmDeconvolution") && !length(c(by, unit, content))) {
        return(x)
    }
    result <- .readResult(x, argument)
    converted <- .convertResult(result, unit, content)
    rows <- .chooseRows(result, by)
    if (rows$by == result$by && identical(converted$cohorts, result$cohorts)) {
        return(result$object)
    }
    .restate(converted, rows)
}

# The deconvolution of a `result` from .convertResult(), with these `rows`.
.restate <- function(result, rows = .chooseRows(result)) {
    members <- rows$members
    assays <- .mapCohorts(result, function(cohort) {
        # A million entries of the covariances are held at one time.
        runs <- .splitEvenly(cohort$samples, 2^20 / ncol(members)^2)
        ofRun <- function(j) {
            p <- result$fraction[, j, drop = FALSE]
            .cohortAssays(cohort, p, .ownCovariance(result, j), members)
        }
        if (length(runs)) .joinColumns(lapply(runs, ofRun)) else ofRun(NULL)
    })
    if (!is.null(result$draws) && result$unit == "rna") {
        draws <- result$draws[["fraction"]]
        symmetric <- result$cohorts[[1L]]$symmetric
        assays <- .withFitLimits(assays, draws, symmetric, members)
    }
    stated <- list(
        stateType = result$stateType, by = rows$by, unit = result$unit,
        content = .usedContent(result)
    )
    about <- result$metadata
    rowData <- if (identical(about[c("stateType", "by")], stated[1:2])) {
        SummarizedExperiment::rowData(result$object)
    } else {
        .rowLabels(result$stateType, rows)
    }
    .storeCohorts(.newResult(
        "UrsmDeconvolution", c(assays, .separateAssays(result, members)),
        rowData, result$colData,
        c(stated[lengths(stated) > 0L], about[!names(about) %in% names(stated)])
    ), result$cohorts)
}

# Each reference's own fractions, where every cohort combines the same ones.
.separateAssays <- function(result, members) {
    names <- unique(lapply(result$cohorts, function(x) names(x[["separate"]])))
    if (length(names) > 1L || is.null(names[[1L]])) {
        return(NULL)
    }
    assays <- .mapCohorts(result, function(cohort) {
        lapply(cohort$separate, .answerFor, cohort$conversion, members)
    })
    assays <- lapply(
        assays, `dimnames<-`, list(rownames(members), colnames(result$fraction))
    )
    stats::setNames(assays, paste0("fraction.", names[[1L]]))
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

## States and types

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

.rowLabels <- function(stateType, rows) {
    labels <- S4Vectors::DataFrame(.labelColumns(stateType, rows$by))
    labels[match(rows$rows, labels[[ncol(labels)]]), , drop = FALSE]
}

## Annotation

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
