# Student's t law, which gives heavy tails to the models of bulk, RNA content,
# calibration and changes. Each is fitted by reweighted least squares.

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

# The two-sided p-value of a t statistic.
.twoSided <- function(statistic, df) {
    2 * stats::pt(-abs(statistic), df)
}
