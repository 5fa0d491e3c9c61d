# Labels and names as text, and the labels that come in a table: a file, or a
# data frame. If two columns could hold them, or two readings fit, the user is
# asked.

# The table in a file of labels for `size` cells. `options` are .readTable()'s.
.readLabelTable <- function(path, size, options) {
    path <- structure(path, holds = "labels")
    if (.fileFormat(path) == "hdf5") {
        cells <- .orRefuse(path, .withHdf5(path, function(file) {
            .refuseIf(path, !.isH5ad(file),
                "It is an HDF5 file, but not of AnnData."
            )
            .h5adFrame(file, "obs")
        }))
        columns <- lapply(cells, .asText)
        return(list(columns = columns, headed = TRUE, path = path))
    }
    # A file may label a whole atlas, of which the counts are a part.
    .withNA(.readTable(path, c(options, across = TRUE, mostLines = size + 1e7)))
}

# The label of each in the `roster`, from a `table` as .readTable() gives it.
# `role` is one of .labelHeadings, and `column` is the user's choice.
.labelsOfTable <- function(table, roster, role, argument, column = NULL) {
    what <- attr(table$path, "argument") %||% .examples(table$path)
    frame <- .frameOfTable(table)
    # Only the lines of a file say which of its blank ones stand for a cell.
    match <- .matchRows(
        frame, roster, what,
        values = if (length(frame) == 1L) 1L, anySize = !is.null(table$lines)
    )
    found <- .namedPlace(column, names(frame), table$path, "column") %||%
        .plausibleColumns(frame, match$key, role, argument != "path")
    fault <- if (length(found) != 1L) {
        "No one column is clearly that of the labels, among %s."
    } else if (all(is.na(frame[[found]]))) {
        "The column of the labels, %s, is empty."
    }
    shown <- if (length(found) > 0L) found else seq_along(frame)
    shown <- .pointAt(if (table$headed) names(frame), shown)
    .refuseIf(table$path, !is.null(fault),
        "{sprintf(fault, .examples(shown, 8L))}",
        hint = "Keep one column of labels, or name it in the {.arg column} of
        {.fn readLabels}."
    )
    if (match$named || is.null(table$lines)) {
        return(.takeMatched(frame[[found]], match, roster, what, argument))
    }
    .note(
        argument, "assumed", 1L, "the file does not name the ", roster$unit,
        "s, so labels were matched by position"
    )
    .labelsInOrder(frame[[found]], table, length(roster$needed))
}

# The places of the columns of a `frame` that could hold labels of the `role`,
# other than its `key`. If the role is not `certain`, it may be any.
.plausibleColumns <- function(frame, key, role, certain) {
    headings <- names(frame)
    counter <- .isPlaceholder(headings) & vapply(frame, .numbersRows, NA) &
        length(frame) > 1L
    free <- setdiff(which(!counter), key)
    ofTypes <- role %in% c("cellType", "cellState")
    if (length(free) == 1L) {
        # Donors are not types, nor types donors, even in the only column.
        other <- if (ofTypes) "subject" else "cellType"
        wrong <- certain & .goesBy(headings[free], other, c("sure", "last"))
        return(free[!wrong])
    }
    named <- free[.goesBy(headings[free], role, c("sure", "likely"))]
    found <- if (role == "cellType") {
        .typeColumns(frame, free, named)
    } else if (length(named) > 0L) {
        named
    } else {
        free[.goesBy(headings[free], role, "last")]
    }
    # Columns that group the cells alike, such as names and their ontology
    # terms, are one choice. The one with the plainest heading stands for it.
    sure <- .goesBy(headings[found], role)
    found <- found[order(!sure, nchar(headings[found]))]
    groups <- lapply(frame[found], function(x) match(x, x, incomparables = NA))
    sort(found[!duplicated(groups) | !found %in% named])
}

# Those of the `free` columns that could hold types. A sure heading rules out
# all but the other `named` ones, and "cell type" rules out the states too.
.typeColumns <- function(frame, free, named) {
    headings <- names(frame)
    if (any(.isHeading(headings[named], "celltypes?"))) {
        return(named[!.goesBy(headings[named], "cellState")])
    }
    if (any(.goesBy(headings[named], "cellType"))) {
        return(named)
    }
    other <- .isHeading(
        headings, "notes?|comments?|remarks?|sex|age|phase|tissue|plate|well",
        ".*(subject|donor|patient|individual|sample|batch|condition).*",
        ".*(treatment|origident).*"
    ) | (length(named) > 0L & .goesBy(headings, "cluster"))
    # A constant, a measurement or a name for each cell does not group them. An
    # empty column may have been meant to.
    union(named, Filter(function(k) {
        x <- frame[[k]]
        kinds <- unique(as.character(x[!is.na(x)]))
        measured <- length(kinds) > 0L && all(.isNumberLike(kinds)) &&
            (any(grepl("[.,]", kinds)) || .isMostlyUnique(x))
        (length(kinds) != 1L || anyNA(x)) && length(kinds) < length(x) &&
            !measured
    }, free[!other[free]]))
}

