# The ways in which one gene's name gets written.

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

# Also removes no-break spaces and byte-order marks.
.trimSpace <- function(x) {
    odd <- grep("^[^!-~]|[^!-~]$", x, perl = TRUE, useBytes = TRUE)
    x[odd] <- trimws(x[odd], whitespace = "[\\h\\v\ufeff\u200b]")
    x
}

# Names with the same key are the same gene: stray spaces and Ensembl's version
# do not count. Case does, since it tells genes apart in some species.
.geneKey <- function(names) {
    key <- .trimSpace(.validText(.asText(names)))
    ensembl <- which(startsWith(key, "ENS") | startsWith(key, "ens"))
    key[ensembl] <- sub(
        "^(ENS[A-Z]*[0-9]+)([.][0-9]+(_[0-9]+)?)?(_PAR_Y)?$", "\\1",
        key[ensembl],
        perl = TRUE, ignore.case = TRUE
    )
    key[!nzchar(key)] <- NA
    key
}

# For names that match nothing as they are: ignores case, and what
# make.names() and Seurat do to punctuation.
.looseKey <- function(key) {
    loose <- chartr("_", ".", toupper(make.names(key)))
    loose[is.na(key)] <- NA
    loose
}

# The tallies that HTSeq, STAR and spreadsheets put among the genes.
.isSummaryRow <- function(key) {
    htseq <- c(
        "no_feature", "ambiguous", "too_low_aQual", "not_aligned",
        "alignment_not_unique"
    )
    known <- c(
        htseq, paste0(c("__", "X__"), rep(htseq, each = 2L)),
        paste0("N_", c("unmapped", "multimapping", "noFeature", "ambiguous")),
        "Total", "Totals", "Grand Total", "Sum"
    )
    key %in% c(known, chartr("_", "-", known), toupper(known), tolower(known))
}

# What a spreadsheet makes of SEPT2 or MARCH5: "2-Sep", "Sep-02", "2021-09-02"
# or "9/2/2021".
.isDateName <- function(key) {
    month <- "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    grepl(paste0(
        "^(?:[0-9]{1,2}[-. ]", month, "(?:[-. ][0-9]{2,4})?|",
        month, "-[0-9]{2}|(?:[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}|",
        "[0-9]{1,2}[./][0-9]{1,2}[./][0-9]{2,4})(?:[ T]00:00.*)?)$"
    ), key, perl = TRUE, ignore.case = TRUE)
}

# "SEP2" for the date "2-Sep", and otherwise NA. The first two days of March
# stay unknown: each stands for a MARC and for a MARCH gene.
.dateKey <- function(key) {
    key <- toupper(key)
    key[!.isDateName(key) | !grepl("[A-Z]{3}", key)] <- NA
    day <- sub("^[A-Z-]*0?([0-9]+).*", "\\1", key)
    date <- paste0(sub(".*([A-Z]{3}).*", "\\1", key), day)
    date[is.na(key) | date %in% c("MAR1", "MAR2")] <- NA
    date
}

# The .dateKey() of the date that a symbol, or its former name, turns into.
.symbolDateKey <- function(key) {
    pattern <- "^(?|(SEP)(?:T|TIN)?|(MAR)CHF?|(DEC)|(OCT)|(NOV))([0-9]{1,2})$"
    key <- toupper(key)
    key[!grepl(pattern, key, perl = TRUE)] <- NA
    sub(pattern, "\\1\\2", key, perl = TRUE)
}
