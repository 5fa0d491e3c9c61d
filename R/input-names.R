# The one rule by which anything is matched to cells, samples or spots: what has
# names is matched by them or refused, and only what has none is taken in order.
# A table's names are in whichever column holds them. Genes have their own rule,
# in input-match.R.

# Those to be described:
#   names   theirs, or NULL;
#   needed  flags each one that must be described;
#   unit    "sample", "cell" or "spot".
.newRoster <- function(names, needed, unit = "sample") {
    list(names = unname(names), needed = needed, unit = unit)
}

.rosterOf <- function(counts, unit, needed = TRUE) {
    .newRoster(colnames(counts), rep(needed, ncol(counts)), unit)
}

# How to point at the `flagged` ones in a message.
.samplesAt <- function(roster, flagged, most = 4L) {
    .examples(.pointAt(roster$names, which(flagged)), most)
}

# The place of each of the `names` among one's `own`, or NA. Spaces around a
# name do not count, nor case, nor what read.csv() does to punctuation. Some
# tools leave the ending "-1" out of all barcodes.
.matchNames <- function(names, own) {
    names <- unname(.asText(names))
    own <- unname(.asText(own))
    if (identical(names, own)) {
        return(seq_along(own))
    }
    looseName <- function(x) .looseKey(.plainName(x))
    place <- .matchByKeys(names, own, list(.plainName, looseName))
    if (all(is.na(place))) {
        place <- .matchByKeys(names, own, list(.bareName))
    }
    # read.csv() makes a dot of either sign, but never one sign of the other.
    signs <- function(x) gsub("[^-+]", "", .validText(x))
    loose <- which(names != own[place])
    a <- signs(names[loose])
    b <- signs(own[place[loose]])
    replace(place, loose[a != b & nchar(a) == nchar(b)], NA)
}

.bareName <- function(x) {
    sub("[.]1$", "", .looseKey(.plainName(x)))
}

# Flags the values of `x` that could be one of the `names`.
.isAmong <- function(x, names) {
    found <- !is.na(x) & x %in% names
    if (!any(found) && length(names) > 0L && !all(is.na(x))) {
        found <- !is.na(x) & .bareName(x) %in% .bareName(names)
    }
    found
}

.isFrame <- function(x) {
    is.data.frame(x) || (isS4(x) && is(x, "DataFrame"))
}

# How the rows of `x`, a vector, a matrix or a table, go with the `roster`:
#   rows   the row of each in the roster, or NA;
#   owner  the place in the roster of each row, or NA. Rows may share one;
#   key    the place of the table's column that names them, if any;
#   named  FALSE if the rows were taken in order, and else `names`, theirs.
# `what` names `x` in messages. `values` are columns that are not the key. Rows
# in order must be as many as the roster, unless the caller allows `anySize`.
.matchRows <- function(x, roster, what, values = NULL, anySize = FALSE) {
    candidates <- .namingColumns(x, values)
    found <- .findKey(candidates, roster, what)
    if (!is.null(found)) {
        return(found)
    }
    for (k in order(attr(candidates, "column") == 0L)) {
        if (.couldBeNames(candidates, k, roster)) {
            .abortUnmatched(candidates[[k]], NULL, roster, what)
        }
    }
    size <- length(roster$needed)
    if (NROW(x) != size && !anySize) {
        .abort(c(
            "{what} has {NROW(x)} {if (is.null(dim(x))) 'values' else 'rows'}
            for {(.counted(size, roster$unit))}, and does not name them.",
            i = "Give one for each {roster$unit}, in their order or with their
                names.",
            i = if (is.matrix(x) && !is.null(attr(x, "assign"))) {
                "{.fn model.matrix} drops samples with missing values. Pass
                the formula and {.arg data} instead."
            }
        ), class = "ursm_names")
    }
    list(rows = seq_len(size), owner = seq_len(size), named = FALSE)
}

# A list of whatever in `x` could hold names, as text. Its attribute "column"
# has each one's place in a table, or 0 for the names of the rows themselves.
# Those are "firm" if they are not what R leaves behind.
.namingColumns <- function(x, values = NULL) {
    own <- if (length(dim(x)) == 2L) .tableRowNames(x) else names(x)
    columns <- if (.isFrame(x)) as.list(x) else list()
    usable <- !seq_along(columns) %in% values & vapply(columns, function(x) {
        .isPlainColumn(x) && !is.logical(x) &&
            !(is.double(x) && any(unclass(x) %% 1 != 0, na.rm = TRUE))
    }, NA)
    hasOwn <- !all(.isBlank(own))
    # A look-up such as types[cluster] leaves a few names, each with one value.
    lookedUp <- hasOwn && is.null(dim(x)) && !.isMostlyUnique(own) &&
        identical(as.character(x)[match(own, own)], as.character(x))
    structure(
        lapply(c(list("row names" = own)[hasOwn], columns[usable]), .asText),
        column = c(0L[hasOwn], which(unname(usable))), width = length(columns),
        firm = hasOwn & is.character(own) & !lookedUp & !.numbersRows(own)
    )
}

