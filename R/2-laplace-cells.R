# The Laplace E-step for cells, and the updates of their hyperparameters.
#
# `layer` is a list of
#   dropout        whether there is any;
#   mean, sd       the priors of kappa and tau / N;
#   dispersion     of the counts, which are divided by `amplification` first;
#   lower, upper   the ranges of the two means and the dispersion;
#   widest         the limits of sd.
# `theta` has a column for each cell: kappa, tau / N and log(u / N).

.leastDispersion <- 1e-4
.leastSd <- 0.01

# With `sums = FALSE` it only fits the cells. A cell of type 0 is skipped.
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
# little. This rearrangement has the same fixed point and does not.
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
