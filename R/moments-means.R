# The one estimate of a group's mean, which serves the reference, typing and the
# denoiser. It is under "A type's mean" in vignette("model").
#
# A gene's share of a group's molecules is its level g, which all groups have in
# common, times the group's effect. An effect is a gamma factor of mean one and
# variance v on what was expected. With o the molecules observed and e those
# expected, both divided by their variance inflation, its posterior mean is
# (1 + v o) / (1 + v e). Conditions, donors and studies have effects too.

## Levels

# Genes x groups: the molecules among which a gene could have been seen. Those
# are all of the group's, unless its `moments` have the `relative` chances.
.exposures <- function(moments) {
    outer(rep(1, nrow(moments$count)), moments$size) * (moments$relative %||% 1)
}

# Each gene's `count` and `exposure` over all groups. A group's proportions
# weigh by the root of its molecules: by the molecules themselves, a rare type's
# markers would be shrunk to a level that hardly includes them. The sums are
# scaled to have a Poisson's variance.
.levelEvidence <- function(moments, noise) {
    size <- moments$size
    weight <- ifelse(size > 0, 1 / sqrt(size), 0)
    weight <- weight * sum(sqrt(size)) / max(sum(size > 0), 1) / (1 + noise)
    list(
        count = c(moments$count %*% weight),
        exposure = c(.exposures(moments) %*% weight)
    )
}

# The gamma prior of a level that only cells inform.
.flatLevelPrior <- list(shape = .priorReads, rate = 0)

# The posterior means g.
.geneLevels <- function(evidence, prior = .flatLevelPrior) {
    proportions(
        (evidence$count + prior$shape) / pmax(evidence$exposure + prior$rate, 1)
    )
}

# The prior of the levels, given the `bulk` expression of some `genes`. Its mean
# is a natural spline in log(bulk), since platforms differ most in weak genes.
# Its shape, which is the number of molecules that the bulk is worth in a gene,
# maximises the counts' negative binomial likelihood. So bulk of another tissue
# gets little weight, and bulk that is just like the cells much.
.levelPrior <- function(evidence, genes, bulk) {
    prior <- lapply(.flatLevelPrior, rep, length(evidence$count))
    # The spline has four parameters, which 100 genes can bear.
    if (length(unique(bulk)) < 100L) {
        return(prior)
    }
    x <- log(bulk)
    knots <- stats::quantile(unique(x), c(1, 2) / 3, names = FALSE)
    basis <- cbind(1, splines::ns(x, knots = knots))
    # They need no more than 3,000.
    some <- .thin(order(x, evidence$count[genes]), 3000L)
    y <- evidence$count[genes][some]
    exposure <- pmax(evidence$exposure[genes][some], 1)
    mean <- y + .priorReads
    shape <- 1
    for (step in seq_len(8L)) {
        # A step of Fisher scoring, in which no one gene moves the curve far.
        working <- log(mean / exposure) + pmin(y / mean - 1, 10)
        weight <- mean / (1 + mean / shape)
        slope <- stats::lm.wfit(basis[some, ], working, weight)$coefficients
        centre <- pmin(exp(c(basis %*% replace(slope, is.na(slope), 0))), 1)
        mean <- centre[some] * exposure
        shape <- .gammaShape(y, mean)
    }
    # It is never less than the cells' own prior.
    prior$shape[genes] <- max(shape, .priorReads)
    prior$rate[genes] <- shape / centre
    prior
}

# The shape of gamma factors on the Poisson means `expected` that makes the
# `observed` likeliest, between factors that tell nothing and ones within 3%.
.gammaShape <- function(observed, expected) {
    likelihood <- function(logShape) {
        r <- exp(logShape)
        sum(lgamma(observed + r) - lgamma(r) + r * logShape -
            (observed + r) * log(expected + r))
    }
    range <- log(c(0.05, 1000))
    exp(stats::optimize(likelihood, range, maximum = TRUE)$maximum)
}

## Effects

# The values that a gene's v can take: from no effect to one that is on or off.
.effectVarianceGrid <- c(1e-4, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)

# Returns o as `observed`, e as `expected`, and each gene's v as `variance`: its
# posterior mean, from the negative binomial likelihood of the gene's row. Up to
# six bands of expression, of 100 genes or more, each have a prior of their own.
.effectEvidence <- function(count, expected, inflation, run) {
    observed <- count / inflation
    expected <- expected / inflation
    grid <- .effectVarianceGrid
    logs <- .Call(C_effect_likelihood, observed, expected, grid, run$threads)
    likelihood <- exp(logs - matrixStats::rowMaxs(logs, useNames = FALSE))
    place <- rank(signif(rowSums(expected), 9L), ties.method = "max")
    band <- ceiling(.clamp(nrow(count) %/% 100L, 1L, 6L) * place / max(place))
    variance <- numeric(nrow(count))
    for (genes in split(seq_along(band), band)) {
        own <- likelihood[genes, , drop = FALSE]
        # EM for the prior. One more gene is spread evenly over the grid, so
        # that no weight reaches zero.
        prior <- even <- rep(1 / length(grid), length(grid))
        for (step in seq_len(30L)) {
            members <- prior * c(crossprod(own, 1 / own %*% prior))
            prior <- (members + even) / (length(genes) + 1)
        }
        variance[genes] <- own %*% (prior * grid) / own %*% prior
    }
    list(observed = observed, expected = expected, variance = variance)
}