# Whether the `k`th of the `candidates` names its rows, be it the roster's or
# not. Text does if it hardly repeats.
.couldBeNames <- function(candidates, k, roster) {
    x <- candidates[[k]]
    isOwn <- attr(candidates, "column")[[k]] == 0L
    firm <- isOwn & attr(candidates, "firm")
    sole <- !isOwn & attr(candidates, "width") == 1L
    if (firm || sole || mean(duplicated(x)) >= 0.25) {
        return(firm)
    }
    numbers <- suppressWarnings(as.double(x))
    if (!.holdsNumbers(x) || !isTRUE(all(numbers == round(numbers)))) {
        return(!.holdsNumbers(x))
    }
    # Whole numbers are names if their heading says so, or they are in a row
    # like 101 to 116, or are those within the roster's names in another order.
    heading <- names(candidates)[[k]]
    within <- as.double(stringi::stri_extract_last_regex(
        .validText(roster$names), "[0-9]+"
    ))
    inOrder <- identical(numbers, within)
    shuffled <- !inOrder & length(x) == length(within) &
        mean(numbers %in% within) > 0.75
    if (.isPlaceholder(heading)) {
        # Subsetting a table leaves the numbers of its rows.
        return(!.numbersRows(x) & !inOrder & (shuffled | is.unsorted(numbers)))
    }
    inRow <- min(numbers) > 1 & diff(range(numbers)) == length(x) - 1L &
        length(x) > 3L
    shuffled | inRow | .isKeyHeading(heading) | .goesBy(heading, "subject")
}

# As .matchRows(), by the one of the `candidates` that names most of the roster.
# NULL if none names any.
.findKey <- function(candidates, roster, what) {
    own <- roster$names
    wanted <- roster$needed | !any(roster$needed)
    sizes <- lengths(lapply(candidates, unique))
    tried <- which(4 * sizes >= pmin(sum(wanted), lengths(candidates)))
    # Exact names need no loose comparison, which is slow on a million cells.
    exact <- Filter(function(k) all(own[wanted] %in% candidates[[k]]), tried)
    tried <- if (length(exact) > 0L) exact else tried
    owners <- lapply(candidates[tried], .matchNames, own)
    found <- vapply(owners, function(owner) {
        sum(wanted[unique(owner)], na.rm = TRUE)
    }, 0L)
    # Numbers, and labels that repeat, can equal a few names by chance.
    usable <- found == sum(wanted) & found > 0L
    for (k in which(found > 0L & !usable)) {
        usable[[k]] <- .couldBeNames(candidates, tried[[k]], roster) ||
            !anyNA(owners[[k]]) && !anyDuplicated(owners[[k]])
    }
    if (!any(usable)) {
        return(NULL)
    }
    best <- .bestKey(candidates[tried], owners, usable * found, roster, what)
    owner <- owners[[best]]
    names <- candidates[[tried[[best]]]]
    rows <- match(seq_along(own), owner)
    .checkCoverage(names, owner, rows, roster, what)
    column <- attr(candidates, "column")[[tried[[best]]]]
    list(
        rows = rows, owner = owner, key = column[column > 0L], named = TRUE,
        names = names
    )
}

# The place of the one of the `keys` that has `found` the most. Among equals, a
# heading for names goes first, and numbers that count the rows go last.
.bestKey <- function(keys, owners, found, roster, what) {
    headings <- names(keys)
    counter <- .isPlaceholder(headings) & vapply(keys, .numbersRows, NA)
    headed <- .isKeyHeading(headings) | .isPlaceholder(headings)
    score <- (found > 0L) * (4 * found + headed - 2 * counter)
    best <- which(score == max(score))
    if (length(unique(owners[best])) > 1L) {
        .abort(c(
            "In {what}, the {roster$unit}s could be named by any of
            {(.examples(headings[best]))}, which differ in order.",
            i = "Keep only the right one."
        ), class = "ursm_names")
    }
    best <- best[[1L]]
    owner <- owners[[best]]
    if (counter[[best]] && keys[[best]][[1L]] == "1" &&
        any(owner != seq_along(owner), na.rm = TRUE)) {
        .abort(c(
            "The names of {what} are 1 to {length(owner)}, which may number its
            rows or name the {roster$unit}s.",
            i = "Put it into the {roster$unit}s' order and {.fn unname} it, or
                give the names in a table's column {.val {roster$unit}}."
        ), class = "ursm_names")
    }
    best
}

