# The door through which all data enter. `?ursm-inputs` has the rules.

# Returns a list of
#   genes      name (N), data (DataFrame) and what matching later inputs needs
#   stateType  the type of each of the model's K columns, named by state
#   cells      NULL or list(counts, gene, state, subject, condition, study,
#              rowData, colData). A subject is nested in its study
#   bulk       NULL or list(counts, gene, colData, total, scale)
#   markers    NULL or a named list of gene indices
#   notes      data.frame(argument, action, count, message)
# `counts` keeps every row and column of the input, and `gene` gives each row's
# place among the model's genes, or NA. `scale` is from .readScales().
.prepareInputs <- function(sc = NULL, bulk = NULL, cellType = NULL,
                           subject = NULL, cellState = NULL, markers = NULL,
                           assay.type = NULL, # nolint: object_name_linter.
                           threads = 1L, condition = NULL, study = NULL) {
    markers <- .checkMarkers(markers)
    labels <- list(
        cellType = cellType, subject = subject, cellState = cellState,
        condition = condition, study = study
    )
    .checkGiven(sc, bulk, labels, markers)
    .withNotes({
        sc <- if (!is.null(sc)) .openInput(sc, "sc", "cells", assay.type)
        bulk <- if (!is.null(bulk)) {
            .openInput(bulk, "bulk", "samples", assay.type)
        }
        data <- if (is.null(sc)) {
            .prepareBulkAlone(bulk, markers, threads)
        } else {
            .prepareWithCells(sc, bulk, labels, names(markers), threads)
        }
        seen <- unique(as.integer(data$cells$state)[data$depth > 0])
        needy <- setdiff(names(markers), as.character(data$stateType)[seen])
        prepared <- list(
            genes = data$genes, stateType = data$stateType, cells = data$cells,
            bulk = data$bulk, markers = .matchMarkers(markers, data, needy)
        )
        if (!is.null(sc)) {
            .checkStatesInformed(prepared, data$depth)
        }
        prepared
    })
}

.checkGiven <- function(sc, bulk, labels, markers) {
    if (!is.null(sc)) {
        return(invisible())
    }
    if (is.null(bulk)) {
        .abort("Give {.arg sc}, {.arg bulk} or both.")
    }
    given <- names(labels)[!vapply(labels, is.null, NA)]
    if (length(given) > 0L) {
        .abort("{.arg {given[[1L]]}} labels cells, but {.arg sc} is not given.")
    }
    if (is.null(markers)) {
        .abort(c(
            "Cell types are not identifiable from {.arg bulk} alone.",
            i = "Give labelled cells in {.arg sc}, or {.arg markers} for each
            type."
        ))
    }
}

.prepareWithCells <- function(sc, bulk, labels, marked, threads) {
    # One file often has several kinds of label, and is read once.
    files <- unlist(Filter(function(x) .isLabelFile(x, sc), labels))
    for (role in names(files)[!duplicated(files)]) {
        table <- .openLabels(files[[role]], sc, role)
        labels[names(files)[files == files[[role]]]] <- list(table)
    }
    cellType <- .orElse(labels$cellType, .labelsInNames(colnames(sc$counts)))
    sc <- .orientCells(sc, bulk, cellType)
    own <- .collectGenes(rownames(sc$counts), sc$rowData, "sc")
    types <- .prepareTypes(cellType, labels$cellState, sc, marked)
    roles <- c("subject", "condition", "study")
    covariates <- Map(.prepareCovariate, labels[roles], list(sc), roles)
    covariates["subject"] <- list(
        .nestSubjects(covariates$subject, covariates$study)
    )
    genes <- .revise(own$genes, least = nlevels(types$stateType))
    .checkModelSize(length(genes$name), length(types$stateType), "sc")
    bulk <- if (!is.null(bulk)) .matchInput(bulk, genes, "bulk")
    sc <- .finishCells(c(sc, list(gene = own$gene)), "sc", threads)
    list(
        genes = genes, stateType = types$stateType, depth = sc$depth,
        cells = append(sc$cells, c(types["state"], covariates), 2L),
        bulk = if (!is.null(bulk)) .finishBulk(bulk, threads)
    )
}

