# What would mislead the profiles if it were taken at face value: one huge
# count, columns that are samples and not cells, and the studies of an atlas.
# `cells` is from .readCells().

# The `cells` as the `model` fits them, with their .stateComponents() and what
# .withStudies() adds. The paper's model takes every count as it is.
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
    cells$components <- .stateComponents(cells, run)
    .withStudies(cells, data$cells$study, model, run)
}

# The `cells` without those that hold a huge count. They keep their labels, but
# are not fitted from. Taking one out can expose another.
.withoutHugeCounts <- function(cells, data, run) {
    out <- NULL
    repeat {
        # Of two cells, nothing says which is the odd one.
        states <- which(cells$totals$size >= 3L)
        found <- do.call(rbind, lapply(states, .hugeCount, cells, run))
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
.hugeCount <- function(k, cells, run) {
    reads <- cells$totals$reads[k]
    least <- 0.05 * reads
    # Only these can hold one.
    deep <- which(cells$packed$type == k & cells$packed$depth > least)
    genes <- which(cells$totals$square[, k] > least^2)
    if (!length(deep) || !length(genes)) {
        return(NULL)
    }
    count <- .denseCells(.takeCells(cells$packed, deep, run), genes)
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
    if (!length(depth) || stats::median(depth) <= .mostCellCounts) {
        return(FALSE)
    }
    rate <- cells$totals$rate
    stats::median(rate[rate > 0]) >= 0.9
}
