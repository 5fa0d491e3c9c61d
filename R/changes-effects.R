# From the kernel's fits of each hypothesis to estimates, p-values and evidence.

# The columns of the hypotheses for K types: see src/change_gene.h.
.hypothesisColumns <- function(nTypes) {
    list(
        none = 1L, alike = 2L, alone = 2L + seq_len(nTypes),
        rest = 2L + nTypes + seq_len(nTypes),
        both = 2L + 2L * nTypes + seq_len(nTypes)
    )
}

# What the kernel `solved`, as genes x hypotheses:
#   objective, logDet  as the kernel gives them;
#   df, scale          see .moderatedScatter();
#   last, first        the effects on the type and on the rest, or both the one
#                      effect: for each tested variable, see .withoutPrior();
# and for each gene `ridge`, the weight of an effect's prior in the objective.
.newHypotheses <- function(solved, genes) {
    ridge <- solved$scale / .changeConstants$effectSd^2
    fits <- lapply(Filter(is.matrix, solved), t)
    slopes <- function(effect, variance) {
        variables <- .splitEvenly(seq_len(ncol(effect)), ncol(fits$objective))
        lapply(variables, function(k) {
            .withoutPrior(
                effect[, k, drop = FALSE], variance[, k, drop = FALSE], ridge
            )
        })
    }
    scatter <- .moderatedScatter(genes, fits, local = TRUE)
    c(fits[c("objective", "logDet")], scatter, list(
        last = slopes(fits$effect, fits$variance),
        first = slopes(fits$firstEffect, fits$firstVariance), ridge = ridge
    ))
}

# The prior leaves `kept` = 1 - ridge * variance of an effect, of its variance,
# and of the objective's gain. Returns the effect and variance without it.
.withoutPrior <- function(effect, variance, ridge) {
    kept <- pmax(1 - ridge * variance, 1e-6)
    list(effect = effect / kept, variance = variance / kept, kept = kept)
}

# Tests the last effect of the hypotheses in `columns`, each against the one
# `without` it, by the moderated F statistic (Q_without - Q) / (q sigma^2).
# Returns the df and pValue, as genes x columns; the `slopes`, a list with the
# effect of each of the q variables; and the first one's effect, se, and the
# part `kept` by the prior.
.testEffects <- function(hypotheses, columns, without) {
    of <- function(x, which = columns) {
        x[, rep_len(which, length(columns)), drop = FALSE]
    }
    effects <- lapply(hypotheses$last, lapply, of)
    gain <- of(hypotheses$objective, without) - of(hypotheses$objective)
    scale <- of(hypotheses$scale)
    df <- of(hypotheses$df)
    kept <- Reduce(`+`, lapply(effects, `[[`, "kept"))
    statistic <- pmax(gain, 0) / kept / scale
    first <- effects[[1L]]
    list(
        effect = first$effect, se = sqrt(scale * first$variance), df = df,
        kept = first$kept, slopes = lapply(effects, `[[`, "effect"),
        pValue = stats::pf(statistic, length(effects), df, lower.tail = FALSE)
    )
}

# A quantile of each row's mixture of Student-t laws, by bisection between those
# of its parts. A part with missing values must have no `weight`.
.mixtureQuantile <- function(probability, weight, centre, se, df) {
    each <- centre + stats::qt(probability, df) * se
    high <- .rowMaxima(replace(each, weight == 0, -Inf))
    low <- -.rowMaxima(replace(-each, weight == 0, -Inf))
    # Thirty halvings leave a billionth of that range.
    for (halving in seq_len(30L)) {
        middle <- (low + high) / 2
        mass <- weight * stats::pt((middle - centre) / se, df)
        below <- rowSums(mass, na.rm = TRUE) < probability * rowSums(weight)
        low[below] <- middle[below]
        high[!below] <- middle[!below]
    }
    (low + high) / 2
}

# The Cauchy combination of each row of `p`, which holds under any dependence
# between small p-values. Missing ones have no weight.
.combinePValues <- function(p, weight) {
    weight <- weight * !is.na(p)
    # A p-value of one would outweigh all others.
    score <- stats::qcauchy(.clamp(p, 1e-300, 0.99), lower.tail = FALSE)
    stats::pcauchy(
        rowSums(weight * score, na.rm = TRUE) / rowSums(weight),
        lower.tail = FALSE
    )
}

# One less the local false discovery rate: 1 - 1 / f(p), with f the decreasing
# density of the p-values that has the greatest likelihood. The least local rate
# is then the least of Benjamini and Hochberg's. Zero for a missing p-value.
.chanceOfChange <- function(p) {
    ranked <- order(p, na.last = NA)
    chance <- numeric(length(p))
    if (length(ranked)) {
        gaps <- diff(c(0, p[ranked])) * length(ranked)
        chance[ranked] <- pmax(1 - stats::isoreg(gaps)$yf, 0)
    }
    chance
}

# The mean of the chances of `error` that are no greater than each.
.meanError <- function(error) {
    sorted <- sort(error)
    (cumsum(sorted) / seq_along(sorted))[findInterval(error, sorted)]
}
