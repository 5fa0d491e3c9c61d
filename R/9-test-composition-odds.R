# The effect of a variable on the odds of some states against others: equation
# 21 of vignette("model").

# What the tests need of a result, for the design's n samples:
#   share       states x n: the model's shares of RNA;
#   reported    states x n: the shares after their conversions;
#   shifted     those, with the change that `check` corrects taken out;
#   own         K^2 x n: the covariance of their own errors, or zeros if the
#               object does not hold it;
#   platforms   from .byPlatform(), with `samples` among the n;
#   design      see .newDesign();
#   check       see .newMarkerCheck().
.newShareData <- function(result, design, check) {
    own <- result$own()
    converted <- .mapCohorts(result, function(cohort) {
        samples <- cohort$samples
        converted <- .convertShares(
            result$share[, samples, drop = FALSE], cohort$conversion
        )
        slopes <- .columnProducts(converted$inShare)
        list(
            share = converted$share,
            own = cohort$conversion$ownScale * .toFractions(
                converted$share, own[, samples, drop = FALSE] * slopes
            )$covariance
        )
    })
    own <- converted$own[, design$samples, drop = FALSE]
    platforms <- lapply(.byPlatform(result$cohorts), function(platform) {
        .revise(platform, samples = which(design$samples %in% platform$samples))
    })
    reported <- converted$share[, design$samples, drop = FALSE]
    list(
        share = result$share[, design$samples, drop = FALSE],
        reported = reported,
        shifted = .normaliseColumns(
            reported * exp(outer(check$bias, design$adjusted))
        ),
        own = replace(own, is.na(own), 0), design = design, check = check,
        platforms = Filter(function(x) length(x$samples), platforms)
    )
}

# A part of a sample counts as at least this, so that its odds are finite.
.leastPart <- 1e-6

# With a the sum of the `member` states of `share` and r that of the `reference`
# states, u = a / (a + r) in each sample, and its slopes in a and in r.
.pairShare <- function(share, member, reference) {
    a <- colSums(share * member) + .leastPart
    r <- colSums(share * reference) + .leastPart
    both <- a + r
    list(u = a / both, inMember = r / both^2, inReference = -a / both^2)
}

# Each sample's own variance of u, over u (1 - u), as in equation 14.
.ownDispersion <- function(data, member, reference) {
    pair <- .pairShare(data$reported, member, reference)
    over <- function(rows, columns) {
        colSums(data$own[outer(rows, columns, "&"), , drop = FALSE])
    }
    variance <- pmax(
        pair$inMember^2 * over(member, member) +
            pair$inReference^2 * over(reference, reference) +
            2 * pair$inMember * pair$inReference * over(member, reference),
        0
    )
    variance / (pair$u * (1 - pair$u) + sqrt(variance))
}

# Own errors can be overstated, so at least this part of the scatter is taken to
# be real.
.leastRealScatter <- 0.25

# A quasi-binomial regression of u: each sample's fitted `logit` and `spread`
# mu (1 - mu), the `deviance`, and Pearson's statistic.
.fitLogistic <- function(columns, u, weight) {
    # glm.fit() warns if a type that a group lacks takes the odds near zero.
    regression <- suppressWarnings(stats::glm.fit(
        columns, u, weight / mean(weight),
        family = stats::quasibinomial(),
        control = list(maxit = 100L, epsilon = 1e-12)
    ))
    spread <- regression$fitted.values * (1 - regression$fitted.values)
    list(
        logit = regression$linear.predictors, spread = spread,
        deviance = regression$deviance * mean(weight),
        pearson = sum(weight * (u - regression$fitted.values)^2 / spread)
    )
}

# Equation 21. An unweighted regression gives the whole dispersion. tau is that
# less the mean own one, o, and a sample's weight is 1 / (tau + o). Returns the
# estimate, in natural logarithms, and two variances between samples: Wald's,
# which holds near the estimate, and the one that gives the F test of the
# deviance, which holds near zero. They part where a group all but lacks the
# type.
.fitOdds <- function(data, member, reference) {
    design <- data$design
    u <- .pairShare(data$shifted, member, reference)$u
    columns <- cbind(design$nuisance, design$x)
    own <- .ownDispersion(data, member, reference)
    # The scatter is at least that of counting a million cells. This floor, and
    # the next, keep rounding errors from passing for an effect.
    total <- .fitLogistic(columns, u, rep(1, length(u)))$pearson / design$df +
        1e-6
    weight <- 1 / (own + max(total - mean(own), .leastRealScatter * total))
    full <- .fitLogistic(columns, u, weight)
    dispersion <- max(full$pearson / design$df, 1e-3)
    information <- weight * full$spread
    x <- stats::lm.wfit(design$nuisance, design$x, information)$residuals
    wald <- dispersion / sum(information * x^2)
    estimate <- sum(design$adjusted * full$logit) / sum(design$adjusted^2)
    gain <- .fitLogistic(design$nuisance, u, weight)$deviance - full$deviance
    # Near zero the two agree, and the ratio would be one of rounding errors.
    informative <- gain > 0.01 * dispersion
    atZero <- if (informative) estimate^2 * dispersion / gain else wald
    c(estimate, wald, atZero)
}

# For each of `types` against the `steady` ones: the `estimate` of .fitOdds(),
# its `variance` and that `atZero`, both with what a change of state leaves
# unsure, the part `ofState` of the latter that this is, and the `pValue`.
# `groups` gives each state's type.
.oddsTable <- function(data, groups, types, steady) {
    share <- rowMeans(data$reported)
    odds <- vapply(types, function(type) {
        member <- groups == type
        reference <- groups %in% setdiff(steady, type)
        if (!any(reference)) {
            return(rep(NA_real_, 4L))
        }
        c(
            .fitOdds(data, member, reference),
            .biasVariance(data$check, share, member, reference)
        )
    }, numeric(4L), USE.NAMES = FALSE)
    atZero <- odds[3L, ] + odds[4L, ]
    list(
        estimate = odds[1L, ], variance = odds[2L, ] + odds[4L, ],
        atZero = atZero, ofState = odds[4L, ] / atZero,
        pValue = .twoSided(odds[1L, ] / sqrt(atZero), data$design$df)
    )
}
