# Tables of counts, in which the genes' names and annotation sit among the
# samples. Files and data frames share these rules.

# A data frame, or a matrix of text, as a table like those of .readTable().
.tableOfFrame <- function(x, argument, holds = "counts") {
    path <- structure("", argument = paste0("`", argument, "`"), holds = holds)
    columns <- if (is.matrix(x)) {
        lapply(seq_len(ncol(x)), function(j) unname(x[, j]))
    } else {
        as.list(x)
    }
    names(columns) <- .orElse(colnames(x), character(length(columns)))
    flat <- vapply(columns, function(v) is.atomic(v) && NCOL(v) == 1L, NA)
    if (!all(flat)) {
        .abortFile(path, c(
            x = "It has columns that are lists or matrices:
            {(.examples(names(columns)[!flat]))}."
        ))
    }
    list(
        columns = columns, headed = !is.null(colnames(x)), stacked = FALSE,
        described = 0L, rowNames = .tableRowNames(x), path = path
    )
}

# The reverse. Its row names may repeat.
.frameOfTable <- function(table) {
    frame <- list2DF(table$columns)
    rows <- .orElse(table$rowNames, .set_row_names(nrow(frame)))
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
    given <- unlist(lapply(
        options$samples, .namedPlace, headings, table$path, "samples"
    ))
    id <- .namedPlace(options$genes, headings, table$path, "genes")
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
    .checkNotLong(genes, columns[-c(id, taken)], columns[taken], table$path)
    if (is.null(given)) {
        .checkOneTable(genes, columns, taken, table$path)
    }
    values <- .asNumbers(columns[taken], table)
    # The first element makes the whole double, without a second copy.
    counts <- unlist(c(list(numeric()), lapply(values, function(x) {
        if (is.object(x)) as.double(x) else x
    })), use.names = FALSE)
    dim(counts) <- c(length(columns[[1L]]), length(taken))
    dimnames(counts) <- list(genes, if (any(nzchar(names(taken)))) names(taken))
    others <- setdiff(seq_along(columns), c(id, taken))
    .noteOn(
        headings[others], argument, "dropped", "left out", "column",
        "other than gene names and counts"
    )
    list(
        counts = counts, named = length(id) > 0L,
        rowData = list2DF(columns[c(id, others)], nrow(counts))
    )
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

# The places of the samples among the `numeric` columns, named by sample.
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
    index <- which(
        if (table$headed) .withoutAnnotation(table, numeric) else numeric
    )
    .checkCountColumns(table, index, id)
    if (table$headed) {
        return(.oneMeasure(table, index))
    }
    # STAR writes no header, and its first column is unstranded.
    if (length(index) == 3L && "N_noFeature" %in% genes) index[[1L]] else index
}

# `index` has the places of the samples, and `id` that of the genes' names.
.checkCountColumns <- function(table, index, id) {
    headings <- names(table$columns)
    fault <- if (length(index) == 0L) {
        "None of its columns holds counts: they are
        {(.examples(headings, 8L))}."
    } else if (any(index < id) && any(index > id)) {
        "{(.examples(headings[index[index < id]]))} stand{?s/} before the genes'
        names, and may be annotation or samples."
    } else if (table$headed && !all(nzchar(headings[index]))) {
        "Column {index[!nzchar(headings[index])][[1L]]} has no heading."
    }
    if (!is.null(fault)) {
        .abortFile(table$path, c(x = fault, i = .nameSamplesHint))
    }
}

