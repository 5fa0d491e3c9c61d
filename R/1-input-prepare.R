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
    if (!is.null(sc)) {
        sc <- .openInput(sc, "sc", "cells", assay.type)
    }
    if (!is.null(bulk)) {
        bulk <- .openBulk(bulk, assay.type)
    }
    data <- if (is.null(sc)) {
        .prepareBulkAlone(bulk, markers, threads)
    } else {
        .prepareWithCells(sc, bulk, labels, names(markers), threads)
    }
    if (!is.null(bulk) && all(data$bulk$total == 0)) {
        .abort("{.arg bulk} has no counts in any of the model's genes.")
    }
    seen <- unique(as.integer(data$cells$state)[data$depth > 0])
    informed <- as.character(data$stateType)[seen]
    matched <- .matchMarkers(markers, data, setdiff(names(markers), informed))
    prepared <- list(
        genes = data$genes, stateType = data$stateType, cells = data$cells,
        bulk = data$bulk, markers = matched$markers,
        notes = .bindNotes(data$notes, matched$notes)
    )
    if (!is.null(sc)) {
        .checkStatesInformed(prepared, data$depth)
    }
    prepared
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
    found <- .findLabels(labels, sc)
    labels <- found$labels
    sc <- .orientCells(sc, bulk, labels$cellType)
    sc$notes <- rbind(sc$notes, found$notes)
    own <- .collectGenes(rownames(sc$counts), sc$rowData, "sc")
    types <- .prepareTypes(labels$cellType, labels$cellState, sc, marked)
    subject <- .prepareCovariate(labels$subject, sc, "subject")
    condition <- .prepareCovariate(labels$condition, sc, "condition")
    study <- .prepareCovariate(labels$study, sc, "study")
    genes <- own$genes
    genes$least <- nlevels(types$stateType)
    .checkModelSize(length(genes$name), length(types$stateType), "sc")
    if (!is.null(bulk)) {
        bulk <- .matchInput(bulk, genes, "bulk")
    }
    sc$gene <- own$gene
    sc$notes <- rbind(sc$notes, own$notes)
    sc <- .finishCells(sc, "sc", threads)
    bulk <- if (!is.null(bulk)) .finishBulk(bulk, threads)
    list(
        genes = genes, stateType = types$stateType, bulk = bulk$bulk,
        cells = append(sc$cells, list(
            state = types$state,
            subject = .nestSubjects(subject$labels, study$labels),
            condition = condition$labels, study = study$labels
        ), 2L),
        depth = sc$depth,
        notes = rbind(
            sc$notes, types$notes, subject$notes, condition$notes, study$notes,
            bulk$notes
        )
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
    own$genes$least <- length(markers)
    .checkModelSize(length(own$genes$name), length(markers), "bulk")
    bulk$gene <- own$gene
    bulk$notes <- rbind(bulk$notes, own$notes)
    c(
        list(genes = own$genes, stateType = .ownStates(names(markers))),
        .finishBulk(bulk, threads)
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

.labelsRows <- function(labels, counts) {
    given <- .validText(utils::head(names(labels), 1000L))
    if (length(given) > 0L) {
        found <- function(names) sum(given %in% .validText(names))
        lead <- found(rownames(counts)) - found(colnames(counts))
        if (lead != 0L) {
            return(lead > 0L)
        }
    }
    NROW(labels) > 1L && identical(NROW(labels) == dim(counts), c(TRUE, FALSE))
}

# Cells on disk are read by the fit, which checks each block with
# .readColumns(). Here only their first columns are looked at, and `depth` is 1.
.finishCells <- function(input, argument, threads) {
    counts <- .clearBlankRows(input$counts)
    if (.isDelayed(counts)) {
        first <- seq_len(min(ncol(counts), ceiling(2^21 / nrow(counts))))
        block <- .fetchColumns(counts, first, argument)
        scan <- .scanInput(block, input$gene, argument, threads)
        scan$total <- rep(1, ncol(counts))
    } else {
        scan <- .scanInput(counts, input$gene, argument, threads)
    }
    list(
        cells = list(
            counts = counts, gene = input$gene, rowData = input$rowData,
            colData = input$colData
        ),
        depth = scan$total,
        notes = rbind(
            input$notes, scan$notes,
            .noteEmpty(counts, scan$total, argument, "cell")
        )
    )
}

.finishBulk <- function(input, threads) {
    counts <- .clearBlankRows(input$counts)
    .checkLimit(ncol(counts), "samples", "bulk")
    scan <- .scanInput(counts, input$gene, "bulk", threads)
    scale <- .readScales(counts, scan)
    .warnIfSpots(input, scan$total * scale)
    list(
        bulk = list(
            counts = counts, gene = input$gene, colData = input$colData,
            total = scan$total, scale = scale
        ),
        notes = .bindNotes(
            input$notes, scan$notes,
            .noteEmpty(counts, scan$total, "bulk", "sample")
        )
    )
}

.noteEmpty <- function(counts, total, argument, noun) {
    .noteOn(
        .pointAt(colnames(counts), which(total == 0)), argument,
        "flagged", "has", noun, "without counts, kept in place but not fitted"
    )
}

# An opened input of new samples, for a fit's genes or for those of them in
# `only`: list(bulk, notes).
.prepareBulk <- function(input, genes, threads = 1L, only = NULL) {
    input <- .matchInput(input, genes, "bulk")
    if (!is.null(only)) {
        input$gene[!input$gene %in% only] <- NA
    }
    .finishBulk(input, threads)
}

# New cells for a fit's genes: list(cells, notes).
.prepareCells <- function(sc, genes,
                          assay.type = NULL, # nolint: object_name_linter.
                          argument = "sc", threads = 1L) {
    input <- .openInput(sc, argument, "cells", assay.type)
    done <- .finishCells(.matchInput(input, genes, argument), argument, threads)
    list(cells = done$cells, notes = .bindNotes(done$notes))
}
