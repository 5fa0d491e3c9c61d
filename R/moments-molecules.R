# From counts to molecules. UMIs are molecules. Amplified reads and TPM are a
# multiple of them that differs from cell to cell, and from molecule to
# molecule. How often each gene is detected tells the two apart.

# A gene that is detected in at most this proportion of a state's cells is rare
# there, and is seen one molecule at a time. Fewer such entries than .leastRare
# say too little.
.rareRate <- 0.1
.leastRare <- 100L

# The proportion of each state's cells that show each gene, as genes x states.
.detectionRates <- function(detected, size) {
    .scaleColumns(detected, 1 / pmax(size, 1L))
}

# Positions in genes x states of the rare entries. Where rare genes were
# filtered out, the rarest that are left stand in, up to a rate of one half.
.rareEntries <- function(detected, size) {
    limit <- .byColumn(.rareRate * size, nrow(detected))
    rare <- which(detected > 0 & detected <= limit)
    if (length(rare) >= .leastRare) {
        return(rare)
    }
    rate <- .detectionRates(detected, size)
    cut <- min(sort(rate[rate > 0])[.leastRare], 0.5, na.rm = TRUE)
    which(rate > 0 & rate <= cut)
}

# Counts per molecule, on average, in the `cells` of .readCells(). With UMIs the
# non-zero counts of rare genes are mostly ones, and otherwise they show the
# factor. At a dispersion of one, a stand-in that is detected at the rate p has
# 1 / (1 - p) molecules where it is.
.amplification <- function(cells) {
    totals <- cells$totals
    rare <- .rareEntries(totals$detected, totals$size)
    if (length(rare) < .leastRare) {
        return(1)
    }
    rate <- .detectionRates(totals$detected, totals$size)[rare]
    standIn <- rate > .rareRate
    count <- totals$pooled[rare]
    molecules <- totals$detected[rare] / (1 - rate * standIn)
    typical <- stats::median(count / molecules)
    if (typical >= 0.5 && typical <= 2) {
        return(1)
    }
    # Large whole numbers of stand-ins could also be deep counts under dropout.
    # But amplification spreads the non-zeros beyond what the depths s do, by a
    # squared coefficient of variation of 0.5 to 2 in real reads. That is
    # p sum(y^2) / (h sum(y)^2) - 1, where h = sum(s^2) / sum(s)^2 and sum(y^2)
    # is about the scatter + h sum(y)^2.
    whole <- totals$value == round(totals$value)
    if (any(standIn) && stats::weighted.mean(whole, totals$frequency) > 0.5) {
        packed <- cells$packed
        squared <- .sumBy(packed$depth^2, packed["type"], length(totals$size))
        h <- c(squared / totals$reads^2)[col(totals$pooled)[rare]]
        spread <- rate * (1 + totals$scatter[rare] / (count^2 * h)) - 1
        if (stats::median(spread) < 0.4) {
            return(1)
        }
    }
    sum(count) / sum(molecules)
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

# The .newExpressionCells() of packed cells, with their `state`s as groups. An
# amplified cell's total says little about its molecules, and for TPM nothing,
# but its number of genes does. `detection` is NULL for UMIs, and otherwise has
# the `profile` for .sizeFromGenes() and a `scale` for the sizes that it gives.
# `genes` are the rows of that profile that the cells have.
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

# Takes the `cells` of .readCells(). Returns their `detection`, the `noise` c of
# amplification, the labelled `cells` with a group for each state that has any,
# and the `check` of their zeros.
.measureMolecules <- function(cells, amplification, run) {
    packed <- cells$packed
    present <- cells$totals$size > 0L
    measure <- function(detection, noise) {
        counted <- .countMolecules(packed, packed$type, detection)
        counted$group <- c(0L, cumsum(present))[packed$type + 1L]
        list(
            detection = detection, noise = noise, cells = counted,
            check = .zeroCheck(packed, counted, sum(present), run)
        )
    }
    if (amplification == 1) {
        return(measure(NULL, 0))
    }
    # At first, the cells together have their counts over `amplification`.
    pooled <- cells$totals$pooled
    overall <- rowSums(pooled)
    pooled[, colSums(pooled) == 0] <- overall
    profile <- .normaliseColumns(pooled)
    scale <- sum(overall) / amplification /
        sum(.sizeFromGenes(profile, packed$detected, packed$type))
    rough <- measure(list(profile = profile, scale = scale), 0)
    found <- .amplificationNoise(rough$check)
    # The counts' variance is (1 + c) times the unit. The unit is divided by the
    # factor on the molecules, so 1 + c is multiplied by it.
    measure(
        list(profile = profile, scale = scale * found$factor),
        max(found$factor * (1 + found$noise) - 1, 0)
    )
}

# The `noise` c in Var(y | n molecules) = c n, and the `factor` on every cell's
# molecules at which genes are detected as often as their means and dispersions
# predict. The dispersions do not depend on that factor.
#
# c is at least the squared coefficient of variation among a rare gene's d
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
    # A few values underestimate the spread of a heavy tail. More than 4 / 3 of
    # theirs would take real differences between cells for noise.
    pooled <- sum(moments$square[rare]) / sum(moments$count[rare]) - 1
    most <- .clamp(pooled, least, 4 / 3 * (1 + least) - 1)
    surplus <- function(logFactor, phi) {
        rate <- .chanceOfAny(check$means, phi, exp(logFactor))
        sum(check$cells * rate - check$detected)
    }
    ends <- c(-1, 1) * log(10)
    for (noise in seq(least, most, length.out = 5L)) {
        phi <- .shrunkDispersions(moments, check$profile, noise)[check$entries]
        factor <- 1
        if (surplus(ends[1L], phi) * surplus(ends[2L], phi) < 0) {
            factor <- exp(stats::uniroot(surplus, ends, phi, tol = 1e-8)$root)
        }
        if (factor <= 1 + .rareRate) {
            break
        }
    }
    list(noise = noise, factor = factor)
}

# What it takes to compare how often genes are detected with how often their
# means and dispersions say they should be: the groups' `moments` and pooled
# `profile`, and up to 20,000 of its `entries` that have five molecules. Each
# stands for `weight` others, and has
#   cells, detected   the numbers of its group's cells, and of those with any;
#   mean, means       its expected count in the mean cell, and in cells at 16
#                     quantiles of size, which are scaled to have that mean.
.zeroCheck <- function(packed, cells, nGroups, run) {
    moments <- .groupMoments(packed, cells, nGroups, run)
    profile <- .groupProfiles(moments$count)
    mean <- .meanCounts(moments, profile)
    filled <- which(moments$count >= 5)
    entries <- .thin(filled[order(mean[filled])], 20000L)
    group <- (entries - 1L) %/% nrow(profile) + 1L
    levels <- (seq_len(16L) - 0.5) / 16L
    sizes <- t(vapply(seq_len(nGroups), function(k) {
        size <- cells$size[cells$group == k]
        typical <- stats::quantile(size, levels, names = FALSE)
        typical * mean(size) / mean(typical)
    }, levels))
    list(
        moments = moments, profile = profile, entries = entries,
        weight = length(filled) / max(length(entries), 1L),
        cells = moments$cells[group], detected = moments$detected[entries],
        mean = mean[entries],
        means = profile[entries] * sizes[group, , drop = FALSE]
    )
}

# 1 - (1 + phi m)^(-1 / phi), averaged along the rows of m = scale x means.
.chanceOfAny <- function(means, phi, scale = 1) {
    .Call(C_chances_of_any, means, phi, scale)
}