# The `numeric` flags, less those of annotation, statistics and totals.
.withoutAnnotation <- function(table, numeric) {
    headings <- names(table$columns)
    values <- function(index) .asNumbers(table$columns[index], table)
    largest <- function(index) {
        vapply(values(index), function(x) max(0, x, na.rm = TRUE), 0)
    }
    about <- .isAnnotationColumn(headings) | .isIdColumn(headings)
    if (any(about)) {
        # Samples are called so too. An FDR is at most 1, and GC at most 100.
        fdr <- which(numeric & .isHeading(headings, "fdr.*|.*fdr"))
        about[fdr] <- about[fdr] & largest(fdr) <= 1
    }
    if (any(.describesGenes(headings[numeric | !.isIdColumn(headings)]))) {
        gc <- which(numeric & .isHeading(headings, "gc"))
        about[gc] <- largest(gc) <= 100
        place <- numeric &
            .isHeading(headings, "start|end|stop|tss|copies|exons")
        locus <- .isHeading(headings, "(gene)?(chr|seqname|contig|strand).*")
        if (any(place) && !any(locus)) {
            .abortFile(table$path, c(
                x = "{(.examples(headings[place]))} could describe the genes or
                be samples.",
                i = .nameSamplesHint
            ))
        }
        about <- about | place
    }
    numeric <- numeric & !about
    totals <- which(numeric & .isHeading(headings, "total|sum|grandtotal"))
    if (length(totals) > 0L && sum(numeric) - length(totals) > 1L) {
        sums <- Reduce(`+`, values(setdiff(which(numeric), totals)), 0)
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
    split <- .splitHeadings(headings)
    rank <- as.integer(split$measure)
    plain <- split$measure == "plain"
    bare <- split$sample %in% "" & !plain
    ofTool <- .isHeading(
        headings, "numreads|estcounts|expectedcount|unstranded"
    )
    if (sum(ofTool) == 1L) {
        return(stats::setNames(index[ofTool], ""))
    }
    # Bare measures describe one sample if they are the more. Otherwise they sum
    # up the samples, or are samples: "Norm" is one, and "CPM" is also a gene.
    lone <- sum(bare & !split$vague) > 0L && sum(bare) > max(sum(plain), 1L)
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
        .checkMeasuresDiffer(table, index, kept, outranked, split$vague)
    }
    if (!all(split$measure[kept] == "summary")) {
        kept <- kept & split$measure != "summary"
    }
    renamed <- ifelse(bare, sum(kept) == 1L, table$stacked | any(outranked))
    stats::setNames(index, ifelse(renamed, split$sample, headings))[kept]
}

# "Raw_1" and "Norm_1" may be two samples, unless only the first is whole.
.checkMeasuresDiffer <- function(table, index, kept, outranked, vague) {
    areWhole <- function(flagged) {
        values <- .asNumbers(table$columns[index[flagged]], table)
        all(vapply(values, function(x) all(x == round(x), na.rm = TRUE), NA))
    }
    doubt <- outranked & vague
    if (any(doubt) && all(vague[kept]) &&
        (areWhole(doubt) || !areWhole(kept))) {
        .abortFile(table$path, c(
            x = "{(.examples(names(table$columns)[index[doubt]]))} could be
            samples, or further measures of
            {(.examples(names(table$columns)[index[kept]]))}.",
            i = .nameSamplesHint
        ), class = "ursm_columns")
    }
}

# Tables that were pasted side by side each have their column of `genes`, which
# may be in another order. `taken` are the places of the samples.
.checkOneTable <- function(genes, columns, taken, path) {
    for (k in setdiff(seq(min(taken), max(taken)), taken)) {
        again <- as.character(columns[[k]])
        if (!is.numeric(columns[[k]]) && mean(again %in% genes) > 0.5 &&
            any(again %in% genes & again != genes, na.rm = TRUE)) {
            .abortFile(path, c(
                x = "Its column {k} has the genes again, in another order.",
                i = "If there are two tables side by side, save each as a file,
                and give both paths."
            ))
        }
    }
}

# A table in long form has each gene once for each sample, which another column
# names. Summing the rows of a gene would make all samples one.
.checkNotLong <- function(genes, others, taken, path) {
    if (anyDuplicated(genes, incomparables = NA) == 0L ||
        mean(duplicated(genes, incomparables = NA)) < 0.1) {
        return(invisible())
    }
    columns <- c(others, if (length(taken) %in% 2:3) taken)
    gene <- match(genes, genes)
    long <- vapply(columns, function(x) {
        !.isMostlyUnique(x) && !anyDuplicated(gene + length(x) * (
            match(x, x) - 1
        ), incomparables = NA)
    }, NA)
    if (any(long)) {
        .abortFile(path, c(
            x = "It is in long form: its names repeat, once for each value of
            {(.examples(names(columns)[long][[1L]]))}.",
            i = "Give each sample a column, as
            {.code xtabs(count ~ gene + sample, table)} does."
        ))
    }
}