# All that are needed must be named. Others may be left out, and a table may be
# of more than the roster. Where both happen, the two lists may be one that is
# spelt in two ways: if they are as long, if much is left over on both sides, or
# if the barcodes that are left over are the same.
.checkCoverage <- function(names, owner, rows, roster, what) {
    lacking <- roster$names[is.na(rows)]
    extra <- unique(names[is.na(owner) & !is.na(names)])
    barcodes <- function(x) {
        stringi::stri_extract_first_regex(.validText(x), "[ACGT]{8,}")
    }
    spare <- min(length(lacking), length(extra))
    alike <- sum(barcodes(lacking) %in% stats::na.omit(barcodes(extra)))
    misspelt <- !any(roster$needed) && spare > 0L &&
        (length(lacking) == length(extra) || 4 * spare > sum(!is.na(rows)) ||
            2 * alike > spare)
    if (misspelt || anyNA(rows[roster$needed]) ||
        any(lacking %in% names[!is.na(names)])) {
        .abortUnmatched(names, owner, roster, what)
    }
}

.abortUnmatched <- function(names, owner, roster, what) {
    own <- roster$names
    wanted <- roster$needed | !any(roster$needed)
    twice <- intersect(own[duplicated(own)], names)
    extra <- unique(if (is.null(owner)) names else names[is.na(owner)])
    .abort(c(
        "The names of {what} do not match the {roster$unit}s'.",
        x = if (is.null(own)) {
            "It has names such as {(.examples(names))}, but the {roster$unit}s
            have none."
        } else if (length(twice) > 0L) {
            "The {roster$unit}s' names repeat: {(.examples(twice))}."
        } else if (any(wanted)) {
            "It lacks {(.examples(own[wanted & !seq_along(own) %in% owner]))}."
        },
        x = if (length(own) > 0L && length(twice) == 0L && length(extra) > 0L) {
            "No {roster$unit} is called {(.examples(extra))}."
        },
        i = "Use the same names in both, or leave out the {roster$unit}s that it
            lacks. If it is already in the right order, remove its names with
            {.fn unname}."
    ), class = "ursm_names")
}

# Some `rows` of a vector or a matrix, without their names.
.takeRows <- function(values, rows) {
    if (length(dim(values)) == 2L) {
        `rownames<-`(values[rows, , drop = FALSE], NULL)
    } else {
        unname(if (is.array(values)) as.vector(values)[rows] else values[rows])
    }
}

# The `values` of each in the roster, by a `match` from .matchRows(). Rows that
# share a name, as the runs of one sample do, must agree. If the values are the
# labels of an `argument`, those that are lacking or left over are noted.
.takeMatched <- function(values, match, roster, what, argument = NULL) {
    if (!is.null(argument)) {
        lacking <- roster$names[is.na(match$rows)]
        .noteOn(lacking, argument, "assumed", "has no label for", roster$unit)
        whose <- paste0("of ", roster$unit, "s that the counts lack")
        .noteDropped(match$names[is.na(match$owner)], argument, "label", whose)
    }
    again <- which(duplicated(match$owner, incomparables = NA))
    differ <- if (length(again) > 0L) {
        a <- as.matrix(.takeRows(values, again))
        b <- as.matrix(.takeRows(values, match$rows[match$owner[again]]))
        rowSums(is.na(a) != is.na(b) | (a != b) %in% TRUE) > 0L
    }
    if (any(differ)) {
        .abort(c(
            "In {what}, names repeat with different values:
            {(.examples(unique(roster$names[match$owner[again[differ]]])))}.",
            i = "Keep one row for each {roster$unit}."
        ), class = "ursm_names")
    }
    .takeRows(values, match$rows)
}

# A data frame with its `match`, and as `columns` its rows in the roster's
# order, less the key. `values` is for .matchRows().
.rowsInOrder <- function(table, roster, what, values = NULL) {
    match <- .matchRows(table, roster, what, values)
    columns <- as.list(table)[setdiff(seq_along(table), match$key)]
    list(
        table = table, match = match, what = what,
        columns = list2DF(lapply(columns, .takeMatched, match, roster, what))
    )
}

# A vector or a matrix in the roster's order. `beside` is a list of the tables
# of the same call, each as from .rowsInOrder(). Beside one in another
# order, values without names could be in either, unless they are its column.
.inOrder <- function(values, roster, what, beside = NULL, argument = NULL) {
    match <- .matchRows(values, roster, what)
    for (other in beside[!match$named]) {
        if (nrow(other$table) != NROW(values) ||
            all(other$match$rows == match$rows, na.rm = TRUE)) {
            next
        }
        if (!any(vapply(as.list(other$table), identical, NA, values))) {
            .abort(c(
                "{what} has no names, and could be in the order of the
                {roster$unit}s or in that of {other$what}, which differs.",
                i = "Name it by {roster$unit}, or make it a column of that
                    table."
            ), class = "ursm_names")
        }
        return(.takeMatched(values, other$match, roster, what))
    }
    .takeMatched(values, match, roster, what, argument)
}
