# Cell Ranger's folders of matrix.mtx, features and barcodes, through
# DropletUtils.

.matrixFilePattern <- "matrix[.]mtx([.]gz)?$"

# The matrix file that `path` is or holds, or NULL. A whole run has its cells in
# a folder further down.
.findTenx <- function(path) {
    if (!dir.exists(path)) {
        return(if (file.exists(path) && grepl(.matrixFilePattern, path)) path)
    }
    filtered <- "filtered_feature_bc_matrix"
    places <- c(".", filtered, file.path("outs", filtered))
    for (folder in file.path(path, places)) {
        found <- list.files(folder, .matrixFilePattern, full.names = TRUE)
        found <- found[!duplicated(sub("[.]gz$", "", found))]
        if (length(found) > 1L) {
            .abortFile(path, c(
                x = "It has several matrices: {(.examples(basename(found)))}.",
                i = "Give the paths of those that you want."
            ))
        }
        if (length(found) == 1L) {
            return(found)
        }
    }
    NULL
}

# Returns list(counts, rowData, notes), with sparse counts of the RNA alone.
.readTenx <- function(file, genes, argument) {
    .needReader("DropletUtils", file)
    prefix <- sub(.matrixFilePattern, "", file)
    newer <- any(file.exists(paste0(prefix, "features.tsv", c("", ".gz"))))
    cells <- .orAbortFile(file, suppressMessages(
        DropletUtils::read10xCounts(
            prefix,
            type = "prefix", version = if (newer) "3" else "2"
        )
    ))
    features <- as.data.frame(SummarizedExperiment::rowData(cells))
    id <- .orElse(.namedColumn(genes, names(features), file), 1L)
    counts <- .asCounts(
        SummarizedExperiment::assay(cells, withDimnames = FALSE), argument
    )
    counts@Dimnames <- list(.asText(features[[id]]), cells$Barcode)
    other <- .isNotRna(features[[id]], features)
    rownames(features) <- NULL
    list(
        counts = if (any(other)) counts[!other, , drop = FALSE] else counts,
        rowData = features[!other, union(id, seq_along(features))],
        notes = .noteOn(
            features[[id]][other], argument, "dropped", "left out", "feature",
            "other than RNA"
        )
    )
}
