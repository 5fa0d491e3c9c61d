# The settings of the model of spots, chosen by how well they predict each
# molecule of a trial from its spot's others.

# The values that are tried.
.spotSettings <- list(
    # The prior's weight on the section's mean shares, in counts. The smaller it
    # is, the fewer types a spot holds.
    section = 2^seq(-4, 8),
    # The share of a spot's RNA that is the section's at large.
    ambient = c(0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4),
    # The prior's weight on the neighbours' shares, in counts.
    neighbours = c(0, 2^seq(-1, 8))
)

# A trial has about this many non-zero counts, in between the fewest and the
# most spots. More would not move a choice among so few values.
.trialLimits <- list(entries = 2e5, fewest = 100L, most = 2000L)

# Spots of every depth: their places `j`, `pages`, `section` and `total`. Ties
# in depth are broken by what does not depend on the spots' order.
.newSpotTrial <- function(spots, packed, threads) {
    limits <- .trialLimits
    filled <- spots$total > 0
    most <- .clamp(
        limits$entries %/% mean(packed$detected[filled]), limits$fewest,
        limits$most
    )
    names <- .orElse(colnames(spots$counts), character(length(filled)))
    rank <- order(order(spots$total, packed$detected, names, method = "radix"))
    j <- .representatives(spots$total, most, rank)
    list(
        j = j, pages = .packSpots(spots, j, packed$nGenes),
        section = spots$section[j], total = spots$total[j], threads = threads
    )
}

# The settings for spots that stand alone. Ambient RNA shows as a floor under
# the shares only where most spots lack most types, as they do if the prior has
# at most one count for each. Elsewhere it cannot be told from an even mixture.
.settingsAlone <- function(trial, model) {
    settings <- .chooseSettings(trial, model, c("section", "ambient"))
    if (settings[["ambient"]] > 0 &&
        settings[["section"]] > ncol(model$profile)) {
        settings <- .chooseSettings(trial, model, "section")
    }
    settings
}

# The best settings that can be reached from the model's own by moving those
# that are `free`. `nearby` is from .nearbyShares().
.chooseSettings <- function(trial, model, free, nearby = NULL) {
    if (!is.null(nearby)) {
        nearby <- nearby[, trial$j, drop = FALSE]
    }
    kernelModel <- .kernelModel(model)
    fitUnder <- function(settings, start) {
        model$settings <- settings
        .spotModes(trial$pages, kernelModel, .spotParameters(
            model, trial$section, .spotAlpha(model, trial$section, nearby),
            start, trial$total
        ), trial$threads)
    }
    start <- .normaliseColumns(fitUnder(model$settings, NULL)$w)
    .climbGrids(.spotSettings[free], model$settings, function(settings) {
        sum(fitUnder(settings, start)$heldOut)
    })
}

# A local maximum of score(values), where each value lies on the grid of its
# name. From `values`, each in turn moves along its grid while that gains.
.climbGrids <- function(grids, values, score) {
    top <- list(values = values, score = score(values))
    repeat {
        before <- top
        for (name in names(grids)) {
            grid <- grids[[name]]
            at <- match(top$values[[name]], grid)
            top <- .climbAlong(top, name, grid[-seq_len(at)], score)
            top <- .climbAlong(top, name, rev(grid[seq_len(at - 1L)]), score)
        }
        if (identical(top, before)) {
            return(top$values)
        }
    }
}

# Moves the value `name` of the `top` so far along the `way`, while that gains.
.climbAlong <- function(top, name, way, score) {
    for (value in way) {
        values <- replace(top$values, name, value)
        reached <- score(values)
        if (!isTRUE(reached > top$score)) {
            break
        }
        top <- list(values = values, score = reached)
    }
    top
}
