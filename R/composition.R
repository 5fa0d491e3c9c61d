# Which types changed in number, against which reference types, allowing for
# changes of state and systematic errors: "Composition" in vignette("model").

# What the test needs of a result, for the `design`'s n samples:
#   fraction    states x n: the model's proportions of RNA;
#   reported    states x n: the proportions after their conversions;
#   corrected   those, without the bias that the `markers` show;
#   covariance  K^2 x n: of the sample-specific errors of `reported`, for
#               .fractionVariances(). Zeros if the object does not hold it;
#   platforms   from .byPlatform(), with `samples` among the n;
#   groups      each state's type, or itself if states are tested;
#   members     groups x states: one where the group sums the state;
#   variance    groups x n: of the sample-specific errors of those sums;
#   markers     see .markerBias().
.compositionData <- function(result, design, markers) {
    data <- .subsetRecord(.mapCohorts(result, function(cohort) {
        new <- .convertFractions(cohort$fraction, cohort$conversion)
        scale <- cohort$conversion$ownScale * .columnProducts(new$inFraction)
        list(
            fraction = cohort$fraction, reported = new$fraction,
            covariance = scale * .ownCovariance(result, cohort$samples)
        )
    }), design$samples)
    data$covariance[, is.na(colSums(data$covariance))] <- 0
    platforms <- lapply(.byPlatform(result$cohorts), function(platform) {
        .revise(platform, samples = which(design$samples %in% platform$samples))
    })
    shift <- exp(tcrossprod(markers$bias, design$adjusted))
    groups <- .reportedAs(result$stateType, result$by)
    members <- 1 * outer(seq_len(nlevels(groups)), as.integer(groups), "==")
    c(data, list(
        corrected = .normaliseColumns(data$reported * shift),
        platforms = Filter(function(x) length(x$samples), platforms),
        variance = .fractionVariances(data$reported, data$covariance, members),
        groups = groups, members = members, design = design, markers = markers
    ))
}

# How far a change of state is mistaken for one of number, by the model of
# changes. Where the result has too little for it, nothing is corrected. Counts
# that it has, but that cannot be read, are an error. For each state:
#   bias        states x tested variables: what must be added to the estimated
#               change of its log proportion, for a unit of the variable;
#   covariance  a list with that of each variable's bias;
#   note        what a user should know of its markers, or "".
.markerBias <- function(x, design, nStates) {
    model <- tryCatch(
        {
            result <- .readWithCounts(x, "x")
            threads <- .defaultThreads()
            design <- .adjustForPlatforms(design, result$cohorts) %||% design
            bulk <- .testedBulk(result, design$samples, threads, few = TRUE)
            .estimateChanges(result, design, bulk, threads)
        },
        ursm_no_counts = function(error) "saved without counts",
        ursm_too_few = function(error) "too few genes or samples"
    )
    if (is.character(model)) {
        return(list(
            bias = matrix(0, nStates, ncol(design$x)),
            covariance = rep(list(matrix(0, nStates, nStates)), ncol(design$x)),
            note = rep(paste("markers not checked:", model), nStates)
        ))
    }
    shifts <- model$shifts
    bias <- do.call(cbind, lapply(shifts, `[[`, "bias"))
    covariance <- lapply(shifts, `[[`, "covariance")
    markers <- .subsetRecord(bulk, model$markers, rows = TRUE)
    list(
        bias = .scaleColumns(bias, 1 / design$span),
        covariance = Map(`/`, covariance, design$span^2),
        note = vapply(seq_len(nStates), .markerNote, "", shifts, markers)
    )
}

# Names up to five of state k's `markers` that depart most, and beyond chance,
# for the first of the `shifts` in which that may bias its proportion by 5%. The
# variables of a joint test have no way up.
.markerNote <- function(k, shifts, markers) {
    own <- which(markers$marker[, k])
    for (found in lapply(shifts, `[[`, "markers")) {
        p <- stats::p.adjust(found$pValue[own], "holm") * ncol(markers$marker)
        sure <- own[p < .changedFdr]
        if (length(sure) && found$covariance[k, k] >= 0.05^2) {
            named <- utils::head(sure[order(-abs(found$departure[sure]))], 5L)
            way <- ifelse(found$departure[named] > 0, " up", " down")
            named <- paste0(markers$name[named], if (length(shifts) == 1L) way)
            return(paste("markers disagree:", toString(named)))
        }
    }
    ""
}

