# The pilot fit, which has no platform factors. It sets what the objective holds
# fixed, and where its search starts.

# Returns the `signature` with its noise r = v + d o^2 (equation 2) and its
# alpha, and the `start`. Errors in genes that several types express look like a
# change of composition, so a cohort cannot measure them. The distance d stands
# in. A fit at a wide variance measures it, and a second one gives alpha.
#
# One sample cannot tell sigma^2 from phi, and gets phi = min(usual, d / 2).
.fitPilot <- function(signature, counts, alpha, run) {
    reference <- .referenceVariance(signature)
    at <- function(distance) {
        noise <- reference + distance * signature$overlap^2
        .revise(signature, noise = noise, alpha = alpha)
    }
    fitAt <- function(distance, w) {
        plain <- .newSignatureIterate(signature$profile, w, 0, distance)
        .fitSignals(at(distance), counts, plain, w, run$threads)
    }
    wide <- fitAt(.robustConstants$wideVariance, NULL)
    distance <- .plainDistance(counts, signature$profile %*% wide$w, reference)
    modes <- fitAt(distance, wide$w)
    learnt <- if ("alpha" %in% run$control$fixed) alpha else .cohortAlpha(modes)
    most <- if (ncol(counts) == 1L) .robustConstants$usualVariance else Inf
    list(
        signature = .revise(at(distance), alpha = learnt),
        start = .newSignatureIterate(
            signature$profile, modes$w, distance, min(distance / 2, most)
        )
    )
}

# d: the squared Student-t scale of log(y / mean), from its median, less what
# counting and the `reference` explain. Half a read keeps the logarithm finite.
.plainDistance <- function(counts, mean, reference) {
    square <- log((counts + 0.5) / (mean + 0.5))^2 / stats::qf(0.5, 1, .tailDf)
    max(stats::median(square - 1 / (mean + 0.5) - reference), .leastVariance)
}

# The Dirichlet law with the mean and total variance of the cohort's
# compositions p: alpha = E p (1 - sum E p^2) / (sum E p^2 - sum (E p)^2). One
# more sample is drawn from the flat law, which keeps alpha finite in a small or
# uniform cohort. Since the mean is matched, the prior moves no type's level.
# The maximum likelihood estimate would lift a rare type in every sample.
.cohortAlpha <- function(modes) {
    nTypes <- nrow(modes$w)
    if (nTypes == 1L) {
        return(1)
    }
    shares <- .toFractions(modes$w, modes$covariance)
    p <- shares$fraction
    variance <- shares$covariance[.diagonalRows(nTypes), , drop = FALSE]
    average <- function(x, flat) (rowSums(x) + flat) / (ncol(p) + 1)
    first <- average(p, 1 / nTypes)
    second <- average(
        p^2 + pmin(variance, p * (1 - p)), 2 / (nTypes * (nTypes + 1))
    )
    concentration <- (1 - sum(second)) / (sum(second) - sum(first^2))
    pmax(concentration * first, .alphaRange[1L])
}
