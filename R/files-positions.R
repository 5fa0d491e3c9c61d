# Files of the spots' positions, and Space Ranger's folders that hold them.

# Those in spatial/: of Visium HD, of Space Ranger from 2.0 on, and of earlier
# versions, which wrote no header.
.positionFiles <- file.path("spatial", c(
    "tissue_positions.parquet", "tissue_positions.csv",
    "tissue_positions.csv.gz", "tissue_positions_list.csv",
    "tissue_positions_list.csv.gz"
))

.positionColumns <- c(
    "barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres",
    "pxl_col_in_fullres"
)

# A data frame, for spots that have these `names`. Its columns are numbers
# where they can be.
.readPositions <- function(path, names) {
    path <- structure(path, holds = "positions")
    if (.fileFormat(path) == "parquet") {
        .needReader("nanoparquet", path)
        return(.orAbortFile(path, {
            file <- as.vector(path)
            size <- nanoparquet::read_parquet_info(file)$num_rows
            .checkFileLimit(size, .limits$spots, "spots", path)
            as.data.frame(nanoparquet::read_parquet(file))
        }))
    }
    table <- .readTable(
        path, list(names = names, mostLines = .limits$spots + 1)
    )
    columns <- table$columns
    if (!table$headed && length(columns) == length(.positionColumns)) {
        names(columns) <- .positionColumns
    }
    list2DF(Map(function(x, heading) {
        # As numbers, names such as "007" would not be what they were.
        exact <- any(x[grepl("^0[0-9]|^[0-9]{16}", x)] %in% names)
        if (exact) x else .asValues(x, table, heading)
    }, columns, names(columns)))
}

# Whether all of `path` are runs, or their outs, or folders of bins.
.isSpaceRanger <- function(path) {
    marks <- c(.positionFiles, "binned_outputs")
    .isPath(path) && all(vapply(path, function(folder) {
        !is.null(.firstFile(folder, c(marks, file.path("outs", marks))))
    }, NA))
}

# As .readCountFiles(), with each folder as a section.
.readSpaceRanger <- function(path, argument) {
    runs <- sub(
        "(/outs)?(/binned_outputs/[^/]+)?/*$", "", normalizePath(path, "/")
    )
    sections <- .sampleNames(path, basename(runs))
    files <- unname(Map(.readSection, path, sections, argument))
    spots <- .joinFiles(files, path, sections, prefixed = TRUE)
    spots$colData$sample_id <- spots$places$section
    spots
}

# The counts are put into memory, where the spots' model reads them many times.
.readSection <- function(path, section, argument) {
    folder <- .orElse(.firstFile(path, "outs"), path)
    bins <- list.dirs(file.path(folder, "binned_outputs"), recursive = FALSE)
    if (length(bins) > 1L) {
        .abortFile(path, c(
            x = "It is a run of Visium HD, with bins of several sizes.",
            i = "Give the folder of one: {(.examples(bins))}."
        ))
    }
    folder <- c(bins, folder)[[1L]]
    file <- .firstFile(folder, .positionFiles)
    if (is.null(file)) {
        .abortFile(folder, c(x = "It has no spatial/tissue_positions file."))
    }
    run <- .readCountFiles(folder, list(), argument)
    if (.isDelayed(run$counts)) {
        run$counts <- .fetchColumns(
            run$counts, seq_len(ncol(run$counts)), argument
        )
    }
    roster <- .rosterOf(run$counts, "spot")
    table <- .readPositions(file, roster$names)
    if (!all(.positionColumns %in% names(table))) {
        .abortFile(structure(file, holds = "positions"), c(
            x = "It must have the columns {(.examples(.positionColumns, 6L))},
            as Space Ranger wrote them."
        ))
    }
    run$colData <- .rowsInOrder(
        table[.positionColumns], roster, .examples(file), 2:6
    )$columns
    run$places <- data.frame(run$colData[.coordinateNames$pixels], section)
    run
}
