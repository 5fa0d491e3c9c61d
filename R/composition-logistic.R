# The quasi-binomial regression of equation 21 of vignette("model"), with the
# donors' random effects of equation 23.

.logisticConstants <- list(
    # Newton's steps, and the halvings of one.
    steps = 100L, halvings = 20L,
    # They stop when the deviance falls by less than this part of itself.
    tolerance = 1e-12,
    # Updates of the donors' ratio, which stop when the scatters within and
    # between donors agree to this part. The ratio only weighs the samples.
    ratioSteps = 25L, ratioTolerance = 1e-3,
    # In an update a donor weighs at least this part of the mean sample, or one
    # that all but lacks the type would set the step.
    leastDonor = 0.25,
    # Rows with fewer degrees of freedom show no scatter of their own.
    leastDf = 0.5,
    # A fitted share stays this far from 0 and 1.
    edge = 1e-12
)

# Regresses the shares `u` on the `columns`. A donor's effect on the logit has
# `ratio` times the variance of a sample of unit weight. If that is NULL, it is
# the one at which the donors scatter as much as the samples within them.
# Returns the fields of .logisticMode() and of .logisticScatter(), and `ratio`.
.fitLogistic <- function(columns, u, weight, donor = NULL, ratio = NULL) {
    constants <- .logisticConstants
    learn <- is.null(ratio) && !is.null(donor)
    ratio <- .orElse(ratio, 0)
    fit <- NULL
    for (step in seq_len(constants$ratioSteps)) {
        fit <- .logisticMode(columns, u, weight, donor, ratio, fit)
        scatter <- .logisticScatter(fit, donor)
        if (!learn || step == constants$ratioSteps) {
            break
        }
        # Shares that never vary have no scatter of either kind.
        excess <- (scatter$between$scale + constants$edge) /
            (scatter$within$scale + constants$edge)
        total <- as.vector(rowsum(fit$information, donor))
        # The ratio is bounded, and its step taken, at the mean information.
        unit <- mean(fit$information)
        following <- .nextDonorRatio(
            ratio * unit, excess, pmax(total / unit, constants$leastDonor)
        ) / unit
        if (abs(following - ratio) <=
            constants$ratioTolerance * (ratio + 1 / mean(total))) {
            break
        }
        ratio <- following
    }
    c(fit, scatter, list(ratio = ratio))
}

# Minimises the deviance plus sum(b^2) / ratio over the `coefficients` and the
# donors' `effects` b, by Newton's method from the fit `start` or from the mean.
# Returns those, that `deviance`, and the fields of .logisticStep() there.
.logisticMode <- function(columns, u, weight, donor, ratio, start) {
    constants <- .logisticConstants
    evaluate <- function(coefficients, effects) {
        logit <- as.vector(columns %*% coefficients) +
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
    fit <- if (is.null(start)) {
        level <- rep(stats::qlogis(stats::weighted.mean(u, weight)), length(u))
        evaluate(qr.coef(qr(columns), level), numeric(max(donor, 0L)))
    } else {
        evaluate(start$coefficients, start$effects)
    }
    for (step in seq_len(constants$steps)) {
        newton <- .logisticStep(columns, u, weight, donor, ratio, fit$logit)
        for (part in 2^-(0:constants$halvings)) {
            trial <- evaluate(
                (1 - part) * fit$coefficients + part * newton$nextCoefficients,
                (1 - part) * fit$effects + part * newton$nextEffects
            )
            if (isTRUE(trial$deviance <= fit$deviance + constants$edge)) {
                break
            }
        }
        fall <- fit$deviance - trial$deviance
        if (!isTRUE(fall > constants$tolerance * (fit$deviance + 1e-3))) {
            break
        }
        fit <- trial
    }
    c(fit, newton)
}

# Weighted least squares on the working response at `logit`:
#   information       each sample's weight in it;
#   rows, residuals   the weighted columns and residuals, in the rows of
#                     .donorRows(), and `qr`, the former's decomposition;
#   nextCoefficients, nextEffects  its solution.
.logisticStep <- function(columns, u, weight, donor, ratio, logit) {
    edge <- .logisticConstants$edge
    mean <- .clamp(stats::plogis(logit), edge, 1 - edge)
    information <- weight * mean * (1 - mean)
    response <- logit + (u - mean) / (mean * (1 - mean))
    root <- sqrt(.rowWeights(information, donor, ratio))
    rows <- root * .donorRows(columns, donor, information)
    decomposition <- qr(rows, tol = 0)
    target <- root * as.vector(.donorRows(response, donor, information))
    residuals <- qr.resid(decomposition, target)
    list(
        information = information, rows = rows, residuals = residuals,
        qr = decomposition, nextCoefficients = qr.coef(decomposition, target),
        nextEffects = (ratio * root * residuals)[-seq_along(u)]
    )
}

# Pearson's dispersion `within` donors and `between` them, each a `scale` with
# its `df`. With r the residuals, m one less their leverages and u the rows'
# `influence`, it is sum(u r^2) / sum(u m), on sum(u m)^2 / sum(u^2 m) degrees
# of freedom. Where one kind of row shows no scatter, it gets that of all.
.logisticScatter <- function(fit, donor, influence = 1) {
    square <- fit$residuals^2
    df <- length(fit$information) - ncol(fit$rows)
    all <- list(scale = sum(square) / df, df = df)
    if (is.null(donor)) {
        return(list(within = all, between = all))
    }
    ofMean <- fit$information / rowsum(fit$information, donor)[donor]
    free <- pmax(
        1 - rowSums(qr.Q(fit$qr)^2) - c(ofMean, numeric(max(donor))), 0
    )
    scatter <- function(rows) {
        u <- influence * rows
        few <- sum(free[rows]) < .logisticConstants$leastDf
        if (few || sum(u * free) == 0) {
            return(.revise(all, df = 1))
        }
        list(
            scale = sum(u * square) / sum(u * free),
            df = sum(u * free)^2 / sum(u^2 * free)
        )
    }
    isDonor <- seq_along(square) > length(donor)
    list(within = scatter(!isDonor), between = scatter(isDonor))
}
