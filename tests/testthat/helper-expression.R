# Two types of cells whose expression `lambda` is known. Each gene has its own
# dispersion, around `dispersion`. The first 60 genes follow one programme by
# `programme`, and every gene differs between four donors by `donorSd`.
structuredCells <- function(seed = 1L, dispersion = 0.3, programme = 0,
                            donorSd = 0, depth = 600, nCells = 400L,
                            geneSd = 1) {
    withr::local_seed(seed)
    nGenes <- 300L
    type <- rep(1:2, each = nCells / 2L)
    subject <- rep_len(1:4, nCells)
    profile <- proportions(
        stats::rlnorm(nGenes, 0, geneSd) *
            matrix(stats::rlnorm(2L * nGenes, 0, 0.7), nGenes), 2L
    )
    phi <- dispersion * stats::rlnorm(nGenes, 0, 0.8)
    activity <- stats::rnorm(nCells)
    loading <- programme * c(rep(c(-1, 1), 30L), numeric(nGenes - 60L))
    donor <- matrix(stats::rlnorm(4L * nGenes, 0, donorSd), nGenes)
    lambda <- profile[, type] * donor[, subject] * exp(outer(loading, activity))
    if (dispersion > 0) {
        lambda <- lambda * stats::rgamma(length(lambda), 1 / phi, 1 / phi)
    }
    lambda <- sweep(lambda, 2L, stats::rgamma(nCells, 8, 8 / depth), "*")
    sc <- matrix(
        as.double(stats::rpois(length(lambda), lambda)), nGenes,
        dimnames = list(paste0("g", 1:nGenes), paste0("c", 1:nCells))
    )
    list(
        sc = sc, cellType = factor(c("A", "B")[type]), lambda = lambda,
        subject = paste0("d", subject), phi = phi, activity = activity,
        profile = profile
    )
}

# Donors, a programme and a dispersion for each gene. Two donors lack g100.
richCase <- function() {
    cachedCase("rich", function() {
        sim <- structuredCells(programme = 0.6, donorSd = 0.3)
        lacking <- sim$subject %in% c("d1", "d2")
        sim$lambda[100L, ] <- 5 * !lacking
        sim$sc[100L, ] <- stats::rpois(400L, sim$lambda[100L, ])
        fitCase(sim, subject = sim$subject)
    })()
}

# Two types and four donors, with each cell in one of the `conditions`. Each but
# the first raises 30 genes of its own thirtyfold.
treatedCells <- function(conditions = c("control", "treated"), nCells = 400L) {
    sim <- structuredCells(donorSd = 0.2, nCells = nCells)
    withr::local_seed(1L)
    sim$condition <- sample(rep_len(conditions, nCells))
    kinds <- unique(conditions)
    for (j in seq_along(kinds)[-1L]) {
        genes <- 30L * (j - 2L) + 1:30
        off <- sim$condition != kinds[j]
        sim$lambda[genes, off] <- sim$lambda[genes, off] / 30
    }
    sim$sc[] <- stats::rpois(length(sim$lambda), sim$lambda)
    sim
}

# The slope of the log changes of `genes` in the `values` on those in the
# counts, between the cells `on` and `off`.
keptShare <- function(values, sim, on, off, genes = 1:30) {
    change <- function(x) {
        level <- function(cells) {
            (rowSums(x[genes, cells]) + 1) / sum(sim$sc[, cells])
        }
        log(level(on) / level(off))
    }
    sum(change(values) * change(sim$sc)) / sum(change(sim$sc)^2)
}

fitCells <- function(sim, ...) {
    quietFit(sim[c("sc", "cellType")], ...)
}

denoisedOf <- function(fit) {
    denseAssay(imputation(fit), "denoised")
}

# The model and cells that a fit's lazy assays are computed from.
denoiserOf <- function(fit) {
    lazy <- SummarizedExperiment::assay(imputation(fit), "denoised")
    attributes(DelayedArray::seed(lazy))[c("model", "cells")]
}

# The Poisson deviance of values from the true expression, for each molecule.
devianceFrom <- function(values, lambda) {
    p <- proportions(lambda, 2L)
    q <- proportions(values + 1e-9, 2L)
    sum((lambda * log(p / q))[lambda > 0]) / sum(lambda)
}

typeMeanTwin <- function(counts, type) {
    pooled <- unname(t(rowsum(t(counts), type)))
    overall <- proportions(rowSums(counts) + 0.5)
    exposure <- outer(unname(0.5 / overall), colSums(pooled), "+")
    proportions((pooled + 0.5) / exposure, 2L)[, as.integer(type)]
}

# The means m of a model without dropout, as genes x cells.
priorMeanTwin <- function(model, cells) {
    ones <- array(1, dim(model$usesFactor))
    link <- model$link %||% list(steepness = ones, mean = ones)
    vapply(seq_along(cells$group), function(l) {
        k <- cells$group[l]
        donor <- model$donorEffect[, cells$donor[l]]
        donor[!model$usesDonor[, k] & donor > 0] <- 1
        eta <- model$usesFactor[, k] * (cells$score[, l] %*% model$loading)
        f <- ifelse(eta > 0, 1 + eta, exp(link$steepness[, k] * eta))
        cells$size[l] * model$share[, k] * donor *
            c(1, f / link$mean[, k])[model$factorRow + 1L]
    }, numeric(nrow(model$share)))
}
