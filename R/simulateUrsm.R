#' Simulate cells and bulk samples
#'
#' Draws from the model of Zhu et al. (2018). The defaults are the setting of
#' that paper's sections 4.1 and 4.2.
#'
#' Profiles are log-normal. The first genes are each type's markers (zero in
#' every other type), then each type's anti-markers (zero in that type), then
#' housekeeping genes (the same in all types).
#'
#' @param nGenes Integer. The number of genes.
#' @param nCells Integer vector. The number of cells of each type; its length
#'   is the number of types. Zero leaves a type without cells.
#' @param nSamples Integer. The number of bulk samples.
#' @param alpha Numeric vector. The Dirichlet parameter of the proportions, one
#'   for each type. Zero leaves a type out of the bulk.
#' @param nMarkers,nAntiMarkers Integers. Such genes for each type.
#' @param nHousekeeping Integer. The number of housekeeping genes.
#' @param geneSd,typeSd Numbers. Standard deviations of log expression between
#'   genes, and between types within a gene.
#' @param kappa,tau Numeric vectors: mean and standard deviation. A gene with
#'   profile value `a` is observed with probability `plogis(kappa + tau * a)`.
#' @param dropout Logical. `FALSE` observes every gene.
#' @param cellDepth,cellDepthSize Numbers. Mean and size of the negative
#'   binomial depth of a cell, which is at least one.
#' @param bulkDepth Number. Mean of the Poisson depth of a bulk sample.
#' @param dispersion Number. Squared coefficient of variation of a gene's
#'   expression between the cells of a type.
#' @param platformSd,biologicalSd Numbers. Standard deviations of log factors
#'   on the bulk: one for each gene, and one for each gene and sample.
#'
#' @return A list of `sc` (sparse genes x cells counts), `cellType` (factor),
#'   `bulk` (genes x samples counts) and `truth`. That is a list of `profile`
#'   (genes x types), `fraction` (samples x types), `dropout` (sparse logical
#'   genes x cells), `kappa`, `tau`, `alpha` and `markers` (genes by type).
#' @examples
#' sim <- simulateUrsm(nCells = c(20, 20), nSamples = 10)
#' dim(sim$sc)
#' head(sim$truth$fraction)
#' @export
simulateUrsm <- function(nGenes = 200L, nCells = c(30L, 30L, 40L),
                         nSamples = 150L, alpha = seq_along(nCells),
                         nMarkers = 10L, nAntiMarkers = 10L,
                         nHousekeeping = 30L, geneSd = 0, typeSd = 1,
                         kappa = c(-1, 0.5), tau = c(1.5, 0.15) * nGenes,
                         dropout = TRUE, cellDepth = 2 * nGenes,
                         cellDepthSize = 2, bulkDepth = 50 * nGenes,
                         dispersion = 0, platformSd = 0, biologicalSd = 0) {
    nGenes <- .checkCount(nGenes, "nGenes", 2L, 1000000L)
    setting <- .checkSetting(mget(names(formals(simulateUrsm))))
    types <- seq_along(nCells)
    profile <- matrix(
        stats::rlnorm(nGenes * length(types), 0, typeSd), nGenes,
        dimnames = list(paste0("gene", seq_len(nGenes)), paste0("type", types))
    ) * stats::rlnorm(nGenes, 0, geneSd)
    markerOf <- rep(types, each = nMarkers)
    antiOf <- rep(types, each = nAntiMarkers)
    marker <- seq_along(markerOf)
    profile[marker, ] <- profile[marker, ] * outer(markerOf, types, "==")
    profile[cbind(length(marker) + seq_along(antiOf), antiOf)] <- 0
    house <- length(marker) + length(antiOf) + seq_len(nHousekeeping)
    shared <- profile[house, 1L]
    profile[house, ] <- 0
    profile <- .normaliseColumns(profile) * (1 - length(house) / nGenes)
    profile[house, ] <- shared / sum(shared) * length(house) / nGenes
    markers <- split(
        rownames(profile)[marker], factor(markerOf, types, colnames(profile))
    )
    cells <- .simulateCells(profile, setting)
    bulk <- .simulateBulk(profile, setting)
    list(
        sc = cells$counts, cellType = cells$type, bulk = bulk$counts,
        truth = list(
            profile = profile, fraction = bulk$fraction,
            dropout = cells$dropout, kappa = cells$kappa, tau = cells$tau,
            alpha = stats::setNames(setting$alpha, colnames(profile)),
            markers = markers
        )
    )
}

