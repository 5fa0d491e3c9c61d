# What the cells say about the profiles, with its uncertainty.

# With y a gene's pooled count, R the state's reads, c the gene's mean share and
# r the prior's reads, the profile is (y + r) / (R + r / c). The variance of y
# is the largest of those between cells, between subjects, and the Poisson's.
#
# Where studies did not measure a gene, y and R are completed for them, and the
# variance rests on the counts that there are.
.observedProfile <- function(totals, amplification) {
    present <- totals$size > 0L
    nGenes <- nrow(totals$pooled)
    pooled <- totals$pooled[, present, drop = FALSE]
    size <- totals$size[present]
    completed <- pooled
    if (!is.null(totals$measured)) {
        completed <- .completedCounts(
            pooled, totals$measured[, present, drop = FALSE]
        )
    }
    share <- .normaliseColumns(completed)
    scatter <- pmax(
        .scaleColumns(
            totals$scatter[, present, drop = FALSE], size / pmax(size - 1, 1)
        ),
        .subjectScatter(totals)[, present, drop = FALSE],
        pooled * amplification
    )
    prior <- .priorReads * amplification
    centre <- pmax(rowMeans(share), .profileFloor(nGenes))
    exposure <- .byColumn(colSums(completed), nGenes) + prior / centre
    .newProfiles(
        profile = .ontoSimplex((completed + prior) / exposure),
        variance = (scatter + prior * amplification) / (pooled + prior)^2
    )
}

# The cluster-robust variance of the pooled counts y: with w_d a subject's part
# of the reads, sum (y_d - w_d y)^2 / (1 - sum w_d^2). It is 0 with one subject.
.subjectScatter <- function(totals) {
    scatter <- 0 * totals$pooled
    for (k in which(tabulate(totals$groupType) > 1L)) {
        counts <- totals$grouped[, totals$groupType == k, drop = FALSE]
        weight <- colSums(counts) / sum(counts)
        residual <- counts - outer(rowSums(counts), weight)
        scatter[, k] <- rowSums(residual^2) / max(1 - sum(weight^2), 0.05)
    }
    scatter
}

# Maximum likelihood is the most precise estimate for Poisson counts. With
# overdispersion it rests on one dispersion serving all genes, and lets odd
# cells inflate weak genes. The pooled share over the chance of being observed
# assumes nothing about the variance, so the estimate moves to it as the
# dispersion grows: half way at this one.
.momentDispersion <- 0.1

# The `profile` t moment + (1 - t) A, where t = phi / (phi + .momentDispersion)
# and A is that of the engine's `last` step. Its `spread` weighs the observed
# variance and the inverse information in the same way. Without a step, t is 1.
.correctedProfile <- function(observed, last, packed) {
    if (is.null(last)) {
        return(list(
            profile = observed$profile, spread = sqrt(observed$variance)
        ))
    }
    iterate <- last$iterate
    moment <- observed$profile
    if (iterate$layer$dropout) {
        for (k in seq_len(ncol(moment))) {
            cells <- .representatives(
                packed$depth * (packed$type == k), 200L,
                packed$depth + iterate$theta[1L, ] * 1e-3
            )
            moment[, k] <- .undoDropout(
                moment[, k], iterate$theta[, cells, drop = FALSE],
                iterate$profile[, k]
            )
        }
    }
    dispersion <- iterate$layer$dispersion
    weight <- dispersion / (dispersion + .momentDispersion)
    modelled <- 1 / pmax(last$information, .priorReads)
    list(
        profile = .ontoSimplex(
            weight * .normaliseColumns(moment) + (1 - weight) * iterate$profile
        ),
        spread = sqrt(weight * observed$variance + (1 - weight) * modelled)
    )
}

# Solves share = a pi(a) / sum(a pi(a)) for a, where pi is the cells' mean
# chance of observing a gene. The sum is taken over the `fitted` profile.
.undoDropout <- function(share, theta, fitted) {
    nGenes <- length(share)
    grid <- seq(-10, log(nGenes) + 0.5, by = 0.1)
    seen <- stats::plogis(
        outer(exp(grid), theta[2L, ]) + .byColumn(theta[1L, ], length(grid))
    )
    rate <- exp(theta[3L, ])
    chance <- pmax(cummax(as.vector(seen %*% rate) / sum(rate)), 1e-3)
    kept <- sum(
        fitted * stats::approx(grid, chance, log(fitted * nGenes), rule = 2L)$y
    )
    share / stats::approx(
        grid + log(chance), chance, log(share * kept * nGenes),
        rule = 2L
    )$y
}

# The .newProfiles() of profiles alone. Without standard errors they count as
# measured from a million molecules.
.plainProfiles <- function(profile, se = NULL) {
    profile <- .ontoSimplex(unname(profile))
    variance <- if (is.null(se)) 1e-6 / profile else unname(se / profile)^2
    variance[is.na(variance)] <- Inf
    .newProfiles(profile, pmin(variance, 1 / .priorReads))
}
