# The parts of the model of spots, which .fitSpots() runs in this order: pools,
# each spot's fit, neighbours and settings. A `share` here is a state's
# proportion of a spot's counts.

## Pools
# One spot has too few counts to estimate the platform from, so the sums of like
# spots stand in for a cohort of bulk samples.

.poolConstants <- list(
    # Enough to span the mixtures of a tissue. From 30 to 100 do equally well.
    mostPools = 64L,
    # The model of bulk takes the gaps in a shallower sample for a missing type.
    leastCounts = 5000
)

# Each spot's pool, or 0 if it has no counts. `share` is states x spots. The
# pool whose proportions of one state scatter most is cut at their mean, until
# there are enough pools, or every cut would leave one too shallow.
.poolSpots <- function(share, total) {
    pool <- as.integer(total > 0)
    bestCut <- function(part) {
        spots <- which(pool == part)
        scatter <- vapply(seq_len(nrow(share)), function(k) {
            x <- share[k, spots]
            sum((x - mean(x))^2)
        }, 0)
        widest <- share[which.max(scatter), spots]
        above <- widest > mean(widest)
        shallower <- min(sum(total[spots[above]]), sum(total[spots[!above]]))
        possible <- shallower >= .poolConstants$leastCounts
        list(scatter = max(scatter) * possible, above = spots[above])
    }
    cuts <- list(bestCut(1L))
    while (length(cuts) < .poolConstants$mostPools) {
        scatter <- vapply(cuts, `[[`, 0, "scatter")
        if (max(scatter) == 0) {
            break
        }
        parts <- c(which.max(scatter), length(cuts) + 1L)
        pool[cuts[[parts[1L]]]$above] <- parts[2L]
        cuts[parts] <- lapply(parts, bestCut)
    }
    pool
}

# The pools as bulk from the input layer, over the model's `genes`. `packed` is
# from .packCells().
.poolCounts <- function(packed, pool, genes, run) {
    counts <- .mapBlocks(
        packed$blocks, .sumKernel,
        function(j) list(type = pmin(pool[j], 1L), group = pool[j]),
        list(dims = c(packed$nGenes, 1L, max(pool)), threads = run$threads), run
    )$grouped[genes, , drop = FALSE]
    list(
        counts = counts, gene = genes, colData = NULL, total = colSums(counts),
        scale = rep(1, ncol(counts))
    )
}

# The platform's factor for each gene of the deconvolved `pools`. Without its
# prior a shallow section would fit its own noise.
.poolFactors <- function(profile, pools) {
    profile <- profile[pools$gene, , drop = FALSE]
    reads <- pools$fraction %*% pools$depth
    reads <- reads * sum(pools$counts) / sum(profile %*% reads)
    .platformFactors(pools$counts, profile, reads)
}

## Each spot, under fixed profiles and its own prior (see src/laplace_spot.h)

# What all spots have in common:
#   profile      genes x states: the reference's `profile` times the platform's
#                `geneFactor`, over the measured `genes`, with sums of one;
#   mass         each state's part of the reference's profile in those genes. A
#                share over it is in proportion to the state's RNA;
#   composition  states x sections: the mean shares;
#   settings     see .spotSettings.
.newSpotModel <- function(profile, geneFactor, genes, composition) {
    measured <- profile[genes, , drop = FALSE]
    adjusted <- array(0, dim(profile))
    adjusted[genes, ] <- .normaliseColumns(measured * geneFactor)
    list(
        profile = adjusted, mass = unname(colSums(measured)),
        composition = unname(composition),
        settings = c(section = 1, ambient = 0, neighbours = 0)
    )
}

# The mode needs a positive alpha, and this one moves no proportion.
.leastAlpha <- 1e-4

# The Dirichlet prior of spots in these `section`s, with the shares `nearby` or
# NULL.
.spotAlpha <- function(model, section, nearby) {
    alpha <- model$settings[["section"]] *
        model$composition[, as.integer(section), drop = FALSE]
    pmax(alpha + model$settings[["neighbours"]] * (nearby %||% 0), .leastAlpha)
}

# What C_fit_spots takes for each spot. The fit starts from `share`, unless that
# is NULL: at the mode, w sums to the spot's `total` and its alpha.
.spotParameters <- function(model, section, alpha, share, total) {
    share <- share %||% array(NA_real_, dim(alpha))
    list(
        alpha = alpha, w = .scaleColumns(share, total + colSums(alpha)),
        ambient = model$settings[["ambient"]] *
            model$composition[, as.integer(section), drop = FALSE]
    )
}

