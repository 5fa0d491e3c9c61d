# What would mislead the profiles if it were taken at face value: one huge
# count, and columns that are samples and not cells. `cells` is from
# .readCells().

.screenConstants <- list(
    # A count is huge if it exceeds what the state's other cells predict by this
    # share of all the state's reads, and by this factor.
    hugeShare = 0.05, hugeFold = 10,
    # With fewer cells in a state, nothing says which of them is the odd one.
    leastCells = 3L,
    # A sample of many cells shows its type's typical gene nearly always, which
    # no single cell of this depth does.
    sampleSeen = 0.9, sampleDepth = 5e4
)

# The `cells` without those that hold a huge count. They keep their labels, but
# are not fitted from. Taking one out can expose another.
.withoutHugeCounts <- function(cells, data, run) {
    out <- gene <- integer()
    repeat {
        found <- .findHugeCounts(cells, data$cells)
        if (!length(found$cell)) {
            break
        }
        out <- c(out, found$cell)
        gene <- c(gene, found$gene)
        cells$packed$type[found$cell] <- 0L
        cells$totals <- .sumCells(
            cells$packed, data$cells$subject, length(data$stateType), run
        )
    }
    genes <- utils::head(unique(data$genes$name[gene]), 3L)
    .noteOn(
        .pointAt(colnames(data$cells$counts), out), "sc", "dropped", "left",
        "cell", paste(
            "out of the profiles, since one count would decide them, in",
            toString(genes)
        )
    )
    cells
}

# Each state's most excessive huge count, as vectors `cell` and `gene`. In a
# cell of depth R, the others predict (R - y) times their odds of the gene, to
# which one read is added.
#
# Only a cell that is deep enough is read again, and only for the genes whose
# squared counts are large enough.
.findHugeCounts <- function(cells, input) {
    constants <- .screenConstants
    packed <- cells$packed
    totals <- cells$totals
    least <- constants$hugeShare * totals$reads
    found <- list(cell = integer(), gene = integer())
    for (k in which(totals$size >= constants$leastCells)) {
        deep <- which(packed$type == k & packed$depth > least[k])
        genes <- which(totals$square[, k] > least[k]^2)
        if (!length(deep) || !length(genes)) {
            next
        }
        count <- .denseBlock(input, deep, genes)
        depth <- .byColumn(packed$depth[deep], length(genes))
        others <- totals$pooled[genes, k] - count
        predicted <- (depth - count) * (others + 1) /
            pmax(totals$reads[k] - depth - others, 1)
        # Cells that have no other gene predict nothing.
        judged <- others + depth < totals$reads[k]
        excess <- (count - predicted) *
            (judged & count > constants$hugeFold * predicted)
        if (max(excess) > least[k]) {
            worst <- arrayInd(which.max(excess), dim(excess))
            found <- Map(c, found, list(deep[worst[2L]], genes[worst[1L]]))
        }
    }
    found
}

# Whether the columns are sorted or pure samples. A sample is sequenced to a
# chosen depth, which says nothing of the RNA in one of its cells.
.areSamples <- function(cells) {
    constants <- .screenConstants
    depth <- cells$packed$depth[cells$packed$type > 0L]
    if (!length(depth) || stats::median(depth) <= constants$sampleDepth) {
        return(FALSE)
    }
    seen <- .seenShare(cells$totals$detected, cells$totals$size)
    stats::median(seen[seen > 0]) >= constants$sampleSeen
}

.noteSamples <- function(cells) {
    .note(
        "sc", "assumed", .areSamples(cells) * sum(cells$totals$size),
        "took the columns for sorted or pure samples, so their depths are not ",
        "used as RNA contents (`content` in fractions() gives those)"
    )
}
