# The effects of groups, conditions and donors on a gene. Each is a gamma factor
# of mean one and variance v on what was expected. With o the molecules observed
# and e those expected, both divided by their variance inflation, its posterior
# mean is (1 + v o) / (1 + v e).

# The values that a gene's v can take: from no effect to one that is on or off.
.effectVarianceGrid <- c(1e-4, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)

# Genes share the prior on that grid within this many bands of expression, of at
# least this many genes. EM takes this many steps to learn it.
.effectBands <- 6L
.genesInBand <- 100L
.effectPriorSteps <- 30L

# A donor has effects of its own if it has this many cells, and is among this
# many with the most. That keeps the effects far smaller than the counts.
.leastDonorCells <- 5L
.mostDonors <- 1000L

# A gene is silent in a donor that shows none of it, if a Poisson count would be
# zero with less than this probability.
.silentChance <- 1e-4

# An effect that was learnt over all groups applies in one of them only if that
# group's own cells bear it out at this level. Otherwise genes would move
# together in a type because they do so in another.
.effectLevel <- 0.003

# Each gene's v: its posterior mean, from the negative binomial likelihood of
# the gene's row of `observed`.
.effectVariances <- function(observed, expected, threads) {
    likelihood <- .Call(
        C_effect_likelihood, observed, expected, .effectVarianceGrid, threads
    )
    likelihood <- exp(likelihood - .rowMaxima(likelihood))
    bands <- .clamp(nrow(observed) %/% .genesInBand, 1L, .effectBands)
    place <- rank(signif(rowSums(expected), 9L), ties.method = "max")
    variance <- numeric(nrow(observed))
    band <- ceiling(bands * place / max(place))
    for (genes in split(seq_along(band), band)) {
        own <- likelihood[genes, , drop = FALSE]
        prior <- .mixtureWeights(own)
        variance[genes] <- own %*% (prior * .effectVarianceGrid) / own %*% prior
    }
    variance
}

# EM for the weights of a mixture whose components' likelihoods are the columns.
# Each has a share of one more observation, so that none reaches zero.
.mixtureWeights <- function(likelihood) {
    even <- rep(1 / ncol(likelihood), ncol(likelihood))
    weight <- even
    for (step in seq_len(.effectPriorSteps)) {
        members <- weight * c(crossprod(likelihood, 1 / likelihood %*% weight))
        weight <- (members + even) / (nrow(likelihood) + 1)
    }
    weight
}

# What the effects are estimated from: observed and expected (both divided by
# the inflation), and each gene's variance.
.effectEvidence <- function(count, expected, inflation, threads) {
    observed <- count / inflation
    expected <- expected / inflation
    list(
        observed = observed, expected = expected,
        variance = .effectVariances(observed, expected, threads)
    )
}

# (1 + v o) / (1 + v e), with the variances v times `strength`.
.gammaEffects <- function(evidence, strength) {
    v <- strength * evidence$variance
    (1 + v * evidence$observed) / (1 + v * evidence$expected)
}

# A group's sum has the variance inflation 1 + c + phi a sum(s^2) / sum(s).
.groupInflation <- function(moments, noise) {
    pooled <- .pooledShare(moments$count)
    dispersion <- .shrinkDispersions(
        .momentDispersions(moments, pooled, noise),
        .meanCounts(moments, pooled), moments$cells, noise
    )
    typical <- ifelse(moments$size > 0, moments$squaredSize / moments$size, 0)
    1 + noise + dispersion * .scaleColumns(pooled, typical)
}

# The evidence on the groups, with the `prior` share that their effects
# multiply, and its squared relative error, `priorVariance`. That share is the
# overall one, and its error is one over the molecules of all groups.
.groupEvidence <- function(moments, noise, threads) {
    overall <- .overallShare(moments$count)
    evidence <- .effectEvidence(
        moments$count, outer(overall, moments$size),
        .groupInflation(moments, noise), threads
    )
    c(evidence, list(
        prior = overall,
        priorVariance = 1 / (rowSums(evidence$observed) + .priorReads)
    ))
}

.shrunkShares <- function(evidence, strength) {
    .normaliseColumns(evidence$prior * .gammaEffects(evidence, strength))
}

# The model with the groups' effects alone. A share's squared relative error is
# 1 / (o + 1 / (v + r)), where r is that of the prior share.
.groupModel <- function(moments, evidence, strength, noise) {
    share <- .shrunkShares(evidence, strength)
    known <- 1 / (strength * evidence$variance + evidence$priorVariance)
    .newExpressionModel(
        share, 1 / (known + evidence$observed),
        .shrinkDispersions(
            .momentDispersions(moments, share, noise),
            .meanCounts(moments, share), moments$cells, noise
        ),
        noise
    )
}

