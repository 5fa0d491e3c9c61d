# The model's genes, which are the rows of the first input or of a table of
# profiles: how a gene's name gets written, and which rows are not genes.

# Names with the same key are the same gene: stray spaces and Ensembl's version
# do not count. Case does, since it tells genes apart in some species.
.geneKey <- function(names) {
    key <- .plainName(.asText(names))
    ensembl <- which(startsWith(key, "ENS") | startsWith(key, "ens"))
    key[ensembl] <- sub(
        "(?i)^(ENS[A-Z]*[0-9]+)([.][0-9]+(_[0-9]+)?)?(_PAR_Y)?$", "\\1",
        key[ensembl], perl = TRUE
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

# Each row's .geneKey(), or NA if it is not a gene.
.rowKeys <- function(names, rowData, argument) {
    key <- .geneKey(names)
    other <- .isNotRna(names, rowData, argument)
    summary <- .isSummaryRow(key)
    date <- .isDateName(key)
    # Two rows called "1-Mar" were two genes, so they must not be summed.
    clash <- date & key %in% key[date][duplicated(key[date])]
    .noteDropped(which(is.na(key)), argument, "row", "without a gene name")
    .noteDropped(names[summary], argument, "summary row")
    .noteDropped(
        names[clash], argument, "row",
        "that a spreadsheet gave the same date for a name"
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
    if (length(genes$data) > 0L) {
        data <- lapply(genes$data[.identifierColumns(genes$data)], unname)
        data <- data[!duplicated(lapply(data, as.character))]
        odd <- !.isIdColumn(names(data))
        names(data)[odd] <- sprintf("identifier%d", seq_len(sum(odd)))
        genes$data <- .asAnnotation(list2DF(data), length(genes$name), "sc")
    }
    genes
}

## Rows that are not RNA: antibodies, guides, hashtags, peaks and controls

# Cell Ranger's and Xenium's feature types, and the usual names of such assays.
.isOtherModality <- function(type) {
    .isHeading(
        type, "(antibody|crisprguide|multiplexing|antigen)capture", "custom",
        "peaks|proteinexpression|adt|hto|antibody|hashtag|atac|crispr|cmo",
        "spikein|genomiccontrol|negativecontrol.*|controlprobe|.*codeword"
    )
}

# With `tenx`, only the names that 10x gives it.
.isGeneModality <- function(type, tenx = FALSE) {
    others <- if (!tenx) c("rna", "mrna", "gene")
    .headingKey(type) %in% c("geneexpression", "gex", others)
}

# The names that kits and pipelines give to tags, guides, peaks and control
# probes. Each needs a mark that no gene symbol has: the worm's adt-1 is a gene.
.tagPattern <- paste(
    "(?i)total[-_. ]?seq|isotype|non[-_. ]?targeting",
    "(^|[-_. |])(adt(?!-[0-9]$)|hto[-_. ]?[0-9A-H]*|pabo",
    "hashtag[-_. ]?[0-9]*|[gs]g?rna[-_. ]?[0-9]*)($|[-_. |])",
    "[-_.]prot(ein)?$|[-_]sg[0-9]+$|(?-i:^CMO[0-9]{3}$|^sg[A-Z][A-Z0-9]+)",
    "^chr[^-:]+-[0-9]+-[0-9]+$|^[^:]+:[0-9]+-[0-9]+$|^intergenic[-_]region",
    "^negcontrol(probe|codeword)|^(unassigned|deprecated)codeword",
    "^(blank|negprb|negative|systemcontrol|falsecode)[-_]?[0-9]+$",
    sep = "|"
)

# Flags the rows that are not RNA. A column of feature types decides, where
# `rowData` has one, and the names only for rows without a type. Beside 10x's
# "Gene Expression" any other type is not RNA, but "lncRNA" beside "mRNA" is.
.isNotRna <- function(names, rowData, argument = NULL) {
    column <- .featureTypeColumn(rowData)
    type <- as.character(if (is.na(column)) NA else rowData[[column]])
    type <- rep_len(type, length(names))
    kinds <- unique(type)
    ofTenx <- any(.isGeneModality(kinds, tenx = TRUE))
    other <- if (ofTenx) !.isGeneModality(kinds) else .isOtherModality(kinds)
    untyped <- .isBlank(type)
    tagged <- grepl(.tagPattern, .validText(names[untyped]), perl = TRUE)
    other <- replace(type %in% kinds[other], untyped, tagged)
    .noteDropped(names[other], argument, "feature", "other than RNA")
    other
}

# Its place in `rowData`, or NA. One that tells features apart goes first, and
# none has over 20 distinct values.
.featureTypeColumn <- function(rowData) {
    headed <- .isHeading(names(rowData), "type|feature(bio)?types?|modality")
    rank <- unlist(Map(function(column, headed) {
        kinds <- if (is.character(column) || is.factor(column)) {
            unique(as.character(column[!.isBlank(column)]))
        }
        if (!length(kinds) %in% 1:20) {
            return(0L)
        }
        gene <- .isGeneModality(kinds)
        other <- .isOtherModality(kinds)
        isTypes <- any(.isGeneModality(kinds, tenx = TRUE)) |
            (any(gene) & any(other)) | (headed & all(gene | other))
        isTypes * (1L + !all(gene))
    }, as.list(rowData), headed))
    if (any(rank > 0L)) which.max(rank) else NA_integer_
}
