# The heavy-tailed laws of the robust model for bulk.

# A squared Student-t scale is about half of the variance that it stands for.
.variancePerScale <- 2

# Minus the log density of a Student-t variable whose square is `square`.
.tailLoss <- function(square) {
    df <- .robustConstants$df
    (df + 1) / 2 * log1p(square / df)
}

# Twice the slope of .tailLoss(): the weight of such a value in least squares.
.tailWeight <- function(square) {
    (.robustConstants$df + 1) / (.robustConstants$df + square)
}

# The negative binomial deviance, which takes the place of a squared residual.
.nbDeviance <- function(y, mean, size) {
    half <- y * log(y / mean + 1e-100) -
        (y + size) * log((y + size) / (mean + size))
    2 * pmax(half, 0)
}
