# Rows that are not RNA: antibodies, guides, hashtags and peaks of chromatin.
# Their counts would pass for part of each cell's transcriptome.

# Cell Ranger's feature types, and the usual names of such assays.
.isOtherModality <- function(type) {
    .headingKey(type) %in% c(
        "antibodycapture", "crisprguidecapture", "multiplexingcapture",
        "antigencapture", "custom", "peaks", "proteinexpression", "adt", "hto",
        "antibody", "hashtag", "atac", "crispr", "cmo"
    )
}

.isGeneModality <- function(type) {
    .headingKey(type) %in% c("geneexpression", "rna", "gex", "mrna")
}

# The names that kits and pipelines give to such features. Each needs a mark
# that no gene symbol has.
.isTagName <- function(names) {
    grepl(paste0(
        "(?i:total[-_. ]?seq|isotype|non[-_. ]?targeting|",
        "(^|[-_. |])(adt|hto[-_. ]?[0-9A-H]*|hashtag[-_. ]?[0-9]*|pabo|",
        "[gs]g?rna[-_. ]?[0-9]*)($|[-_. |])|[-_.]prot(ein)?$|[-_]sg[0-9]+$|",
        "^chr[0-9XYM]+[-:][0-9]+-[0-9]+$)|^CMO[0-9]{3}$|^sg[A-Z][A-Z0-9]+"
    ), .validText(names), perl = TRUE)
}

# Flags the rows that are not RNA. A column of feature types decides, where
# `rowData` has one, and otherwise the names do.
.isNotRna <- function(names, rowData) {
    for (column in as.list(rowData)) {
        if (!is.character(column) && !is.factor(column)) {
            next
        }
        kinds <- unique(as.character(column))
        if (length(kinds) <= .mostModalities && any(.isGeneModality(kinds))) {
            other <- kinds[.isOtherModality(kinds)]
            if (length(other) > 0L) {
                return(column %in% other)
            }
        }
    }
    .isTagName(names)
}

# A column with more distinct values is not one of feature types.
.mostModalities <- 10L

# The feature table of a 10x HDF5 file, for the rows that `counts` has of it.
# NULL for any other counts.
.tenxFeatures <- function(counts) {
    if (!.isDelayed(counts) || DelayedArray::nseed(counts) != 1L ||
        !inherits(DelayedArray::seed(counts), "TENxMatrixSeed")) {
        return(NULL)
    }
    seed <- DelayedArray::seed(counts)
    read <- function(name) {
        as.vector(rhdf5::h5read(
            seed@filepath, paste0(seed@group, "/features/", name)
        ))
    }
    # Files of Cell Ranger 2 have no such table.
    table <- tryCatch(
        list2DF(list(
            ID = read("id"), Symbol = read("name"), Type = read("feature_type")
        )),
        error = function(e) NULL
    )
    rows <- match(rownames(counts), table$ID)
    if (length(rows) > 0L && !anyNA(rows)) table[rows, ]
}
