# Repeated samples in the model of changes: equation 23 of vignette("model").

# rho: the part of equation 17 beyond counting that a donor's samples share.
.donorCorrelation <- function(study) {
    study$donorRatio / (1 + study$donorRatio)
}

# Each sample's weight in the estimate of the effect of `x`, up to a factor, as
# samples x genes. With donors it is x times the inverse of the samples'
# correlations, in which a donor's effect cancels as far as it does in the fits.
.effectWeights <- function(x, study, pilot) {
    donor <- study$donor
    if (is.null(donor)) {
        return(pilot$weight * x)
    }
    shared <- 1 - 1 / (1 + study$donorRatio * tabulate(donor)[donor])
    matrix(x - shared * stats::ave(x, donor), length(x), ncol(pilot$weight))
}

# A step towards the ratio at which the genes scatter as much between donors as
# within them. Each gene's squares are taken over its own scale. Counting noise
# is not the donors', so the more abundant half of the genes decide.
.learnDonorRatio <- function(pilot, study) {
    if (is.null(study$donor)) {
        return(0)
    }
    abundance <- colMeans(pilot$mean)
    pilot <- .someGenes(pilot, which(abundance >= stats::median(abundance)))
    # One degree of freedom at the expected scatter settles a kind without any.
    scatter <- function(squares, df) {
        (sum(squares / pilot$scale) + 1) / (sum(df) + 1)
    }
    .nextDonorRatio(
        study$donorRatio,
        scatter(pilot$donorSquares, pilot$donorDf) /
            scatter(pilot$squares, pilot$df),
        tabulate(study$donor)
    )
}

# For each gene, sum(x^2 / V) over the rows of .donorRows() and the tested
# variables, if all samples have its variances from `counting` and `biological`.
.informationOn <- function(x, study, counting, biological) {
    within <- counting + (1 - .donorCorrelation(study)) * biological
    squares <- rowSums(.donorRows(x, study$donor)^2)
    samples <- seq_len(nrow(study$x))
    information <- sum(squares[samples]) / within
    sizes <- if (!is.null(study$donor)) tabulate(study$donor)
    for (size in unique(sizes)) {
        information <- information + sum(squares[-samples][sizes == size]) /
            (within / size + .donorCorrelation(study) * biological)
    }
    information
}