.checkSetting <- function(setting) {
    counts <- c("nSamples", "nMarkers", "nAntiMarkers", "nHousekeeping")
    setting[counts] <- Map(.checkCount, setting[counts], counts, 0L, 1000000L)
    spreads <- c("geneSd", "typeSd", "platformSd", "biologicalSd")
    Map(.checkNumber, setting[spreads], spreads, 0, 10)
    depths <- c("cellDepth", "cellDepthSize", "bulkDepth")
    Map(.checkNumber, setting[depths], depths, 0.1, 1e8)
    .checkNumber(setting$dispersion, "dispersion", 0, 20)
    .checkFlag(setting$dropout, "dropout")
    vectors <- setting[c("nCells", "alpha", "kappa", "tau")]
    wrong <- names(Filter(Negate(is.numeric), vectors))
    if (length(wrong)) {
        .abort("{.arg {wrong[1L]}} must be numeric.")
    }
    for (name in c("kappa", "tau")) {
        .checkNumber(setting[[name]][1L], paste0(name, "[1]"))
        .checkNumber(setting[[name]][-1L], paste0(name, "[2]"), 0)
    }
    setting$nCells <- vapply(setting$nCells, .checkCount, 0L, "nCells", 0L, 1e7)
    setting$alpha <- vapply(setting$alpha, .checkNumber, 0, "alpha", 0, 1e8)
    nTypes <- length(setting$nCells)
    if (length(setting$alpha) != nTypes || !any(setting$alpha > 0)) {
        .abort("{.arg alpha} needs one value for each of the {nTypes} types in
            {.arg nCells}, and one of them above zero.")
    }
    special <- as.double(nTypes) * (setting$nMarkers + setting$nAntiMarkers) +
        setting$nHousekeeping
    if (special >= setting$nGenes) {
        .abort("{.arg nGenes} must exceed the {special} marker, anti-marker and
            housekeeping genes.")
    }
    setting
}

.simulateCells <- function(profile, setting) {
    type <- rep(seq_len(ncol(profile)), setting$nCells)
    n <- length(type)
    cells <- sprintf("cell%d", seq_len(n))
    kappa <- stats::rnorm(n, setting$kappa[1L], setting$kappa[2L])
    tau <- stats::rnorm(n, setting$tau[1L], setting$tau[2L])
    depth <- stats::rnbinom(n, setting$cellDepthSize, mu = setting$cellDepth)
    drawn <- lapply(seq_len(n), function(l) {
        a <- unname(profile[, type[l]])
        kept <- !setting$dropout |
            stats::runif(length(a)) < .dropoutCurve(a, kappa[l], tau[l])
        weight <- a * kept
        if (setting$dispersion > 0) {
            weight <- weight * stats::rgamma(length(a), 1 / setting$dispersion)
        }
        count <- if (any(weight > 0)) {
            stats::rmultinom(1L, max(depth[l], 1), weight)
        }
        seen <- which(count > 0L)
        list(seen = seen, count = count[seen], dropped = which(!kept))
    })
    part <- function(name) lapply(drawn, `[[`, name)
    assemble <- function(rows, ...) {
        Matrix::sparseMatrix(
            i = as.integer(unlist(rows)), p = c(0L, cumsum(lengths(rows))), ...,
            dims = c(nrow(profile), n),
            dimnames = list(rownames(profile), cells)
        )
    }
    list(
        counts = assemble(part("seen"), x = as.double(unlist(part("count")))),
        dropout = assemble(part("dropped")),
        type = factor(type, seq_len(ncol(profile)), colnames(profile)),
        kappa = stats::setNames(kappa, cells), tau = stats::setNames(tau, cells)
    )
}

.simulateBulk <- function(profile, setting) {
    n <- setting$nSamples
    samples <- sprintf("sample%d", seq_len(n))
    # Gamma(a) as Gamma(a + 1) U^(1 / a) in logs, which cannot underflow.
    logGamma <- matrix(
        log(stats::rgamma(n * ncol(profile), setting$alpha + 1)) +
            log(stats::runif(n * ncol(profile))) / setting$alpha,
        ncol(profile), n,
        dimnames = list(colnames(profile), samples)
    )
    top <- matrixStats::colMaxs(logGamma, useNames = FALSE)
    fraction <- .normaliseColumns(exp(sweep(logGamma, 2L, top)))
    platform <- stats::rlnorm(nrow(profile), 0, setting$platformSd)
    counts <- vapply(seq_len(n), function(j) {
        weight <- platform * (profile %*% fraction[, j]) *
            stats::rlnorm(nrow(profile), 0, setting$biologicalSd)
        stats::rmultinom(1L, stats::rpois(1L, setting$bulkDepth), weight)[, 1L]
    }, integer(nrow(profile)))
    dimnames(counts) <- list(rownames(profile), samples)
    list(counts = counts, fraction = t(fraction))
}
