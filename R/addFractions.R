# Adds results to the user's own SummarizedExperiment or Seurat object.

#' Add proportions to the object that the spots or samples came from
#'
#' Puts a deconvolution into the annotation of the columns of `x`, where the
#' plots of Seurat, scater and their like can find it.
#'
#' @param x A Seurat object, or a SpatialExperiment or other
#'   SummarizedExperiment. Its columns are matched to those of `result` by name,
#'   and any that `result` lacks get `NA`.
#' @param result A `UrsmDeconvolution`, as from [deconvolveSpots()], or a
#'   [UrsmFit-class] with bulk samples.
#' @param prefix String. It starts the names of the new columns. Columns that
#'   have those names already are replaced, so give each result its own.
#'
#' @return `x` with the column `ursm.leading`, the most abundant type. For each
#'   type, say `B`, it has the proportion `ursm.B`, its limits `ursm.lower.B`
#'   and `ursm.upper.B`, and for spots `ursm.presence.B`. The column `ursm.unit`
#'   says whether the proportions are of `"rna"` or of `"cells"`.
#' @examples
#' sim <- simulateUrsm(nSamples = 50, bulkDepth = 300)
#' spots <- SummarizedExperiment::SummarizedExperiment(list(counts = sim$bulk))
#' result <- deconvolveSpots(ursmReference(sim$sc, sim$cellType), spots)
#' spots <- addFractions(spots, result)
#' head(spots$ursm.type1)
#' @export
addFractions <- function(x, result, prefix = "ursm") {
    if (missing(x) || missing(result)) {
        .abort("{.arg x} and {.arg result} must be given.")
    }
    seurat <- .checkContainer(x)
    result <- .report(result, argument = "result")
    assays <- SummarizedExperiment::assays(result)
    unit <- S4Vectors::metadata(result)$unit
    types <- rownames(result)
    prefix <- .checkString(prefix, "prefix")
    roster <- .rosterOf(x, "column", needed = FALSE)
    index <- .placesIn(result, 2L, roster, "`result`")
    if (anyNA(index)) {
        .warn(
            "{.arg result} lacks {sum(is.na(index))} of the {ncol(x)} columns of
            {.arg x}, which get NA: {(.samplesAt(roster, is.na(index)))}."
        )
    }
    leading <- types[max.col(t(assays$fraction), "first")]
    columns <- list(leading = factor(leading[index], unique(types)))
    wanted <- c("fraction", "lower", "upper", "presence")
    for (name in intersect(wanted, names(assays))) {
        values <- unname(assays[[name]])
        rows <- lapply(seq_along(types), function(k) values[k, index])
        names(rows) <- paste0(if (name != "fraction") paste0(name, "."), types)
        columns <- c(columns, rows)
    }
    columns <- c(columns, list(unit = rep(unit, ncol(result))[index]))
    names <- make.unique(paste0(prefix, ".", names(columns)))
    if (seurat) {
        x@meta.data[names] <- unname(columns)
    } else {
        SummarizedExperiment::colData(x)[names] <- unname(columns)
    }
    x
}

