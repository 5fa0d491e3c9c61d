# Names and labels as text: their spaces, their spelling, and the marks that
# stand for a missing one.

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

# Also removes no-break spaces, byte-order marks, and the end-of-file of DOS.
.trimSpace <- function(x) {
    odd <- grep("^[^!-~]|[^!-~]$", x, perl = TRUE, useBytes = TRUE)
    if (length(odd) > 0L) {
        x[odd] <- trimws(x[odd], whitespace = "[\\h\\v\ufeff\u200b\u001a]")
    }
    x
}

.isBlank <- function(x) {
    if (is.numeric(x)) is.na(x) else is.na(x) | !nzchar(as.character(x))
}

.isMostlyUnique <- function(x) {
    x <- x[!.isBlank(x)]
    length(unique(x)) > length(x) / 2
}

.holdsNames <- function(x) {
    !.holdsNumbers(x) && !anyDuplicated(x)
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
