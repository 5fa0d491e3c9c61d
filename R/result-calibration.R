# Learns the shared errors from known samples: equation 15 of vignette("model").

.calibrationConstants <- list(
    # A known share is as noisy as a count of this many cells, and has this
    # further standard deviation on the logit scale, from gating or sampling.
    countedCells = 500, gatingSd = 0.1,
    # The standard deviation of a type's log bias in a method that counts cells,
    # and in one that loses whole types, as dissociation can.
    methodSd = 0.2, lossSd = 0.6,
    # The stated noise counts for this many residuals when its scale is learnt.
    # Real noise runs from a tenth of it to ten times.
    priorResiduals = 1,
    # The fit stops at a step this small, in prior standard deviations.
    tolerance = 1e-3, iterations = 100L,
    # The curvature takes time in K^3, so it serves until the steps since it was
    # made add up to this. Shares then lie within 0.001 of the exact mode's.
    staleAfter = 0.2
)

# The known samples of a result, for G groups of states:
#   members   G x states, and `value`, G x samples with NA: from .readKnown();
#   share     states x samples: the model's shares of RNA;
#   variance  G x samples: of a value on the arcsine scale, from the sample's
#             own error and the measurement's;
#   weight    G x samples: 0 for a missing value, and (G - 1) / G where the
#             values must sum to one.
.newMeasured <- function(result, known, shared) {
    constants <- .calibrationConstants
    share <- result$share[, known$samples, drop = FALSE]
    own <- result$own(known$samples)
    own <- .ownVariance(
        replace(own, is.na(own), 0),
        .convertShares(share, .priorConversion(shared)), known$members
    )
    q <- pmin(known$members %*% share, 1)
    y <- known$value
    variance <- own / (q * (1 - q) + sqrt(own) + 1e-150) +
        1 / constants$countedCells + constants$gatingSd^2 * y * (1 - y)
    weight <- .scaleColumns(!is.na(y), 1 - known$complete / nrow(y))
    list(
        members = known$members, value = y, share = share,
        variance = variance / 4, weight = weight
    )
}

.someMeasured <- function(measured, samples) {
    perSample <- setdiff(names(measured), "members")
    measured[perSample] <- .someCells(measured[perSample], samples)
    measured
}

# What the known values may be: shares of RNA, shares of cells, or shares of
# cells from a method with large biases.
.calibrationPriors <- function(shared, content) {
    constants <- .calibrationConstants
    list(
        .priorConversion(shared),
        .priorConversion(shared, content, constants$methodSd^2),
        .priorConversion(shared, content, constants$lossSd^2)
    )
}

.evidenceOf <- function(posteriors) {
    vapply(posteriors, `[[`, 0, "evidence")
}

# The conversion with the mean and covariance of the priors' `posteriors`, each
# weighted by its log `evidence`.
.averageConversion <- function(posteriors, background,
                               evidence = .evidenceOf(posteriors)) {
    weight <- proportions(exp(evidence - max(evidence)))
    average <- function(f) {
        Reduce(`+`, Map(function(x, w) w * f(x), posteriors, weight))
    }
    mean <- average(function(x) x$mean)
    .newConversion(
        "known", mean,
        average(function(x) x$covariance + tcrossprod(x$mean - mean)),
        background,
        ownScale = .variancePerScale * average(function(x) x$noise)
    )
}

# The logits of the groups' shares at (b, s) = `mean`, where a value is known.
# With `slopes`, also their Jacobian in (b, s).
.measuredLogits <- function(measured, conversion, mean, slopes) {
    conversion$mean <- mean
    converted <- .convertShares(measured$share, conversion)
    q <- .clamp(measured$members %*% converted$share, 1e-12, 1 - 1e-12)
    seen <- t(!is.na(measured$value))
    result <- list(logit = t(stats::qlogis(q))[seen])
    if (slopes) {
        result$jacobian <- .shareJacobian(
            measured$share, conversion, converted,
            measured$members[col(seen)[seen], , drop = FALSE], row(seen)[seen]
        ) / t(q * (1 - q))[seen]
    }
    result
}