#' Add imputed and denoised counts to the cells' object
#'
#' Puts the results of [imputation()] into the object that the cells came from,
#' for use with scater and similar packages: normalise the assay `"denoised"`
#' or `"imputed"`, with the column `depth` as the size factors, and go on as
#' usual.
#'
#' Nothing of yours is replaced. Where `x` already has an assay or a column of
#' the same name with other values, the new one gets the prefix `ursm.`, and a
#' message says so. Only a lazy assay from an earlier call is replaced.
#'
#' @section Seurat:
#' A Seurat object, of version 4 or 5, gets the assays `"imputed"` and
#' `"denoised"`. Their `data` are `log1p(10000 * counts / depth)`, and their
#' variable features those of your RNA. Make one the `DefaultAssay()`, and go on
#' with `ScaleData()`, `RunPCA()` and `FindClusters()`.
#'
#' Seurat holds them in memory, and denoised values have no zeros. A message
#' first says how much they need; `features` lessens it.
#'
#' @param x A SingleCellExperiment, another SummarizedExperiment or a Seurat
#'   object: the one that was fitted, or a subset of it with its names.
#' @inheritParams imputation
#' @param features Character, for a Seurat object: the genes of the new assays,
#'   such as `VariableFeatures(x)`. By default all.
#'
#' @return `x` with the lazy assay `"imputed"`, and under the robust model
#'   `"denoised"` and `"denoisedSe"`. The values for each cell that
#'   [imputation()] lists are added to its `colData`.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' cells <- SummarizedExperiment::SummarizedExperiment(list(counts = sim$sc))
#' fit <- ursm(cells, sim$bulk, sim$cellType)
#' cells <- addImputation(cells, fit)
#' cells
#' @export
addImputation <- function(x, fit, threshold = 0.5, capture = 0.2,
                          features = NULL) {
    seurat <- .checkContainer(x)
    if (!seurat && !is.null(features)) {
        .abort("{.arg features} is for Seurat objects: subset {.arg x}.")
    }
    fit <- .checkFit(fit, c("cells", "denoiser"))
    threshold <- .checkNumber(threshold, "threshold", 0, 1)
    assays <- .cellAssays(fit, threshold, .checkCapture(capture))
    columns <- .placesIn(assays$imputed, 2L, .rosterOf(x, "cell"), "`fit`")
    added <- lapply(.cellColumns(fit), `[`, columns)
    if (seurat) {
        x <- .addSeuratAssays(x, assays, features, columns, added$depth)
        x@meta.data <- .addCellColumns(x@meta.data, added)
        return(x)
    }
    genes <- .newRoster(rownames(x), rep(TRUE, nrow(x)), "gene")
    rows <- .placesIn(assays$imputed, 1L, genes, "`fit`")
    for (wanted in setdiff(names(assays), "dropout")) {
        lazy <- assays[[wanted]][rows, columns, drop = FALSE]
        dimnames(lazy) <- dimnames(x)
        taken <- SummarizedExperiment::assayNames(x)
        name <- .placeFor(wanted, taken, function(name) {
            .isLazyAssay(SummarizedExperiment::assay(x, name), wanted)
        })
        SummarizedExperiment::assay(x, name, withDimnames = FALSE) <- lazy
    }
    table <- .addCellColumns(SummarizedExperiment::colData(x), added)
    SummarizedExperiment::colData(x) <- table
    x
}

# TRUE for a Seurat object, and FALSE for a SummarizedExperiment.
.checkContainer <- function(x) {
    if (!.isSeurat(x, "x") && !is(x, "SummarizedExperiment")) {
        .abort(
            "{.arg x} must be a SingleCellExperiment, a SummarizedExperiment or
            a Seurat object, not an object of class {(.examples(class(x)))}."
        )
    }
    inherits(x, "Seurat")
}

# The row or column of `result` that each in the `roster` stands for, or NA.
.placesIn <- function(result, margin, roster, what) {
    places <- seq_len(dim(result)[[margin]])
    .inOrder(stats::setNames(places, dimnames(result)[[margin]]), roster, what)
}

.addCellColumns <- function(table, added) {
    for (wanted in names(added)) {
        name <- .placeFor(wanted, names(table), function(name) {
            .sameValues(table[[name]], added[[wanted]])
        })
        if (!name %in% names(table)) {
            table[[name]] <- added[[wanted]]
        }
    }
    table
}

# TRUE for our assay `value`, if it was at most subset or renamed since.
.isLazyAssay <- function(assay, value) {
    while (is(assay, "DelayedArray") || is(assay, "DelayedSubset") ||
        is(assay, "DelayedSetDimnames") || is(assay, "DelayedDimnames")) {
        assay <- assay@seed
    }
    (is(assay, "UrsmCellSeed") || is(assay, "UrsmExpressionSeed")) &&
        assay@value == value
}