# What C_fit_spots takes of the model, and its `mass`. A gene's contrast c is
# the squared coefficient of variation of its expression between the states,
# weighted by their mean shares: what one of its counts tells about the shares.
# With A the profile, `linear` is A' c and `square` is A' diag(c) A. A fit ends
# with a Newton step of negligible gain.
.kernelModel <- function(model) {
    profile <- model$profile
    share <- rowMeans(model$composition)
    mean <- as.vector(profile %*% share)
    contrast <- as.vector((profile / (mean + 1e-300) - 1)^2 %*% share)
    list(
        profile = t(profile), contrast = contrast, tolerance = .negligibleGain,
        linear = crossprod(profile, contrast),
        square = crossprod(profile * contrast, profile), mass = model$mass
    )
}

.spotModes <- function(pages, kernelModel, parameters, threads) {
    .Call(C_fit_spots, pages, kernelModel, parameters, threads)
}

# The pages of the spots `j` of the input layer's record, or of a result's.
.packSpots <- function(spots, j, nGenes) {
    lapply(.splitEvenly(j, .entriesPerScan / nrow(spots$counts)), function(j) {
        counts <- .readColumns(spots$counts, j, "spots")
        .Call(C_pack_page, counts, 1L, length(j), spots$gene, nGenes, 1L)
    })
}

# Fits all spots, under the shares `nearby` and from the shares `start`, if
# those are given. Returns what .spotKernel() gives for each.
.spotPass <- function(packed, model, section, run, nearby = NULL,
                      start = NULL) {
    own <- function(j) {
        alpha <- .spotAlpha(model, section[j], nearby[, j, drop = FALSE])
        .spotParameters(
            model, section[j], alpha, start[, j, drop = FALSE], packed$depth[j]
        )
    }
    shared <- list(model = .kernelModel(model), threads = run$threads)
    .mapBlocks(packed$blocks, .spotKernel, own, shared, run)
}

# For each spot of a block:
#   share, variance   the mode, and the variances of its entries;
#   dispersion   the factor by which the variances exceed the Poisson's, since
#                cells differ from their profile: sum c (y - m)^2 / sum c m, for
#                counts y with the means m, and at least one;
#   ownSe        the root of the summed variances of the proportions of RNA;
#   settled      0 if the search did not end.
.spotKernel <- function(pages, own, shared) {
    model <- shared$model
    modes <- .spotModes(pages, model, own, shared$threads)
    w <- modes$w
    mixed <- .scaleColumns(w, 1 - colSums(own$ambient)) +
        .scaleColumns(own$ambient, colSums(w))
    squares <- modes$residual + colSums(mixed * (model$square %*% mixed))
    expected <- as.vector(crossprod(model$linear, mixed))
    dispersion <- pmax(squares / (expected + 1e-300), 1)
    variance <- function(modes) {
        .scaleColumns(.fractionVariances(modes$w, modes$covariance), dispersion)
    }
    list(sums = list(), each = list(
        share = .normaliseColumns(w), variance = variance(modes),
        dispersion = dispersion, settled = modes$settled,
        ownSe = sqrt(colSums(variance(.rescaleTypes(modes, 1 / model$mass))))
    ))
}

## Neighbours

# Neighbours x spots: their places, or NA. They are the nearest `filled` spots
# of the same section, up to the distance at which a typical spot has six: the
# first ring of a hexagonal grid has six spots, and of a square one eight. Any
# that tie with one that is left out are left out too, whatever their order.
.findNeighbours <- function(coords, section, filled) {
    most <- 8L
    neighbours <- matrix(NA_integer_, most, nrow(coords))
    bySection <- split(which(filled), section[filled])
    for (spots in bySection[lengths(bySection) > 1L]) {
        k <- min(most + 2L, length(spots))
        found <- RANN::nn2(coords[spots, , drop = FALSE], k = k)
        # The nearest is the spot itself.
        distance <- cbind(found$nn.dists[, -1L, drop = FALSE], Inf)
        ranks <- seq_len(min(most, length(spots) - 1L))
        # Pixels are rounded, so the distances of a ring differ by a tenth.
        reach <- 1.1 * stats::median(distance[, min(6L, length(ranks))])
        limit <- pmin(reach, (1 - 1e-9) * distance[, length(ranks) + 1L])
        index <- found$nn.idx[, ranks + 1L, drop = FALSE]
        index[distance[, ranks] > limit] <- NA
        neighbours[ranks, spots] <- spots[t(index)]
    }
    neighbours
}