# The `most` commonest of the labels that occur at `least` so often.
.commonLabels <- function(labels, least, most) {
    size <- table(labels)
    size <- size[size >= least]
    as.character(utils::head(names(size)[order(-size)], most))
}

# The subjects that get effects, given those of the cells that are learnt from.
.chooseDonors <- function(subject) {
    .commonLabels(subject, .leastDonorCells, .mostDonors)
}

# The evidence on the donors of `cells`, against the means m of `model`. A
# donor's sum has the variance inflation 1 + c + sum(phi m^2) / sum(m). The
# columns are the donors after the first.
.donorEvidence <- function(packed, cells, model, nDonors, run) {
    bySize <- function(power) {
        .sumByDonor(cells$size^power, cells, ncol(model$share), nDonors)
    }
    expected <- model$share %*% bySize(1)
    excess <- (model$dispersion * model$share^2) %*% bySize(2)
    inflation <- 1 + model$noise + ifelse(expected > 0, excess / expected, 0)
    byDonor <- .revise(cells, group = ifelse(cells$group > 0L, cells$donor, 0L))
    count <- .groupCounts(packed, byDonor, nDonors, run)
    .effectEvidence(
        count[, -1L, drop = FALSE], expected[, -1L, drop = FALSE],
        inflation[, -1L, drop = FALSE], run$threads
    )
}

# (1 + v o) / (1 + v e), or zero for a gene that is silent in the donor.
.donorEffects <- function(evidence, strength) {
    silent <- evidence$observed == 0 & evidence$expected > -log(.silentChance)
    replace(.gammaEffects(evidence, strength), silent, 0)
}

# Whether a group bears out relative effects eta. With weights t that make the
# residuals' variances their means, `agreement` is sum t (y - m) eta and `power`
# is sum t m eta^2, its variance. `freedom` is what the agreement owes to eta
# having been fitted to the same counts. The groups of a `family` are tested as
# one, so that dividing it costs no power.
.isBorneOut <- function(agreement, power, freedom, family) {
    power <- .sumOverFamily(power, family)
    critical <- stats::qnorm(.effectLevel, lower.tail = FALSE)
    power > sqrt(.Machine$double.eps) &
        .sumOverFamily(agreement - freedom, family) >
            critical * sqrt(abs(power))
}

# Adds the donors' effects D to a model of the groups, whose moments are
# `plain`. With D' a group's mean of D over its molecules, the group is tested
# for the relative effects D / D' - 1. Where they apply its share is divided by
# D', so that it keeps its mean. Returns the model and the dispersions'
# `estimate` before shrinkage.
.addDonors <- function(model, packed, cells, plain, evidence, strength, run) {
    effect <- cbind(1, .donorEffects(evidence, strength))
    nGroups <- ncol(model$share)
    moments <- .groupMoments(packed, cells, nGroups, run, effect)
    sizes <- t(.sumByDonor(cells$size, cells, nGroups, ncol(effect)))
    squares <- t(.sumByDonor(cells$size^2, cells, nGroups, ncol(effect)))
    # The mean of genes x donors values over each group's molecules.
    mixture <- .scaleColumns(sizes, ifelse(plain$size > 0, 1 / plain$size, 0))
    average <- function(x) x %*% mixture
    mean <- .meanCounts(plain, model$share)
    weight <- 1 / (1 + model$noise + model$dispersion * mean)
    information <- weight * .scaleColumns(model$share, plain$size)
    centre <- pmax(average(effect), .Machine$double.eps)
    v <- strength * evidence$variance
    leverage <- cbind(0, v / (1 + v * evidence$expected))
    uses <- strength > 0 & .isBorneOut(
        weight * (moments$byEffect / centre - moments$count),
        information * (average(effect^2) / centre^2 - 1),
        information * average(leverage) / centre, model$family
    )
    # Elsewhere only the zeros of silent genes apply.
    heard <- (effect > 0) + 0
    centre[!uses] <- average(heard)[!uses]
    share <- model$share / ifelse(centre > 0, centre, 1)
    estimate <- .momentDispersions(
        plain, share, model$noise, ifelse(uses, moments$bySize, plain$bySize),
        ifelse(uses, effect^2 %*% squares, heard %*% squares)
    )
    dispersion <- .shrinkDispersions(estimate, mean, plain$cells, model$noise)
    list(estimate = estimate, model = .revise(
        model,
        share = share, donorEffect = effect, usesDonor = uses,
        dispersion = dispersion
    ))
}
