# Tables of counts: which columns are the samples, and which the genes' names
# and annotation. Files and data frames share these rules.

# The file of a `sample`, or of several. Its summaries, and the rows that have
# neither name nor value, are not to be `kept`.
.readCountTable <- function(path, sample, options) {
    argument <- options$argument
    table <- .readTable(path, c(options, numbers = TRUE))
    size <- c(length(table$lines), length(table$columns))
    .checkDimensions(size, argument, "samples")
    file <- .countsOfTable(table, argument, options)
    width <- ncol(file$counts)
    if (is.null(colnames(file$counts))) {
        suffix <- if (width > 1L) paste0("_", seq_len(width))
        colnames(file$counts) <- paste0(sample, suffix)
    }
    .note(
        argument, "assumed", !table$headed && width > 1L,
        "found no header; if the first row is one, set `header = TRUE`"
    )
    genes <- as.character(rownames(file$counts))
    unnamed <- genes %in% c(NA, "NA", "#N/A")
    summary <- .isSummaryRow(genes)
    .noteOn(genes[summary], argument, "dropped", "left out", "summary row")
    lacking <- if (anyNA(file$counts)) rowSums(is.na(file$counts)) else 0L
    kept <- !summary & !(unnamed & lacking == width)
    .refuseIf(path, all(unnamed[kept]),
        "None of its columns clearly holds gene names: they are
        {(.examples(names(table$columns), 8L))}.",
        hint = "Tell {.fn readCounts} which does, as in {.code genes = 1}."
    )
    if (any(unnamed)) {
        rownames(file$counts)[unnamed] <- file$rowData[[1L]][unnamed] <- NA
    }
    lines <- table$lines[kept & lacking > 0L]
    if (length(lines) > 0L) {
        .warn(c(
            "{(.examples(path))} has missing values on {length(lines)} line{?s}
            ({(.examples(lines))}).",
            i = "They are NA, which no fit accepts. Remove those genes, or set
            them to 0 if that is what they mean."
        ), class = "ursm_missing")
    }
    c(file, list(kept = kept))
}

