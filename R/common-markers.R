# The genes that are most specific to each state.

# For each state, the positions of its `count` markers against the states
# outside its `group`. With s the standard error of log A, genes are ranked by
# A (1 - 2 s) over the largest A (1 + 2 s) of those states.
.specificGenes <- function(profile, variance, group, count) {
    reach <- 2 * sqrt(variance)
    fold <- profile * pmax(1 - reach, 1e-3) /
        .bestOutside(profile * (1 + reach), group)
    lapply(seq_len(ncol(profile)), function(k) {
        .largest(fold[, k], profile[, k], count)
    })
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
# come too, so that the order of the genes does not matter. A higher `level`
# adds up to a thousandth to a value, which breaks most ties.
.largest <- function(value, level, count) {
    value <- signif(value * (1 + 1e-3 * level / (level + mean(level))), 9L)
    if (length(value) <= count) {
        return(seq_along(value))
    }
    which(value >= -sort(-value, partial = count)[count])
}
