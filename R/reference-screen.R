# What would mislead the profiles if it were taken at face value: one huge
# count, columns that are samples and not cells, and the zeros of an atlas that
# is merged from studies that list different genes. `cells` is from
# .readCells(), and `input` is the cells of .prepareInputs().

# The `cells` as the `model` fits them. The paper's takes every count as it is.
.screenCells <- function(cells, data, model, run) {
    if (is.null(cells)) {
        return(NULL)
    }
    if (model == "robust") {
        cells <- .withoutHugeCounts(cells, data, run)
    }
    areSamples <- .areSamples(cells)
    .note(
        "sc", "assumed", areSamples * sum(cells$totals$size),
        "took the columns for sorted or pure samples, so their depths are not ",
        "used as RNA contents (`content` in fractions() gives those)"
    )
    if (!is.null(data$cells$study)) {
        cells$totals$measured <- .measuredPart(cells, data$cells$study, run)
        count <- sum(rowSums(cells$totals$measured < 1) > 0)
        .note(
            "study", "assumed", count, "took ", .counted(count, "gene"),
            " as missing, and not as zero, in the studies that show none"
        )
    } else if (!areSamples) {
        .warnAboutZeroBlocks(cells, data$cells, run)
    }
    cells
}

# The `cells` without those that hold a huge count. They keep their labels, but
# are not fitted from. Taking one out can expose another.
.withoutHugeCounts <- function(cells, data, run) {
    out <- NULL
    repeat {
        # Of two cells, nothing says which is the odd one.
        states <- which(cells$totals$size >= 3L)
        found <- do.call(rbind, lapply(states, .hugeCount, cells, data$cells))
        if (is.null(found)) {
            break
        }
        out <- rbind(out, found)
        cells$packed$type[found[, 1L]] <- 0L
        cells$totals <- .sumCells(
            cells$packed, data$cells$subject, length(data$stateType), run
        )
    }
    genes <- utils::head(unique(data$genes$name[out[, 2L]]), 3L)
    .noteOn(
        .pointAt(colnames(data$cells$counts), as.integer(out[, 1L])), "sc",
        "dropped", "left", "cell", paste(
            "out of the profiles, since one count would decide them, in",
            toString(genes)
        )
    )
    cells
}

# The cell and gene of the most excessive huge count in state `k`, or NULL. In a
# cell of depth R, the other cells predict (R - y) times their odds of the gene,
# to which one read is added. A count is huge if it is ten times that, and
# exceeds it by 5% of all the state's reads.
.hugeCount <- function(k, cells, input) {
    reads <- cells$totals$reads[k]
    least <- 0.05 * reads
    # Only these can hold one, so only they are read again.
    deep <- which(cells$packed$type == k & cells$packed$depth > least)
    genes <- which(cells$totals$square[, k] > least^2)
    if (!length(deep) || !length(genes)) {
        return(NULL)
    }
    count <- .denseBlock(input, deep, genes)
    depth <- .byColumn(cells$packed$depth[deep], length(genes))
    others <- cells$totals$pooled[genes, k] - count
    predicted <- (depth - count) * (others + 1) /
        pmax(reads - depth - others, 1)
    # Cells that have no other gene predict nothing.
    judged <- others + depth < reads
    excess <- (count - predicted) * (judged & count > 10 * predicted)
    worst <- arrayInd(which.max(excess), dim(excess))
    if (max(excess) > least) c(deep[worst[2L]], genes[worst[1L]])
}

# Whether the columns are sorted or pure samples, whose depths were chosen and
# say nothing of the RNA in a cell. A sample shows its type's typical gene
# nearly always, which no single cell of over 50,000 counts does.
.areSamples <- function(cells) {
    depth <- cells$packed$depth[cells$packed$type > 0L]
    if (!length(depth) || stats::median(depth) <= 5e4) {
        return(FALSE)
    }
    rate <- cells$totals$rate
    stats::median(rate[rate > 0]) >= 0.9
}

# The .sumCells() of the labelled cells by the levels of the factor `label`, in
# place of the states.
.sumByLabel <- function(packed, label, run) {
    type <- ifelse(packed$type > 0L, as.integer(label), 0L)
    .sumCells(.revise(packed, type = type), NULL, nlevels(label), run)
}

# Genes x states: the fraction of each state's reads that comes from the studies
# that measured the gene. A study did not if none of its cells shows it.
#
# A state may be left with no measure of a gene. If half of the measured states
# lack that gene too, it is another type's marker, and the zero stays a zero.
.measuredPart <- function(cells, study, run) {
    size <- cells$totals$size
    studies <- .sumByLabel(cells$packed, study, run)
    listed <- studies$detected > 0
    common <- rowSums(!listed[, studies$size > 0L, drop = FALSE]) == 0
    # Reads are compared in the genes that all studies have.
    reads <- .sumBy(
        cells$packed$depth, list(as.integer(study), cells$packed$type),
        c(nlevels(study), length(size))
    ) * (colSums(studies$pooled[common, , drop = FALSE]) + 1) /
        (studies$reads + 1)
    part <- .scaleColumns(listed %*% reads, 1 / pmax(colSums(reads), 1e-300))
    # Rounding must not make a gene that all have measured look incomplete.
    part[(!listed) %*% reads == 0] <- 1
    measuring <- rowSums(part[, size > 0L, drop = FALSE] > 0)
    widely <- rowSums(cells$totals$detected > 0) > measuring / 2
    replace(part, part == 0 & !widely, 1)
}

# Without `study`, warns if the cells of one of up to 50 subjects, of a state,
# or of an eighth of the columns lack a block of genes.
.warnAboutZeroBlocks <- function(cells, input, run) {
    ends <- floor(seq(0, length(input$state), length.out = 9L))
    labels <- list(
        subject = if (nlevels(input$subject) %in% 2:50) input$subject,
        type = input$state,
        columns = factor(rep(
            paste(utils::head(ends, -1L) + 1, "to", ends[-1L]), diff(ends)
        ))
    )
    for (kind in names(labels)[lengths(labels) > 0L]) {
        lacking <- .lackedGenes(cells, labels[[kind]], kind == "type", run)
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

# For each level of `label`, the number of genes that its cells are sure to show
# and lack, or 0 if those are too few for a block.
.lackedGenes <- function(cells, label, isState, run) {
    totals <- cells$totals
    # Where this many cells should show a gene, none does once in 20,000 times.
    sureCells <- 10
    rate <- totals$rate
    if (isState) {
        found <- totals$detected[, seq_len(nlevels(label)), drop = FALSE]
        # A state may come from one study alone, so it is held to the rate that
        # two thirds of the states reach. Fewer than three cannot tell its zeros
        # from the other's markers.
        large <- which(totals$size >= sureCells)
        rate[] <- if (length(large) < 3L) 0 else matrixStats::rowOrderStats(
            rate,
            cols = large, which = 1L + length(large) %/% 3L, useNames = FALSE
        )
    } else {
        found <- .sumByLabel(cells$packed, label, run)$detected
    }
    size <- table(label, factor(cells$packed$type, seq_along(totals$size)))
    expected <- tcrossprod(rate, size)
    # Shallow cells show fewer of all genes.
    sure <- sureCells <= .scaleColumns(
        expected, pmin(colSums(found) / (colSums(expected) + 1), 1)
    )
    lacking <- colSums(sure & found == 0)
    # The genes of sex or of a treatment stay below both of these limits.
    least <- pmax(30L, 0.05 * colSums(sure))
    stats::setNames(lacking * (lacking >= least), levels(label))
}
