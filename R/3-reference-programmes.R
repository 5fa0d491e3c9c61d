# The ways in which each state's cells vary, along which samples may vary too: L
# in equation 17 of vignette("model").

.programmeConstants <- list(
    # A state has this many. Eight predict a sample's expression no better.
    count = 4L,
    # They are learnt from at most this many of its cells, and at least this many.
    mostCells = 400L,
    fewestCells = 20L,
    # The cells' scores come from this many of its highest genes.
    genes = 1000L,
    # The squared coefficient of variation of a gene between cells, roughly.
    dispersion = 0.3,
    # The prior variance of a loading, for scores of variance one.
    loadingVariance = 0.2
)

# For each state, genes x programmes. One with few cells has none. `cells` is the
# input's, `packed` is from .packCells(), and either may be NULL.
.learnProgrammes <- function(cells, packed, profile, threads) {
    constants <- .programmeConstants
    lapply(seq_len(ncol(profile)), function(k) {
        chosen <- if (!is.null(packed)) {
            .representatives(
                packed$depth * (packed$type == k), constants$mostCells
            )
        }
        if (length(chosen) < constants$fewestCells) {
            return(matrix(0, nrow(profile), 0L))
        }
        .stateProgrammes(
            .denseBlock(cells, chosen, seq_len(nrow(profile)), threads)
        )
    })
}

# The scores z are the principal components of the cells' Pearson residuals. With
# m a count's mean, a gene's loading is the slope sum((y - m) z) / sum(m z^2),
# shrunk by its prior.
.stateProgrammes <- function(counts) {
    constants <- .programmeConstants
    depth <- colSums(counts)
    level <- rowSums(counts) / sum(depth)
    highest <- .largest(level, level, constants$genes)
    highest <- highest[level[highest] > 0]
    mean <- outer(level[highest], depth)
    residual <- (counts[highest, , drop = FALSE] - mean) /
        sqrt(mean + constants$dispersion * mean^2)
    # No one count may make a component.
    residual <- pmin(residual, sqrt(length(depth)) / 2)
    score <- eigen(crossprod(residual), symmetric = TRUE)$vectors
    score <- score[, seq_len(constants$count)] * sqrt(length(depth))
    score <- .scaleColumns(score, ifelse(colSums(score^3) < 0, -1, 1))
    slope <- counts %*% score - outer(level, colSums(depth * score))
    information <- outer(level, colSums(depth * score^2))
    inflation <- 1 + constants$dispersion * level * mean(depth)
    slope / (information + inflation / constants$loadingVariance)
}
