# How often each gene is seen in a state's cells, against how often its mean and
# dispersion say it should be. That counts amplified molecules, and
# weighs the dropout layer (see reference-layer.R).

# The check uses up to this many entries with at least this many molecules, and
# this many sizes of cell.
.checkedEntries <- 20000L
.checkedMolecules <- 5
.checkedSizes <- 16L

# Takes the .groupMoments() of `cells`. Returns those `moments`; share and mean
# (genes x states); and for the checked `entries` of those: cells and detected,
# their numbers, and `means`, their counts expected in cells of typical sizes
# (entries x sizes). Each entry stands for `weight` others.
.newZeroCheck <- function(moments, cells) {
    share <- .pooledShare(moments$count)
    mean <- .meanCounts(moments, share)
    filled <- which(moments$count >= .checkedMolecules)
    entries <- .thin(filled[order(mean[filled])], .checkedEntries)
    state <- (entries - 1L) %/% nrow(share) + 1L
    sizes <- .typicalSizes(cells, ncol(share))
    list(
        moments = moments, share = share, mean = mean, entries = entries,
        cells = moments$cells[state], detected = moments$detected[entries],
        means = share[entries] * sizes[state, , drop = FALSE],
        weight = length(filled) / max(length(entries), 1L)
    )
}

# Groups x quantiles of the cells' sizes, scaled to have their mean.
.typicalSizes <- function(cells, nGroups) {
    levels <- (seq_len(.checkedSizes) - 0.5) / .checkedSizes
    t(vapply(seq_len(nGroups), function(k) {
        size <- cells$size[cells$group == k]
        typical <- stats::quantile(size, levels, names = FALSE)
        typical * mean(size) / mean(typical)
    }, levels))
}

# The checked entries' dispersions phi', if genes escape dropout with the
# probabilities `escape` (one, or genes x states).
.checkedDispersions <- function(check, noise, escape) {
    .layerDispersions(
        .momentDispersions(check$moments, check$share, noise), escape,
        check$mean, check$moments$cells, noise
    )[check$entries]
}

# 1 - (1 + phi m)^(-1 / phi), averaged along the rows of m = scale x means.
.chanceOfAny <- function(means, phi, scale = 1) {
    .Call(C_chances_of_any, means, phi, scale)
}

# The sizes are rescaled by at most this factor.
.mostRescaling <- 10

# The factor on every cell's molecules at which genes are seen as often as their
# means and dispersions predict. The dispersions do not depend on it.
.detectionScale <- function(check, noise) {
    phi <- .checkedDispersions(check, noise, 1)
    surplus <- function(logScale) {
        seen <- .chanceOfAny(check$means, phi, exp(logScale))
        sum(check$cells * seen - check$detected)
    }
    ends <- c(-1, 1) * log(.mostRescaling)
    if (surplus(ends[1L]) * surplus(ends[2L]) >= 0) {
        return(1)
    }
    exp(stats::uniroot(surplus, ends, tol = 1e-8)$root)
}
