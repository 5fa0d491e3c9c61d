# The imputed and denoised counts as assays of a Seurat object, in memory.

# NormalizeData()'s default total.
.seuratScale <- 1e4

# An entry has a row, a count and its logarithm. While an assay is joined from
# its blocks, the first two are held twice.
.seuratBytes <- list(kept = 4 + 8 + 8, passing = 4 + 8)

# `assays` are the fit's lazy ones. The cells of `x` are their `columns`, and
# have that `depth`.
.addSeuratAssays <- function(x, assays, features, columns, depth) {
    if (!requireNamespace("SeuratObject", quietly = TRUE)) {
        .abort("Install {.pkg SeuratObject} to use {.arg x}.")
    }
    assays <- assays[intersect(c("imputed", "denoised"), names(assays))]
    # Only its genes are needed, so corrected counts will do.
    usual <- intersect(c(.usualSeuratAssays, x@active.assay), names(x@assays))
    rna <- x@assays[[usual[[1L]]]]
    rows <- .seuratRows(rownames(assays$imputed), rownames(rna), features)
    .announceSeuratMemory(length(rows), length(columns), length(assays))
    for (wanted in names(assays)) {
        name <- .placeFor(wanted, names(x), function(name) {
            name %in% SeuratObject::Assays(x) &&
                identical(x[[name]]@misc$ursm, wanted)
        })
        counts <- .sparseInMemory(assays[[wanted]], rows, columns)
        counts@Dimnames <- list(names(rows), colnames(x))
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

# The rows of the `fitted` genes that the object has, named as it names them:
# Seurat turns "_" and "|" into "-".
.seuratRows <- function(fitted, own, features) {
    if (!is.null(features) && !.isPath(features)) {
        .abort("{.arg features} must be names of genes.")
    }
    wanted <- unique(.orElse(features, own))
    rows <- .matchOnce(wanted, chartr("_|", "--", fitted))
    if (all(is.na(rows)) || (!is.null(features) && anyNA(rows))) {
        .abort(c(
            "Genes of {.arg {if (is.null(features)) 'x' else 'features'}} match
            none of the fitted rows, or several:
            {(.examples(wanted[is.na(rows)]))}.",
            i = "Pass the object that was fitted."
        ))
    }
    stats::setNames(rows, wanted)[!is.na(rows)]
}

.announceSeuratMemory <- function(nGenes, nCells, nAssays) {
    entries <- as.double(nGenes) * nCells
    bytes <- entries * (nAssays * .seuratBytes$kept + .seuratBytes$passing)
    size <- format(
        structure(bytes, class = "object_size"),
        units = "auto", standard = "SI"
    )
    text <- c(
        paste0(
            "The new assays of ", .counted(nGenes, "gene"), " and ",
            .counted(nCells, "cell"), " need up to ", size, " of memory."
        ),
        i = "Fewer {.arg features} or cells need less."
    )
    if (entries > .Machine$integer.max) {
        .abort(
            c(text, x = "A matrix of Seurat holds at most 2^31 - 1 values."),
            class = "ursm_limit"
        )
    }
    .inform(text)
}

# A dgCMatrix without names.
.sparseInMemory <- function(lazy, rows, columns) {
    runs <- .splitEvenly(columns, .entriesPerRead / nrow(lazy))
    blocks <- lapply(runs, function(run) {
        block <- extract_array(lazy, list(unname(rows), run))
        filled <- which(block != 0)
        list(
            i = (filled - 1L) %% length(rows), x = block[filled],
            size = colSums(block != 0)
        )
    })
    joined <- function(part) unlist(lapply(blocks, `[[`, part), FALSE, FALSE)
    .newSparse(length(rows), joined("size"), joined("i"), joined("x"))
}

# An assay of the version of `rna`, with its variable features, and
# data = log(1 + .seuratScale * counts / depth).
.newSeuratAssay <- function(counts, depth, rna) {
    data <- counts
    data@x <- log1p(counts@x * rep(
        .seuratScale / replace(depth, depth == 0, 1), diff(counts@p)
    ))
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
