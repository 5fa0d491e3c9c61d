# Matches the rows of a further input to the model's genes.

# Returns the input, transposed if need be, with each row's `gene` or NA.
.matchInput <- function(input, genes, argument) {
    if (.looksTransposed(input, genes[["key"]], length(genes$name))) {
        input <- .transposeInput(input, argument, "the genes are its columns")
    }
    names <- rownames(input$counts)
    input$gene <- if (is.null(names) || is.null(genes[["key"]])) {
        .matchByPosition(names, nrow(input$counts), genes, argument)
    } else {
        .matchByName(names, input$rowData, genes, argument)
    }
    input
}

# `key` holds the genes expected, or is NULL if only their number is known.
.looksTransposed <- function(input, key, nGenes = NA) {
    counts <- input$counts
    if (input$oriented) {
        return(FALSE)
    }
    if (is.null(key)) {
        return(isTRUE(nrow(counts) != nGenes && ncol(counts) == nGenes))
    }
    if (is.null(colnames(counts)) ||
        any(.validText(rownames(counts)) %in% key)) {
        return(FALSE)
    }
    found <- function(names) sum(!is.na(.matchKeys(.geneKey(names), key)))
    inColumns <- found(colnames(counts))
    2 * inColumns >= min(ncol(counts), length(key)) &&
        inColumns > found(rownames(counts))
}

# Only where neither side has names.
.matchByPosition <- function(names, nRows, genes, argument) {
    fault <- if (!is.null(genes[["key"]])) {
        "has no gene names to match with those of the reference
        ({(.examples(genes$name))})."
    } else if (!is.null(names)) {
        "has gene names ({(.examples(names))}), but the reference has none."
    } else if (nRows != length(genes$name)) {
        "has {nRows} rows and the reference {length(genes$name)}, and there are
        no gene names to match them by."
    }
    if (!is.null(fault)) {
        .abort(c(
            paste("{.arg {argument}}", fault),
            i = "Give both row names. A vector's names serve too."
        ), class = "ursm_genes")
    }
    .note(
        argument, "assumed", nRows,
        "there are no gene names, so rows were matched by position"
    )
    seq_len(nRows)
}

# By the names, or if fewer than half of those match, by other identifiers.
.matchByName <- function(names, rowData, genes, argument) {
    key <- .rowKeys(names, rowData, argument)
    gene <- .matchKeys(key, genes$key)
    possible <- min(sum(!is.na(key)), length(genes$key))
    how <- NULL
    for (route in list(.matchByAlias, .matchByTranslation)) {
        few <- 2 * .countGenes(gene) < possible
        found <- if (few) route(key, rowData, genes)
        # Another route must more than double what was matched.
        if (.countGenes(found$gene) > 2L * .countGenes(gene)) {
            gene <- found$gene
            how <- found$how
        }
    }
    shared <- .countGenes(gene)
    absent <- tabulate(gene, length(genes$name)) == 0L & !is.na(genes$key)
    lacking <- genes$name[absent]
    extra <- names[!is.na(key) & is.na(gene)]
    .checkOverlap(shared, possible, extra, lacking, genes, argument)
    .note(
        argument, "matched", shared * length(how), "matched ",
        .counted(shared, "gene"), " by ", how
    )
    respelled <- is.null(how) & !is.na(gene) &
        .validText(names) != .validText(genes$name)[gene]
    .noteOn(
        names[respelled], argument, "matched", "matched", "gene name",
        "written differently in the reference"
    )
    .noteDuplicates(names, gene, argument)
    .note(
        argument, "flagged", shared * (2 * shared < possible), "shares only ",
        .counted(shared, "gene"), " with the reference; check that both use ",
        "the same kind of identifier"
    )
    .noteOn(
        extra, argument, "dropped", "left out", "gene",
        "that the reference lacks"
    )
    .noteOn(lacking, argument, "absent", "lacks", "gene", "of the reference")
    gene
}

.countGenes <- function(gene) {
    sum(!duplicated(gene) & !is.na(gene))
}

# Each key's place in `table`. Either side may have a date for a name.
.matchKeys <- function(key, table) {
    .matchByKeys(
        key, table, list(.looseKey, .dateKey, .symbolDateKey),
        list(.looseKey, .symbolDateKey, .dateKey)
    )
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
# identifiers. Returns each row's `gene`, and `how` it was found.
.matchByAlias <- function(key, rowData, genes) {
    ours <- .aliases(key, rowData)
    theirs <- .aliases(genes$key, genes$data)
    pairs <- expand.grid(our = seq_along(ours), their = seq_along(theirs))
    pairs <- pairs[-1L, ]
    tries <- Map(.matchKeys, ours[pairs$our], theirs[pairs$their])
    best <- which.max(vapply(tries, .countGenes, 0L))
    if (length(best) > 0L) {
        list(gene = tries[[best]], how = paste(
            "its", names(ours)[[pairs$our[[best]]]], "and the reference's",
            names(theirs)[[pairs$their[[best]]]]
        ))
    }
}

# Likewise, with the identifiers of an annotation package.
.matchByTranslation <- function(key, rowData, genes) {
    found <- .translateKeys(key, genes$key)
    if (!is.null(found)) {
        list(gene = found$gene, how = paste(
            "translating identifiers with", found$package,
            format(utils::packageVersion(found$package))
        ))
    }
}

.checkOverlap <- function(shared, possible, extra, lacking, genes, argument) {
    least <- max(1L, genes$least)
    if (shared >= least && shared >= min(100, possible / 20)) {
        return(invisible())
    }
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
        i = .translationHint(.geneKey(extra), .geneKey(lacking))
    ), class = "ursm_genes")
}
