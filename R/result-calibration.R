# The posterior of a platform's systematic errors (b, s), given known
# proportions: equation 15 of vignette("model"). calibrate.R reads those.

.calibrationConstants <- list(
    # A known proportion is as noisy as a count of this many cells, and has this
    # further standard deviation on the logit scale, from gating or sampling.
    countedCells = 500, gatingSd = 0.1,
    # The standard deviation of a type's log bias in a method that counts cells,
    # and in one that loses whole types, as dissociation can.
    methodSd = 0.2, lossSd = 0.6,
    # The stated noise counts for this many residuals when its scale is
    # estimated. Real noise runs from a tenth of it to ten times.
    priorResiduals = 1,
    # The fit stops at a step this small, in prior standard deviations.
    tolerance = 1e-3, iterations = 100L,
    # The curvature takes time in K^3, so it serves until the steps since it was
    # made add up to this. Proportions then lie within 0.001 of the exact mode.
    staleAfter = 0.2
)

# The known samples of a result, for G groups of states:
#   members   G x states, and `value`, G x samples with NA: from .readKnown();
#   p         states x samples: the model's proportions of RNA;
#   variance  G x samples: of a value on the arcsine scale, from the
#             sample-specific error and the measurement's;
#   weight    G x samples: 0 for a missing value, and (G - 1) / G where the
#             values must sum to one;
#   ofMean    whether `value` is one column, the mean over the samples of `p`.
# `own` is the sample-specific part of the variance, and the value stands for
# `n` measurements.
.measuredRecord <- function(known, p, own = 0, n = 1, ofMean = FALSE) {
    constants <- .calibrationConstants
    y <- known$value
    variance <- own + 1 / constants$countedCells +
        constants$gatingSd^2 * y * (1 - y)
    list(
        members = known$members, value = y, p = p, variance = variance / 4 / n,
        weight = .scaleColumns(!is.na(y), 1 - known$complete / nrow(y)),
        ofMean = ofMean
    )
}

# That of `known` samples.
.newMeasured <- function(result, known, shared) {
    p <- result$fraction[, known$samples, drop = FALSE]
    own <- .ownCovariance(result, known$samples)
    converted <- .convertFractions(p, .priorConversion(shared))
    own <- .ownVariance(replace(own, is.na(own), 0), converted, known$members)
    q <- pmin(known$members %*% p, 1)
    .measuredRecord(known, p, own / (q * (1 - q) + sqrt(own) + 1e-150))
}

# That of a `known` mean of all samples. It is taken to be the mean of
# measurements on them, and at most as exact as that of independentSamples.
.newMeasuredMean <- function(result, known) {
    p <- result$fraction[, !is.na(result$fraction[1L, ]), drop = FALSE]
    n <- min(ncol(p), .robustConstants$independentSamples)
    .measuredRecord(known, p, n = n, ofMean = TRUE)
}

# At (b, s) = `mean`, the residuals asin(sqrt(y')) - asin(sqrt(w)) of the known
# values, group by group, and with `slopes` minus their Jacobian. w is the
# estimate after spillover alone, and y' the known value with the scales undone:
# logit y' = logit y - logit q + logit w. So a type that is known to be absent
# tells about the spillover, and nothing about its scale.
.calibrationResiduals <- function(measured, conversion, mean, slopes = FALSE) {
    members <- measured$members
    y <- t(measured$value)
    seen <- which(!is.na(y))
    pool <- if (measured$ofMean) rowMeans else identity
    logitsAt <- function(mean) {
        conversion$mean <- mean
        converted <- .convertFractions(measured$p, conversion)
        q <- t(pool(members %*% converted$fraction))
        q <- .clamp(q[seen], 1e-12, 1 - 1e-12)
        jacobian <- if (slopes) {
            gradient <- .fractionGradient(measured$p, conversion, converted)
            byGroup <- apply(members, 1L, function(m) pool(gradient(m)))
            byGroup <- matrix(byGroup, length(mean))
            t(byGroup[, seen, drop = FALSE]) / (q * (1 - q))
        }
        list(logit = stats::qlogis(q), jacobian = jacobian)
    }
    b <- seq_len(ncol(members))
    q <- logitsAt(mean)
    w <- logitsAt(replace(mean, b, 0))
    undone <- stats::qlogis(y[seen]) - q$logit + w$logit
    arcsine <- function(logit) atan(exp(logit / 2))
    slope <- function(logit) 1 / (4 * cosh(logit / 2))
    result <- list(residual = arcsine(undone) - arcsine(w$logit), mean = mean)
    if (slopes) {
        w$jacobian[, b] <- 0
        result$jacobian <- slope(w$logit) * w$jacobian -
            slope(undone) * (w$jacobian - q$jacobian)
    }
    result
}

