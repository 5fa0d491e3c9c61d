# Covariances of K shares. Each of M samples has its own, as a column of a
# K^2 x M matrix.

# The rows that hold the variances.
.diagonalRows <- function(nTypes) {
    seq(1L, nTypes^2, by = nTypes + 1L)
}

# The rows that hold the covariances among the `types`.
.blockRows <- function(types, nTypes) {
    as.vector(outer(types, (types - 1L) * nTypes, "+"))
}

# The Jacobian in w of the fractions p = w / total, for total = sum(w):
# J = (I - p 1') / total.
.fractionJacobian <- function(p, total = 1) {
    (diag(length(p)) - p) / total
}

# The fractions p = w / sum(w), and by the delta method their covariance
# J V J', where J = (I - p 1') / sum(w). Both covariances are K^2 x M.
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

# The diagonals of those covariances alone, as K x M.
.fractionVariances <- function(w, covariance) {
    nTypes <- nrow(w)
    fraction <- .normaliseColumns(w)
    withTotal <- .colSums(covariance, nTypes, length(w))
    ofTotal <- .colSums(withTotal, nTypes, ncol(w))
    variance <- covariance[.diagonalRows(nTypes), , drop = FALSE] -
        2 * fraction * withTotal + .scaleColumns(fraction^2, ofTotal)
    .scaleColumns(pmax(variance, 0), 1 / colSums(w)^2)
}

# The w and covariance of `modes`, with each type's w multiplied by `scale`.
.rescaleTypes <- function(modes, scale) {
    list(
        w = modes$w * scale,
        covariance = modes$covariance * as.vector(outer(scale, scale))
    )
}

# Each column's outer product with itself, as a column.
.columnProducts <- function(x) {
    rows <- seq_len(nrow(x))
    x[rep(rows, nrow(x)), , drop = FALSE] *
        x[.byColumn(rows, nrow(x)), , drop = FALSE]
}
