# Whether the cells have the dropout of the paper's model, beyond what sampling
# few molecules gives, and if so how it lowers their counts. In the code, a
# `layer` is the law of the counts (see .layerOf()).

# The layer is fitted if the zeros call for it, or if the user has fixed it, and
# is kept if it then explains them. Returns the `parameters` for coef(), the
# `convergence`, the cells' `theta`, and as genes x states with cells
#   relative   each gene's relative chance to escape dropout;
#   variance   of log A by maximum likelihood, which has the `weight`.
.fitDropout <- function(cells, molecules, start, amplification, run) {
    nGenes <- cells$packed$nGenes
    phi <- .shrunkDispersions(molecules$moments, molecules$profile, 0)
    phi <- phi[molecules$entries]
    # What one dispersion should be for all genes: theirs, weighed by what their
    # counts tell of it.
    weight <- molecules$n / (1 / molecules$mean + .dispersionPrior$typical)^2
    common <- if (length(phi)) stats::weighted.mean(phi, weight) else 0
    # Left free, the dropout curve can become a step that differs from cell to
    # cell, and mimic any excess of zeros. These ranges prevent that.
    layer <- .revise(
        .layerOf(start, nGenes),
        dispersion = max(common, .leastDispersion),
        amplification = amplification, lower = c(-4, 0, 1e-4),
        upper = c(6, 10, 100), widest = c(2, 1.5)
    )
    # Amplified cells' molecules were counted from their zeros, and an atlas has
    # zeros of its studies. Neither can also test dropout.
    testable <- amplification == 1 && !isTRUE(cells$unlisted > 0L)
    evidence <- .checkpointed(
        run$checkpoint, "zeros",
        if (testable) .zeroInflation(molecules, phi) else 0
    )
    insisted <- "dropout" %in% run$control$fixed
    em <- NULL
    if (insisted || evidence > 0) {
        explained <- function(iterate) {
            .zerosExplained(molecules, phi, iterate, cells$packed)
        }
        em <- .fitLayer(
            cells, molecules, start$profile, layer, run,
            function(iterate) !insisted && explained(iterate) <= 0
        )
        evidence <- explained(em$iterate)
    }
    kept <- insisted || evidence > 0
    fitted <- if (kept) em$iterate$layer else layer
    c(
        list(convergence = .joinStages(em$convergence), parameters = c(
            if (kept) .layerParameters(fitted, nGenes),
            fitted[c("dispersion", "amplification")],
            list(dropoutEvidence = evidence)
        )),
        if (kept) {
            .dropoutEffects(molecules, em$last, cells$packed)
        } else {
            theta <- matrix(NA_real_, 3L, length(cells$packed$type))
            list(theta = theta, relative = 1, variance = 0, weight = 0)
        }
    )
}

# The evidence in nats that the zeros of a .moleculeCheck() call for dropout.
#
# Of two laws with an entry's mean and dispersion `phi`, the negative binomial
# has the fewer zeros, and a Poisson count that drops out has the more. Weighted
# least squares finds the part lambda of the way from the first to the second at
# which the cells are, in the entries of up to three molecules a cell, which
# dropout mostly concerns. Subtypes and donors make spare zeros too, but lambda
# is under a quarter in most real UMIs, and 0.8 in the paper's simulation. The
# evidence is z |z| / 2 - 2, where lambda exceeds a quarter by z standard
# errors.
.zeroInflation <- function(check, phi) {
    plain <- .chanceOfAny(check$means, phi)
    gap <- plain - rowMeans(-expm1(-check$means * (1 + phi))) / (1 + phi)
    # Deep cells have few such entries, and use their weaker half.
    used <- check$mean <= max(3, stats::median(check$mean))
    # The binomial variance, and a quarter for lambda's between the entries.
    weight <- used * gap /
        ((plain * (1 - plain) + 1 / check$n) / check$n + gap^2 / 4)
    information <- sum(weight * gap)
    z <- (sum(weight * (plain - check$detected / check$n)) - information / 4) /
        sqrt(information)
    if (is.finite(z)) z * abs(z) / 2 - 2 else 0
}

