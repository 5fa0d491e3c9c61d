# Small numerical helpers.

.clamp <- function(x, low, high) {
    pmin(pmax(x, low), high)
}

# A vector with each of `values` down one column of a matrix with `rows` rows.
.byColumn <- function(values, rows) {
    rep.int(values, rep.int(rows, length(values)))
}

.scaleColumns <- function(x, scale) {
    x * .byColumn(scale, nrow(x))
}

.normaliseColumns <- function(x) {
    x / .byColumn(colSums(x), nrow(x))
}

.rowMaxima <- function(x) {
    x[cbind(seq_len(nrow(x)), max.col(x, "first"))]
}
