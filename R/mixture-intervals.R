# The errors and the 95% intervals of reported shares: equation 14 of
# vignette("model").

# The assays of a deconvolution, for the sums of states that the rows of
# `members` flag. `p` has the shares of RNA, and `own` their covariances.
.shareAssays <- function(p, own, conversion, members) {
    converted <- .convertShares(p, conversion)
    fraction <- pmin(members %*% converted$share, 1)
    own <- conversion$ownScale * .ownVariance(own, converted, members)
    shared <- .sharedVariances(p, conversion, converted, members)
    limits <- .shareLimits(fraction, own, shared$scale, shared$spill)
    lapply(
        c(list(fraction = fraction), limits, list(
            ownSe = sqrt(own), sharedSe = sqrt(shared$scale + shared$spill)
        )),
        `dimnames<-`, list(rownames(members), colnames(p))
    )
}

# The variance from the shared errors, as the parts of b (`scale`) and of s
# (`spill`). Calibration correlates the two, and their covariance is then shared
# out in proportion.
.sharedVariances <- function(p, conversion, converted, members) {
    isScale <- seq_len(2L * nrow(p)) <= nrow(p)
    covariance <- conversion$covariance
    basis <- .gradientBasis(conversion$background)
    gradientOf <- function(basis) {
        .shareGradient(p, conversion, converted, basis)
    }
    plain <- gradientOf(basis)
    together <- gradientOf(covariance %*% basis)
    apart <- gradientOf((covariance * outer(isScale, isScale, "==")) %*% basis)
    samples <- seq_len(ncol(p))
    parts <- .byRow(members, function(member) {
        gradient <- plain(member)
        total <- pmax(colSums(gradient * together(member)), 0)
        terms <- gradient * apart(member)
        scale <- .clamp(
            colSums(terms * isScale) / (colSums(terms) + 1e-300), 0, 1
        )
        c(total * scale, total * (1 - scale))
    }, 2L * ncol(p))
    list(
        scale = parts[, samples, drop = FALSE],
        spill = parts[, ncol(p) + samples, drop = FALSE]
    )
}

# The limits lie 1.96 from the estimate q on the scale that makes the error's
# variance constant. With h(x) = x (1 - x), the variance at a share x is
# the sum of spill, own * (h(x) + sqrt(own)) / (h(q) + sqrt(own)), and
# scale * h(x)^2 over h(q)^2.
# Alone, the three terms give the plain scale, the arcsine and the logit. The
# scale is followed from q by the midpoint rule.
.shareLimits <- function(q, own, scale, spill) {
    # They leave an error of under 1% of the reach.
    steps <- 16L
    h <- function(x) x * (1 - x)
    ownSlope <- own / (h(q) + sqrt(own) + 1e-150)
    constant <- spill + ownSlope * sqrt(own)
    logitVariance <- scale / (h(q)^2 + 1e-150)
    move <- function(from, at, by) {
        spread <- h(at)
        variance <- constant + spread * (ownSlope + logitVariance * spread)
        .clamp(from + by * sqrt(variance), 0, 1)
    }
    lapply(c(lower = -1, upper = 1) * .reach95 / steps, function(step) {
        x <- q
        for (i in seq_len(steps)) {
            x <- move(x, move(x, x, step / 2), step)
        }
        x
    })
}

# Quantiles of the sums of `draws`, which is draws x states x samples.
.drawnLimits <- function(draws, members) {
    limits <- vapply(seq_len(dim(draws)[3L]), function(j) {
        sums <- tcrossprod(members, matrix(draws[, , j], nrow(draws)))
        apply(sums, 1L, stats::quantile, c(0.025, 0.975),
            na.rm = TRUE, names = FALSE
        )
    }, matrix(0, 2L, nrow(members)))
    list(
        lower = matrix(limits[1L, , ], nrow(members)),
        upper = matrix(limits[2L, , ], nrow(members))
    )
}

# The assays of shares of RNA, with the fit's own limits if it has any:
# quantiles of its draws, or normal ones. They are made to hold the estimate.
.withFitLimits <- function(assays, fit, members) {
    if (length(fit@draws[["fraction"]])) {
        limits <- .drawnLimits(fit@draws[["fraction"]], members)
    } else if (fit@bulk$symmetric) {
        reach <- .reach95 * assays$ownSe
        limits <- list(
            lower = assays$fraction - reach, upper = assays$fraction + reach
        )
    } else {
        return(assays)
    }
    assays$lower <- pmax(pmin(assays$fraction, limits$lower), 0)
    assays$upper <- pmin(pmax(assays$fraction, limits$upper), 1)
    assays
}
