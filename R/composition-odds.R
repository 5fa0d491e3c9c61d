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
    converted <- .mapCohorts(result, function(cohort) {
        samples <- cohort$samples
        converted <- .convertShares(
            result$share[, samples, drop = FALSE], cohort$conversion
        )
        slopes <- .columnProducts(converted$inShare)
        list(
            share = converted$share,
            own = cohort$conversion$ownScale * .toFractions(
                converted$share, result$own(samples) * slopes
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
            reported * exp(tcrossprod(check$bias, design$adjusted))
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

# The scatter is at least that of counting a million cells. This floor, and the
# next, keep rounding errors from passing for an effect.
.leastScatter <- 1e-6

# With the weights of equation 21, sigma^2 is near one. It is at least this.
.leastOddsScale <- 1e-3

# Equation 21. An unweighted regression gives the whole dispersion. tau is that
# less the mean own one, o, and a sample's weight is 1 / (tau + o). Returns the
# `estimate`s, in natural logarithms, their `df`, and two covariances between
# samples: Wald's `variance`, which holds near the estimate, and the one that
# gives the F test of the deviance, which holds `atZero`. They part where a
# group all but lacks the type.
.fitOdds <- function(data, member, reference) {
    design <- data$design
    u <- .pairShare(data$shifted, member, reference)$u
    columns <- cbind(design$nuisance, design$x)
    tested <- ncol(design$nuisance) + seq_len(ncol(design$x))
    own <- .ownDispersion(data, member, reference)
    plain <- .fitLogistic(columns, u, rep(1, length(u)), design$donor)
    total <- plain$within$scale + .leastScatter
    weight <- 1 / (own + max(total - mean(own), .leastRealScatter * total))
    full <- .fitLogistic(columns, u, weight, design$donor)
    null <- .fitLogistic(design$nuisance, u, weight, design$donor, full$ratio)
    # The rows of x, free of the covariates.
    x <- qr.resid(
        qr(full$rows[, -tested, drop = FALSE], tol = 0),
        full$rows[, tested, drop = FALSE]
    )
    decomposition <- qr(x, tol = 0)
    influence <- rowSums(qr.Q(decomposition)^2)
    scatter <- .logisticScatter(full, design$donor, influence)
    scatter <- .combineScatters(
        .atLeast(scatter$within), .atLeast(scatter$between),
        sum(influence[-seq_along(u)]) / length(tested)
    )
    estimate <- full$coefficients[tested]
    variance <- scatter$scale * chol2inv(qr.R(decomposition))
    gain <- null$deviance - full$deviance
    # Near zero the two agree, and the ratio would be one of rounding errors.
    informative <- gain > 0.01 * scatter$scale
    list(
        estimate = estimate, df = scatter$df, variance = variance,
        atZero = variance *
            if (informative) sum((x %*% estimate)^2) / gain else 1
    )
}

.atLeast <- function(scatter) {
    .revise(scatter, scale = max(scatter$scale, .leastOddsScale))
}

# A covariance that is no less than any with these `variances`, whatever the
# correlations: diag(s sum(s)), with s their roots.
.widestCovariance <- function(variances) {
    diag(sqrt(variances) * sum(sqrt(variances)), length(variances))
}

# The F `statistic` and `pValue` of the `odds` of .fitOdds(), if they have this
# further `covariance`.
.testOdds <- function(odds, covariance = 0) {
    q <- length(odds$estimate)
    statistic <- sum(
        odds$estimate * solve(odds$atZero + covariance, odds$estimate, tol = 0)
    ) / q
    list(
        statistic = statistic,
        pValue = stats::pf(statistic, q, odds$df, lower.tail = FALSE)
    )
}

# A list of the .fitOdds() of each of `types` against the `steady` ones. Their
# covariances include what a change of state leaves unsure, which is the part
# `ofState` of that at zero, and they have the fields of .testOdds(). A type
# without a reference has NULL. `groups` gives each state's type.
.oddsOfTypes <- function(data, groups, types, steady) {
    share <- rowMeans(data$reported)
    lapply(types, function(type) {
        member <- groups == type
        reference <- groups %in% setdiff(steady, type)
        if (!any(reference)) {
            return(NULL)
        }
        odds <- .fitOdds(data, member, reference)
        ofState <- .widestCovariance(
            .biasVariance(data$check, share, member, reference)
        )
        odds <- .revise(
            odds,
            variance = odds$variance + ofState, atZero = odds$atZero + ofState
        )
        part <- sum(ofState) / sum(diag(odds$atZero))
        c(odds, .testOdds(odds), ofState = part)
    })
}

# One number of each of those, or NA.
.ofEach <- function(odds, name) {
    vapply(odds, function(x) .orElse(x[[name]], NA_real_), 0)
}