# The prior's (b, s) is its mean + R z, for standard normal z. This is R. The
# spillovers are standard already.
.priorRoot <- function(prior) {
    b <- seq_len(nrow(prior$background))
    parts <- eigen(prior$covariance[b, b], symmetric = TRUE)
    root <- diag(length(prior$mean))
    root[b, b] <- .scaleColumns(parts$vectors, sqrt(pmax(parts$values, 0)))
    root
}

# For the Jacobian J in z, the curvature is H = J' W J + I. Returns H^-1,
# log det(H) / 2, and the variance of each `fitted` value, diag(J H^-1 J').
# `jacobian` is that in (b, s), and only its columns of b need the `root`.
.conversionCurvature <- function(jacobian, root, weight) {
    b <- seq_len(ncol(root) / 2)
    jacobian[, b] <- jacobian[, b, drop = FALSE] %*% root[b, b]
    factor <- chol(crossprod(jacobian * sqrt(weight)) + diag(ncol(jacobian)))
    list(
        inverse = chol2inv(factor), volume = sum(log(diag(factor))),
        fitted = colSums(backsolve(factor, t(jacobian), transpose = TRUE)^2)
    )
}

# The posterior mode under one prior, by Gauss-Newton steps in z, each halved
# until it gains. The residuals are Student-t, with a factor `noise` on their
# variances that is estimated too. Their weights allow for the fitted value's
# own uncertainty, so that a surprising first sample is believed. Returns the
# conversion's mean, covariance, background and ownScale, and the log evidence.
.fitConversion <- function(prior, measured) {
    constants <- .calibrationConstants
    seen <- t(!is.na(measured$value))
    variance <- t(measured$variance)[seen]
    count <- t(measured$weight)[seen]
    root <- .priorRoot(prior)
    at <- function(z, slopes = FALSE) {
        mean <- prior$mean + as.vector(root %*% z)
        .calibrationResiduals(measured, prior, mean, slopes)
    }
    loss <- function(z, x = at(z)) sum(weight * x$residual^2) + sum(z^2)
    z <- numeric(length(prior$mean))
    noise <- 1
    weight <- count / variance
    here <- at(z, slopes = TRUE)
    moved <- Inf
    for (iteration in seq_len(constants$iterations)) {
        if (moved > constants$staleAfter) {
            curvature <- .conversionCurvature(here$jacobian, root, weight)
            moved <- 0
        }
        score <- crossprod(here$jacobian, weight * here$residual)
        step <- as.vector(curvature$inverse %*% (crossprod(root, score) - z))
        isBetter <- function(x) isTRUE(loss(z + x * step) <= loss(z, here))
        step <- step * (Find(isBetter, 2^-(0:10)) %||% 0)
        z <- z + step
        here <- at(z, slopes = TRUE)
        square <- (here$residual^2 + curvature$fitted) / variance
        before <- noise
        # A mean has no others to outvote it, or to show its noise.
        if (!measured$ofMean) {
            tail <- count * .tailWeight(square / noise)
            noise <- (sum(tail * square) + constants$priorResiduals) /
                (sum(count) + constants$priorResiduals)
            weight <- tail / (noise * variance)
        }
        change <- max(abs(step), abs(log(noise / before)))
        moved <- moved + change
        if (change < constants$tolerance) {
            break
        }
    }
    curvature <- .conversionCurvature(here$jacobian, root, weight)
    misfit <- .tailLoss(here$residual^2 / (noise * variance)) + log(noise) / 2
    penalty <- sum(z^2) + constants$priorResiduals * (log(noise) + 1 / noise)
    list(
        mean = here$mean, ownScale = .variancePerScale * noise,
        background = prior$background,
        covariance = root %*% tcrossprod(curvature$inverse, root),
        evidence = -sum(count * misfit) - curvature$volume - penalty / 2
    )
}

# The conversion with the mean and covariance of the priors' `posteriors`, each
# weighted by its log `evidence`.
.averageConversion <- function(posteriors, evidence = NULL) {
    evidence <- evidence %||% vapply(posteriors, `[[`, 0, "evidence")
    weight <- proportions(exp(evidence - max(evidence)))
    average <- function(f) {
        Reduce(`+`, Map(function(x, w) w * f(x), posteriors, weight))
    }
    mean <- average(function(x) x$mean)
    covariance <- average(function(x) x$covariance + tcrossprod(x$mean - mean))
    list(
        unit = "known", mean = mean, covariance = covariance,
        background = posteriors[[1L]]$background,
        ownScale = average(function(x) x$ownScale), content = NULL
    )
}
