# How far each reported type can be trusted, in numbers: "Reliability" in
# vignette("model"). result-verdicts.R puts them into words.

.trustConstants <- list(
    # Differences are reliable from this share of true variance on. It is higher
    # than the usual 0.8, since real errors exceed the model's.
    reliable = 0.9,
    # A level is firm if its shared error reaches at most this share of it, and
    # unknown if it reaches all of it.
    firm = 0.5,
    # Two types cannot be told apart if this share of their sum may belong to
    # either.
    swapped = 0.25,
    # A sample is imprecise at this many times its cohort's median own error.
    imprecise = 3
)

# For the rows of `members`, over the samples that the reference explains:
#   mean         the mean share;
#   reliability  1 - (error variance) / (variance between samples), both pooled
#                within platforms. It is NA with too few samples;
#   reach        of the shared error's 95% interval;
#   alike        rows x rows: flags the pairs that cannot be told apart.
# `flagged` marks the unexplained samples.
.typeTrust <- function(result, members, flagged) {
    filled <- !is.na(result$share[1L, ])
    used <- filled & !flagged
    parts <- lapply(.byPlatform(result$cohorts), function(platform) {
        explained <- any(used[platform$samples])
        samples <- intersect(
            platform$samples, which(if (explained) used else filled)
        )
        samples <- .thin(samples, .bulkLimits$cohortSamples)
        .platformTrust(
            result$share[, samples, drop = FALSE], result$own(samples),
            platform$conversion, members, explained && .hasFairErrors(platform)
        )
    })
    total <- function(name) Reduce(`+`, lapply(parts, `[[`, name))
    list(
        mean = total("sum") / total("n"),
        reliability = ifelse(
            total("variance") > 0,
            pmax(1 - total("error") / total("variance"), 0), NA_real_
        ),
        reach = .reach95 * sqrt(total("shared") / total("n")),
        alike = total("alike") > 0
    )
}

# The paper's model allows for counting alone. Its errors are fair only where
# the samples scatter no more than that. Format 1 saved no errors with a result,
# and with a robust fit only the `symmetric` ones, which lack the shared error.
.hasFairErrors <- function(cohort) {
    fit <- cohort$fit
    if (is.null(fit)) {
        FALSE
    } else if (fit@model == "robust") {
        !fit@bulk$symmetric
    } else {
        fit@bulk$overdispersion <= .robustConstants$smallVariance
    }
}

# Sums over the n samples of one platform, for each row of `members`: of the
# shares (`sum`), of their `shared` variances, of their squared deviations
# (`variance`), and of the part of those that is `error`. The last two are zero
# unless the errors are `fair` and the samples enough.
#
# The error is the samples' own, and the part of the shared one that does not
# cancel between them: with G the shares' gradient in (b, s), less its
# regression on the share, and C the covariance of (b, s), the trace of G C G'.
.platformTrust <- function(p, own, conversion, members, fair) {
    n <- ncol(p)
    none <- numeric(nrow(members))
    if (n == 0L || !nrow(members)) {
        return(list(
            n = 0, sum = none, shared = none, variance = none, error = none,
            alike = outer(none, none)
        ))
    }
    converted <- .convertShares(p, conversion)
    share <- members %*% converted$share
    gradientOf <- .shareGradient(p, conversion, converted)
    square <- function(x) sum(x * (x %*% conversion$covariance))
    rows <- vapply(seq_len(nrow(members)), function(k) {
        gradient <- t(gradientOf(members[k, ]))
        left <- qr.resid(qr(cbind(1, share[k, ])), gradient)
        c(square(gradient), square(left), colMeans(gradient))
    }, numeric(2L + 2L * nrow(p)))
    ownVariance <- conversion$ownScale * .ownVariance(own, converted, members)
    judged <- fair && .canLearn(n)
    list(
        n = n, sum = rowSums(share), shared = if (fair) rows[1L, ] else NA,
        variance = judged * rowSums((share - rowMeans(share))^2),
        error = if (judged) (n - 1) * rowMeans(ownVariance) + rows[2L, ] else 0,
        alike = .swappedPairs(
            rows[-(1:2), , drop = FALSE], conversion, rowMeans(share)
        )
    )
}

# Flags the pairs between which the spill can move much of their sum, and which
# gain from being summed: their shared errors correlate below -1/2, and neither
# has a closer partner. `gradient` is that of the `mean` shares, (b, s) x rows.
# The variance that two shares trade is minus their covariance.
.swappedPairs <- function(gradient, conversion, mean) {
    covarianceOf <- function(x) crossprod(x, conversion$covariance %*% x)
    whole <- covarianceOf(gradient)
    opposed <- -whole / sqrt(abs(tcrossprod(diag(whole))) + 1e-300)
    isSpill <- seq_len(nrow(gradient)) > nrow(gradient) / 2
    traded <- pmax(-covarianceOf(gradient * isSpill), 0)
    swapped <- .reach95 * sqrt(traded) >
        .trustConstants$swapped * outer(mean, mean, "+")
    opposed <- opposed * swapped
    closest <- opposed > 1 / 2 & opposed == .rowMaxima(opposed)
    closest & t(closest)
}

# Adds to `alike` the pairs of rows whose states a fit found confounded.
.withConfounded <- function(alike, result, members) {
    states <- names(result$stateType)
    for (cohort in result$cohorts) {
        pairs <- if (!is.null(cohort$fit)) cohort$fit@bulk$confounded
        if (length(pairs)) {
            index <- if (is.numeric(pairs)) pairs else match(pairs, states)
            index <- matrix(index, ncol = 2L)
            alike <- alike | tcrossprod(
                members[, index[, 1L], drop = FALSE],
                members[, index[, 2L], drop = FALSE]
            ) > 0
        }
    }
    (alike | t(alike)) & !diag(nrow(alike))
}

# The sets of `names` that the symmetric flags `linked` connect, if they have
# more than one.
.linkedSets <- function(linked, names) {
    set <- seq_along(names)
    pairs <- which(linked, arr.ind = TRUE)
    for (p in seq_len(nrow(pairs))) {
        set[set %in% set[pairs[p, ]]] <- min(set[pairs[p, ]])
    }
    unname(Filter(function(x) length(x) > 1L, split(names, set)))
}