# The residuals asin(sqrt(y')) - asin(sqrt(w)), and with `slopes` minus their
# Jacobian. w is the estimate after the spill alone, and y' the known value with
# the scales undone: logit y' = logit y - logit q + logit w. So a type that is
# known to be absent tells about the spill, and nothing about its scale.
.calibrationResiduals <- function(measured, conversion, mean, slopes = FALSE) {
    scales <- seq_len(nrow(measured$share))
    q <- .measuredLogits(measured, conversion, mean, slopes)
    w <- .measuredLogits(measured, conversion, replace(mean, scales, 0), slopes)
    y <- t(measured$value)
    undone <- stats::qlogis(y[!is.na(y)]) - q$logit + w$logit
    arcsine <- function(logit) atan(exp(logit / 2))
    slope <- function(logit) 1 / (4 * cosh(logit / 2))
    result <- list(residual = arcsine(undone) - arcsine(w$logit))
    if (slopes) {
        w$jacobian[, scales] <- 0
        result$jacobian <- slope(w$logit) * w$jacobian -
            slope(undone) * (w$jacobian - q$jacobian)
    }
    result
}

# The prior's (b, s) is its mean + R z, for standard normal z. The spills are
# standard already, so this is the block of R that belongs to b.
.scaleRoot <- function(prior) {
    scales <- seq_len(nrow(prior$background))
    spectrum <- eigen(prior$covariance[scales, scales], symmetric = TRUE)
    .scaleColumns(spectrum$vectors, sqrt(pmax(spectrum$values, 0)))
}

# R x, for the `root` of .scaleRoot() and a vector or matrix x.
.timesRoot <- function(root, x) {
    x <- as.matrix(x)
    scales <- seq_len(nrow(root))
    x[scales, ] <- root %*% x[scales, , drop = FALSE]
    x
}

# For the Jacobian J in z, the Cholesky `factor` of the curvature
# H = J' W J + I, and the variance of each `fitted` value, diag(J H^-1 J').
.conversionCurvature <- function(jacobian, weight, root) {
    slopes <- .timesRoot(t(root), t(jacobian))
    factor <- chol(
        tcrossprod(.scaleColumns(slopes, sqrt(weight))) + diag(nrow(slopes))
    )
    list(factor = factor, fitted = colSums(forwardsolve(t(factor), slopes)^2))
}

# The posterior mode under one prior, by Gauss-Newton steps in z. The residuals
# are Student-t, with a factor `noise` on their variances that is learnt too.
# Their weights allow for the fitted value's own uncertainty, so that a
# surprising first sample is believed. Returns mean, noise, covariance and the
# log evidence.
.fitConversion <- function(prior, measured) {
    constants <- .calibrationConstants
    seen <- t(!is.na(measured$value))
    variance <- t(measured$variance)[seen]
    count <- t(measured$weight)[seen]
    root <- .scaleRoot(prior)
    at <- function(z, slopes = FALSE) {
        mean <- prior$mean + as.vector(.timesRoot(root, z))
        c(.calibrationResiduals(measured, prior, mean, slopes), list(at = mean))
    }
    z <- numeric(length(prior$mean))
    noise <- 1
    weight <- count / variance
    now <- at(z, slopes = TRUE)
    moved <- Inf
    for (iteration in seq_len(constants$iterations)) {
        if (moved > constants$staleAfter) {
            curvature <- .conversionCurvature(now$jacobian, weight, root)
            moved <- 0
        }
        score <- crossprod(now$jacobian, weight * now$residual)
        step <- .descend(
            function(z) sum(weight * at(z)$residual^2) + sum(z^2), z,
            backsolve(curvature$factor, backsolve(
                curvature$factor, .timesRoot(t(root), score) - z,
                transpose = TRUE
            ))
        )
        z <- z + step
        now <- at(z, slopes = TRUE)
        square <- (now$residual^2 + curvature$fitted) / variance
        tail <- count * .tailWeight(square / noise)
        before <- noise
        noise <- (sum(tail * square) + constants$priorResiduals) /
            (sum(count) + constants$priorResiduals)
        weight <- tail / (noise * variance)
        change <- max(abs(step), abs(log(noise / before)))
        moved <- moved + change
        if (change < constants$tolerance) {
            break
        }
    }
    factor <- .conversionCurvature(now$jacobian, weight, root)$factor
    loss <- .tailLoss(now$residual^2 / (noise * variance)) + log(noise) / 2
    list(
        mean = now$at, noise = noise,
        covariance = .timesRoot(root, t(.timesRoot(root, chol2inv(factor)))),
        evidence = -sum(count * loss) - sum(log(diag(factor))) - (sum(z^2) +
            constants$priorResiduals * (log(noise) + 1 / noise)) / 2
    )
}

# The step from x, halved until f falls. Zero if a thousandth of it fails too.
.descend <- function(f, x, step) {
    start <- f(x)
    for (size in 2^-(0:10)) {
        if (isTRUE(f(x + size * step) <= start)) {
            return(size * as.vector(step))
        }
    }
    0 * x
}
