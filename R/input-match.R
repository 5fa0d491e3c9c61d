# Matches the rows of a further input, and markers, to the model's genes: by
# their names, by other identifiers, or through an org.*.eg.db package.

# Each key's place in `table`. Either side may have a date for a name, so the
# date "2-Sep" and the symbol SEPT2 or SEPTIN2 are also compared as "SEP2". The
# first two days of March stay unknown: each is a MARC and a MARCH gene.
.matchGenes <- function(key, table) {
    ofDate <- function(key) {
        key <- toupper(key)
        key[!.isDateName(key) | !grepl("[A-Z]{3}", key)] <- NA
        day <- sub("^[A-Z-]*0?([0-9]+).*", "\\1", key)
        date <- paste0(sub(".*([A-Z]{3}).*", "\\1", key), day)
        replace(date, is.na(key) | date %in% c("MAR1", "MAR2"), NA)
    }
    ofSymbol <- function(key) {
        form <- "^(?|(SEP)(?:T|TIN)?|(MAR)CHF?|(DEC)|(OCT)|(NOV))([0-9]{1,2})$"
        key <- toupper(key)
        key[!grepl(form, key, perl = TRUE)] <- NA
        sub(form, "\\1\\2", key, perl = TRUE)
    }
    keys <- list(.looseKey, ofDate, ofSymbol)
    .matchByKeys(key, table, keys, keys[c(1L, 3L, 2L)])
}

.countGenes <- function(gene) {
    sum(!duplicated(gene) & !is.na(gene))
}

# Returns the input, transposed if need be, with each row's `gene` or NA. Rows
# are matched by position only where neither side has names.
.matchInput <- function(input, genes, argument) {
    if (.looksTransposed(input, genes[["key"]], length(genes$name))) {
        input <- .transposeInput(input, argument, "the genes are its columns")
    }
    names <- rownames(input$counts)
    unnamed <- c(is.null(names), is.null(genes[["key"]]))
    if (!any(unnamed)) {
        input$gene <- .matchByName(names, input$rowData, genes, argument)
        return(input)
    }
    size <- nrow(input$counts)
    if (!all(unnamed) || size != length(genes$name)) {
        .abort(c(
            "{.arg {argument}} has {size} rows and the reference
            {length(genes$name)}, and there are no gene names to match them by
            in {c(argument, 'the reference')[unnamed]}.",
            i = "Give both row names. A vector's names serve too."
        ), class = "ursm_genes")
    }
    .note(
        argument, "assumed", size,
        "there are no gene names, so rows were matched by position"
    )
    c(input, list(gene = seq_len(size)))
}

# `key` holds the genes expected, or is NULL if only their number is known.
.looksTransposed <- function(input, key, nGenes = NA) {
    counts <- input$counts
    if (input$oriented || any(.validText(rownames(counts)) %in% key)) {
        return(FALSE)
    }
    if (is.null(key)) {
        return(isTRUE(nrow(counts) != nGenes && ncol(counts) == nGenes))
    }
    found <- function(names) sum(!is.na(.matchGenes(.geneKey(names), key)))
    inColumns <- found(colnames(counts))
    2 * inColumns >= min(ncol(counts), length(key)) &&
        inColumns > found(rownames(counts))
}

# By the names, or if fewer than half of those match, by other identifiers.
.matchByName <- function(names, rowData, genes, argument) {
    key <- .rowKeys(names, rowData, argument)
    best <- list(gene = .matchGenes(key, genes$key))
    possible <- min(sum(!is.na(key)), length(genes$key))
    for (route in list(.matchByAlias, .matchByTranslation)) {
        shared <- .countGenes(best$gene)
        found <- if (2 * shared < possible) route(key, rowData, genes)
        # Another route must more than double what was matched.
        best <- if (.countGenes(found$gene) > 2L * shared) found else best
    }
    gene <- best$gene
    shared <- .countGenes(gene)
    absent <- tabulate(gene, length(genes$name)) == 0L & !is.na(genes$key)
    lacking <- genes$name[absent]
    extra <- names[!is.na(key) & is.na(gene)]
    least <- max(1L, genes$least)
    if (shared < max(least, min(100, possible / 20))) {
        .abortFewGenes(shared, least, extra, lacking, argument)
    }
    counted <- .counted(shared, "gene")
    how <- best$how
    if (is.null(how)) {
        respelled <- which(.validText(names) != .validText(genes$name)[gene])
        .noteOn(
            names[respelled], argument, "matched", "matched", "gene name",
            "written differently in the reference"
        )
    } else {
        .note(argument, "matched", shared, "matched ", counted, " by ", how)
    }
    .noteDuplicates(names, gene, argument)
    .note(
        argument, "flagged", shared * (2 * shared < possible), "shares only ",
        counted, " with the reference; check that both use the same kind of ",
        "identifier"
    )
    .noteDropped(extra, argument, "gene", "that the reference lacks")
    .noteOn(lacking, argument, "absent", "lacks", "gene", "of the reference")
    gene
}

