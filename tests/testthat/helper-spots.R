# Poisson counts of spots with the `share`s (types x spots) of the `profile`s.
drawSpots <- function(profile, share, depth) {
    mean <- depth * profile %*% share
    counts <- array(stats::rpois(length(mean), mean), dim(mean))
    dimnames(counts) <- list(
        rownames(profile), paste0("spot", seq_len(ncol(share)))
    )
    as(counts, "CsparseMatrix")
}

# A grid of 16 x 16 spots of three cells each. Their types follow gradients, and
# the platform has a factor for each gene.
spotCase <- cachedCase("spots", function() {
    sim <- simulateUrsm(nGenes = 200L, nCells = rep(60L, 4L), dropout = FALSE)
    coords <- as.matrix(expand.grid(x = 1:16, y = 1:16))
    chance <- exp(0.4 * cbind(coords - 8, 8 - coords))
    share <- apply(chance, 1L, function(p) stats::rmultinom(1L, 3L, p) / 3)
    geneFactor <- exp(stats::rnorm(200L, 0, 0.4))
    profile <- prop.table(sim$truth$profile * geneFactor, 2L)
    counts <- drawSpots(profile, share, 150)
    rownames(coords) <- colnames(counts)
    reference <- ursmReference(sim$sc, sim$cellType)
    list(
        sim = sim, reference = reference, profile = profile, counts = counts,
        coords = coords, truth = t(share),
        result = deconvolveSpots(reference, counts, coords, threads = 1L)
    )
})

spotError <- function(result, truth) {
    sqrt(mean((fractions(result) - truth)^2))
}

# The first four rows of the case's grid, which fit quickly.
fewSpots <- function() {
    case <- spotCase()
    list(
        reference = case$reference, counts = case$counts[, 1:64],
        coords = case$coords[1:64, ]
    )
}

# What the input layer makes of the positions.
placesOf <- function(spots, coords = NULL, section = NULL) {
    input <- .placeSpots(.openInput(spots, "spots", "spots"), coords, section)
    input[c("coords", "fromImage", "section")]
}
