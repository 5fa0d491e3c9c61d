# From a reference and spots to their cohort: "Spots" in vignette("model"). The
# model's `p` is each state's proportion of a spot's counts.

# One spot has too few counts to estimate the platform from, so the sums of like
# spots, the pools, stand in for a cohort of bulk samples. Each spot is then
# fitted under their profiles. `spots` is from .prepareSpots().
.fitSpots <- function(reference, spots, run) {
    genes <- .sharedGenes(spots)
    packed <- .packCells(spots, nrow(reference@profile), run, "spots")
    nStates <- ncol(reference@profile)
    even <- matrix(1 / nStates, nStates, nlevels(spots$section))
    unadjusted <- .newSpotModel(reference@profile, 1, genes, even)
    rough <- .spotPass(packed, unadjusted, spots$section, run)$p

    pool <- .poolSpots(rough, spots$total)
    counts <- .mapBlocks(
        packed$blocks, .sumKernel,
        function(j) list(type = pmin(pool[j], 1L), group = pool[j]),
        list(dims = c(packed$nGenes, 1L, max(pool)), threads = run$threads), run
    )$grouped[genes, , drop = FALSE]
    bulk <- list(
        counts = counts, gene = genes, colData = NULL, total = colSums(counts),
        scale = rep(1, ncol(counts))
    )
    pools <- withCallingHandlers(
        .fitBulk(reference, bulk, run),
        # The spots of such a pool are flagged.
        ursm_unsettled = function(w) invokeRestart("muffleWarning")
    )

    # Without the factors' prior, a shallow section would fit its own noise.
    profile <- pools$estimate$profile[genes, , drop = FALSE]
    reads <- pools$fraction %*% pools$depth
    reads <- reads * sum(counts) / sum(profile %*% reads)
    geneFactor <- .platformFactors(counts, profile, reads)
    size <- table(factor(pool, seq_len(max(pool))), spots$section)
    # One typical spot is added, for a section without counts.
    composition <- .normaliseColumns(pools$fraction * colSums(profile)) %*%
        (unclass(size) + rowSums(size) / sum(size))
    model <- .newSpotModel(
        pools$estimate$profile, geneFactor, genes,
        .normaliseColumns(composition)
    )
    fitted <- .fitWithNeighbours(packed, model, spots, rough, run)
    .spotCohort(fitted, spots, pools, pool)
}

# Fits the spots alone, from the proportions `start`, and then under what their
# neighbours show. Returns the last .spotPass(), with its `model`.
.fitWithNeighbours <- function(packed, model, spots, start, run) {
    # The settings are chosen on a trial of 100 to 2,000 spots of every depth,
    # with about 200,000 non-zero counts: more would not move a choice among so
    # few values. Ties in depth are broken whatever the spots' order.
    section <- spots$section
    filled <- spots$total > 0
    most <- .clamp(2e5 %/% mean(packed$detected[filled]), 100L, 2000L)
    names <- colnames(spots$counts) %||% character(length(filled))
    rank <- order(order(spots$total, packed$detected, names, method = "radix"))
    j <- .representatives(spots$total, most, rank)
    trial <- list(
        pages = .packSpots(spots, j, packed$nGenes), section = section[j],
        total = spots$total[j], threads = run$threads
    )

    # Ambient RNA shows as a floor under the proportions only where most spots
    # lack most types, as they do if the prior has at most one count for each.
    # Elsewhere it cannot be told from an even mixture.
    settings <- .chooseSettings(trial, model, c("section", "ambient"))
    if (settings[["ambient"]] > 0 && settings[["section"]] > nrow(start)) {
        settings <- .chooseSettings(trial, model, "section")
    }
    model$settings <- settings
    fitted <- .spotPass(packed, model, section, run, start)
    if (!is.null(spots$coords)) {
        neighbours <- .findNeighbours(spots$coords, section, filled)
        nearby <- .nearbyFractions(fitted, neighbours)
        model$settings <- .chooseSettings(
            trial, model, c("neighbours", "section"), nearby[, j, drop = FALSE]
        )
        fitted <- .spotPass(packed, model, section, run, fitted$p, nearby)
    }
    c(fitted, list(model = model))
}