.abortFewGenes <- function(shared, least, extra, lacking, argument) {
    helper <- .annotationPackages(.geneKey(extra), .geneKey(lacking))[1L]
    .abort(c(
        "{.arg {argument}} shares {shared} gene{?s} with the reference, which
        is too few{if (shared < least && least > 1L)
        paste(' for', least, 'types') else ''}.",
        "*" = if (length(extra) > 0L) {
            "Only in {.arg {argument}}: {(.examples(extra))}."
        },
        "*" = if (length(lacking) > 0L) {
            "Only in the reference: {(.examples(lacking))}."
        },
        i = "Use the same kind of identifier and the same species on both
        sides, or put the other kind in a column of {.fn rowData}.",
        i = if (!is.null(helper) && !.isInstalled(helper)) {
            "With an annotation package such as {helper} installed, the
            identifiers are translated."
        }
    ), class = "ursm_genes")
}

# Every set of identifiers that one side has, by where it comes from.
.aliases <- function(key, data) {
    aliases <- lapply(as.list(data)[.identifierColumns(data)], .geneKey)
    names(aliases) <- sprintf(
        "column %s", encodeString(as.character(names(aliases)), quote = "\"")
    )
    if (mean(grepl("|", key, fixed = TRUE)) > 0.5) {
        aliases[["names before \"|\""]] <- .geneKey(sub("[|].*", "", key))
        aliases[["names after \"|\""]] <- .geneKey(sub(".*[|]", "", key))
    }
    c(list(names = key), lapply(aliases, replace, is.na(key), NA))
}

# Symbols against Ensembl identifiers, say: the best pair of sets of
# identifiers. Returns each row's `gene` and `how` it was found, or NULL.
.matchByAlias <- function(key, rowData, genes) {
    ours <- .aliases(key, rowData)
    theirs <- .aliases(genes$key, genes$data)
    # The first pair is the names of both sides, which were tried.
    our <- rep(ours, length(theirs))[-1L]
    their <- rep(theirs, each = length(ours))[-1L]
    tries <- Map(.matchGenes, our, their)
    how <- paste("its", names(our), "and the reference's", names(their))
    best <- which.max(vapply(tries, .countGenes, 0L))
    if (length(best) > 0L) list(gene = tries[[best]], how = how[[best]])
}

# Likewise by the annotation `package` that matches most.
.matchByTranslation <- function(key, rowData, genes) {
    packages <- Filter(.isInstalled, .annotationPackages(key, genes$key))
    tries <- lapply(packages, .translateWith, key, genes$key)
    counts <- vapply(tries, .countGenes, 0L)
    if (any(counts > 0L)) {
        package <- packages[[which.max(counts)]]
        list(gene = tries[[which.max(counts)]], package = package, how = paste(
            "translating identifiers with", package,
            format(utils::packageVersion(package))
        ))
    }
}

.isInstalled <- function(package) {
    nzchar(system.file(package = package))
}

# What most of the `key`s are, as AnnotationDbi names it. NA for 1, 2, 3 and so
# on, which number rows.
.identifierKind <- function(key) {
    key <- key[!is.na(key)]
    most <- function(pattern) isTRUE(mean(grepl(pattern, key)) > 0.5)
    if (most("^(ENS[A-Z]*G|FBgn|WBGene)[0-9]+$")) {
        "ENSEMBL"
    } else if (most("^[0-9]+$")) {
        if (setequal(key, seq_along(key))) NA_character_ else "ENTREZID"
    } else {
        "SYMBOL"
    }
}

# The packages, installed or not, that could translate the keys, or NULL unless
# those are of two kinds. Only Ensembl's identifiers tell the species.
.annotationPackages <- function(key, table) {
    if (!isTRUE(.identifierKind(key) != .identifierKind(table))) {
        return(NULL)
    }
    prefixes <- c(
        Hs = "ENSG", Mm = "ENSMUSG", Rn = "ENSRNOG", Dr = "ENSDARG",
        Dm = "FBgn", Ce = "WBGene", Gg = "ENSGALG", Ss = "ENSSSCG",
        Bt = "ENSBTAG", Cf = "ENSCAFG", Mmu = "ENSMMUG", Pt = "ENSPTRG",
        Xl = "ENSXETG"
    )
    species <- names(prefixes)[prefixes %in% sub("[0-9]+$", "", c(key, table))]
    if (length(species) > 0L) {
        return(sprintf("org.%s.eg.db", species))
    }
    union("org.Hs.eg.db", list.files(.libPaths(), "^org[.].*[.]eg[.]db$"))
}

