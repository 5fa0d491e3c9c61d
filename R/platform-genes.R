# The choice of the genes that tell the states apart.

# Each state's `perType` markers against the other states, and also against the
# other types where states are nested in types. Returns their positions, and
# each one's `overlap`: its second highest level over its highest.
.informativeGenes <- function(profile, variance, stateType, perType) {
    states <- seq_len(ncol(profile))
    groupings <- unique(list(states, as.integer(stateType)))
    chosen <- integer()
    overlap <- 1
    for (group in groupings) {
        best <- .specificGenes(profile, variance, group, perType)
        chosen <- c(chosen, unlist(best))
        ratio <- profile / .bestOutside(profile, group)
        overlap <- pmin(1 / .rowMaxima(ratio), overlap)
    }
    genes <- sort(unique(chosen))
    list(genes = genes, overlap = overlap[genes])
}
