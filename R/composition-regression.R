# The effect of a variable on the odds of some states against others: the
# quasi-binomial regression of equation 21 of vignette("model"), with the
# donors' random effects.

# A part of a sample counts as at least this, so that its odds are finite.
.leastPart <- 1e-6

# Regresses the odds of the `member` states against the `reference` states, in
# the `data` of .compositionData(). Returns the `estimate`s, in natural
# logarithms, their `df`, and two covariances: Wald's `variance`, which holds
# near the estimate, and the one that gives the F test of the deviance, which
# holds `atZero`. They part where a group all but lacks the type.
.fitOdds <- function(data, member, reference) {
    design <- data$design
    a <- colSums(data$corrected * member) + .leastPart
    u <- a / (a + (colSums(data$corrected * reference) + .leastPart))
    columns <- cbind(design$nuisance, design$x)
    tested <- ncol(design$nuisance) + seq_len(ncol(design$x))
    # An unweighted fit gives the whole dispersion. That of counting a million
    # cells is added, so that rounding errors are not mistaken for an effect.
    plain <- .fitLogistic(columns, u, rep(1, length(u)), design$donor)
    total <- plain$within$scale + 1e-6
    # The samples' errors o can be overstated, so tau is at least a quarter.
    o <- .sampleDispersion(data, member, reference)
    weight <- 1 / (o + max(total - mean(o), total / 4))
    full <- .fitLogistic(columns, u, weight, design$donor)
    null <- .fitLogistic(design$nuisance, u, weight, design$donor, full$ratio)
    # The rows of x, free of the covariates.
    x <- qr.resid(
        qr(full$rows[, -tested, drop = FALSE], tol = 0),
        full$rows[, tested, drop = FALSE]
    )
    decomposition <- qr(x, tol = 0)
    influence <- rowSums(qr.Q(decomposition)^2)
    # With these weights sigma^2 is near one. It too has a floor.
    scatter <- .logisticScatter(full, design$donor, influence, least = 1e-3)
    ofDonors <- sum(influence[-seq_along(u)]) / length(tested)
    scatter <- .combineScatters(scatter$within, scatter$between, ofDonors)
    estimate <- full$coefficients[tested]
    variance <- scatter$scale * chol2inv(qr.R(decomposition))
    gain <- null$deviance - full$deviance
    # Near zero the two agree, and the ratio would be one of rounding errors.
    informative <- gain > 0.01 * scatter$scale
    ratio <- if (informative) sum((x %*% estimate)^2) / gain else 1
    list(
        estimate = estimate, df = scatter$df, variance = variance,
        atZero = variance * ratio
    )
}

# o of equation 21: the sample-specific variance of u = a / (a + r), over
# u (1 - u) as in equation 14. a and r are the sums of the two sets of states.
.sampleDispersion <- function(data, member, reference) {
    a <- colSums(data$reported * member) + .leastPart
    r <- colSums(data$reported * reference) + .leastPart
    covariance <- function(rows, columns) {
        colSums(data$covariance[outer(rows, columns, "&"), , drop = FALSE])
    }
    variance <- r^2 * covariance(member, member) +
        a^2 * covariance(reference, reference) -
        2 * a * r * covariance(member, reference)
    variance <- pmax(variance, 0) / (a + r)^4
    variance / (a * r / (a + r)^2 + sqrt(variance))
}

# Regresses the proportions `u` on the `columns`. A donor's effect on the logit
# has `ratio` times the variance of a sample of unit weight. If that is NULL, it
# is the one at which the donors scatter as much as the samples within them.
# Returns the fields of .logisticMode() and of .logisticScatter(), and `ratio`.
.fitLogistic <- function(columns, u, weight, donor = NULL, ratio = NULL) {
    steps <- if (is.null(ratio) && !is.null(donor)) 25L else 1L
    ratio <- ratio %||% 0
    level <- rep(stats::qlogis(stats::weighted.mean(u, weight)), length(u))
    fit <- list(
        coefficients = qr.coef(qr(columns), level),
        effects = numeric(max(donor, 0L))
    )
    for (step in seq_len(steps)) {
        fit <- .logisticMode(columns, u, weight, donor, ratio, fit)
        scatter <- .logisticScatter(fit, donor)
        if (step == steps) {
            break
        }
        # Proportions that never vary have no scatter of either kind.
        excess <- (scatter$between$scale + 1e-12) /
            (scatter$within$scale + 1e-12)
        # The ratio is bounded, and its step taken, at the mean information. A
        # donor weighs at least a quarter of that, or one that all but lacks the
        # type would set the step.
        unit <- mean(fit$information)
        total <- c(rowsum(fit$information, donor))
        following <- .nextDonorRatio(
            ratio * unit, excess, pmax(total / unit, 0.25)
        ) / unit
        # The ratio only weighs the samples, so three digits are enough.
        if (abs(following - ratio) <= 1e-3 * (ratio + 1 / mean(total))) {
            break
        }
        ratio <- following
    }
    c(fit, scatter, list(ratio = ratio))
}