# States x spots: the sum of the neighbours' shares over the number of places
# for them. Each is weighted by its likeness to the spot, which keeps a border
# sharp. Their sum is weighted by its own likeness, which keeps a lone cell in
# its spot: the noise of one neighbour can excuse what their mean cannot.
# `alone` is the .spotPass() without them.
#
# With z^2 the largest squared difference of the shares' roots over its
# variance, the likeness is plogis((t - z^2) / 2). t is a Bonferroni limit, so a
# neighbour with the same shares loses half its weight one time in twenty.
.nearbyFractions <- function(alone, neighbours) {
    share <- alone$share
    limit <- stats::qchisq(1 - 0.05 / nrow(share), 1)
    rootVariance <- function(j) alone$variance[, j] / (4 * share[, j])
    runs <- .splitEvenly(seq_len(ncol(share)), 2^20 / nrow(share))
    do.call(cbind, lapply(runs, function(spots) {
        root <- sqrt(share[, spots, drop = FALSE])
        own <- rootVariance(spots)
        likeness <- function(other, variance) {
            square <- (root - sqrt(other))^2 / (own + variance + 1e-300)
            largest <- matrixStats::colMaxs(square, useNames = FALSE)
            stats::plogis((limit - largest) / 2)
        }
        nearby <- 0
        for (place in seq_len(nrow(neighbours))) {
            present <- !is.na(neighbours[place, spots])
            j <- ifelse(present, neighbours[place, spots], spots)
            other <- share[, j, drop = FALSE]
            weight <- likeness(other, rootVariance(j)) * present
            nearby <- nearby + .scaleColumns(other, weight)
        }
        weight <- likeness(.normaliseColumns(nearby + 1e-300), 0)
        .scaleColumns(nearby, weight / nrow(neighbours))
    }))
}

## Settings
# They are chosen by how well they predict each molecule of a trial from its
# spot's others.

# The values that are tried.
.spotSettings <- list(
    # The prior's weight on the section's mean shares, in counts. The smaller it
    # is, the fewer types a spot holds.
    section = 2^seq(-4, 8),
    # The proportion of a spot's RNA that is the section's at large.
    ambient = c(0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4),
    # The prior's weight on the neighbours' shares, in counts.
    neighbours = c(0, 2^seq(-1, 8))
)

# Spots of every depth: their places `j`, `pages`, `section` and `total`. They
# are 100 to 2,000, with about 200,000 non-zero counts: more would not move a
# choice among so few values. Ties in depth are broken by what does not depend
# on the spots' order.
.newSpotTrial <- function(spots, packed, threads) {
    filled <- spots$total > 0
    most <- .clamp(2e5 %/% mean(packed$detected[filled]), 100L, 2000L)
    names <- colnames(spots$counts) %||% character(length(filled))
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
# that are `free`. `nearby` is from .nearbyFractions().
.chooseSettings <- function(trial, model, free, nearby = NULL) {
    nearby <- nearby[, trial$j, drop = FALSE]
    kernelModel <- .kernelModel(model)
    fitUnder <- function(settings, start) {
        model$settings <- settings
        alpha <- .spotAlpha(model, trial$section, nearby)
        own <- .spotParameters(model, trial$section, alpha, start, trial$total)
        .spotModes(trial$pages, kernelModel, own, trial$threads)
    }
    start <- .normaliseColumns(fitUnder(model$settings, NULL)$w)
    .climbGrids(.spotSettings[free], model$settings, function(settings) {
        sum(fitUnder(settings, start)$heldOut)
    })
}

# A local maximum of score(values), where each value lies on the grid of its
# name. From `values`, each in turn moves up and then down while that gains.
.climbGrids <- function(grids, values, score) {
    best <- score(values)
    climb <- function(name, way) {
        for (value in way) {
            reached <- score(replace(values, name, value))
            if (!isTRUE(reached > best)) {
                break
            }
            values[[name]] <<- value
            best <<- reached
        }
    }
    before <- NULL
    while (!identical(values, before)) {
        before <- values
        for (name in names(grids)) {
            at <- match(values[[name]], grids[[name]])
            climb(name, grids[[name]][-seq_len(at)])
            climb(name, rev(grids[[name]][seq_len(at - 1L)]))
        }
    }
    values
}
