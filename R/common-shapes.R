# Whether a stored value has the shape and range that it should.

# `shape` is a length, or the dimensions of an array.
.hasShape <- function(x, shape) {
    found <- if (length(shape) == 1L) length(x) else dim(x)
    length(found) == length(shape) && all(found == shape)
}

# Finite numbers within bounds. `missing` is TRUE where NA is allowed.
.isNumbers <- function(x, shape, low = -Inf, high = Inf, missing = FALSE) {
    is.atomic(x) && .hasShape(x, shape) &&
        (!anyNA(x) || all(missing | !is.na(x))) && .isWithin(x, low, high)
}

.isWithin <- function(x, low, high) {
    if (!is.numeric(x)) {
        return(is.logical(x) && all(is.na(x)))
    }
    least <- min(x, Inf, na.rm = TRUE)
    most <- max(x, -Inf, na.rm = TRUE)
    least >= low && most <= high && least > -Inf && most < Inf
}

.isIndex <- function(x, n, most, missing = TRUE) {
    is.integer(x) && is.null(dim(x)) && .isNumbers(x, n, 1, most, missing)
}

.isLabels <- function(x, n, levels) {
    is.factor(x) && identical(levels(x), levels) &&
        .isIndex(as.integer(x), n, length(levels))
}

.isTable <- function(x, n) {
    is.null(x) || ((is(x, "DataFrame") || is.data.frame(x)) && nrow(x) == n)
}

.isOneOf <- function(x, choices) {
    length(x) == 1L && x %in% choices
}

.isSimplex <- function(x, shape, missing = FALSE) {
    .isNumbers(x, shape, 0, 1 + 1e-6, missing) &&
        all(abs(colSums(x) - 1) < 1e-4 | colSums(!is.na(x)) == 0L)
}

.isPlainColumn <- function(column) {
    is.atomic(column) && is.null(dim(column))
}

.isFlags <- function(x, shape) {
    is.logical(x) && .hasShape(x, shape) && !anyNA(x)
}