# Each key's place in `table`, or NULL if the package does not know them. A key
# that it pairs with several of the `table` is not matched.
.translateWith <- function(package, key, table) {
    db <- suppressPackageStartupMessages(getExportedValue(package, package))
    kinds <- c(.identifierKind(key), .identifierKind(table))
    sides <- stats::setNames(list(unique(key), unique(table)), kinds)
    # Symbols are looked up from the other side, so that their case is free.
    from <- setdiff(kinds, "SYMBOL")[[1L]]
    known <- if (all(kinds %in% AnnotationDbi::keytypes(db))) {
        intersect(sides[[from]], AnnotationDbi::keys(db, from))
    }
    if (length(known) == 0L) {
        return(NULL)
    }
    # The row numbers that subsetting leaves look like Entrez identifiers, and
    # most of them are some gene's. Real ones are nearly all known, or run
    # beyond the length of any table of genes.
    if ("ENTREZID" %in% kinds) {
        numbers <- grep("^[0-9]+$", sides$ENTREZID, value = TRUE)
        real <- numbers %in% AnnotationDbi::keys(db, "ENTREZID")
        if (mean(real) <= 0.95 && all(as.double(numbers[real]) <= 1e5)) {
            return(NULL)
        }
    }
    pairs <- suppressMessages(
        AnnotationDbi::select(db, known, setdiff(kinds, from), from)
    )
    pairs <- do.call(cbind, Map(.matchGenes, pairs[kinds], sides))
    pairs <- unique(stats::na.omit(pairs))
    partner <- pairs[, 2L][.matchOnce(match(key, sides[[1L]]), pairs[, 1L])]
    .matchOnce(sides[[2L]][partner], table)
}

## Markers: a named list from type to genes

# Checks the form, and joins the entries of a type that is named twice.
.checkMarkers <- function(markers) {
    if (length(markers) == 0L) {
        return(NULL)
    }
    if (is.character(markers) || is(markers, "List")) {
        markers <- as.list(markers)
    }
    modes <- c("NULL", "character", "numeric")
    if (!.isNamedList(markers) || !all(vapply(markers, mode, "") %in% modes)) {
        .abort(c(
            "{.arg markers} must be a list of gene names, named by type.",
            i = "From a table, use {.code split(table$gene, table$type)}."
        ))
    }
    markers <- lapply(markers, function(x) if (is.factor(x)) .asText(x) else x)
    types <- unique(names(markers))
    .checkModelSize(1L, length(types), "markers")
    lapply(stats::setNames(nm = types), function(type) {
        given <- unlist(markers[names(markers) == type], use.names = FALSE)
        unique(given[!is.na(given)])
    })
}

# The markers as indices of the model's genes, or NULL. `needy` are the types
# that have nothing but their markers.
.matchMarkers <- function(markers, data, needy) {
    if (is.null(markers)) {
        return(NULL)
    }
    genes <- data$genes
    aliases <- if (!is.null(genes[["key"]])) .aliases(genes$key, genes$data)
    rowGene <- (data$cells %||% data$bulk)$gene
    found <- lapply(markers, .findMarkers, aliases, rowGene)
    translated <- if (!is.null(aliases) && all(is.na(unlist(found)))) {
        .matchByTranslation(.geneKey(unlist(markers)), NULL, genes)
    }
    if (!is.null(translated)) {
        type <- factor(rep(names(markers), lengths(markers)), names(markers))
        found <- split(translated$gene, type)
        .note(
            "markers", "matched", .countGenes(translated$gene),
            "translated the identifiers with ", translated$package
        )
    }
    for (type in intersect(names(markers), if (length(data$bulk)) needy)) {
        if (!any(found[[type]] %in% .sharedGenes(data$bulk))) {
            .abortNoMarkers(type, markers[[type]], data)
        }
    }
    lost <- unlist(lapply(markers, .asText))[is.na(unlist(found))]
    .noteDropped(lost, "markers", "marker", "not among the genes")
    found <- Filter(length, lapply(found, function(x) unique(x[!is.na(x)])))
    if (length(found) > 0L) found
}

# Numbers are names if the genes have such names, and row numbers otherwise.
.findMarkers <- function(given, aliases, rowGene) {
    key <- .geneKey(given)
    if (is.numeric(given) && !any(key %in% aliases[["names"]])) {
        return(rowGene[match(given, seq_along(rowGene))])
    }
    gene <- rep(NA_integer_, length(given))
    for (alias in aliases) {
        if (anyNA(gene)) {
            gene[is.na(gene)] <- .matchGenes(key[is.na(gene)], alias)
        }
    }
    gene
}

.abortNoMarkers <- function(type, given, data) {
    has <- !c(is.null(data$cells), is.null(data$bulk))
    inputs <- paste(c("the cells", "the samples")[has], collapse = " and ")
    .abort(c(
        paste0(
            "The type {(.examples(type))} has no cells with counts, and none of
            its {.arg markers} is among the genes of ",
            if (all(has)) "both ", inputs, "."
        ),
        "*" = "Its markers: {(.examples(given))}.",
        "*" = "The genes: {(.examples(data$genes$name[
            .sharedGenes(data$bulk %||% data$cells)]))}.",
        i = "Give at least one marker that is, by the same kind of identifier."
    ), class = "ursm_genes")
}