# Studies differ at least as subjects do, so they stand in for those. A name
# that several studies use is of several subjects, and gets the study's too.
.nestSubjects <- function(subject, study) {
    if (is.null(subject) || is.null(study)) {
        return(.orElse(subject, study))
    }
    shared <- rowSums(table(subject, study) > 0L) > 1L
    if (!any(shared)) {
        return(subject)
    }
    factor(ifelse(
        shared[subject], paste(study, subject, sep = ": "), paste(subject)
    ))
}

.prepareBulkAlone <- function(bulk, markers, threads) {
    if (.looksTransposed(bulk, unique(.geneKey(unlist(markers))))) {
        bulk <- .transposeInput(bulk, "bulk", "the markers are its columns")
    }
    own <- .collectGenes(rownames(bulk$counts), bulk$rowData, "bulk")
    .checkModelSize(length(own$genes$name), length(markers), "bulk")
    list(
        genes = .revise(own$genes, least = length(markers)),
        stateType = .ownStates(names(markers)),
        bulk = .finishBulk(c(bulk, list(gene = own$gene)), threads)
    )
}

# The labels show which way round the cells are; for a square matrix, names do.
.orientCells <- function(sc, bulk, cellType) {
    if (sc$oriented) {
        return(sc)
    }
    if (.labelsRows(cellType, sc$counts) ||
        (.isString(cellType) && cellType %in% names(sc$rowData))) {
        return(.transposeInput(sc, "sc", "`cellType` labels its rows"))
    }
    if (nrow(sc$counts) == ncol(sc$counts) &&
        .looksTransposed(sc, .geneKey(rownames(bulk$counts)))) {
        return(.transposeInput(sc, "sc", "the genes are its columns"))
    }
    sc
}

# Cells on disk are read by the fit, which checks each block with
# .readColumns(). Here only their first columns are looked at, and `depth` is 1.
.finishCells <- function(input, argument, threads) {
    counts <- input$counts
    if (.isDelayed(counts)) {
        first <- seq_len(min(ncol(counts), ceiling(2^21 / nrow(counts))))
        block <- .fetchColumns(counts, first, argument)
        .scanInput(block, input$gene, argument, threads)
        scan <- list(counts = counts, total = rep(1, ncol(counts)))
    } else {
        scan <- .scanInput(counts, input$gene, argument, threads)
    }
    .noteEmpty(scan, argument, "cell")
    list(
        cells = c(scan["counts"], input[c("gene", "rowData", "colData")]),
        depth = scan$total
    )
}

.finishBulk <- function(input, threads) {
    .checkLimit(ncol(input$counts), "samples", "bulk")
    # Every column of a matrix is a sample, but none is called "Length".
    odd <- colnames(input$counts)[.describesGenes(colnames(input$counts))]
    if (length(odd) > 0L) {
        .abort(c(
            "{.arg bulk} has samples called {(.examples(odd))}.",
            i = "Remove such columns if they describe the genes, and otherwise
                rename them."
        ), class = "ursm_columns")
    }
    scan <- .scanInput(input$counts, input$gene, "bulk", threads)
    if (all(scan$total == 0)) {
        .abort("{.arg bulk} has no counts in any of the model's genes.")
    }
    scale <- .readScales(scan$counts, scan)
    .warnIfSpots(input, scan$total * scale)
    .noteEmpty(scan, "bulk", "sample")
    list(
        counts = scan$counts, gene = input$gene, colData = input$colData,
        total = scan$total, scale = scale
    )
}

# An opened input of new samples, for a fit's genes or for those of them in
# `only`: list(bulk, notes).
.prepareBulk <- function(input, genes, threads = 1L, only = NULL) {
    .withNotes(earlier = input$notes, {
        matched <- .matchInput(input, genes, "bulk")
        if (!is.null(only)) {
            matched$gene[!matched$gene %in% only] <- NA
        }
        list(bulk = .finishBulk(matched, threads))
    })
}

# New cells for a fit's genes: list(cells, notes).
.prepareCells <- function(sc, genes,
                          assay.type = NULL, # nolint: object_name_linter.
                          argument = "sc", threads = 1L) {
    .withNotes({
        input <- .openInput(sc, argument, "cells", assay.type)
        input <- .matchInput(input, genes, argument)
        .finishCells(input, argument, threads)["cells"]
    })
}
