# From the kernel's fits of each hypothesis to estimates, p-values and evidence.

# The columns of the hypotheses for K types: see src/change_gene.h.
.hypothesisColumns <- function(nTypes) {
    list(
        none = 1L, alike = 2L, alone = 2L + seq_len(nTypes),
        beside = 2L + nTypes + seq_len(nTypes)
    )
}

# What the kernel `solved`, as genes x hypotheses:
#   objective, logDet  as the kernel gives them;
#   df, scale          the moderated sigma^2, times the inflation. It is the
#                      greater of that from all samples and that from those
#                      which the effect rests on, with the latter's df;
#   last, first        the two effects of a pair, or both the one effect, each
#                      from .withoutPrior();
# and for each gene the `leader` (NA without one), and `ridge`, the weight of an
# effect's prior in the objective.
.newHypotheses <- function(solved, genes, inflation) {
    ridge <- solved$scale / .changeConstants$effectSd^2
    list(
        objective = t(solved$objective), logDet = t(solved$logDet),
        df = genes$priorDf + t(solved$localDf),
        scale = inflation * pmax(
            .moderatedScale(genes, t(solved$squares), t(solved$df)),
            .moderatedScale(genes, t(solved$localSquares), t(solved$localDf))
        ),
        last = .withoutPrior(t(solved$effect), t(solved$variance), ridge),
        first = .withoutPrior(
            t(solved$firstEffect), t(solved$firstVariance), ridge
        ),
        leader = replace(solved$leader, solved$leader == 0L, NA), ridge = ridge
    )
}

# The prior leaves `kept` = 1 - ridge * variance of an effect, of its variance,
# and of the objective's gain. Returns the effect and variance without it.
.withoutPrior <- function(effect, variance, ridge) {
    kept <- pmax(1 - ridge * variance, 1e-6)
    list(effect = effect / kept, variance = variance / kept, kept = kept)
}

# Tests the effect `which` ("last" or "first") of each gene's hypothesis
# `column`, against its hypothesis `without`, by the moderated F statistic
# (Q_without - Q) / sigma^2. Returns genes x (effect, se, df, pValue).
.testEffect <- function(hypotheses, column, without, which = "last") {
    genes <- seq_len(nrow(hypotheses$objective))
    at <- cbind(genes, column)
    effect <- lapply(hypotheses[[which]], `[`, at)
    gain <- hypotheses$objective[cbind(genes, without)] -
        hypotheses$objective[at]
    scale <- hypotheses$scale[at]
    df <- hypotheses$df[at]
    statistic <- pmax(gain, 0) / effect$kept / scale
    cbind(
        effect = effect$effect, se = sqrt(scale * effect$variance), df = df,
        pValue = stats::pf(statistic, 1, df, lower.tail = FALSE)
    )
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