# Seurat holds the fit's lazy `assays` in memory. The cells of `x` are their
# `columns`, and have that `depth`.
.addSeuratAssays <- function(x, assays, features, columns, depth) {
    if (!is.null(features) && !.isPath(features)) {
        .abort("{.arg features} must be names of genes.")
    }
    assays <- assays[intersect(c("imputed", "denoised"), names(assays))]
    # Only its genes are needed, so corrected counts will do.
    usual <- intersect(c(.usualSeuratAssays, x@active.assay), names(x@assays))
    rna <- x@assays[[usual[[1L]]]]
    genes <- unique(features %||% rownames(rna))
    # Seurat turns "_" and "|" into "-".
    rows <- .matchOnce(genes, chartr("_|", "--", rownames(assays$imputed)))
    if (all(is.na(rows)) || (!is.null(features) && anyNA(rows))) {
        .abort(c(
            "Genes of {.arg {if (is.null(features)) 'x' else 'features'}} match
            none of the fitted rows, or several:
            {(.examples(genes[is.na(rows)]))}.",
            i = "Pass the object that was fitted."
        ))
    }
    genes <- genes[!is.na(rows)]
    .announceSeuratMemory(length(genes), length(columns), length(assays))
    for (wanted in names(assays)) {
        name <- .placeFor(wanted, names(x), function(name) {
            name %in% SeuratObject::Assays(x) &&
                identical(x[[name]]@misc$ursm, wanted)
        })
        counts <- .sparseInMemory(assays[[wanted]], rows[!is.na(rows)], columns)
        counts@Dimnames <- list(unname(genes), colnames(x))
        assay <- .newSeuratAssay(counts, depth, rna)
        assay@misc$ursm <- wanted
        if (name %in% names(x)) {
            assay@key <- x[[name]]@key
            x@assays[[name]] <- assay
        } else {
            assay@key <- paste0(gsub("[^a-z0-9]", "", name), "_")
            x[[name]] <- assay
        }
    }
    x
}

# An entry has a row, a count and its logarithm, which take 4 + 8 + 8 bytes.
# While an assay is joined from its blocks, the first two are held twice.
.announceSeuratMemory <- function(nGenes, nCells, nAssays) {
    entries <- as.double(nGenes) * nCells
    bytes <- structure(entries * (20 * nAssays + 12), class = "object_size")
    text <- c(paste(
        "The new assays of", .counted(nGenes, "gene"), "and",
        .counted(nCells, "cell"), "need up to",
        format(bytes, units = "auto", standard = "SI"), "of memory."
    ), i = "Fewer {.arg features} or cells need less.")
    if (entries > .Machine$integer.max) {
        text <- c(text, x = "A matrix of Seurat holds at most 2^31 - 1 values.")
        .abort(text, class = "ursm_limit")
    }
    .inform(text)
}

# A dgCMatrix without names.
.sparseInMemory <- function(lazy, rows, columns) {
    runs <- .splitEvenly(columns, .entriesPerRead / nrow(lazy))
    blocks <- lapply(runs, function(run) {
        block <- extract_array(lazy, list(rows, run))
        filled <- which(block != 0)
        list(
            i = (filled - 1L) %% length(rows), x = block[filled],
            size = colSums(block != 0)
        )
    })
    joined <- function(part) unlist(lapply(blocks, `[[`, part), FALSE, FALSE)
    .newSparse(length(rows), joined("size"), joined("i"), joined("x"))
}

# An assay of the version of `rna`, with its variable features, and as in
# NormalizeData(), data = log(1 + 10000 * counts / depth).
.newSeuratAssay <- function(counts, depth, rna) {
    scale <- 1e4 / replace(depth, depth == 0, 1)
    data <- counts
    data@x <- log1p(counts@x * rep(scale, diff(counts@p)))
    if (inherits(rna, "StdAssay")) {
        create <- getExportedValue("SeuratObject", "CreateAssay5Object")
        assay <- create(counts = counts, data = data)
    } else {
        assay <- SeuratObject::CreateAssayObject(counts)
        assay@data <- data
    }
    variable <- intersect(SeuratObject::VariableFeatures(rna), rownames(counts))
    if (length(variable) > 0L) {
        SeuratObject::VariableFeatures(assay) <- variable
    }
    assay
}
