# The Laplace E-step for cells, and the updates of their hyperparameters.

.leastDispersion <- 1e-4
.leastSd <- 0.01

# The law of the cells' counts, given the profiles:
#   dropout        whether there is any;
#   mean, sd       of the priors of kappa and tau / N;
#   dispersion     of the counts, which are divided by `amplification` first;
#   lower, upper   the ranges of the two means and the dispersion;
#   widest         the limits of sd.
# The default ranges only keep the arithmetic finite.
.newLayer <- function(mean, sd, dropout = TRUE, dispersion = 0,
                      amplification = 1,
                      lower = c(-30, -100, .leastDispersion),
                      upper = c(30, 1000, 100), widest = c(30, 300)) {
    list(
        dropout = dropout, mean = mean, sd = sd, dispersion = dispersion,
        amplification = amplification, lower = lower, upper = upper,
        widest = widest
    )
}

# The layer of a fit's parameters, or of .startParameters().
.layerOf <- function(parameters, nGenes) {
    value <- function(name, absent) c(parameters[[name]], absent)[1L]
    .newLayer(
        mean = c(value("muKappa", 0), value("muTau", 0) / nGenes),
        sd = c(value("sigmaKappa", 1), value("sigmaTau", nGenes) / nGenes),
        dropout = !is.null(parameters[["muKappa"]]),
        dispersion = value("dispersion", 0),
        amplification = value("amplification", 1)
    )
}

# The reverse: the hyperparameters on the paper's scale.
.layerParameters <- function(layer, nGenes) {
    list(
        muKappa = layer$mean[1L], sigmaKappa = layer$sd[1L],
        muTau = layer$mean[2L] * nGenes, sigmaTau = layer$sd[2L] * nGenes
    )
}

# Finds each cell's mode from its column of `theta`, or afresh where that is NA.
# src/laplace_cells.h has the results; with `sums = FALSE` they are only those
# of each cell. A cell of type 0 is skipped.
.cellStep <- function(packed, profile, layer, theta, run, sums = TRUE,
                      type = packed$type) {
    .mapBlocks(
        packed$blocks, .cellKernel,
        function(columns) {
            list(type = type[columns], theta = theta[, columns, drop = FALSE])
        },
        list(
            profile = profile, layer = layer, sums = sums,
            threads = run$threads
        ),
        run
    )
}

.cellKernel <- function(pages, own, shared) {
    out <- .Call(
        C_step_cells, pages, own$type, own$theta, shared$profile, shared$layer,
        shared$sums, shared$threads
    )
    each <- names(out) %in% c("theta", "variance", "peak", "volume")
    list(sums = out[!each & lengths(out) > 0L], each = out[each])
}

# The part of the negative binomial log likelihood that involves only the counts
# y and the dispersion, sum log(Gamma(y + r) / (Gamma(r) r^y)) with r its
# inverse, and the derivative in the dispersion.
.dispersionTerm <- function(totals, layer) {
    if (layer$dispersion == 0) {
        return(list(value = 0, score = 0))
    }
    y <- totals$value / layer$amplification
    r <- 1 / layer$dispersion
    list(
        value = sum(totals$frequency * (lgamma(y) - lbeta(y, r) - y * log(r))),
        score = r^2 * sum(
            totals$frequency * (y / r - digamma(y + r) + digamma(r))
        )
    )
}

# EM's update, sd^2 = mean(deviation^2 + variance), crawls when each cell says
# little. sd^2 = sum(deviation^2) / sum(1 - variance / sd^2) has the same fixed
# point and does not. A step changes sd at most threefold.
.updateSpread <- function(sd, theta, variance) {
    deviation <- rowSums((theta - rowMeans(theta))^2)
    informed <- pmax(rowSums(1 - variance / sd^2), 1e-8)
    pmax(.clamp(sqrt(deviation / informed), sd / 3, 3 * sd), .leastSd)
}

# What the data can see of the hyperparameters: the chance of being observed at
# a few levels of expression, for an average cell and for one a standard
# deviation away. A mean that runs off to infinity leaves these unchanged.
.layerFootprint <- function(layer) {
    level <- c(0, 0.3, 1, 3)
    psi <- layer$mean[1L] + layer$mean[2L] * level
    width <- sqrt(layer$sd[1L]^2 + (layer$sd[2L] * level)^2)
    c(
        stats::plogis(c(psi, psi - width)) * layer$dropout,
        log1p(layer$dispersion)
    )
}

# kappa, tau and rate on the paper's scale, and on that of the counts.
.cellParameters <- function(theta, layer, nGenes) {
    if (!layer$dropout) {
        theta[1:2, ] <- NA
    }
    rate <- exp(theta[3L, ]) * nGenes * layer$amplification
    list(
        kappa = theta[1L, ], tau = theta[2L, ] * nGenes,
        rate = replace(rate, is.na(rate), 0)
    )
}
