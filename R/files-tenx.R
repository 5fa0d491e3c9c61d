# Where Cell Ranger, Space Ranger and Xenium put the counts of a run, and 10x's
# HDF5 files.

# The matrices that `path` is or holds: one, or for a run of `cellranger multi`
# one for each sample, named by it.
.findMatrices <- function(path) {
    if (!dir.exists(path)) {
        return(path)
    }
    outs <- .orElse(.firstFile(path, "outs"), path)
    found <- .orElse(.matrixIn(path), .filteredMatrix(outs))
    if (is.null(found)) {
        samples <- list.dirs(file.path(outs, "per_sample_outs"), TRUE, FALSE)
        names(samples) <- basename(samples)
        found <- unlist(lapply(samples, .filteredMatrix))
    }
    if (is.null(found)) {
        zarr <- .firstFile(
            path, c(".zgroup", ".zattrs", ".zarray", "zarr.json")
        )
        .abortFile(path, c(x = if (is.null(zarr)) {
            "It is a folder, and has no Matrix Market file, nor a run's
            filtered_feature_bc_matrix."
        } else {
            "It is a Zarr store, which ursm cannot read. Save it as H5AD, with
            AnnData's {.code write_h5ad()}."
        }))
    }
    found
}

.firstFile <- function(folder, names) {
    files <- file.path(folder, names)
    if (any(file.exists(files))) files[file.exists(files)][[1L]]
}

# That of `count` and of multiome, of a sample of `multi` or Flex, of segmented
# cells, of Xenium, or of a genome under Cell Ranger 2. NULL if there is none.
.filteredMatrix <- function(outs) {
    name <- "(filtered_(feature|gene)_(bc|cell)|cell_feature)_matri(x|ces)"
    list <- function(ending) {
        list.files(
            c(outs, file.path(outs, "count")), paste0(name, ending),
            full.names = TRUE
        )
    }
    folders <- list.dirs(list("(_mex)?$"))
    found <- .orElse(unlist(lapply(folders, .matrixIn)), list("(_h5)?[.]h5$"))
    .checkOneMatrix(found, outs)
}

# STARsolo has further matrices beside its matrix.mtx.
.matrixIn <- function(folder) {
    found <- list.files(
        folder, .matrixFilePattern,
        full.names = TRUE, ignore.case = TRUE
    )
    found <- found[!duplicated(sub(.matrixFilePattern, "", found))]
    plain <- startsWith(basename(found), "matrix.mtx")
    if (any(plain) && !any(grepl("matrix", basename(found[!plain])))) {
        found <- found[plain]
    }
    .checkOneMatrix(found, folder)
}

.checkOneMatrix <- function(found, folder) {
    if (length(found) > 1L) {
        .abortFile(folder, c(
            x = "It has several matrices:
            {(.examples(substring(found, nchar(folder) + 2L)))}.",
            i = "Give the paths of those that you want."
        ))
    }
    if (length(found) == 1L) found
}

# Returns list(counts, rowData). From version 3 on the counts are in the group
# "matrix", and before that in one for each genome.
.readTenxH5 <- function(file, path, options) {
    groups <- Filter(function(group) {
        all(c("indptr", "barcodes", "shape") %in% .h5Members(file, group))
    }, .h5Members(file, "/"))
    group <- if ("matrix" %in% groups) "matrix" else groups
    if (length(group) != 1L) {
        .abortFile(path, c(
            x = if (length(group) > 1L) {
                "It has a matrix for each of {(.examples(group))}."
            } else {
                "It is an HDF5 file, but neither AnnData's nor a matrix of 10x."
            },
            i = "Open the counts with {.pkg HDF5Array}, and pass those."
        ))
    }
    part <- function(name) paste0(group, "/", name)
    size <- .h5Vector(file, part("shape"), 2L)
    seed <- .newH5Seed(file, path, group, "byCell", size)
    seed@dimnames <- list(NULL, .h5Vector(file, part("barcodes"), size[[2L]]))
    list(
        counts = DelayedArray::DelayedArray(seed),
        rowData = .tenxH5Features(file, group, size[[1L]])
    )
}

.tenxH5Features <- function(file, group, size) {
    parts <- c(
        ID = "features/id", ID = "genes", Symbol = "features/name",
        Symbol = "gene_names", Type = "features/feature_type"
    )
    parts[] <- paste0(group, "/", parts)
    parts <- Filter(function(part) .h5Has(file, part), parts)
    list2DF(lapply(parts, .h5Vector, file = file, size = size))
}

# Those features for the rows of HDF5Array's TENxMatrix. NULL for other counts.
.tenxFeatures <- function(counts) {
    if (!.isDelayed(counts) || DelayedArray::nseed(counts) != 1L ||
        !inherits(DelayedArray::seed(counts), "TENxMatrixSeed")) {
        return(NULL)
    }
    seed <- DelayedArray::seed(counts)
    table <- .orAbortFile(seed@filepath, .withHdf5(seed@filepath, function(h5) {
        .tenxH5Features(h5, sub("^/", "", seed@group), nrow(seed))
    }))
    rows <- match(rownames(counts), table$ID)
    if (length(rows) > 0L && !anyNA(rows)) table[rows, , drop = FALSE]
}
