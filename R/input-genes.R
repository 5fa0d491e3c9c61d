# The ways in which one gene's name gets written, and the model's genes, which
# are the rows of the first input.

# Names with the same key are the same gene: stray spaces and Ensembl's version
# do not count. Case does, since it tells genes apart in some species.
.geneKey <- function(names) {
    key <- .plainName(.asText(names))
    ensembl <- which(startsWith(key, "ENS") | startsWith(key, "ens"))
    key[ensembl] <- sub(
        "^(ENS[A-Z]*[0-9]+)([.][0-9]+(_[0-9]+)?)?(_PAR_Y)?$", "\\1",
        key[ensembl],
        perl = TRUE, ignore.case = TRUE
    )
    replace(key, !nzchar(key), NA)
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
    known <- c(known, chartr("_", "-", known), toupper(known), tolower(known))
    data.table::chmatch(key, known, 0L) > 0L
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
    replace(date, is.na(key) | date %in% c("MAR1", "MAR2"), NA)
}

# The .dateKey() of the date that a symbol, or its former name, turns into.
.symbolDateKey <- function(key) {
    pattern <- "^(?|(SEP)(?:T|TIN)?|(MAR)CHF?|(DEC)|(OCT)|(NOV))([0-9]{1,2})$"
    key <- toupper(key)
    key[!grepl(pattern, key, perl = TRUE)] <- NA
    sub(pattern, "\\1\\2", key, perl = TRUE)
}

# Each row's .geneKey(), or NA if it is not a gene.
.rowKeys <- function(names, rowData, argument) {
    key <- .geneKey(names)
    other <- .isNotRna(names, rowData, argument)
    summary <- .isSummaryRow(key)
    date <- .isDateName(key)
    # Two rows called "1-Mar" were two genes, so they must not be summed.
    clash <- date & key %in% key[date][duplicated(key[date])]
    dropped <- function(values, ...) {
        .noteOn(values, argument, "dropped", "left out", ...)
    }
    dropped(which(is.na(key)), "row", "without a gene name")
    dropped(names[summary], "summary row")
    dropped(
        names[clash], "row", "that a spreadsheet gave the same date for a name"
    )
    .noteOn(
        names[date & !clash], argument, "flagged", "found", "gene name",
        "that a spreadsheet turned into a date"
    )
    replace(key, summary | clash | other, NA)
}

# Returns list(genes, gene). Beside `name` and `data`, `genes` holds what
# matching needs: `key` (NULL if the rows had no names) and `least`, the fewest
# genes that another input must share.
.collectGenes <- function(names, rowData, argument) {
    if (is.null(names)) {
        gene <- seq_len(nrow(rowData))
        genes <- list(name = paste0("gene", gene), data = rowData, least = 1L)
        return(list(genes = genes, gene = gene))
    }
    names <- unname(.asText(names))
    key <- .rowKeys(names, rowData, argument)
    first <- which(!duplicated(key) & !is.na(key))
    if (length(first) == 0L) {
        .abort(
            "No row of {.arg {argument}} is a named gene: its row names are
            {(.examples(names))}."
        )
    }
    if (length(first) < length(names)) {
        rowData <- rowData[first, , drop = FALSE]
    }
    gene <- match(key, key[first])
    .noteDuplicates(names, gene, argument)
    list(gene = gene, genes = list(
        name = names[first], data = rowData, key = key[first], least = 1L
    ))
}

.noteDuplicates <- function(names, gene, argument) {
    .noteOn(
        names[duplicated(gene) & !is.na(gene)], argument, "merged", "summed",
        "duplicate row", "into the first of the same gene"
    )
}

.sharedGenes <- function(part) {
    sort(unique(part$gene))
}

# Flags the columns of the genes' annotation by which they could be matched.
.identifierColumns <- function(data) {
    columns <- as.list(data)
    vapply(columns, .isPlainColumn, NA) & (.isIdColumn(names(columns)) |
        vapply(columns, function(x) {
            (is.character(x) || is.factor(x)) && !.holdsNumbers(x) &&
                .isMostlyUnique(x)
        }, NA))
}

# The `genes` of what users share, with only those columns. Others can hold each
# donor's means, and a heading that is not a usual one can name a donor.
.identifiersOnly <- function(genes) {
    data <- genes$data
    if (length(data) > 0L) {
        data <- data[.identifierColumns(data)]
        data <- data[!duplicated(lapply(data, as.character))]
        odd <- !.isIdColumn(names(data))
        names(data)[odd] <- sprintf("identifier%d", seq_len(sum(odd)))
        genes$data <- .asAnnotation(
            list2DF(lapply(data, unname)), length(genes$name), "sc"
        )
    }
    genes
}