# Minimises the deviance plus sum(b^2) / ratio over the `coefficients` and the
# donors' `effects` b, by iteratively reweighted least squares from `start`.
# Returns those and that `deviance`, each sample's `information` there, and the
# weighted columns as `rows` of .donorRows(), with their `qr` and `residuals`.
.logisticMode <- function(columns, u, weight, donor, ratio, start) {
    evaluate <- function(coefficients, effects) {
        logit <- c(columns %*% coefficients) +
            if (ratio > 0) effects[donor] else 0
        deviance <- 2 * sum(weight * (
            u * (log(u) - stats::plogis(logit, log.p = TRUE)) +
                (1 - u) * (log1p(-u) - stats::plogis(-logit, log.p = TRUE))
        ))
        list(
            coefficients = coefficients, effects = effects * (ratio > 0),
            logit = logit,
            deviance = deviance + if (ratio > 0) sum(effects^2) / ratio else 0
        )
    }
    fit <- evaluate(start$coefficients, start$effects)
    for (step in seq_len(100L)) {
        # A fitted proportion stays off 0 and 1, where it would have no weight.
        mean <- .clamp(stats::plogis(fit$logit), 1e-12, 1 - 1e-12)
        information <- weight * mean * (1 - mean)
        response <- fit$logit + (u - mean) / (mean * (1 - mean))
        root <- sqrt(.rowWeights(information, donor, ratio))
        rows <- root * .donorRows(columns, donor, information)
        target <- root * c(.donorRows(response, donor, information))
        decomposition <- qr(rows, tol = 0)
        residuals <- qr.resid(decomposition, target)
        coefficients <- qr.coef(decomposition, target)
        effects <- (ratio * root * residuals)[-seq_along(u)]
        # The step is halved until the deviance does not rise.
        for (part in 2^-(0:20)) {
            trial <- evaluate(
                (1 - part) * fit$coefficients + part * coefficients,
                (1 - part) * fit$effects + part * effects
            )
            fall <- fit$deviance - trial$deviance
            if (isTRUE(fall >= -1e-12)) {
                break
            }
        }
        if (!isTRUE(fall > 1e-12 * (fit$deviance + 1e-3))) {
            break
        }
        fit <- trial
    }
    c(fit, list(
        information = information, rows = rows, qr = decomposition,
        residuals = residuals
    ))
}

# Pearson's dispersion `within` donors and `between` them, each a `scale` of at
# `least` so much, with its `df`. With r the residuals, m one less their
# leverages and u the rows' `influence`, it is sum(u r^2) / sum(u m), on
# sum(u m)^2 / sum(u^2 m) degrees of freedom.
.logisticScatter <- function(fit, donor, influence = 1, least = 0) {
    square <- fit$residuals^2
    df <- length(fit$information) - ncol(fit$rows)
    all <- list(scale = max(sum(square) / df, least), df = df)
    if (is.null(donor)) {
        return(list(within = all, between = all))
    }
    ofMean <- fit$information / rowsum(fit$information, donor)[donor]
    m <- pmax(1 - rowSums(qr.Q(fit$qr)^2) - c(ofMean, numeric(max(donor))), 0)
    isDonor <- seq_along(square) > length(donor)
    lapply(list(within = !isDonor, between = isDonor), function(rows) {
        u <- influence * rows
        # A kind of row that shows no scatter of its own gets that of all.
        if (sum(m[rows]) < 0.5 || sum(u * m) == 0) {
            return(list(scale = all$scale, df = 1))
        }
        list(
            scale = max(sum(u * square) / sum(u * m), least),
            df = sum(u * m)^2 / sum(u^2 * m)
        )
    })
}
