# An atlas that is merged from several studies. A gene that one of them did not
# list is zero in all of its cells, and those zeros are missing values.

.studyConstants <- list(
    # A gene is sure to show in cells that should show it this many times: the
    # chance of none is 1 in 20,000.
    sureCells = 10,
    # Some cells have a block of zeros if they lack this many sure genes, and
    # this share of them. The genes of sex or of a treatment stay below both.
    blockGenes = 30L, blockShare = 0.05,
    # Without labels, blocks are sought in this many runs of consecutive cells,
    # and in at most this many subjects.
    runs = 8L, mostSubjects = 50L
)

# The .sumCells() of the labelled cells by the levels of the factor `label`, in
# place of the states.
.sumByLabel <- function(packed, label, run) {
    type <- ifelse(packed$type > 0L, as.integer(label), 0L)
    .sumCells(.revise(packed, type = type), NULL, nlevels(label), run)
}

# Levels of `label` x states: the sum of `x` over their cells.
.sumByLabelAndState <- function(x, label, cells) {
    index <- list(group = as.integer(label), donor = cells$packed$type)
    .sumByDonor(x, index, nlevels(label), length(cells$totals$size))
}

## With `study`

# Genes x states: the share of each state's reads that comes from the studies
# that measured the gene. A study did not if none of its cells shows it.
#
# A state may be left with no measure of a gene. If half of the measured states
# lack that gene too, it is another type's marker, and the zero stays a zero.
.measuredShare <- function(cells, study, run) {
    studies <- .sumByLabel(cells$packed, study, run)
    listed <- studies$detected > 0
    common <- rowSums(!listed[, studies$size > 0L, drop = FALSE]) == 0
    # Reads are compared in the genes that all studies have.
    reads <- .sumByLabelAndState(cells$packed$depth, study, cells) *
        (colSums(studies$pooled[common, , drop = FALSE]) + 1) /
        (studies$reads + 1)
    share <- .scaleColumns(listed %*% reads, 1 / pmax(colSums(reads), 1e-300))
    # Rounding must not make a gene that all have measured look incomplete.
    share[(!listed) %*% reads == 0] <- 1
    measuring <- share[, cells$totals$size > 0L, drop = FALSE] > 0
    widely <- rowSums(cells$totals$detected > 0) > rowSums(measuring) / 2
    share[share == 0 & !widely] <- 1
    share
}

# The pooled counts that the states would have if every study had measured every
# gene: pooled / measured. A state that has no measure of a gene takes the level
# of the most similar state that has one, by the genes that all have.
.completedCounts <- function(pooled, measured) {
    counts <- pooled / ifelse(measured > 0, measured, NA)
    common <- rowSums(measured == 0) == 0
    reads <- colSums(counts[common, , drop = FALSE]) + 1
    level <- .scaleColumns(counts, 1 / reads)
    likeness <- crossprod(sqrt(level[common, , drop = FALSE]))
    for (k in seq_len(ncol(counts))) {
        for (other in order(-likeness[, k])) {
            open <- is.na(counts[, k])
            counts[open, k] <- level[open, other] * reads[k]
        }
    }
    counts
}

.noteStudies <- function(measured) {
    count <- sum(rowSums(measured < 1) > 0)
    .note(
        "study", "assumed", count, "took ", .counted(count, "gene"),
        " as missing, and not as zero, in the studies that show none"
    )
}

## Without it

# Warns if the cells of a subject, of a state, or of a run of columns lack a
# block of genes. `input` is the cells of .prepareInputs().
.warnAboutZeroBlocks <- function(cells, input, run) {
    constants <- .studyConstants
    state <- input$state
    ends <- floor(seq(0, length(state), length.out = constants$runs + 1L))
    labels <- list(
        subject = if (nlevels(input$subject) %in%
            seq(2L, constants$mostSubjects)) {
            input$subject
        },
        type = state,
        columns = factor(rep(
            paste(utils::head(ends, -1L) + 1, "to", ends[-1L]), diff(ends)
        ))
    )
    totals <- cells$totals
    seen <- .seenShare(totals$detected, totals$size)
    for (kind in names(labels)[lengths(labels) > 0L]) {
        label <- labels[[kind]]
        if (kind == "type") {
            found <- totals$detected[, seq_len(nlevels(label)), drop = FALSE]
            rate <- .usualDetection(seen, totals$size)
        } else {
            found <- .sumByLabel(cells$packed, label, run)$detected
            rate <- seen
        }
        lacking <- .lackedGenes(cells, label, found, rate)
        if (any(lacking > 0)) {
            return(.warn(c(
                "The cells of {kind} {(.examples(names(which.max(lacking))))}
                have only zeros for {max(lacking)} genes that other cells show
                widely.",
                "*" = "A merge of studies that list different genes leaves such
                    blocks, and they bias the shares.",
                i = "Name each cell's study in {.arg study}, so that these zeros
                    count as missing."
            ), class = "ursm_zero_block"))
        }
    }
}

# Genes x states, alike in each: the share of a state's cells that show a gene,
# which two thirds of the states reach. It judges a state that comes from one
# study alone. Fewer than three cannot tell its zeros from the other's markers.
.usualDetection <- function(seen, size) {
    enough <- size >= .studyConstants$sureCells
    seen[] <- if (sum(enough) >= 3L) {
        .rowQuantiles(seen[, enough, drop = FALSE], 1 / 3)
    } else {
        0
    }
    seen
}

# For each level of `label`, the number of sure genes that its cells lack, or 0
# if they are too few for a block. `found` counts its cells that show each gene,
# and `rate` is the share of each state's cells that should.
.lackedGenes <- function(cells, label, found, rate) {
    constants <- .studyConstants
    size <- .sumByLabelAndState(rep(1, length(label)), label, cells)
    expected <- tcrossprod(rate, size)
    # Shallow cells show fewer of all genes.
    expected <- .scaleColumns(
        expected, pmin(colSums(found) / (colSums(expected) + 1), 1)
    )
    sure <- expected >= constants$sureCells
    lacking <- colSums(sure & found == 0)
    least <- pmax(constants$blockGenes, constants$blockShare * colSums(sure))
    stats::setNames(lacking * (lacking >= least), levels(label))
}