# The types that are measurably present. At one end of a tested variable or the
# other, on some platform, their mean proportion is beyond the 95% reach of the
# spillover from other types and of the sample-specific error.
.presentTypes <- function(data) {
    groups <- data$groups
    members <- data$members
    # A group that a contrast leaves out lies at neither end.
    side <- sign(zapsmall(data$design$adjusted))
    ends <- cbind(side > 0, side < 0)
    present <- logical(nlevels(groups))
    for (platform in data$platforms) {
        conversion <- platform$conversion
        spillover <- sqrt(diag(conversion$covariance)[-seq_along(groups)]) *
            conversion$background * outer(groups, groups, "!=")
        atEnd <- ends & seq_len(nrow(ends)) %in% platform$samples
        for (end in which(colSums(atEnd) > 0)) {
            average <- function(x) rowMeans(x[, atEnd[, end], drop = FALSE])
            fraction <- average(data$fraction)
            reported <- members %*% average(data$reported)
            # Both errors are relative to the proportion, whatever its unit.
            error <- members %*% (spillover %*% fraction)^2 /
                (members %*% fraction + .leastPart)^2 +
                average(data$variance) / (reported + .leastPart)^2
            present <- present | (reported > .leastPart & error < .reach95^-2)
        }
    }
    levels(groups)[present]
}

# The default reference, from the K types that are `large` enough to measure, if
# they are several. The r-th type to leave has changed, with p < 0.05 r / K.
# Failing that, it is the one whose variance comes most from a change of state,
# if that is over half.
.steadyTypes <- function(data, large) {
    count <- length(large)
    steady <- if (count > 1L) large else levels(data$groups)
    for (rank in seq_len(max(count - 1L, 0L) %/% 2L)) {
        odds <- lapply(steady, .testType, data, steady)
        of <- function(name) vapply(odds, `[[`, 0, name)
        clearest <- order(of("pValue"), -of("statistic"))[1L]
        if (of("pValue")[clearest] <= .changedFdr * rank / count) {
            steady <- steady[-clearest]
        } else if (max(of("ofState")) > 0.5) {
            steady <- steady[-which.max(of("ofState"))]
        } else {
            break
        }
    }
    steady
}

# A `type` against the other `steady` ones: the flags of both sets of states,
# their .testOdds(), and two `fits` of .fitOdds(). The first is of the corrected
# proportions. Its covariances include what a change of state leaves unsure,
# which is the part `ofState` of that at zero. The second is of the proportions
# as they are. A type without a reference has only missing values.
.testType <- function(type, data, steady) {
    member <- data$groups == type
    reference <- data$groups %in% setdiff(steady, type)
    if (!any(reference)) {
        none <- list(estimate = NA * data$design$span)
        return(list(fits = list(none, none), pValue = NA_real_))
    }
    fits <- lapply(
        data[c("corrected", "reported")], .fitOdds, data, member, reference
    )
    mean <- rowMeans(data$reported) + .leastPart
    slope <- proportions(mean * member) - proportions(mean * reference)
    ofState <- .widestCovariance(vapply(data$markers$covariance, function(x) {
        max(sum(slope * (x %*% slope)), 0)
    }, 0))
    fits$corrected$variance <- fits$corrected$variance + ofState
    fits$corrected$atZero <- fits$corrected$atZero + ofState
    c(.testOdds(fits), list(
        fits = fits, member = member, reference = reference,
        ofState = sum(ofState) / sum(diag(fits$corrected$atZero))
    ))
}

# A covariance that is no less than any with these `variances`, whatever the
# correlations: diag(s sum(s)), with s their roots.
.widestCovariance <- function(variances) {
    diag(sqrt(variances) * sum(sqrt(variances)), length(variances))
}

