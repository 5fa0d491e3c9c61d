# Statistics that several stages share: the delta method for proportions,
# Student's tails, and the ranking of genes.

## The delta method for proportions
# Each of M samples has a covariance of K types, as a column of a K^2 x M
# matrix.

# The rows that hold the variances.
.diagonalRows <- function(nTypes) {
    seq(1L, nTypes^2, by = nTypes + 1L)
}

# The rows that hold the covariances among the `types`.
.blockRows <- function(types, nTypes) {
    as.vector(outer(types, (types - 1L) * nTypes, "+"))
}

# Each column's outer product with itself, as a column.
.columnProducts <- function(x) {
    rows <- seq_len(nrow(x))
    x[rep(rows, nrow(x)), , drop = FALSE] *
        x[.byColumn(rows, nrow(x)), , drop = FALSE]
}

# The w and covariance of `modes`, with each type's w multiplied by `scale`.
.rescaleTypes <- function(modes, scale) {
    list(
        w = modes$w * scale,
        covariance = modes$covariance * as.vector(outer(scale, scale))
    )
}

# The proportions p = w / sum(w) of many samples, and their covariances J V J',
# where J = (I - p 1') / sum(w). The product is multiplied out, so that a sample
# costs K^2 and not K^3.
.toFractions <- function(w, covariance) {
    nTypes <- nrow(w)
    row <- rep(seq_len(nTypes), nTypes)
    column <- rep(seq_len(nTypes), each = nTypes)
    fraction <- .normaliseColumns(w)
    covariance <- covariance / rep(colSums(w)^2, each = nTypes^2)
    withTotal <- rowsum(covariance, row)
    ofTotal <- rep(colSums(withTotal), each = nTypes^2)
    left <- fraction[row, , drop = FALSE]
    right <- fraction[column, , drop = FALSE]
    covariance <- covariance + left * right * ofTotal -
        left * withTotal[column, , drop = FALSE] -
        right * withTotal[row, , drop = FALSE]
    list(fraction = fraction, covariance = unname(covariance))
}

# Rows x samples: only the variances m' J V J' m, of the sums of proportions
# that the rows m of `members` flag.
.fractionVariances <- function(w, covariance, members = diag(nrow(w))) {
    nTypes <- nrow(w)
    sums <- members %*% .normaliseColumns(w)
    withTotal <- matrix(.colSums(covariance, nTypes, length(w)), nTypes)
    within <- array(0, dim(sums))
    for (k in seq_len(nrow(members))) {
        block <- .blockRows(which(members[k, ] > 0), nTypes)
        within[k, ] <- colSums(covariance[block, , drop = FALSE])
    }
    variance <- within - 2 * sums * members %*% withTotal +
        .scaleColumns(sums^2, colSums(withTotal))
    unname(.scaleColumns(pmax(variance, 0), 1 / colSums(w)^2))
}

## Student's t distribution
# It gives heavy tails to the models of bulk, RNA content, calibration and
# changes. Each is fitted by reweighted least squares.

# The usual degrees of freedom: the heaviest tails that leave a finite variance.
.tailDf <- 3

# A squared scale is then about half of the variance that it stands for.
.variancePerScale <- 2

# Minus the log density, less its constant, of a value whose square over the
# squared scale is `square`.
.tailLoss <- function(square, df = .tailDf) {
    (df + 1) / 2 * log1p(square / df)
}

# Twice the slope of .tailLoss(): the weight of such a value in least squares.
.tailWeight <- function(square, df = .tailDf) {
    (df + 1) / (df + square)
}

## Ranks

# Each row's value of rank 1 + floor(probability * columns).
.rowOrderStatistic <- function(x, probability) {
    rank <- 1L + floor(probability * ncol(x))
    matrixStats::rowOrderStats(x, which = rank, useNames = FALSE)
}

# The positions of the `count` largest values. Any that tie with the last one
# come too, so that the order of the genes does not matter. A higher `level`
# adds up to a thousandth to a value, which breaks most ties.
.largest <- function(value, level, count) {
    value <- signif(value * (1 + 1e-3 * level / (level + mean(level))), 9L)
    if (length(value) <= count) {
        return(seq_along(value))
    }
    which(value >= -sort(-value, partial = count)[count])
}

# For each state, the positions of its `count` markers against the states
# outside its `group`. With s the standard error of log A, genes are ranked by
# A (1 - 2 s) over the largest A (1 + 2 s) of those states.
.specificGenes <- function(profile, variance, group, count) {
    reach <- 2 * sqrt(variance)
    fold <- profile * pmax(1 - reach, 1e-3) /
        .bestOutside(profile * (1 + reach), group)
    count <- rep_len(count, ncol(profile))
    lapply(seq_len(ncol(profile)), function(k) {
        .largest(fold[, k], profile[, k], count[k])
    })
}

# For each entry, the row's largest value outside the entry's group of columns,
# or in the whole row if there is one group.
.bestOutside <- function(x, group) {
    first <- matrixStats::rowMaxs(x, useNames = FALSE)
    if (all(group == group[1L])) {
        return(array(first, dim(x)))
    }
    inside <- group[max.col(x, "first")] == .byColumn(group, nrow(x))
    second <- matrixStats::rowMaxs(x * !inside, useNames = FALSE)
    inside * (second - first) + first
}

# States x states: whether two profiles differ by no more than their errors.
# Over the 1,000 strongest genes, the mean of (A_k - A_l)^2 / variance is then
# below 1.1 plus four standard errors. `variance` is that of log A.
.alikeProfiles <- function(profile, variance) {
    total <- rowSums(profile)
    genes <- .largest(total, total, 1000L)
    profile <- profile[genes, , drop = FALSE]
    noise <- profile^2 * variance[genes, , drop = FALSE]
    distance <- vapply(seq_len(ncol(profile)), function(k) {
        colMeans((profile - profile[, k])^2 / (noise + noise[, k] + 1e-300))
    }, numeric(ncol(profile)))
    as.matrix(distance < 1.1 + 4 * sqrt(2 / length(genes)))
}

# The dropout curve: a cell observes a gene of profile value `a` with the
# probability logistic(kappa + tau a). With `dropped`, one less that.
.dropoutCurve <- function(a, kappa, tau, dropped = FALSE) {
    stats::plogis(kappa + tau * a, lower.tail = !dropped)
}
