# Matches Ensembl identifiers, Entrez identifiers and symbols to each other,
# through an installed org.*.eg.db package.

# The start of each species' Ensembl identifiers, by the package's abbreviation.
.ensemblPrefixes <- c(
    Hs = "ENSG", Mm = "ENSMUSG", Rn = "ENSRNOG", Dr = "ENSDARG", Dm = "FBgn",
    Ce = "WBGene", Gg = "ENSGALG", Ss = "ENSSSCG", Bt = "ENSBTAG",
    Cf = "ENSCAFG", Mmu = "ENSMMUG", Pt = "ENSPTRG", Xl = "ENSXETG"
)

# What most of the `key`s are, as AnnotationDbi names it. NA for 1, 2, 3 and so
# on, which number rows.
.identifierKind <- function(key) {
    key <- key[!is.na(key)]
    most <- function(pattern) isTRUE(mean(grepl(pattern, key)) > 0.5)
    if (most("^(ENS[A-Z]*G|FBgn|WBGene)[0-9]+$")) {
        "ENSEMBL"
    } else if (!most("^[0-9]+$")) {
        "SYMBOL"
    } else if (setequal(key, seq_along(key))) {
        NA_character_
    } else {
        "ENTREZID"
    }
}

# The packages that could know these keys, installed or not. Only Ensembl's
# identifiers tell the species.
.annotationPackages <- function(keys) {
    prefix <- unique(sub("[0-9]+$", "", unlist(keys)))
    species <- names(.ensemblPrefixes)[.ensemblPrefixes %in% prefix]
    if (length(species) > 0L) {
        return(sprintf("org.%s.eg.db", species))
    }
    union("org.Hs.eg.db", list.files(.libPaths(), "^org[.].*[.]eg[.]db$"))
}

.needsTranslation <- function(key, table) {
    isTRUE(.identifierKind(key) != .identifierKind(table))
}

# Each key's place in `table`, which has another kind of identifier, by the
# package that matches most. Returns list(gene, package), or NULL.
.translateKeys <- function(key, table) {
    if (!.needsTranslation(key, table)) {
        return(NULL)
    }
    packages <- Filter(.isInstalled, .annotationPackages(list(key, table)))
    tries <- lapply(packages, .translateWith, key, table)
    counts <- vapply(tries, .countGenes, 0L)
    if (any(counts > 0L)) {
        best <- which.max(counts)
        list(gene = tries[[best]], package = packages[[best]])
    }
}

.isInstalled <- function(package) {
    nzchar(system.file(package = package))
}

# A key that the package pairs with several of the `table` is not matched.
.translateWith <- function(package, key, table) {
    kinds <- c(.identifierKind(key), .identifierKind(table))
    # Symbols are looked up from the other side, so that their case is free.
    from <- if (kinds[[1L]] == "SYMBOL") 2L else 1L
    sides <- list(key, table)
    pairs <- .lookUp(package, sides[[from]], kinds[[from]], kinds[[3L - from]])
    distinct <- lapply(sides, unique)
    places <- lapply(1:2, function(side) {
        found <- pairs[[kinds[[side]]]]
        .matchKeys(found, distinct[[side]])
    })
    known <- !is.na(places[[1L]]) & !is.na(places[[2L]])
    numbers <- match("ENTREZID", kinds)
    if (!any(known) ||
        (!is.na(numbers) && !.areEntrez(distinct[[numbers]], package))) {
        return(rep(NA_integer_, length(key)))
    }
    pairs <- unique(cbind(places[[1L]], places[[2L]])[known, , drop = FALSE])
    partner <- pairs[.matchOnce(seq_along(distinct[[1L]]), pairs[, 1L]), 2L]
    .matchOnce(distinct[[2L]][partner][match(key, distinct[[1L]])], table)
}

.annotationDb <- function(package) {
    suppressPackageStartupMessages(getExportedValue(package, package))
}

# A data frame of the kinds `from` and `to`, or NULL if no key is known.
.lookUp <- function(package, key, from, to) {
    db <- .annotationDb(package)
    if (!all(c(from, to) %in% AnnotationDbi::keytypes(db))) {
        return(NULL)
    }
    key <- intersect(key, AnnotationDbi::keys(db, from))
    if (length(key) > 0L) {
        suppressMessages(AnnotationDbi::select(db, key, to, from))
    }
}

# The row numbers that subsetting leaves look like Entrez identifiers, and most
# of them are some gene's. Real ones are nearly all known, or run beyond the
# length of any table of genes.
.areEntrez <- function(key, package) {
    key <- grep("^[0-9]+$", key, value = TRUE)
    known <- key %in% AnnotationDbi::keys(.annotationDb(package), "ENTREZID")
    mean(known) > 0.95 || any(as.double(key[known]) > 1e5)
}

# For an error: the package that would have helped, if it is not installed.
.translationHint <- function(key, table) {
    packages <- .annotationPackages(list(key, table))
    if (.needsTranslation(key, table) && !.isInstalled(packages[[1L]])) {
        paste(
            "With an annotation package such as", packages[[1L]], "installed,",
            "the identifiers are translated."
        )
    }
}
