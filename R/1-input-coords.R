# The coordinates and the sections of spots.

# The names of x and y. All but the last are an image's, whose y runs down.
.coordinateNames <- list(
    spaceRanger = c("pxl_col_in_fullres", "pxl_row_in_fullres"),
    seurat = c("imagecol", "imagerow"), plain = c("x", "y")
)

# The columns that name the sections in a table of coordinates.
.sectionNames <- c("section", "sample_id")

# Returns, in the order of the spots of an opened `input`:
#   coords      NULL, or spots x 2;
#   fromImage   whether they are an image's;
#   section     a factor.
# `own` has the container's `coords` and `section`, for where the user has none.
.placeSpots <- function(input, coords, section, own) {
    argument <- if (is.null(coords)) "spots" else "coords"
    table <- if (is.null(coords)) own$coords else .alignCoords(coords, input)
    named <- intersect(.sectionNames, if (!is.null(coords)) colnames(table))
    if (is.null(section)) {
        if (length(named) > 1L) {
            .abort("{.arg section} must say which of {.val {named}} to take.")
        }
        section <- if (length(named)) table[, named] else own$section
        section <- unname(.orElse(section, rep("1", ncol(input$counts))))
    } else {
        section <- .alignSections(section, table, input)
    }
    section <- .checkSections(section, input)
    if (is.null(table)) {
        return(list(coords = NULL, fromImage = FALSE, section = section))
    }
    columns <- .coordinateColumns(table, argument)
    xy <- cbind(
        x = as.double(table[, columns[1L]]), y = as.double(table[, columns[2L]])
    )
    .checkCoordinates(xy, section, colnames(input$counts), argument)
    inPixels <- vapply(.coordinateNames[1:2], `[[`, "", 1L)
    list(
        coords = xy, fromImage = any(colnames(table)[columns] %in% inPixels),
        section = section
    )
}

# The user's table with a row for each spot. Two strings name columns of the
# spots' own annotation.
.alignCoords <- function(coords, input) {
    if (.isPath(coords) && length(coords) == 2L &&
        all(coords %in% names(input$colData))) {
        return(as.data.frame(input$colData[coords], optional = TRUE))
    }
    if (!any(is.matrix(coords), is.data.frame(coords), is(coords, "DFrame"))) {
        .abort(
            "{.arg coords} must be a matrix or a data frame with a row for each
            spot, or the names of two columns of the spots' annotation."
        )
    }
    table <- as.data.frame(coords, optional = TRUE)
    names(table) <- colnames(coords)
    rows <- .spotPlaces(.spotNamesIn(coords), nrow(table), input, "coords")
    table[rows, , drop = FALSE]
}

# A column of barcodes, or else the row names, unless those only number the
# rows.
.spotNamesIn <- function(coords) {
    column <- intersect(c("barcode", "cell", "spot"), colnames(coords))
    names <- if (length(column)) {
        as.data.frame(coords)[[column[[1L]]]]
    } else {
        .tableRowNames(coords)
    }
    if (is.character(names) || is.factor(names)) as.character(names)
}

# Each spot's place among the `n` entries of an argument: by their `names` if
# both have any, and never by position then.
.spotPlaces <- function(names, n, input, argument) {
    spots <- colnames(input$counts)
    if (is.null(names) || is.null(spots) || identical(names, unname(spots))) {
        if (n != ncol(input$counts)) {
            .abort(
                "{.arg {argument}} is for {n} spot{?s}, but {.arg spots} has
                {ncol(input$counts)} column{?s}, and names do not match them."
            )
        }
        return(seq_len(n))
    }
    places <- .matchOnce(spots, names)
    unclear <- is.na(places) | duplicated(spots)
    if (any(unclear)) {
        .abort(c(
            "{.arg {argument}} must name each spot once, but {sum(unclear)}
            {?is/are} missing or repeated: {(.examples(spots[unclear]))}.",
            i = "Its names are {(.examples(names))}. Without names it is taken
                in order."
        ))
    }
    places
}

# The user's `section`: a label for each spot, or the name of a column of them.
.alignSections <- function(section, table, input) {
    if (.isString(section)) {
        if (section %in% colnames(table)) {
            return(table[, section])
        }
        if (section %in% names(input$colData)) {
            return(input$colData[[section]])
        }
    }
    if (length(section) == 1L && ncol(input$counts) > 1L) {
        .abort(
            "{.arg section} must label each spot, or name a column of
            {.arg coords} or of the spots' annotation."
        )
    }
    section <- .labelVector(section, "section")
    section[.spotPlaces(names(section), length(section), input, "section")]
}

.checkSections <- function(section, input) {
    section <- unname(.labelVector(section, "section"))
    if (anyNA(section)) {
        .abort(
            "{.arg section} is missing for
            {(.examples(.pointAt(colnames(input$counts),
            which(is.na(section)))))}."
        )
    }
    if (is.factor(section)) {
        return(droplevels(section))
    }
    factor(section, unique(section))
}

# The places of x and y among the columns of `table`: a pair with known names,
# or else its only two columns of numbers.
.coordinateColumns <- function(table, argument) {
    names <- tolower(.orElse(colnames(table), character(ncol(table))))
    numbers <- vapply(seq_along(names), function(j) is.numeric(table[, j]), NA)
    for (pair in .coordinateNames) {
        columns <- .matchOnce(pair, names)
        if (!anyNA(columns) && !"z" %in% names) {
            text <- colnames(table)[columns[!numbers[columns]]]
            if (length(text)) {
                .abort(
                    "The coordinates {(.examples(text))} in {.arg {argument}}
                    are not all numbers."
                )
            }
            return(columns)
        }
    }
    columns <- which(numbers & !names %in% .sectionNames)
    if (length(columns) != 2L) {
        .abort(c(
            "The coordinates in {.arg {argument}} must be two columns of
            numbers, but it has {length(columns)}.",
            i = "Give {.arg coords} with the columns {.field x} and {.field y},
                and any slices of a volume as {.arg section}."
        ))
    }
    columns
}

.checkCoordinates <- function(xy, section, spots, argument) {
    lost <- which(!is.finite(rowSums(xy)))
    if (length(lost)) {
        .abort(c(
            "{.arg {argument}} has missing or infinite coordinates for
            {length(lost)} spot{?s}: {(.examples(.pointAt(spots, lost)))}.",
            i = "Leave those spots out."
        ), class = "ursm_coords")
    }
    sorted <- order(section, xy[, 1L], xy[, 2L])
    same <- function(x) diff(x[sorted]) == 0
    tied <- which(same(as.integer(section)) & same(xy[, 1L]) & same(xy[, 2L]))
    if (length(tied)) {
        .abort(c(
            "{.arg {argument}} has repeated coordinates for {length(tied)}
            spot{?s}, such as
            {(.examples(.pointAt(spots, sorted[tied[1L] + 0:1])))}.",
            i = "If they are of different sections, say which in
                {.arg section}."
        ), class = "ursm_coords")
    }
}
