# What a column's heading says that it holds. Files and data frames share these
# rules.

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

.geneHeadings <- c(
    paste0(
        "(gene|feature|target|ensembl|entrez|hgnc|hugo|mgi|ncbi|external|",
        "tracking)(gene)?(stable)?(ids?|names?|symbols?)?(version)?"
    ),
    "genes", "id", "symbol", "name", "ncbigeneformerlyentrezgeneid"
)

.isIdColumn <- function(headings) {
    .isHeading(headings, .geneHeadings)
}

# Headings of the names of rows, be those genes, cells, spots or samples.
.isKeyHeading <- function(headings) {
    .isHeading(
        headings, .geneHeadings, "idref|probe(id)?|geoaccession|bcwells|index",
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
    .describesGenes(headings) | .isStatistic(headings) | .isHeading(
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

# The results of DESeq2, edgeR and limma, perhaps with the name of a contrast. A
# short name such as "t" could be a sample, unless it stands where they put it.
.isStatistic <- function(headings) {
    words <- gsub("[^a-z0-9]+", " ", tolower(.validText(headings)), perl = TRUE)
    certain <- grepl(paste0(
        "^log ?cpm$|\\b(base ?mean[ab]?|(log2? ?)?fold ?change|log2? ?fc|",
        "lfc ?se|fdr|ave ?expr|(adj ?)?[pq] ?val(ue)?|p ?adj(ust|usted)?)\\b"
    ), words, perl = TRUE)
    before <- function(x) c(NA, x)[seq_along(x)]
    between <- before(certain) & c(certain[-1L], FALSE)
    certain | (between %in% TRUE & grepl("(^| )(t|f|z|lr|fc|stat)$", words)) |
        (words %in% "b" & before(words) %in% "adj p val")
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
# and the `measure`, a factor with the levels of .measures. The measure is
# `vague` if it is none, or a word that samples are called by too.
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
    list(
        sample = sample, measure = factor(measure, names(.measures)),
        vague = written %in% c("", "raw", "norm", "cov")
    )
}

# The headings that two lines give together, or NULL unless one line has the
# samples and the other their measures. A merged cell of the upper line spans
# the blanks after it. `numeric` flags the columns of numbers.
.stackHeadings <- function(upper, lower, numeric) {
    counts <- setdiff(which(numeric & !is.na(lower)), 1L)
    if (length(counts) == 0L || all(is.na(upper[counts])) ||
        all(.isNumberLike(lower[counts]) & !.isKeyHeading(lower[[1L]]))) {
        return(NULL)
    }
    counts <- counts[!.isAnnotationColumn(lower)[counts]]
    given <- !is.na(upper[counts])
    both <- list(c(NA, upper[counts][given])[cumsum(given) + 1L], lower[counts])
    areMeasures <- vapply(both, function(x) {
        all(.splitHeadings(x)$sample %in% "")
    }, NA)
    if (!anyNA(both[[1L]]) && sum(areMeasures) == 1L) {
        joined <- do.call(paste, both[order(areMeasures)])
        replace(ifelse(is.na(lower), upper, lower), counts, joined)
    }
}

# The keys of the headings that each kind of label goes by. A `likely` one is a
# rival of a `sure` one, and a `last` one counts only without either.
.labelHeadings <- list(
    cellType = c(
        sure = "celltype|cellontologyclass|annotation",
        likely = "^(cell)?(types?|labels?|class|ident(ity)?)$"
    ),
    subject = c(
        sure = paste0(
            "^(subject|donor|patient|individual|participant|mouse|animal)",
            "(id|name|no|number)?$"
        ),
        last = "^sample(id|name)?$"
    ),
    cellState = c(sure = "state|subtype|subcluster|fine|minor"),
    condition = c(
        sure = "condition|treatment|^(stim|stimulation|perturbation)$",
        last = "^(disease|diagnosis|genotype|timepoint|arm|group)$"
    ),
    study = c(sure = "^(study|dataset|project|cohort)(id|name)?$"),
    section = c(sure = "^(section|slice|sampleid|libraryid)$"),
    cluster = c(sure = "^(seurat)?clusters?$|^leiden|^louvain")
)

.goesBy <- function(headings, role, ranks = "sure") {
    patterns <- c("(?!)", stats::na.omit(.labelHeadings[[role]][ranks]))
    grepl(paste(patterns, collapse = "|"), .headingKey(headings), perl = TRUE)
}

.isLabelHeading <- function(headings) {
    grepl(paste(unlist(.labelHeadings), collapse = "|"), .headingKey(headings))
}