# (1 + v o) / (1 + v e), with the variances v times `strength`.
.gammaEffects <- function(evidence, strength) {
    v <- strength * evidence$variance
    (1 + v * evidence$observed) / (1 + v * evidence$expected)
}

# The evidence of the groups that are `used`, against a `prior` profile. A
# group's sum has the variance inflation 1 + c + phi a sum(s^2) / sum(s). a is
# the lesser of its own proportion and the prior: dispersion makes a high count
# uncertain, but cannot have brought it from far below.
.groupEvidence <- function(moments, prior, noise, run,
                           used = rep(TRUE, length(moments$size))) {
    pooled <- .groupProfiles(moments$count)
    typical <- ifelse(moments$size > 0, moments$squaredSize / moments$size, 0)
    inflation <- 1 + noise + .shrunkDispersions(moments, pooled, noise) *
        .scaleColumns(pmin(pooled, prior), typical)
    .effectEvidence(
        .scaleColumns(moments$count, used),
        prior * .scaleColumns(.exposures(moments), used), inflation, run
    )
}

# The .groupEvidence() against the levels under `levelPrior`, which are its
# `prior`, with their `level` evidence. v says how groups differ from each
# other, so it is found at the levels of the counts alone.
.evidenceOfLevels <- function(moments, noise, run, levelPrior = NULL) {
    level <- .levelEvidence(moments, noise)
    counted <- .geneLevels(level, list(shape = 1e-6, rate = 0))
    evidence <- .groupEvidence(moments, counted, noise, run)
    prior <- .geneLevels(level, levelPrior %||% .flatLevelPrior)
    evidence$expected <- evidence$expected * (prior / counted)
    c(evidence, list(prior = prior, level = level))
}

# A function of a strength that builds the model of the groups. Their effects
# multiply a prior profile: the levels under `levelPrior`, or for arms that of
# their `family` in the `parent` model. If that has the squared relative error
# r, theirs is 1 / (o + 1 / (v + r)). A level's r is one over its molecules.
.groupModels <- function(moments, noise, run, levelPrior = NULL, parent = NULL,
                         family = seq_along(moments$size)) {
    # An arm that is its whole family says nothing about conditions.
    used <- is.null(parent) | tabulate(family)[family] > 1L
    if (is.null(parent)) {
        evidence <- .evidenceOfLevels(moments, noise, run, levelPrior)
        prior <- evidence$prior
        shape <- levelPrior$shape %||% .priorReads
        r <- 1 / (rowSums(evidence$observed) + shape)
    } else {
        prior <- parent$share[, family]
        evidence <- .groupEvidence(moments, prior, noise, run, used)
        r <- parent$shareVariance[, family]
    }
    function(strength) {
        profile <- .normaliseColumns(prior * .gammaEffects(evidence, strength))
        v <- outer(strength * evidence$variance, used)
        list(model = .newExpressionModel(
            profile, 1 / (evidence$observed + 1 / (v + r)),
            .shrunkDispersions(moments, profile, noise), noise
        ))
    }
}

## A reference's means

# The `profile` of each group of `moments`; the `shape` of each gene's prior,
# which is the molecules that it is worth; and as `level` what lets bulk revise
# them: the .levelEvidence(), each gene's `variance` v, and each group's `size`.
.typeMeans <- function(moments, noise, run) {
    evidence <- .evidenceOfLevels(moments, noise, run)
    level <- evidence$level
    v <- evidence$variance
    list(
        profile = .floorProfile(evidence$prior * .gammaEffects(evidence, 1)),
        shape = 1 / (v + 1 / (level$count + .priorReads)),
        level = c(level, list(variance = v, size = moments$size / (1 + noise)))
    )
}

# The `profile` of .typeMeans() with its levels under another `prior`. A mean is
# g (1 + v o) / (1 + v g size). The inflation is left out here, since it matters
# only in genes whose level the cells have settled.
.withLevelPrior <- function(profile, level, prior) {
    part <- function(g) g / (1 + outer(level$variance * g, level$size))
    moved <- profile * part(.geneLevels(level, prior)) /
        part(.geneLevels(level))
    .floorProfile(moved)
}