# The F `statistic` and `pValue` of the less significant of two `fits`, with a
# further `covariance`. Both must show a change, and in one direction, so the
# markers' correction can take a finding away but cannot make one.
.testOdds <- function(fits, covariance = 0) {
    q <- length(fits[[1L]]$estimate)
    scaled <- lapply(fits, function(fit) {
        solve(fit$atZero + covariance, fit$estimate, tol = 0)
    })
    f <- mapply(function(fit, x) sum(fit$estimate * x) / q, fits, scaled)
    f <- f * (sum(fits[[1L]]$estimate * scaled[[2L]]) > 0)
    p <- stats::pf(f, q, vapply(fits, `[[`, 0, "df"), lower.tail = FALSE)
    list(statistic = min(f), pValue = max(p))
}

# For each tested variable, the variance that spillover adds to the effect on
# type `k`, if that is not measurably present. Its slope on a larger type, with
# the design held fixed, has an upper limit. That bounds the part of it that
# comes from the larger type, and so that part of the larger type's `changes` is
# taken as the reach of a 95% interval.
.followedVariance <- function(data, k, changes) {
    p <- t(data$members %*% data$reported)
    mean <- colMeans(p)
    within <- qr.resid(qr(cbind(data$design$nuisance, data$design$x)), p)
    squares <- colSums(within^2) + 1e-300
    slope <- colSums(within * p[, k]) / squares
    unexplained <- pmax(squares[k] / squares - slope^2, 0)
    slope <- slope + .reach95 * sqrt(unexplained / data$design$df)
    part <- .clamp(slope * mean / (mean[k] + .leastPart), 0, 1)
    followed <- abs(changes) * part * (mean > mean[k])
    (matrixStats::colMaxs(followed, useNames = FALSE) / .reach95)^2
}

# The 95% limits of a type's `odds` from .testType(), which a joint test lacks,
# and its p-value, with the systematic errors added. The limits hold those of
# both fits. `changes` are the effects on all states, as states x tested
# variables. `followed` is from .followedVariance(), or NULL for a present type.
.withSystematicErrors <- function(odds, data, changes, followed) {
    variances <- lapply(seq_len(ncol(changes)), function(k) {
        variance <- .systematicVariance(data, odds, changes[, k], k)
        least <- if (!is.null(followed)) {
            .systematicVariance(data, odds, changes[, k], k, TRUE)(0)
        }
        function(effect) max(variance(effect), least + followed[k])
    })
    atZero <- vapply(variances, function(variance) variance(0), 0)
    pValue <- .testOdds(odds$fits, .widestCovariance(atZero))$pValue
    if (length(variances) > 1L) {
        return(c(NA, NA, pValue))
    }
    c(range(lapply(odds$fits, .oddsLimits, variances[[1L]])), pValue)
}

# The limits of one `fit`, where `systematic` gives the further variance at a
# true effect.
.oddsLimits <- function(fit, systematic) {
    # The reach at a true effect that is this part of the estimate. It is held
    # constant beyond 0 and 1, so the limits are finite and leave out zero just
    # when the test rejects it.
    reach <- function(part) {
        se <- sum(c(1 - part, part) * sqrt(c(fit$atZero, fit$variance)))
        stats::qt(0.975, fit$df) * sqrt(se^2 + systematic(part * fit$estimate))
    }
    size <- abs(fit$estimate)
    near <- size - reach(0)
    if (near > 0) {
        excess <- function(part) size * (1 - part) - reach(part)
        near <- size * stats::uniroot(excess, c(0, 1), tol = 1e-8)$root
    }
    limits <- c(near, size + reach(1))
    if (fit$estimate < 0) -rev(limits) else limits
}

