# Rows that are not RNA: antibodies, guides, hashtags, peaks of chromatin and
# control probes. Their counts would pass for part of each cell's transcriptome.

# Cell Ranger's and Xenium's feature types, and the usual names of such assays.
.isOtherModality <- function(type) {
    .isHeading(
        type, "(antibody|crisprguide|multiplexing|antigen)capture", "custom",
        "peaks|proteinexpression|adt|hto|antibody|hashtag|atac|crispr|cmo",
        "spikein|genomiccontrol|negativecontrol.*|controlprobe|.*codeword"
    )
}

.isGeneModality <- function(type) {
    .headingKey(type) %in% c("geneexpression", "gex", "rna", "mrna", "gene")
}

.areTenxTypes <- function(kinds) {
    any(.headingKey(kinds) %in% c("geneexpression", "gex"))
}

# The names that kits and pipelines give to such features. Each needs a mark
# that no gene symbol has: the worm's adt-1 is a gene.
.isTagName <- function(names) {
    tags <- c(
        "total[-_. ]?seq", "isotype", "non[-_. ]?targeting",
        paste0(
            "(^|[-_. |])(adt(?!-[0-9]$)|hto[-_. ]?[0-9A-H]*|pabo|",
            "hashtag[-_. ]?[0-9]*|[gs]g?rna[-_. ]?[0-9]*)($|[-_. |])"
        ),
        "[-_.]prot(ein)?$", "[-_]sg[0-9]+$", "(?-i:^CMO[0-9]{3}$)",
        "(?-i:^sg[A-Z][A-Z0-9]+)"
    )
    peaks <- c("^chr[^-:]+-[0-9]+-[0-9]+$", "^[^:]+:[0-9]+-[0-9]+$")
    controls <- c(
        "^negcontrol(probe|codeword)", "^(unassigned|deprecated)codeword",
        "^intergenic[-_]region",
        "^(blank|negprb|negative|systemcontrol|falsecode)[-_]?[0-9]+$"
    )
    grepl(
        paste(c(tags, peaks, controls), collapse = "|"), .validText(names),
        perl = TRUE, ignore.case = TRUE
    )
}

# Flags the rows that are not RNA. A column of feature types decides, where
# `rowData` has one, and the names only for rows without a type. Beside 10x's
# "Gene Expression" any other type is not RNA, but "lncRNA" beside "mRNA" is.
.isNotRna <- function(names, rowData, argument = NULL) {
    column <- .featureTypeColumn(rowData)
    type <- as.character(if (is.na(column)) NA else rowData[[column]])
    type <- rep_len(type, length(names))
    kinds <- unique(type)
    other <- if (.areTenxTypes(kinds)) {
        !.isGeneModality(kinds)
    } else {
        .isOtherModality(kinds)
    }
    untyped <- .isBlank(type)
    other <- replace(
        type %in% kinds[other], untyped, .isTagName(names[untyped])
    )
    .noteOn(
        names[other], argument, "dropped", "left out", "feature",
        "other than RNA"
    )
    other
}

# Its place in `rowData`, or NA. One that tells features apart goes first.
.featureTypeColumn <- function(rowData) {
    headed <- grepl(
        "^(type|feature(bio)?types?|modality)$", .headingKey(names(rowData))
    )
    rank <- unlist(Map(function(column, headed) {
        kinds <- if (is.character(column) || is.factor(column)) {
            unique(as.character(column[!.isBlank(column)]))
        }
        if (length(kinds) == 0L || length(kinds) > .mostModalities) {
            return(0L)
        }
        gene <- .isGeneModality(kinds)
        other <- .isOtherModality(kinds)
        isTypes <- .areTenxTypes(kinds) | (any(gene) & any(other)) |
            (headed & all(gene | other))
        isTypes * (1L + !all(gene))
    }, as.list(rowData), headed))
    if (any(rank > 0L)) which.max(rank) else NA_integer_
}

# A column with more distinct values is not one of feature types.
.mostModalities <- 20L
