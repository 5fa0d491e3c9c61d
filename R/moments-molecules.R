# From counts to molecules. UMIs are molecules. Amplified reads and TPM are a
# multiple of them that differs from cell to cell, and from molecule to
# molecule.

# A gene seen in at most this share of a type's cells is rare there, and is seen
# one molecule at a time. Fewer such entries than .leastRare say too little.
.rareShare <- 0.1
.leastRare <- 100L

# Where rare genes were filtered out, the rarest that are left stand in for
# them, if they are seen in at most this share of the cells.
.rarestShare <- 0.5

# Large non-zeros of those genes could also be deep counts behind a dropout
# layer. Amplification spreads them by at least this squared coefficient of
# variation, beyond what the depths do: real reads give 0.5 to 2.
.leastAmplifiedSpread <- 0.4

# The share of each state's cells that show each gene, as genes x states.
.seenShare <- function(detected, size) {
    .scaleColumns(detected, 1 / pmax(size, 1L))
}

# Positions in genes x states of the rare entries, or of their stand-ins.
.rareEntries <- function(detected, size) {
    limit <- .byColumn(.rareShare * size, nrow(detected))
    rare <- which(detected > 0 & detected <= limit)
    if (length(rare) >= .leastRare) {
        return(rare)
    }
    seen <- .seenShare(detected, size)
    cut <- min(sort(seen[seen > 0])[.leastRare], .rarestShare, na.rm = TRUE)
    which(seen > 0 & seen <= cut)
}

# Counts per molecule, on average, from the packed cells and their totals. With
# UMIs the non-zero counts of rare genes are mostly ones, and otherwise they
# show the factor. At a dispersion of one, a stand-in that is seen in the share
# p of the cells has 1 / (1 - p) molecules in each of them.
.amplification <- function(cells) {
    totals <- cells$totals
    rare <- .rareEntries(totals$detected, totals$size)
    if (length(rare) < .leastRare) {
        return(1)
    }
    seen <- .seenShare(totals$detected, totals$size)[rare]
    standIn <- seen > .rareShare
    molecules <- totals$detected[rare] / (1 - seen * standIn)
    typical <- stats::median(totals$pooled[rare] / molecules)
    if (typical >= 0.5 && typical <= 2) {
        return(1)
    }
    whole <- totals$value == round(totals$value)
    if (any(standIn) && stats::weighted.mean(whole, totals$frequency) > 0.5 &&
        stats::median(.nonZeroSpread(cells)[rare]) < .leastAmplifiedSpread) {
        return(1)
    }
    sum(totals$pooled[rare]) / sum(molecules)
}

# The squared coefficient of variation of each entry's non-zeros, beyond that of
# the depths s. With h = sum(s^2) / sum(s)^2 and the share p of non-zeros, it is
# p sum(y^2) / (h sum(y)^2) - 1, and sum(y^2) is about the scatter + h sum(y)^2.
.nonZeroSpread <- function(cells) {
    totals <- cells$totals
    squared <- .sumByGroup(
        cells$packed$depth^2, list(group = cells$packed$type),
        length(totals$size)
    )
    h <- squared / totals$reads^2
    .seenShare(totals$detected, totals$size) *
        (1 + totals$scatter / .scaleColumns(totals$pooled^2, h)) - 1
}

# How to count the molecules of amplified cells; NULL for UMIs. A cell's total
# says little about them, and for TPM nothing, but its number of genes does.
# The detection curve has the states' pooled `profile`, and the `scale` at which
# the labelled cells together have their counts over `amplification`.
.newDetection <- function(packed, pooled, amplification) {
    if (amplification == 1) {
        return(NULL)
    }
    overall <- rowSums(pooled)
    pooled[, colSums(pooled) == 0] <- overall
    detection <- list(profile = .normaliseColumns(pooled), scale = 1)
    size <- .sizeFromGenes(detection$profile, packed$detected, packed$type)
    detection$scale <- sum(overall) / amplification / sum(size)
    detection
}

