# Puts what describes the samples into their order: a vector, a design matrix or
# a sample sheet. Whatever names the samples is matched by name.

# The samples of a result:
#   names   theirs, or NULL;
#   needed  flags those that must be described. The others have no counts.
.newRoster <- function(names, needed) {
    list(names = names, needed = needed)
}

# How to point at the `flagged` samples in a message.
.samplesAt <- function(roster, flagged, most = 4L) {
    .examples(.pointAt(roster$names, which(flagged)), most)
}

# Each sample's place in `named`, as tolerant as for the labels of cells, or NA.
# Names that repeat match only if all are the same and in order.
.samplePlaces <- function(named, roster) {
    clean <- function(x) .trimSpace(.validText(.asText(x)))
    named <- clean(named)
    samples <- clean(roster$names)
    if (!length(samples)) {
        return(rep(NA_integer_, length(roster$needed)))
    }
    if (identical(named, samples)) {
        return(seq_along(samples))
    }
    index <- .cellPlaces(samples, named)
    repeated <- index %in% index[duplicated(index)] |
        named[index] %in% named[duplicated(named)]
    replace(index, repeated, NA)
}

.coversSamples <- function(index, roster) {
    !anyNA(index[roster$needed])
}

# `what` says whose names these are, as plain text.
.abortUnmatched <- function(named, roster, what, remedy) {
    index <- .samplePlaces(named, roster)
    lacking <- roster$needed & is.na(index)
    extra <- .asText(named)[!seq_along(named) %in% index]
    twice <- c(named[duplicated(named)], roster$names[duplicated(roster$names)])
    twice <- intersect(twice, roster$names[lacking])
    .abort(c(
        "The names of {what} do not match the samples'.",
        x = if (length(twice)) {
            "Names repeat: {(.examples(twice))}."
        } else {
            "It lacks {(.samplesAt(roster, lacking))}."
        },
        x = if (length(extra) && !length(twice)) {
            "No sample is called {(.examples(extra))}."
        },
        i = "Correct the names, or leave samples out with {.code x[, samples]}.
            {remedy}"
    ), class = "ursm_samples")
}

# The places of the samples among values with the names `named`, or NULL if
# those are no names of samples, and the values are taken in order.
.namedPlaces <- function(named, roster, what) {
    if (is.null(named) || all(.isBlank(named))) {
        return(NULL)
    }
    index <- .samplePlaces(named, roster)
    # model.matrix() and fitted() number their rows.
    if (identical(named, as.character(seq_along(roster$needed)))) {
        if (any(index != seq_along(index), na.rm = TRUE)) {
            .abort(c(
                "The names of {what} are 1 to {length(named)}, which may number
                its rows or name the samples.",
                i = "Put it into the samples' order, and {.fn unname} it."
            ), class = "ursm_samples")
        }
        return(NULL)
    }
    if (.coversSamples(index, roster)) {
        return(index)
    }
    if (!all(is.na(index)) || !.mayBeInOrder(named, roster, what)) {
        .abortUnmatched(
            named, roster, what, "If it is in the samples' order, unname() it."
        )
    }
    NULL
}

# For names that match no sample. A look-up such as sex[donor] leaves a few,
# repeated, and a subset of a table leaves the numbers of its rows.
.mayBeInOrder <- function(named, roster, what) {
    if (!.isMostlyUnique(named)) {
        return(TRUE)
    }
    doubtful <- length(named) == length(roster$needed) &&
        (is.null(roster$names) || all(grepl("^[0-9]+$", named)))
    if (doubtful) {
        .warn(c(
            "The names of {what} ({(.examples(named, 2L))}) are not those of
            any samples, so it is taken to be in their order.",
            i = "If it is, {.fn unname} it. If not, name both alike."
        ), class = "ursm_samples")
    }
    doubtful
}

.rowNamesOf <- function(values) {
    if (length(dim(values)) == 2L) rownames(values) else names(values)
}

# Some `rows` of a vector or a matrix, without their names.
.takeRows <- function(values, rows) {
    if (length(dim(values)) == 2L) {
        `rownames<-`(values[rows, , drop = FALSE], NULL)
    } else {
        unname(if (is.array(values)) as.vector(values)[rows] else values[rows])
    }
}

