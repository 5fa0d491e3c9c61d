# The ways in which each state's cells vary, along which samples may vary too: L
# in equation 16 of vignette("model").

.programmeConstants <- list(
    # A state has this many. Eight predict a sample's expression no better.
    count = 4L,
    # They are learnt from at most this many of its cells, and at least this
    # many.
    mostCells = 400L,
    fewestCells = 20L,
    # The cells' scores come from this many of its highest genes.
    genes = 500L,
    # The components are sought among this many, by this many power iterations.
    # They need not be exact: any direction of much variance serves.
    directions = 6L,
    iterations = 3L,
    # The squared coefficient of variation of a gene between cells, roughly.
    dispersion = 0.3,
    # The prior variance of a loading, for scores of variance one.
    loadingVariance = 0.2
)

# For each state, genes x programmes. One with few cells has none. `cells` is
# the input's, `packed` is from .packCells(), and either may be NULL.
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
        read <- .readColumns(cells$counts, chosen, "sc", threads)
        .stateProgrammes(
            .revise(cells, counts = read), packed$depth[chosen], profile[, k]
        )
    })
}

# Genes x programmes, from some `cells` of a state with the `profile`. With m a
# count's mean and z the cells' scores, a gene's loading is the slope
# sum((y - m) z) / sum(m z^2), shrunk by its prior.
.stateProgrammes <- function(cells, depth, profile) {
    constants <- .programmeConstants
    highest <- .largest(profile, profile, constants$genes)
    score <- .cellScores(
        .denseBlock(cells, seq_along(depth), highest), depth
    )
    known <- which(!is.na(cells$gene))
    ofRows <- as.matrix(cells$counts %*% cbind(1, score))[known, , drop = FALSE]
    sums <- matrix(0, length(profile), ncol(ofRows))
    sums[sort(unique(cells$gene[known])), ] <- rowsum(ofRows, cells$gene[known])
    level <- sums[, 1L] / sum(depth)
    slope <- sums[, -1L, drop = FALSE] - outer(level, colSums(depth * score))
    inflation <- 1 + constants$dispersion * level * mean(depth)
    slope / (outer(level, colSums(depth * score^2)) +
        inflation / constants$loadingVariance)
}

# Cells x programmes: the leading principal components of the Pearson residuals
# of `counts`, with variance one. The power iteration starts from the most
# variable genes, so that the order of genes and cells does not matter.
.cellScores <- function(counts, depth) {
    constants <- .programmeConstants
    mean <- outer(rowSums(counts) / sum(depth), depth) + .Machine$double.eps
    residual <- (counts - mean) / sqrt(mean + constants$dispersion * mean^2)
    # No one count may make a component.
    residual <- pmin(residual, sqrt(length(depth)) / 2)
    first <- utils::head(order(-rowSums(residual^2)), constants$directions)
    basis <- t(residual[first, , drop = FALSE])
    for (iteration in seq_len(constants$iterations)) {
        basis <- qr.Q(qr(crossprod(residual, residual %*% basis)))
    }
    rotation <- svd(residual %*% basis, 0L, min(constants$count, ncol(basis)))$v
    score <- basis %*% rotation * sqrt(length(depth))
    # The sign is arbitrary, and would differ between machines.
    .scaleColumns(score, ifelse(colSums(score^3) < 0, -1, 1))
}
