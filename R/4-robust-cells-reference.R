# What the cells say about the profiles, with its uncertainty.
#
# A reference is a list of genes x states matrices:
#   profile    corrected for dropout;
#   variance   of its logarithm, from the cells and the subjects sampled.

# The pooled shares, under the prior. Their variance is the larger of those
# between cells and between subjects, and at least the Poisson's.
.observedProfile <- function(totals, amplification) {
    present <- totals$size > 0L
    nGenes <- nrow(totals$pooled)
    pooled <- totals$pooled[, present, drop = FALSE]
    size <- totals$size[present]
    share <- .normaliseColumns(pooled)
    scatter <- pmax(
        .scaleColumns(
            totals$scatter[, present, drop = FALSE], size / pmax(size - 1, 1)
        ),
        .subjectScatter(totals)[, present, drop = FALSE],
        pooled * amplification
    )
    prior <- .priorReads * amplification
    centre <- pmax(rowMeans(share), .profileFloor(nGenes))
    exposure <- .byColumn(totals$reads[present], nGenes) + prior / centre
    list(
        profile = .ontoSimplex((pooled + prior) / exposure),
        variance = (scatter + prior * amplification) / (pooled + prior)^2
    )
}

# The cluster-robust variance of the pooled counts; 0 with one subject.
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

.correctedProfile <- function(observed, fitted, packed) {
    state <- fitted$state
    moment <- observed$profile
    for (k in seq_len(ncol(moment) * state$layer$dropout)) {
        cells <- .representatives(
            packed$depth * (packed$type == k), 200L,
            packed$depth + state$theta[1L, ] * 1e-3
        )
        moment[, k] <- .undoDropout(
            moment[, k], state$theta[, cells, drop = FALSE], state$profile[, k]
        )
    }
    dispersion <- state$layer$dispersion
    weight <- dispersion / (dispersion + .momentDispersion)
    modelled <- 1 / pmax(fitted$information, .priorReads)
    list(
        profile = .ontoSimplex(
            weight * .normaliseColumns(moment) + (1 - weight) * state$profile
        ),
        variance = observed$variance,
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

# A reference from profiles alone. Without standard errors they count as
# measured from a million molecules.
.plainReference <- function(profile, se = NULL) {
    profile <- .ontoSimplex(unname(profile))
    variance <- if (is.null(se)) 1e-6 / profile else unname(se / profile)^2
    variance[is.na(variance)] <- Inf
    list(profile = profile, variance = pmin(variance, 1 / .priorReads))
}

# Each state's most specific genes, by a cautious fold change over the other
# states, and over the other types as well where states are nested in types.
# Returns their positions, and for each how far it is from specific: its second
# highest level over its highest.
.informativeGenes <- function(profile, variance, stateType, perType) {
    reach <- 2 * sqrt(variance)
    low <- profile * pmax(1 - reach, 1e-3)
    high <- profile * (1 + reach)
    states <- seq_len(ncol(profile))
    groupings <- unique(list(states, as.integer(stateType)))
    chosen <- integer()
    overlap <- 1
    for (group in groupings) {
        fold <- low / .bestOutside(high, group)
        best <- lapply(states, function(k) {
            .largest(fold[, k], profile[, k], perType)
        })
        chosen <- c(chosen, unlist(best))
        ratio <- profile / .bestOutside(profile, group)
        overlap <- pmin(1 / .rowMaxima(ratio), overlap)
    }
    genes <- sort(unique(chosen))
    list(genes = genes, overlap = overlap[genes])
}

# For each entry, the row's largest value outside the entry's group of columns.
.bestOutside <- function(x, group) {
    if (all(group == group[1L])) {
        return(matrix(.rowMaxima(x), nrow(x), ncol(x)))
    }
    top <- max.col(x, "first")
    first <- x[cbind(seq_len(nrow(x)), top)]
    inside <- group[top] == .byColumn(group, nrow(x))
    inside * (.rowMaxima(x * !inside) - first) + first
}

# The positions of the `count` largest values. Any that tie with the last one
# come too, so that the order of the genes does not matter.
.largest <- function(value, level, count) {
    value <- signif(value * (1 + 1e-3 * level / (level + mean(level))), 9L)
    if (length(value) <= count) {
        return(seq_along(value))
    }
    which(value >= -sort(-value, partial = count)[count])
}