# The `size` labels among the `values` of a table that does not name the cells.
# One line too many or too few would shift them all, so every line must be
# accounted for: the blank ones are all cells without a label, or all nothing. A
# first value that does not recur may be a heading.
.labelsInOrder <- function(values, table, size) {
    given <- values[!is.na(values)]
    distinct <- length(given) > 3L && !anyDuplicated(given)
    .refuseIf(table$path, distinct && length(table$columns) == 1L,
        "It seems to name cells, or has row numbers, and has no labels:
        {(.examples(given))}.",
        hint = "It needs a column of labels, beside any of the cells' names."
    )
    unsure <- !table$headed && !values[[1L]] %in% values[-1L]
    readings <- list()
    for (start in c(table$span[[1L]], if (unsure) table$lines[[1L]] + 1L)) {
        below <- values[table$lines >= start]
        place <- table$lines[table$lines >= start] - start + 1L
        fits <- max(place, 1L) <= size && size <= table$span[[2L]] - start + 1L
        both <- list(below, if (fits) below[match(seq_len(size), place)])
        readings <- unique(c(readings, both[lengths(both) == size]))
    }
    .refuseIf(table$path, length(readings) != 1L,
        c("It has {length(values)} labels on {diff(table$span) + 1L} lines, for
        {size} cells.", if (length(readings) > 1L) {
            "Its first line, {(.examples(values[[1L]]))}, could be a heading or
            a label."
        }),
        hint = "Give one label for each cell and write NA for a missing one, or
        add a column with the cells' names."
    )
    readings[[1L]]
}

# The keys of the headings that each kind of label goes by. A `likely` one is a
# rival of a `sure` one, and a `last` one counts only without either.
.labelHeadings <- list(
    cellType = c(
        sure = "celltype|cellontologyclass|annotation",
        likely = "^(cell)?(types?|labels?|class|ident(ity)?)$"
    ),
    subject = c(
        sure = paste0(
            "^(subject|donor|patient|individual|participant|mouse|animal)",
            "(id|name|no|number)?$"
        ),
        last = "^sample(id|name)?$"
    ),
    cellState = c(sure = "state|subtype|subcluster|fine|minor"),
    condition = c(
        sure = "condition|treatment|^(stim|stimulation|perturbation)$",
        last = "^(disease|diagnosis|genotype|timepoint|arm|group)$"
    ),
    study = c(sure = "^(study|dataset|project|cohort)(id|name)?$"),
    section = c(sure = "^(section|slice|sampleid|libraryid)$"),
    cluster = c(sure = "^(seurat)?clusters?$|^leiden|^louvain")
)

.goesBy <- function(headings, role, ranks = "sure") {
    patterns <- c("(?!)", stats::na.omit(.labelHeadings[[role]][ranks]))
    grepl(paste(patterns, collapse = "|"), .headingKey(headings), perl = TRUE)
}

# Numbers are spelled in full: as.character(100000) is "1e+05".
.asText <- function(x) {
    text <- as.character(x)
    if (is.double(x) && !is.object(x)) {
        whole <- is.finite(x) & x == round(x)
        text[whole] <- sprintf("%.0f", x[whole])
        text[is.na(x)] <- NA
    }
    text
}

# UTF-8 that regular expressions accept, whatever bytes the names hold.
.validText <- function(x) {
    x <- as.character(x)
    bytes <- Encoding(x) == "bytes"
    x[bytes] <- iconv(x[bytes], "latin1", "UTF-8")
    x <- enc2utf8(x)
    invalid <- !validUTF8(x)
    x[invalid] <- iconv(x[invalid], "latin1", "UTF-8")
    x
}

# Valid text without surrounding spaces, be they no-break spaces, byte-order
# marks, or the end-of-file of DOS.
.plainName <- function(x) {
    x <- .validText(x)
    odd <- grep("^[^!-~]|[^!-~]$", x, perl = TRUE, useBytes = TRUE)
    x[odd] <- trimws(x[odd], whitespace = "[\\h\\v\ufeff\u200b\u001a]")
    x
}

.isBlank <- function(x) {
    if (is.numeric(x)) is.na(x) else is.na(x) | !nzchar(as.character(x))
}

.isMostlyUnique <- function(x) {
    x <- x[!.isBlank(x)]
    length(unique(x)) > length(x) / 2
}