# The cohort of the spots. What all samples share, and the flags, are those of
# the `pools`. With many spots the covariances would outgrow everything else, so
# .spotCovariance() finds them again when they are needed, from `spots`:
#   model        see .newSpotModel();
#   fromImage    whether the coordinates are an image's, whose y runs down;
#   coords, section   from the input layer;
#   alpha        K x M: each spot's prior;
#   dispersion, ownSe   as in .spotKernel().
.spotCohort <- function(fitted, spots, pools, pool) {
    empty <- pool == 0L
    fraction <- .normaliseColumns(fitted$p / fitted$model$mass)
    fraction[, empty] <- NA
    dimnames(fraction) <- list(rownames(pools$fraction), colnames(spots$counts))
    judged <- pools$depth >= .poolConstants$leastCounts
    ofPool <- function(flag) c(FALSE, flag & judged)[pool + 1L]
    unmeasured <- rep(NA_real_, length(pool))
    cohort <- .revise(
        pools,
        counts = spots$counts, gene = spots$gene, colData = spots$colData,
        fraction = fraction, covariance = NULL, halves = NULL,
        depth = unname(spots$total),
        correlation = unmeasured, misfit = unmeasured,
        unexplained = ofPool(pools$unexplained) | fitted$settled == 0L,
        foreign = ofPool(pools$foreign)
    )
    cohort$spots <- c(
        fitted[c("model", "alpha")], spots[c("fromImage", "coords", "section")],
        lapply(fitted[c("dispersion", "ownSe")], replace, empty, NA)
    )
    structure(cohort, class = c("UrsmSpots", class(pools)))
}

# K^2 x spots: the covariance of the sample-specific errors of the spots `j`.
# The fit starts at their mode, so it takes one step.
.spotCovariance <- function(cohort, j) {
    spots <- cohort$spots
    model <- spots$model
    fraction <- cohort$fraction[, j, drop = FALSE]
    parameters <- .spotParameters(
        model, spots$section[j], cohort$depth[j],
        .normaliseColumns(fraction * model$mass),
        alpha = spots$alpha[, j, drop = FALSE]
    )
    pages <- .packSpots(cohort, j, nrow(model$profile))
    modes <- .Call(C_fit_spots, pages, .kernelModel(model), parameters, 1L)
    modes <- .rescaleTypes(modes, 1 / model$mass)
    own <- .toFractions(modes$w, modes$covariance)
    own$covariance <- .scaleColumns(own$covariance, spots$dispersion[j])
    pairs <- matrix(match(cohort$confounded, rownames(fraction)), ncol = 2L)
    .widenConfounded(own, pairs)
}

## Pools

.poolConstants <- list(
    # Enough to span the mixtures of a tissue. From 30 to 100 do equally well.
    mostPools = 64L,
    # The model of bulk takes the gaps in a shallower sample for a missing type.
    leastCounts = 5000
)