# Whether a heading is one that the samples' names go by.
.isSampleHeading <- function(headings) {
    grepl(.oneOf(
        "(sample|library|run|specimen)s?(id|name|accession|label)?s?",
        "id", "name", "geoaccession", "rownames"
    ), .headingKey(headings), perl = TRUE)
}

# The row names and plain columns of a table, any of which may name the samples.
.namingCandidates <- function(table) {
    rows <- .tableRowNames(table)
    c(
        if (!is.null(rows)) list("row names" = rows),
        Filter(.isPlainColumn, as.list(table))
    )
}

# How a table's rows go with the samples: list(rows, key), with the row of each
# sample and the heading of its name. NULL if nothing in it names a sample.
.sheetPlaces <- function(table, roster, what) {
    candidates <- .namingCandidates(table)
    places <- lapply(candidates, .samplePlaces, roster)
    found <- vapply(places, function(x) sum(!is.na(x[roster$needed])), 0L)
    counter <- vapply(candidates, is.numeric, NA) |
        vapply(candidates, .numbersRows, NA)
    headed <- .isSampleHeading(names(candidates)) &
        !(counter & names(candidates) == "row names")
    complete <- found == sum(roster$needed)
    if (!any(complete)) {
        # Numbers match the names of numbered samples by chance.
        best <- which.max(found * (headed | !counter))
        if (!any(found > 0L & (headed | !counter))) {
            return(NULL)
        }
        .abortUnmatched(candidates[[best]], roster, what, "")
    }
    best <- which(if (any(complete & headed)) complete & headed else complete)
    if (length(unique(places[best])) > 1L) {
        .abort(c(
            "In {what}, the samples could be named by any of
            {(.examples(names(candidates)[best]))}, which differ in order.",
            i = "Head only the right one {.val sample}."
        ), class = "ursm_samples")
    }
    list(rows = places[[best[1L]]], key = names(candidates)[best[1L]])
}

# The row of each sample in a table that a formula takes a column of, or NULL
# if its rows are taken in order.
.tablePlaces <- function(table, roster, what) {
    rows <- .sheetPlaces(table, roster, what)$rows
    named <- .namesInSheet(table)
    fits <- nrow(table) == length(roster$needed)
    if (is.null(rows) && length(named) && fits) {
        .warn(c(
            "The table of {what} names no sample of the bulk
            ({(.examples(named[[1L]], 2L))}), so it is taken to be in their
            order.",
            i = "If it is, wrap {what} in {.fn unname}. If not, name both
                alike."
        ), class = "ursm_samples")
    }
    rows
}

# A list of what looks like samples' names in a table, the likeliest first.
.namesInSheet <- function(table) {
    candidates <- .namingCandidates(table)
    varied <- vapply(candidates, function(x) mean(duplicated(x)) < 0.25, NA)
    words <- vapply(candidates, function(x) !all(.isNumberOrMissing(x)), NA)
    headed <- .isSampleHeading(names(candidates))
    numbered <- names(candidates) == "row names" & !words
    naming <- which(varied & (words | headed) & !numbered)
    candidates[naming[order(!headed[naming])]]
}

# As .sheetPlaces(), for the argument `data`. A sheet is taken in order only if
# it has nothing that could be names of samples.
.matchSheet <- function(table, roster) {
    matched <- .sheetPlaces(table, roster, "`data`")
    if (!is.null(matched)) {
        return(matched)
    }
    named <- .namesInSheet(table)
    remedy <- "If its rows are in the samples' order, name them so."
    if (length(named)) {
        if (is.null(roster$names)) {
            .abort(c(
                "{.arg data} names its samples, but those of the bulk have no
                names.",
                i = "Name the bulk's columns, or put the rows in their order and
                    drop {(.examples(names(named)))}."
            ), class = "ursm_samples")
        }
        .abortUnmatched(named[[1L]], roster, "`data`", remedy)
    }
    if (nrow(table) != length(roster$needed)) {
        .abort(c(
            "{.arg data} has {nrow(table)} row{?s} for {length(roster$needed)}
            sample{?s}, and does not name them.",
            i = "Add a column with the samples' names."
        ), class = "ursm_samples")
    }
    .inform("{.arg data} names no samples, so its rows are taken in order.")
    list(rows = seq_len(nrow(table)), key = NULL)
}

.isNumberOrMissing <- function(x) {
    x <- .validText(.asText(x))
    .isNumberLike(x) | .isMissingMark(x)
}
