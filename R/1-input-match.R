# Matches the rows of a further input to the model's genes.

# Returns the input, transposed if need be, with `gene` and more notes.
.matchInput <- function(input, genes, argument) {
    if (.looksTransposed(input, genes[["key"]], length(genes$name))) {
        input <- .transposeInput(input, argument, "the genes are its columns")
    }
    names <- rownames(input$counts)
    matched <- if (is.null(names) || is.null(genes[["key"]])) {
        .matchByPosition(names, nrow(input$counts), genes, argument)
    } else {
        .matchByName(names, input$rowData, genes, argument)
    }
    input$gene <- matched$gene
    input$notes <- rbind(input$notes, matched$notes)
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
    found <- function(names) {
        sum(!is.na(.matchKeys(.geneKey(names), key)$gene))
    }
    inColumns <- found(colnames(counts))
    2 * inColumns >= min(ncol(counts), length(key)) &&
        inColumns > found(rownames(counts))
}

.matchByPosition <- function(names, nRows, genes, argument) {
    nGenes <- length(genes$name)
    if (!is.null(genes[["key"]])) {
        .abort(c(
            "{.arg {argument}} has no gene names to match with those of the
            reference ({(.examples(genes$name))}).",
            i = "Set its row names, or the names of a vector."
        ), class = "ursm_genes")
    }
    if (!is.null(names)) {
        .abort(c(
            "{.arg {argument}} has gene names ({(.examples(names))}), but the
            reference has none.",
            i = "Give both row names, or neither if their rows correspond."
        ), class = "ursm_genes")
    }
    if (nRows != nGenes) {
        .abort(c(
            "{.arg {argument}} has {nRows} rows and the reference {nGenes},
            and there are no gene names to match them by.",
            i = "Give both row names."
        ), class = "ursm_genes")
    }
    list(gene = seq_len(nRows), notes = .note(
        argument, "assumed", nRows,
        "there are no gene names, so rows were matched by position"
    ))
}

.matchByName <- function(names, rowData, genes, argument) {
    rows <- .rowKeys(names, rowData, argument)
    usable <- !is.na(rows$key)
    matched <- .matchKeys(rows$key, genes$key)
    possible <- min(sum(usable), length(genes$key))
    if (2 * .countGenes(matched$gene) < possible) {
        matched <- .matchByAlias(matched, rows$key, rowData, genes, argument)
    }
    if (2 * .countGenes(matched$gene) < possible) {
        matched <- .matchByTranslation(matched, rows$key, genes, argument)
    }
    gene <- matched$gene
    absent <- tabulate(gene, length(genes$name)) == 0L & !is.na(genes$key)
    lacking <- genes$name[absent]
    extra <- names[usable & is.na(gene)]
    .checkOverlap(.countGenes(gene), possible, extra, lacking, genes, argument)
    respelled <- is.null(matched$notes) & !is.na(gene) &
        .validText(names) != .validText(genes$name)[gene]
    list(gene = gene, notes = rbind(
        rows$notes, matched$notes,
        .noteOn(
            names[respelled], argument, "matched", "matched", "gene name",
            "written differently in the reference"
        ),
        .noteDuplicates(names, gene, argument),
        .noteOverlap(.countGenes(gene), possible, extra, lacking, argument)
    ))
}

.countGenes <- function(gene) {
    sum(!duplicated(gene) & !is.na(gene))
}

# As match(), but NA where `table` has the key more than once.
.matchOnce <- function(key, table) {
    table[table %in% table[duplicated(table)]] <- NA
    match(key, table, incomparables = NA)
}

# Exact matches first. What is then left on both sides is compared loosely, and
# matched only where one name meets one name.
.matchKeys <- function(key, table) {
    gene <- .matchOnce(key, table)
    rules <- list(
        list(.looseKey, .looseKey), list(.dateKey, .symbolDateKey),
        list(.symbolDateKey, .dateKey)
    )
    for (rule in rules) {
        left <- unique(key[is.na(gene) & !is.na(key)])
        free <- which(tabulate(gene, length(table)) == 0L)
        if (length(left) == 0L || length(free) == 0L) {
            break
        }
        loose <- rule[[1L]](left)
        loose[loose %in% loose[duplicated(loose)]] <- NA
        if (!all(is.na(loose))) {
            found <- free[.matchOnce(loose, rule[[2L]](table[free]))]
            gene[is.na(gene)] <- found[match(key[is.na(gene)], left)]
        }
    }
    list(gene = gene)
}

# Every set of identifiers that one side has, by where it comes from.
.aliases <- function(key, data) {
    columns <- as.list(data)
    usable <- vapply(columns, function(x) {
        is.atomic(x) && is.null(dim(x)) && .isMostlyUnique(x) &&
            (is.character(x) || is.factor(x))
    }, NA) | (.isIdColumn(names(columns)) & vapply(columns, is.atomic, NA))
    aliases <- lapply(columns[usable], .geneKey)
    names(aliases) <- sprintf(
        "column %s", encodeString(names(columns)[usable], quote = "\"")
    )
    if (mean(grepl("|", key, fixed = TRUE)) > 0.5) {
        aliases[["names before \"|\""]] <- .geneKey(sub("[|].*", "", key))
        aliases[["names after \"|\""]] <- .geneKey(sub(".*[|]", "", key))
    }
    c(list(names = key), lapply(aliases, replace, is.na(key), NA))
}

# Symbols against Ensembl identifiers, say: tries each pair of identifier sets,
# and takes the best if it more than doubles what the names matched.
.matchByAlias <- function(matched, key, rowData, genes, argument) {
    ours <- .aliases(key, rowData)
    theirs <- .aliases(genes$key, genes$data)
    pairs <- expand.grid(our = seq_along(ours), their = seq_along(theirs))
    tries <- Map(
        function(i, j) .matchKeys(ours[[i]], theirs[[j]])$gene,
        pairs$our[-1L], pairs$their[-1L]
    )
    counts <- vapply(tries, .countGenes, 0L)
    if (max(0L, counts) <= 2L * .countGenes(matched$gene)) {
        return(matched)
    }
    best <- which.max(counts)
    list(gene = tries[[best]], notes = .note(
        argument, "matched", counts[[best]], "matched ",
        .several(counts[[best]], "gene"), " by its ",
        names(ours)[[pairs$our[[best + 1L]]]], " and the reference's ",
        names(theirs)[[pairs$their[[best + 1L]]]]
    ))
}

# As .matchByAlias(), with the identifiers of an annotation package.
.matchByTranslation <- function(matched, key, genes, argument) {
    found <- .translateKeys(key, genes$key)
    count <- .countGenes(found$gene)
    if (count <= 2L * .countGenes(matched$gene)) {
        return(matched)
    }
    list(gene = found$gene, notes = .note(
        argument, "matched", count, "matched ", .several(count, "gene"),
        " by translating identifiers with ", found$package, " ",
        format(utils::packageVersion(found$package))
    ))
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

.noteOverlap <- function(shared, possible, extra, lacking, argument) {
    rbind(
        .note(
            argument, "flagged", if (2 * shared < possible) shared else 0L,
            "shares only ", .several(shared, "gene"), " with the reference; ",
            "check that both use the same kind of identifier"
        ),
        .noteOn(
            extra, argument, "dropped", "left out", "gene",
            "that the reference lacks"
        ),
        .noteOn(
            lacking, argument, "absent", "lacks", "gene", "of the reference"
        )
    )
}
