# Dense twins of the Laplace kernels, from the densities in stats.

plainRun <- function(threads = 1L, ...) {
    .openRun(ursmControl(...), threads, NULL, FALSE)
}

quietFit <- function(sim, ...) {
    ursm(sim$sc, sim$bulk, sim$cellType, ..., verbose = FALSE)
}

# Writes an edited checkpoint, by saving its last stage again.
rewriteCheckpoint <- function(saved, file) {
    last <- length(saved$stages)
    checkpoint <- list2env(c(saved, file = file))
    .saveStage(checkpoint, names(saved$stages)[last], saved$stages[[last]])
}

seeded <- function(seed, ...) {
    withr::with_seed(seed, simulateUrsm(...))
}

fittedProfile <- function(fit) {
    denseAssay(profiles(fit), "profile")
}

# The objective after each iteration.
objectives <- function(fit) {
    trace <- plotConvergence(fit)$data
    trace$value[trace$measure == "objective"]
}

# The L1 loss of all the profiles, and of a sample's fractions.
profileLoss <- function(fit, sim) {
    truth <- sim$truth$profile
    sum(abs(fittedProfile(fit)[rownames(truth), colnames(truth)] - truth))
}

fractionLoss <- function(x, sim) {
    truth <- sim$truth$fraction
    mean(rowSums(abs(fractions(x)[, colnames(truth)] - truth)))
}

coverage <- function(fit, sim) {
    result <- deconvolution(fit)
    truth <- t(sim$truth$fraction)
    mean(
        SummarizedExperiment::assay(result, "lower") <= truth &
            truth <= SummarizedExperiment::assay(result, "upper")
    )
}

numericGradient <- function(f, x, step = 1e-5) {
    vapply(seq_along(x), function(e) {
        move <- replace(0 * x, e, step)
        (f(x + move) - f(x - move)) / (2 * step)
    }, 0)
}

testLayer <- function(dispersion = 0, dropout = TRUE, amplification = 1) {
    list(
        dropout = dropout, mean = c(-0.7, 1.3), sd = c(0.6, 0.3),
        dispersion = dispersion, amplification = amplification
    )
}

# A few cells of two types, packed, with profiles that are not their truth.
cellCase <- function(nGenes = 75L, nCells = c(4L, 3L), ...) {
    sim <- seeded(
        1L, nGenes, nCells, 0L,
        nMarkers = 0L, nAntiMarkers = 0L, nHousekeeping = 0L, ...
    )
    profile <- unname(sim$truth$profile)
    profile <- .normaliseColumns(profile * (1 + 0.3 * sin(seq_along(profile))))
    list(
        counts = unname(as.matrix(sim$sc)), type = as.integer(sim$cellType),
        profile = profile
    )
}

packCase <- function(case, run = plainRun()) {
    genes <- nrow(case$counts)
    .packCells(
        list(counts = case$counts, gene = seq_len(genes), state = case$type),
        genes, run
    )
}

stepCase <- function(case, layer, run = plainRun()) {
    start <- matrix(NA_real_, 3L, length(case$type))
    .cellStep(packCase(case, run), case$profile, layer, start, run)
}

# Each gene's log probability of count y, at level N a, with S summed out.
geneTwin <- function(y, level, theta, layer) {
    psi <- if (layer$dropout) theta[1L] + theta[2L] * level else Inf
    seen <- stats::plogis(psi, log.p = TRUE) + stats::dnbinom(
        y, 1 / layer$dispersion,
        mu = exp(theta[3L]) * level, log = TRUE
    )
    ifelse(y == 0, log(exp(seen) + stats::plogis(-psi)), seen)
}

# A cell's log posterior, up to the constants of its priors.
cellTwin <- function(y, level, theta, layer) {
    sum(geneTwin(y, level, theta, layer)) -
        sum(((theta[1:2] - layer$mean) / layer$sd)^2) / 2
}

# The expected information of one gene about (x, theta), by summing the squared
# score over its counts.
geneInformationTwin <- function(level, theta, layer) {
    y <- 0:600
    at <- function(p) geneTwin(y, level * exp(p[1L]), theta + p[-1L], layer)
    score <- vapply(1:4, function(e) {
        move <- replace(numeric(4L), e, 1e-5)
        (at(move) - at(-move)) / 2e-5
    }, numeric(length(y)))
    possible <- is.finite(rowSums(score))
    crossprod(score[possible, ] * exp(at(numeric(4L))[possible] / 2))
}

sampleCase <- function(nGenes = 150L, nTypes = 5L, nSamples = 4L) {
    withr::local_seed(2L)
    profile <- .normaliseColumns(
        matrix(stats::rlnorm(nGenes * nTypes), nGenes)
    )
    w <- matrix(stats::rgamma(nTypes * nSamples, 1) * 500, nTypes)
    counts <- stats::rnbinom(nGenes * nSamples, 10, mu = profile %*% w)
    list(
        counts = matrix(as.double(counts), nGenes), w = w,
        size = matrix(stats::runif(nGenes * nSamples, 2, 30), nGenes),
        loss = .paperLoss(profile, seq(0.3, 3, length.out = nTypes), 1e-12)
    )
}

# Half the deviance, with Student-t tails where the counts have a size.
lossTwin <- function(y, mean, size = NULL, df = 4) {
    if (is.null(size)) {
        return(sum(
            stats::dpois(y, y, log = TRUE) - stats::dpois(y, mean, log = TRUE)
        ))
    }
    half <- stats::dnbinom(y, size, mu = y, log = TRUE) -
        stats::dnbinom(y, size, mu = mean, log = TRUE)
    sum((df + 1) / 2 * log1p(2 * half / df))
}
