# The choice of the genes that tell the states apart.

# Each state's `perType` most specific genes. With s the standard error of log
# A, they are ranked by A (1 - 2 s) over the largest A (1 + 2 s) of another
# state, and also of another type where states are nested in types. Returns
# their positions, and each one's `overlap`: its second highest level over its
# highest.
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
# come too, so that the order of the genes does not matter. A higher `level`
# adds up to a thousandth to a value, which breaks most ties.
.largest <- function(value, level, count) {
    value <- signif(value * (1 + 1e-3 * level / (level + mean(level))), 9L)
    if (length(value) <= count) {
        return(seq_along(value))
    }
    which(value >= -sort(-value, partial = count)[count])
}