# Each spot's pool, or 0 if it has no counts. `p` is states x spots. The
# pool whose proportions of one state scatter most is cut at their mean, until
# there are enough pools, or every cut would leave one too shallow.
.poolSpots <- function(p, total) {
    pool <- as.integer(total > 0)
    bestCut <- function(part) {
        spots <- which(pool == part)
        scatter <- vapply(seq_len(nrow(p)), function(k) {
            x <- p[k, spots]
            sum((x - mean(x))^2)
        }, 0)
        widest <- p[which.max(scatter), spots]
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

## Each spot, under fixed profiles and its own prior (see src/laplace_spot.h)

# What all spots have in common:
#   profile      genes x states: the reference's `profile` times the platform's
#                `geneFactor`, over the measured `genes`, with sums of one;
#   mass         each state's part of the reference's profile in those genes. A
#                state's RNA is in proportion to p over it;
#   composition  states x sections: the mean p;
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

# What C_fit_spots takes for spots in these `section`s. Unless their Dirichlet
# `alpha` is given, it comes from the section's mean and any proportions
# `nearby`. The fit starts from the proportions `start`, unless those are NULL:
# at the mode, w sums to the spot's `total` and its alpha.
.spotParameters <- function(model, section, total, start, nearby = NULL,
                            alpha = NULL) {
    settings <- as.list(model$settings)
    mean <- model$composition[, as.integer(section), drop = FALSE]
    # The mode needs a positive alpha, and this least one moves no proportion.
    alpha <- alpha %||% pmax(
        settings$section * mean + settings$neighbours * (nearby %||% 0), 1e-4
    )
    start <- start %||% array(NA_real_, dim(alpha))
    list(
        alpha = alpha, w = .scaleColumns(start, total + colSums(alpha)),
        ambient = settings$ambient * mean
    )
}

# What C_fit_spots takes of the model, and its `mass`. A gene's contrast c is
# the squared coefficient of variation of its expression between the states,
# weighted by their mean p: what one of its counts tells about p.
# With A the profile, `linear` is A' c and `square` is A' diag(c) A. A fit ends
# with a Newton step of negligible gain.
.kernelModel <- function(model) {
    profile <- model$profile
    p <- rowMeans(model$composition)
    mean <- as.vector(profile %*% p)
    contrast <- as.vector((profile / (mean + 1e-300) - 1)^2 %*% p)
    list(
        profile = t(profile), contrast = contrast, tolerance = .negligibleGain,
        linear = crossprod(profile, contrast),
        square = crossprod(profile * contrast, profile), mass = model$mass
    )
}

# The pages of the spots `j` of the input layer's record, or of a result's.
.packSpots <- function(spots, j, nGenes) {
    lapply(.splitEvenly(j, .entriesPerScan / nrow(spots$counts)), function(j) {
        counts <- .readColumns(spots$counts, j, "spots")
        .Call(C_pack_page, counts, 1L, length(j), spots$gene, nGenes, 1L)
    })
}

# Fits all spots, and returns what .spotKernel() gives for each.
.spotPass <- function(packed, model, section, run, start = NULL,
                      nearby = NULL) {
    own <- function(j) {
        .spotParameters(
            model, section[j], packed$depth[j], start[, j, drop = FALSE],
            nearby[, j, drop = FALSE]
        )
    }
    shared <- list(model = .kernelModel(model), threads = run$threads)
    .mapBlocks(packed$blocks, .spotKernel, own, shared, run)
}

# For each spot of a block:
#   p, variance  the mode under the prior `alpha`, and its entries' variances;
#   dispersion   the factor by which the variances exceed the Poisson's, since
#                cells differ from their profile: sum c (y - m)^2 / sum c m, for
#                counts y with the means m, and at least one;
#   ownSe        the root of the summed variances of the proportions of RNA;
#   settled      0 if the search did not end.
.spotKernel <- function(pages, own, shared) {
    model <- shared$model
    modes <- .Call(C_fit_spots, pages, model, own, shared$threads)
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
        p = .normaliseColumns(w), variance = variance(modes), alpha = own$alpha,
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

# States x spots: the sum of the neighbours' p over the number of places
# for them. Each is weighted by its likeness to the spot, which keeps a border
# sharp. Their sum is weighted by its own likeness, which keeps a lone cell in
# its spot: the noise of one neighbour can excuse what their mean cannot.
# `alone` is the .spotPass() without them.
#
# With z^2 the largest squared difference of the roots of p over its
# variance, the likeness is plogis((t - z^2) / 2). t is a Bonferroni limit, so a
# neighbour with the same p loses half its weight one time in twenty.
.nearbyFractions <- function(alone, neighbours) {
    p <- alone$p
    limit <- stats::qchisq(1 - 0.05 / nrow(p), 1)
    rootVariance <- function(j) alone$variance[, j] / (4 * p[, j])
    runs <- .splitEvenly(seq_len(ncol(p)), 2^20 / nrow(p))
    do.call(cbind, lapply(runs, function(spots) {
        root <- sqrt(p[, spots, drop = FALSE])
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
            other <- p[, j, drop = FALSE]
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
    # The prior's weight on the section's mean p, in counts. The smaller it
    # is, the fewer types a spot holds.
    section = 2^seq(-4, 8),
    # The proportion of a spot's RNA that is the section's at large.
    ambient = c(0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4),
    # The prior's weight on the neighbours' p, in counts.
    neighbours = c(0, 2^seq(-1, 8))
)

# The best settings that can be reached from the model's own, as each of those
# that are `free` in turn moves up and then down its grid while that gains.
.chooseSettings <- function(trial, model, free, nearby = NULL) {
    kernelModel <- .kernelModel(model)
    fitUnder <- function(settings, start) {
        model$settings <- settings
        own <- .spotParameters(model, trial$section, trial$total, start, nearby)
        .Call(C_fit_spots, trial$pages, kernelModel, own, trial$threads)
    }
    settings <- model$settings
    start <- .normaliseColumns(fitUnder(settings, NULL)$w)
    best <- sum(fitUnder(settings, start)$heldOut)
    climb <- function(name, way) {
        for (value in way) {
            tried <- replace(settings, name, value)
            reached <- sum(fitUnder(tried, start)$heldOut)
            if (!isTRUE(reached > best)) {
                break
            }
            settings <<- tried
            best <<- reached
        }
    }
    before <- NULL
    while (!identical(settings, before)) {
        before <- settings
        for (name in free) {
            grid <- .spotSettings[[name]]
            at <- match(settings[[name]], grid)
            climb(name, grid[-seq_len(at)])
            climb(name, rev(grid[seq_len(at - 1L)]))
        }
    }
    settings
}