# Runs EM for the layer, with the profiles of the states that have cells. Where
# there is no dropout its curve fades away only in the limit, so every sixth
# step is the last if the iterate is `hopeless`. In simulations, a curve that
# the zeros support in the end has won them by five.
#
# The profiles only serve to find the layer, and have a simple gamma prior whose
# `anchor` is their observed mean. With r its reads and c = anchor + f (mean A -
# anchor) a gene's centre, its log is r (sum log A - states / f sum log(c /
# anchor)), and its slope in log A is r (1 - A / c).
#
# A fixed centre, f = 0, holds the weak genes at levels that dropout has
# lowered, and so flattens the dropout curve. A free one steepens it, to a step
# in shallow cells. At 0.75, simulated curves are recovered without bias.
.fitLayer <- function(cells, molecules, start, layer, run, hopeless) {
    profile <- .ontoSimplex(molecules$profile)
    law <- list(anchor = rowMeans(profile), reads = .priorReads, freedom = 0.75)
    if (!is.null(run$control$start$profile)) {
        profile <- start[, cells$totals$size > 0L, drop = FALSE]
    }
    problem <- list(
        packed = .revise(cells$packed, type = molecules$cells$group),
        totals = cells$totals,
        free = setdiff(
            c("profile", "dispersion", "dropout"), run$control$fixed
        ),
        prior = function(a, terms) .Call(C_with_centred_prior, a, law, terms)
    )
    # Dropout will take up much of the dispersion.
    layer$dispersion <- max(layer$dispersion / 4, .leastDispersion)
    engine <- .laplaceEngine("dropout", problem, profile, 1, layer, run)
    .runEm(.revise(engine, step = function(iterate) {
        step <- engine$step(iterate)
        step$iterate$steps <- iterate$steps + 1L
        step$final <- step$iterate$steps %% 6L == 0L && hopeless(step$iterate)
        step
    }), run)
}

# The evidence in nats that the layer of an `iterate` explains the zeros of a
# .moleculeCheck(), on top of a dispersion for each gene, which is `phi` without
# it. Let X be sum (observed - expected)^2 / variance, of the non-zeros in each
# unit of log(mean count). Single entries would not do: each has helped to fit
# its own dispersion, which favours the model whose dispersions are larger.
#
# The evidence is half the fall in X. But true dropout must also halve the
# error, and leave a quarter of X beside twice what chance gives. Simulated
# dropout leaves about a tenth, and that fitted to real UMIs a third and more.
.zerosExplained <- function(check, phi, iterate, packed) {
    # Binomial, with half a cell added to each side.
    rate <- (check$detected + 0.5) / (check$n + 1)
    band <- floor(log(check$mean))
    misfit <- function(phi, escape) {
        expected <- check$n * escape * .chanceOfAny(check$means / escape, phi)
        check$weight * sum(rowsum(expected - check$detected, band)^2 /
            rowsum(check$n * rate * (1 - rate), band))
    }
    escape <- .layerAverages(check, iterate, packed)$escape
    left <- .shrunkDispersions(check$moments, check$profile, 0, escape)
    layered <- misfit(left[check$entries], escape[check$entries])
    plain <- misfit(phi, 1)
    chance <- check$weight * length(unique(band))
    min(plain - layered, plain + 8 * chance - 4 * layered) / 2
}

# The .dropoutAverages() of the cells of a .moleculeCheck(), at an `iterate`.
.layerAverages <- function(check, iterate, packed) {
    parameters <- .cellParameters(iterate$theta, iterate$layer, packed$nGenes)
    curve <- .cellCurves(parameters, packed$depth, TRUE)
    .dropoutAverages(iterate$profile, .revise(check$cells, curve = curve))
}

# What the engine's `last` step implies for the profiles: see .fitDropout().
#
# Its maximum likelihood A is the most precise estimate for Poisson counts. With
# overdispersion it rests on one dispersion serving all genes, and lets odd
# cells inflate weak genes. The observed profile over the chance of escaping
# dropout assumes nothing about the variance, and gets the weight
# phi / (phi + 0.1). The relative chance is the observed profile over the blend.
.dropoutEffects <- function(molecules, last, packed) {
    fitted <- last$iterate
    observed <- molecules$profile
    moment <- observed / .layerAverages(molecules, fitted, packed)$kept
    weight <- 0.1 / (fitted$layer$dispersion + 0.1)
    blend <- weight * fitted$profile + (1 - weight) * .normaliseColumns(moment)
    list(
        theta = fitted$theta, relative = observed / blend, weight = weight,
        variance = 1 / pmax(last$information, .priorReads)
    )
}