# A function of the true effect on a type, whose `odds` are from .testType():
# the variance that the systematic errors give its estimate. Within a
# platform they cannot make an effect from nothing: they stretch a type's own
# change, and pass on the `changes` of other states. With x the `k`-th adjusted
# variable, that counts by the platform's part of sum(x^2). Between platforms
# they can: an offset counts by the square of its sum(x) over sum(x^2), which is
# zero if the design is balanced over platforms or adjusts for them.
.systematicVariance <- function(data, odds, changes, k, allSpillover = FALSE) {
    x <- data$design$adjusted[, k]
    span <- data$design$span[k]
    terms <- lapply(data$platforms, function(platform) {
        here <- x[platform$samples]
        mean <- rowMeans(data$fraction[, platform$samples, drop = FALSE])
        variance <- function(...) {
            .logOddsVariance(..., mean, odds, allSpillover)
        }
        # The error of the RNA content is the same on every platform.
        ofOffset <- platform$conversion
        if (ofOffset$unit == "cells") {
            ofOffset <- .priorConversion(platform$shared)
        }
        offset <- (sum(here) / sum(x^2))^2 * variance(ofOffset, cbind(mean), 1)
        # Two samples are compared, half a `step` to either side of the mean.
        function(step) {
            ends <- mean / cosh(step / 2) * exp(cbind(-step, step) / 2)
            offset + sum(here^2) / sum(x^2) / span^2 *
                variance(platform$conversion, .normaliseColumns(ends), c(-1, 1))
        }
    })
    function(effect) {
        # The limit keeps the exponentials finite.
        limit <- -2 * log(.leastPart)
        step <- replace(changes, odds$member, effect) * span
        step <- .clamp(step, -limit, limit)
        sum(vapply(terms, function(term) term(step), 0)) +
            (.changeConstants$stretchSd * effect)^2
    }
}

# By the delta method in (b, s) of equation 13, the variance of a sum with these
# `weights` of the log odds in the columns of `fraction`. Spillover is at most
# a state's `mean` proportion, and a uniform part of that has the variance 1/12.
# So a spillover of r times the mean is narrowed by sqrt(1 + 12 r^2), except
# into the type of the `odds` if that may be `allSpillover`.
.logOddsVariance <- function(conversion, fraction, weights, mean, odds,
                             allSpillover) {
    converted <- .convertFractions(fraction, conversion)
    gradient <- .fractionGradient(fraction, conversion, converted)
    logSlopes <- function(states) {
        total <- colSums(converted$fraction * states) + .leastPart
        .scaleColumns(gradient(states), 1 / total)
    }
    r <- sqrt(diag(conversion$covariance)[-seq_along(mean)]) *
        c(conversion$background %*% mean) / (mean + .leastPart)
    r[odds$member & allSpillover] <- 0
    slope <- (logSlopes(odds$member) - logSlopes(odds$reference)) %*% weights /
        sqrt(1 + 12 * c(0 * r, r^2))
    max(sum(slope * (conversion$covariance %*% slope)), 0)
}

## The effect of a variable on the odds of some states against others
# The quasi-binomial regression of equation 21, with the donors' random effects.

# A part of a sample counts as at least this, so that its odds are finite.
.leastPart <- 1e-6

# Regresses the odds of the `member` states against the `reference` states, in
# the proportions `q` of the `data` of .compositionData(). Returns the
# `estimate`s, in natural logarithms, their `df`, and two covariances: Wald's
# `variance`, which holds near the estimate, and the one that gives the F test
# of the deviance, which holds `atZero`. They part where a group all but lacks
# the type.
.fitOdds <- function(q, data, member, reference) {
    design <- data$design
    a <- colSums(q * member) + .leastPart
    u <- a / (a + (colSums(q * reference) + .leastPart))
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
# With b = 1 - a - r, 2 cov(a, r) = var(b) - var(a) - var(r).
.sampleDispersion <- function(data, member, reference) {
    a <- colSums(data$reported * member) + .leastPart
    r <- colSums(data$reported * reference) + .leastPart
    sets <- rbind(member, reference, !member & !reference)
    v <- .fractionVariances(data$reported, data$covariance, sets)
    variance <- (a + r) * (r * v[1L, ] + a * v[2L, ]) - a * r * v[3L, ]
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
    evaluate <- function(beta, b) {
        logit <- c(columns %*% beta) + if (ratio > 0) b[donor] else 0
        loss <- 2 * sum(weight * (
            u * (log(u) - stats::plogis(logit, log.p = TRUE)) +
                (1 - u) * (log1p(-u) - stats::plogis(-logit, log.p = TRUE))
        )) + if (ratio > 0) sum(b^2) / ratio else 0
        list(coefficients = beta, effects = b, logit = logit, deviance = loss)
    }
    fit <- evaluate(start$coefficients, start$effects * (ratio > 0))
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