# A data frame, or a matrix of text, as a table like those of .readTable().
.tableOfFrame <- function(x, argument, holds = "counts") {
    path <- structure("", argument = paste0("`", argument, "`"), holds = holds)
    columns <- if (is.matrix(x)) {
        lapply(seq_len(ncol(x)), function(j) unname(x[, j]))
    } else {
        as.list(x)
    }
    names(columns) <- colnames(x) %||% character(length(columns))
    flat <- vapply(columns, function(v) is.atomic(v) && NCOL(v) == 1L, NA)
    .refuseIf(path, !all(flat), "It has columns that are lists or matrices:
        {(.examples(names(columns)[!flat]))}.")
    list(
        columns = columns, headed = !is.null(colnames(x)), stacked = FALSE,
        described = 0L, rowNames = .tableRowNames(x), path = path
    )
}

# The reverse. Its row names may repeat.
.frameOfTable <- function(table) {
    frame <- list2DF(table$columns)
    rows <- table$rowNames %||% .set_row_names(nrow(frame))
    structure(frame, row.names = rows)
}

# NULL for the numbers that R gives the rows of a new data frame. Those left by
# subsetting one cannot be told from Entrez identifiers, and stay integers.
.tableRowNames <- function(x) {
    if (!is.data.frame(x)) {
        rownames(x)
    } else if (.row_names_info(x) > 0L) {
        attr(x, "row.names")
    }
}

.nameSamplesHint <- "Name the samples' columns in {.arg samples} of
    {.fn readCounts}, or pass them as a numeric matrix."

# Returns the `counts` of a `table`, and as `rowData` the column of names, if
# any, and then all others. `options` may have `genes` and `samples`.
.countsOfTable <- function(table, argument, options = list()) {
    columns <- table$columns
    headings <- names(columns)
    place <- function(x, name) .namedPlace(x, headings, table$path, name)
    given <- unlist(lapply(options$samples, place, "samples"))
    id <- place(options$genes, "genes")
    if (any(id == given)) {
        .abort("{.arg genes} and {.arg samples} name the same column.")
    }
    numeric <- vapply(columns, .holdsNumbers, NA, USE.NAMES = FALSE)
    if (is.null(id) && !is.character(table$rowNames)) {
        id <- .geneColumn(columns, numeric, given)
    }
    genes <- if (length(id)) .asText(columns[[id]]) else table$rowNames
    taken <- if (is.null(given)) {
        .countColumns(table, replace(numeric, id, FALSE), id, genes)
    } else {
        stats::setNames(given, headings[given])
    }
    others <- setdiff(seq_along(columns), c(id, taken))
    .checkGenesOnce(table, genes, taken, others, chosen = !is.null(given))
    values <- lapply(.asNumbers(columns[taken], table), function(x) {
        if (is.object(x)) as.double(x) else x
    })
    # The first element makes the whole double, without a second copy.
    counts <- unlist(c(list(numeric()), values), use.names = FALSE)
    dim(counts) <- c(length(columns[[1L]]), length(taken))
    dimnames(counts) <- list(genes, if (any(nzchar(names(taken)))) names(taken))
    .noteOn(
        headings[others], argument, "dropped", "left out", "column",
        "other than gene names and counts"
    )
    rowData <- list2DF(columns[c(id, others)], nrow(counts))
    list(counts = counts, rowData = rowData)
}

# The first column of varied names, passing over row numbers and coordinates.
# Numbers are names only under a heading that says so.
.geneColumn <- function(columns, numeric, samples) {
    headings <- names(columns)
    naming <- .isIdColumn(headings)
    naming[!numeric] <- naming[!numeric] | !.describesGenes(headings[!numeric])
    naming[[1L]] <- naming[[1L]] || .isKeyHeading(headings[[1L]]) ||
        (.isPlaceholder(headings[[1L]]) && !is.numeric(columns[[1L]]) &&
            .isMostlyUnique(columns[[1L]]))
    found <- setdiff(which(naming), samples)
    if (length(found) > 1L) {
        found <- found[order(
            !vapply(columns[found], .isMostlyUnique, NA),
            vapply(columns[found], .numbersRows, NA)
        )]
    }
    utils::head(found, 1L)
}

# The places of the samples among the `numeric` columns, named by sample. `id`
# is the place of the `genes`.
.countColumns <- function(table, numeric, id, genes) {
    columns <- table$columns
    headings <- names(columns)
    unheaded <- .isHeading(headings, "x|v|x?[0-9]|v[0-9]+|unnamed[0-9]+|")
    numeric[unheaded] <- numeric[unheaded] &
        !vapply(columns[unheaded], function(x) all(.isBlank(x)), NA)
    counter <- .isHeading(headings, "index|idx|s?no|nr|row|(row)?number|order")
    counter[[1L]] <- counter[[1L]] | unheaded[[1L]]
    counter[counter] <- vapply(columns[counter], .numbersRows, NA)
    numeric[counter & length(genes) > 3L] <- FALSE
    numeric[seq_along(numeric) <= table$described] <- FALSE
    if (table$headed) {
        numeric <- .withoutAnnotation(table, numeric)
    }
    index <- which(numeric)
    fault <- if (length(index) == 0L) {
        "None of its columns holds counts: they are
        {(.examples(headings, 8L))}."
    } else if (any(index < id) && any(index > id)) {
        "{(.examples(headings[index[index < id]]))} stand{?s/} before the genes'
        names, and may be annotation or samples."
    } else if (table$headed && !all(nzchar(headings[index]))) {
        "Column {index[!nzchar(headings[index])][[1L]]} has no heading."
    }
    .refuseIf(table$path, !is.null(fault), fault, .nameSamplesHint)
    if (table$headed) {
        return(.oneMeasure(table, index))
    }
    # STAR writes no header, and its first column is unstranded.
    if (length(index) == 3L && "N_noFeature" %in% genes) index[[1L]] else index
}

# The `numeric` flags, less those of annotation, statistics and totals.
.withoutAnnotation <- function(table, numeric) {
    headings <- names(table$columns)
    headed <- function(pattern) numeric & .isHeading(headings, pattern)
    values <- function(flags) .asNumbers(table$columns[flags], table)
    largest <- function(flags) vapply(values(flags), max, 0, 0, na.rm = TRUE)
    about <- .isAnnotationColumn(headings) | .isIdColumn(headings)
    if (any(about)) {
        # Samples are called so too. An FDR is at most 1, and GC at most 100.
        fdr <- headed("fdr.*|.*fdr")
        about[fdr] <- about[fdr] & largest(fdr) <= 1
    }
    if (any(.describesGenes(headings[numeric | !.isIdColumn(headings)]))) {
        about[headed("gc")] <- largest(headed("gc")) <= 100
        place <- headed("start|end|stop|tss|copies|exons")
        locus <- .isHeading(headings, "(gene)?(chr|seqname|contig|strand).*")
        .refuseIf(table$path, any(place) && !any(locus),
            "{(.examples(headings[place]))} could describe the genes or be
            samples.",
            hint = .nameSamplesHint
        )
        about <- about | place
    }
    numeric <- numeric & !about
    totals <- headed("total|sum|grandtotal")
    if (any(totals) && sum(numeric & !totals) > 1L) {
        sums <- Reduce(`+`, values(numeric & !totals), 0)
        numeric[totals] <- !vapply(values(totals), function(x) {
            isTRUE(all.equal(as.double(x), as.double(sums), tolerance = 1e-6))
        }, NA)
    }
    numeric
}

# Where each sample has several measures among the columns `index`, one is taken
# for all. A sample is named without its measure if that was a choice, and ""
# if a measure alone heads it.
.oneMeasure <- function(table, index) {
    headings <- names(table$columns)[index]
    tool <- .isHeading(headings, "numreads|estcounts|expectedcount|unstranded")
    if (sum(tool) == 1L) {
        return(stats::setNames(index[tool], ""))
    }
    split <- .splitHeadings(headings)
    rank <- match(split$measure, names(.measures))
    plain <- split$measure == "plain"
    bare <- split$sample %in% "" & !plain
    # Bare measures describe one sample if they are the more. Otherwise they sum
    # up the samples, or are samples: "Norm" is one, and "CPM" is also a gene.
    lone <- any(bare & !split$vague) && sum(bare) > max(sum(plain), 1L)
    named <- bare & !lone & (split$vague | .isHeading(headings, "cpm"))
    split$sample[named] <- headings[named]
    bare <- bare & !named
    kept <- if (lone) !plain else !(bare & sum(plain) > 1L)
    best <- stats::ave(rank, factor(split$sample, exclude = NULL), FUN = min)
    # Only a measure of expression outranks another: "Norm_1" and "Cov_1" are
    # two samples.
    outranked <- kept & rank > best & best <= match("cpm", names(.measures))
    if (any(outranked)) {
        kept <- kept & rank == min(best[outranked])
    }
    # "Raw_1" and "Norm_1" may be two samples, unless only the first is whole.
    areWhole <- function(flagged) {
        values <- .asNumbers(table$columns[index[flagged]], table)
        all(vapply(values, function(x) all(x == round(x), na.rm = TRUE), NA))
    }
    doubt <- outranked & split$vague
    unsure <- any(doubt) && all(split$vague[kept])
    .refuseIf(table$path, unsure && (areWhole(doubt) || !areWhole(kept)),
        "{(.examples(headings[doubt]))} could be samples, or further measures of
        {(.examples(headings[kept]))}.",
        hint = .nameSamplesHint, class = "ursm_columns"
    )
    summary <- split$measure == "summary"
    kept <- kept & (!summary | all(summary[kept]))
    renamed <- ifelse(bare, sum(kept) == 1L, table$stacked | any(outranked))
    stats::setNames(index, ifelse(renamed, split$sample, headings))[kept]
}

# Refuses a table that lists its `genes` several times. `taken` are the places
# of the samples, which the user may have `chosen`, and `others` of the rest.
.checkGenesOnce <- function(table, genes, taken, others, chosen) {
    # The long form has each gene once for each sample, which another column
    # names. Summing the rows of a gene would make all samples one.
    if (isTRUE(mean(duplicated(genes, incomparables = NA)) >= 0.1)) {
        columns <- table$columns[c(others, if (length(taken) %in% 2:3) taken)]
        gene <- match(genes, genes)
        long <- vapply(columns, function(x) {
            pair <- gene + length(x) * (match(x, x) - 1)
            !.isMostlyUnique(x) && !anyDuplicated(pair)
        }, NA)
        .refuseIf(table$path, any(long),
            "It is in long form: its names repeat, once for each value of
            {(.examples(names(columns)[long][[1L]]))}.",
            hint = "Give each sample a column, as
            {.code xtabs(count ~ gene + sample, table)} does."
        )
    }
    # Tables that were pasted side by side each have their column of genes.
    between <- others[!chosen & others > min(taken) & others < max(taken)]
    for (k in between[!vapply(table$columns[between], is.numeric, NA)]) {
        again <- as.character(table$columns[[k]])
        moved <- any(again %in% genes & again != genes, na.rm = TRUE)
        .refuseIf(table$path, moved && mean(again %in% genes) > 0.5,
            "Its column {k} has the genes again, in another order.",
            hint = "If there are two tables side by side, save each as a file,
            and give both paths."
        )
    }
}

# A heading in lower case, without spaces and punctuation.
.headingKey <- function(headings) {
    gsub("[ -/:-@[-`{-~\u00a0]", "", tolower(.validText(headings)), perl = TRUE)
}

# A regular expression for exactly one of its arguments.
.oneOf <- function(...) {
    paste0("^(?:", paste(c(...), collapse = "|"), ")$")
}

.isHeading <- function(headings, ...) {
    grepl(.oneOf(...), .headingKey(headings), perl = TRUE)
}

.isIdColumn <- function(headings) {
    .isHeading(headings, paste0(
        "(gene|feature|target|ensembl|entrez|hgnc|hugo|mgi|ncbi|external|",
        "tracking)(gene)?(stable)?(ids?|names?|symbols?)?(version)?"
    ), "genes|id|symbol|name|ncbigeneformerlyentrezgeneid")
}

# Headings of the names of rows, be those genes, cells, spots or samples.
.isKeyHeading <- function(headings) {
    .isIdColumn(headings) | .isHeading(
        headings, "idref|probe(id)?|geoaccession|bcwells|index",
        "(cell|spot)?barcodes?|entityid",
        "(sample|library|run|specimen|cell|spot)s?(id|name|accession)?s?"
    )
}

# What R and pandas write where a first column has no heading.
.isPlaceholder <- function(headings) {
    .isHeading(headings, "|x|v1|unnamed0|rownames")
}

# Flags the columns that describe the rows, although they may hold numbers.
.isAnnotationColumn <- function(headings) {
    # The results of DESeq2, edgeR and limma, perhaps with a contrast's name.
    words <- gsub("[^a-z0-9]+", " ", tolower(.validText(headings)), perl = TRUE)
    statistic <- grepl(paste0(
        "^log ?cpm$|\\b(base ?mean[ab]?|(log2? ?)?fold ?change|log2? ?fc|",
        "lfc ?se|fdr|ave ?expr|(adj ?)?[pq] ?val(ue)?|p ?adj(ust|usted)?)\\b"
    ), words, perl = TRUE)
    # A name such as "t" could be a sample, unless it stands where they put it.
    before <- function(x) c(FALSE, x)[seq_along(x)]
    between <- before(statistic) & c(statistic[-1L], FALSE)
    short <- (between & grepl("(^| )(t|f|z|lr|fc|stat)$", words)) |
        (words %in% "b" & before(words %in% "adj p val"))
    statistic | short | .describesGenes(headings) | .isHeading(
        headings,
        # What Seurat and scanpy note, in a table that has cells as rows.
        "n(count|feature)(rna|sct|adt|hto)", "n(counts|umis?|genes(bycounts)?)",
        "(percent|pct)(counts)?(mt|mito|ribo)", "leiden|louvain|seuratclusters"
    )
}

.describesGenes <- function(headings) {
    part <- "(gene|transcript|tx|cds|exons?|exonic|coding|feature|chrom)"
    .isHeading(
        headings,
        "(gene)?(chr|chrom|chromosome|seqnames?|contig)(scaffold)?(name)?",
        "(gene)?strand", "(start|end|stop)(position|pos|bp)",
        paste0(part, "(start|end|stop)(position|pos|bp)?"),
        paste0(
            "(avg|mean|median|merged|total|eff|effective)?", part,
            "?(length|width)(bp|kb|nt|includingutrsandcds)?"
        ),
        paste0("(", part, "|eff)(len|size)"),
        "(percentage|percent|pct|gene)+gc(content)?",
        "gc(content|percent|percentage|pct)",
        "(transcript|exon|isoform)(count|number)",
        "(n|num|numberof)(exons|transcripts|isoforms)",
        "(gene)?version(gene)?", "transcriptionstartsite(tss)?",
        "(entrez|ncbi)(gene)?(formerlyentrezgene)?(id|accession)?", "geneid",
        "(tax|taxon|taxonomy|omim|mim)id", "omim", "probe(name|id|pool)"
    )
}

# The measures that a table can give for each sample, the most useful first.
# "plain" stands for a heading that names none, and "_" for any break in a word.
.measures <- c(
    count = paste0(
        "(?:(?:raw|read|expected|estimated|est|total|unique|gene|num)_)*",
        "(?:counts?|reads)|raw|unstranded"
    ),
    plain = "(?!)", tpm = "tpm", fpkm = "[fr]pkm(?:_uq)?", cpm = "[cr]pm|tmm",
    normalised = paste0(
        "norm(?:ali[sz]ed)?(?:_read)?(?:_counts?|_reads)?|scaled_estimate|",
        "expression(?:_value)?"
    ),
    other = paste0(
        "cov|coverage|(?:fpkm_)?conf_(?:lo|hi)|vst|rlog|z_score|",
        "log[0-9]*_(?:tpm|[fr]pkm|cpm|(?:norm(?:ali[sz]ed)?_)?counts?)"
    ),
    summary = "mean|average|avg|median|stdev|variance"
)

# Splits each heading into the `sample`, as written or "" for a measure alone,
# and the `measure`, a name of .measures. The measure is `vague` if it is none,
# or a word that samples are called by too.
.splitHeadings <- function(headings) {
    sample <- headings <- .validText(headings)
    patterns <- gsub("_", "[-_. (]*", .measures, fixed = TRUE)
    word <- paste0("(", paste(patterns, collapse = "|"), ")")
    gap <- "[-_.:|\\ \u00a0(\\[]+"
    # The parts of each form, the surest last, are the sample and the measure.
    forms <- list(
        list(paste0(word, "(?<!\\()", gap, "(.+?)"), 3:2),
        list(paste0("(.+?)", gap, word), 2:3), list(paste0("()", word), 2:3)
    )
    written <- character(length(headings))
    for (form in forms) {
        parts <- stringi::stri_match_first_regex(
            headings, paste0("(?i)^", form[[1L]], "[.)\\]]*$")
        )[, form[[2L]], drop = FALSE]
        found <- !is.na(parts[, 1L])
        sample[found] <- parts[found, 1L]
        written[found] <- tolower(parts[found, 2L])
    }
    measure <- rep("plain", length(headings))
    for (name in names(patterns)[any(nzchar(written))]) {
        measure[grepl(.oneOf(patterns[[name]]), written, perl = TRUE)] <- name
    }
    vague <- written %in% c("", "raw", "norm", "cov")
    list(sample = sample, measure = measure, vague = vague)
}