# Solves detected = sum_i a_i s / (1 + a_i s) for each cell's size s, where a is
# the profile of its state. That is the expected number of non-zeros among
# counts of dispersion one. Cells of state 0 get 0.
.sizeFromGenes <- function(profile, detected, state) {
    grid <- exp(seq(0, log(100 * nrow(profile)), by = 0.25))
    size <- numeric(length(state))
    for (k in setdiff(state, 0L)) {
        # Many genes have the same few counts.
        runs <- rle(sort.int(profile[, k], method = "radix"))
        inverse <- 1 / runs$values
        genes <- as.double(runs$lengths)
        expected <- vapply(grid, function(s) s * sum(genes / (inverse + s)), 0)
        size[state == k] <- exp(stats::approx(
            expected, log(grid), detected[state == k],
            rule = 2L, ties = "ordered"
        )$y)
    }
    size
}

# The packed cells, each in the group of its `state` (0 for none), with their
# units and sizes. `genes` are those of the curve that the cells have.
.countMolecules <- function(packed, state, detection,
                            genes = seq_len(packed$nGenes)) {
    unit <- rep(1, length(state))
    if (!is.null(detection)) {
        profile <- detection$profile[genes, , drop = FALSE]
        molecules <- detection$scale * c(0, colSums(profile))[state + 1L] *
            .sizeFromGenes(profile, packed$detected, state)
        unit[molecules > 0] <- (packed$depth / molecules)[molecules > 0]
    }
    .newExpressionCells(state, unit, packed$depth / unit)
}

# Takes the packed cells and their totals. Returns the `detection` curve, the
# noise of amplification, the labelled `cells` with a group for each state that
# has any, and their zero `check`.
.measureMolecules <- function(cells, amplification, run) {
    packed <- cells$packed
    present <- cells$totals$size > 0L
    detection <- .newDetection(packed, cells$totals$pooled, amplification)
    measure <- function(detection, noise) {
        counted <- .countMolecules(packed, packed$type, detection)
        counted$group <- c(0L, cumsum(present))[packed$type + 1L]
        moments <- .groupMoments(packed, counted, sum(present), run)
        list(
            detection = detection, noise = noise, cells = counted,
            check = .newZeroCheck(moments, counted)
        )
    }
    rough <- measure(detection, 0)
    if (is.null(detection)) {
        return(rough)
    }
    noise <- .amplificationNoise(rough$check)
    scale <- .detectionScale(rough$check, noise)
    detection$scale <- detection$scale * scale
    # The counts' variance is (1 + c) times the unit. The unit has been divided
    # by `scale`, so 1 + c is multiplied by it.
    measure(detection, max(scale * (1 + noise) - 1, 0))
}

# Among a few values, the spread of a heavy tail is underestimated. 1 + c may be
# up to this many times what they show. More would take real differences between
# cells for noise.
.mostHiddenNoise <- 4 / 3

# c in Var(y | n molecules) = c n.
#
# It is at least the squared coefficient of variation among a rare gene's d
# non-zeros, (d sum(y^2) / sum(y)^2 - 1) d / (d - 1), averaged with the weights
# d - 1. Being taken within genes, that leaves out their lengths, and no one
# count can dominate it. Noise that this misses goes into the dispersions, which
# then predict too many zeros. So c rises until the zeros ask for no more
# molecules than the rare genes' second ones can account for.
.amplificationNoise <- function(check) {
    moments <- check$moments
    rare <- .rareEntries(moments$detected, moments$cells)
    d <- moments$detected[rare]
    spread <- d * moments$square[rare] / moments$count[rare]^2 - 1
    least <- max(sum(d * spread), 0) / max(sum(d - 1), 1)
    pooled <- sum(moments$square[rare]) / sum(moments$count[rare]) - 1
    most <- .clamp(pooled, least, .mostHiddenNoise * (1 + least) - 1)
    for (noise in seq(least, most, length.out = 5L)) {
        if (.detectionScale(check, noise) <= 1 + .rareShare) {
            break
        }
    }
    noise
}