# What write.csv() and pandas put first: 1, 2, 3 or 0, 1, 2, and so on.
.numbersRows <- function(x) {
    first <- match(as.character(x[1L]), 0:1) - 1L
    !is.na(first) && identical(.asText(x), .asText(first + seq_along(x) - 1L))
}

# As match(), but NA where `table` has the key more than once.
.matchOnce <- function(key, table) {
    table[table %in% table[duplicated(table)]] <- NA
    match(key, table, incomparables = NA)
}

# The place of each of the `names` in `table`. Exact matches go first. What is
# then left on both sides is compared by each of the functions `keys` in turn,
# and matched only where one name meets one name.
.matchByKeys <- function(names, table, keys, tableKeys = keys) {
    place <- .matchOnce(names, table)
    for (k in seq_along(keys)) {
        left <- unique(names[is.na(place) & !is.na(names)])
        free <- which(tabulate(place, length(table)) == 0L)
        if (length(left) == 0L || length(free) == 0L) {
            break
        }
        key <- keys[[k]](left)
        key[key %in% key[duplicated(key)]] <- NA
        if (!all(is.na(key))) {
            found <- free[.matchOnce(key, tableKeys[[k]](table[free]))]
            place[is.na(place)] <- found[match(names[is.na(place)], left)]
        }
    }
    place
}

# Ignores case, and what make.names() and Seurat do to punctuation.
.looseKey <- function(key) {
    loose <- chartr("_", ".", toupper(make.names(key)))
    loose[is.na(key)] <- NA
    loose
}

# What stands for a missing value, in upper case. Each kind of value also has
# the marks of the kinds before it. Cells may be of the type "unknown", and a
# group may be "-", "null" or "NA", so those are marks only further down.
.missingMarks <- list(
    labels = c(
        "", "N/A", "NAN", "<NA>", "'--", "--", "#N/A", "#DIV/0!", "#VALUE!",
        "#REF!", "#NUM!", "#NAME?", "#NULL!", "NOT AVAILABLE", "NOT REPORTED",
        "NOT COLLECTED", "NOT PROVIDED", "[NOT AVAILABLE]", "[NOT APPLICABLE]",
        "[NOT EVALUATED]", "[UNKNOWN]", "[DISCREPANCY]", "[PENDING]"
    ),
    groups = c("UNKNOWN", "MISSING", "?", "N.A.", "NOT KNOWN"),
    numbers = c("NA", "NULL", "-", ".", "NOT APPLICABLE")
)

.isMissingMark <- function(x, among = "numbers") {
    marks <- unlist(.missingMarks[seq_len(match(among, names(.missingMarks)))])
    # Beside "++" or "+-", "--" is a genotype.
    is.na(x) | toupper(x) %in% setdiff(marks, "--"[any(x %in% c("++", "+-"))])
}

# Text or a factor with NA for each mark of a missing value, and with one
# spelling of the labels that differ only in surrounding spaces. `more` are
# further marks.
.cleanLabels <- function(x, among, more = NULL) {
    if (!is.character(x) && !is.factor(x)) {
        return(x)
    }
    values <- if (is.factor(x)) levels(x) else unique(c(x))
    plain <- .plainName(values)
    clean <- ifelse(plain %in% plain[duplicated(plain)], plain, values)
    clean[.isMissingMark(plain, among) | toupper(plain) %in% more] <- NA
    if (identical(clean, values) && !(is.factor(x) && anyNA(values))) {
        return(x)
    }
    if (is.factor(x)) {
        levels(x) <- clean
        return(x)
    }
    replace(x, TRUE, clean[match(x, values)])
}

# Refuses labels that are probably one label, typed in two ways. Case, accents,
# full-width letters and a final stop do not tell labels apart, nor what parts
# two words. With `genotypes`, case does in one or two letters, as in "Aa".
.checkSpelling <- function(labels, what, genotypes = TRUE) {
    labels <- .plainName(unique(as.vector(labels)))
    labels <- unique(labels[!is.na(labels)])
    key <- stringi::stri_trans_nfkd(labels)
    key <- gsub("\\p{Mn}|[.,;]$|(?<=\\pL)[-_. ]+(?=\\w)", "", key, perl = TRUE)
    cased <- genotypes & grepl("^\\pL{1,2}$", key, perl = TRUE)
    key[!cased] <- tolower(key[!cased])
    alike <- key %in% key[duplicated(key)]
    if (any(alike)) {
        .abort(c(
            "{what} has labels that differ only in case or spelling:
            {(.examples(labels[alike][order(key[alike])]))}.",
            i = "Spell them alike if they are one, and more differently if not."
        ), class = "ursm_spelling")
    }
}
