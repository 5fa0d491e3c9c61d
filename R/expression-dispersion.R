# A dispersion for each gene and group: by moments, shrunk to the gene's over
# the groups, and that to a trend in the mean.

# The prior coefficients of variation of a gene's dispersion around the trend,
# and of a group's around the gene's. Held-out molecules of six real sets are
# predicted about as well from 0.5 to 1.
.dispersionSpread <- c(gene = 0.7, group = 0.7)

# Shrinkage never takes a dispersion below this share of its prior mean.
.leastDispersionShare <- 0.1

# The trend before any is fitted, and the least that it can be.
.typicalDispersion <- 0.3
.leastTrend <- 1e-3

# The estimate by moments. With m the cells' means, E (y - m)^2 is
# (1 + c) m + phi m^2, and a mean fitted to the same cells takes the share
# h = sum(s^2) / sum(s)^2 of that. `product` is sum(y m), and `squared` is
# sum(m^2).
.momentDispersions <- function(moments, product, squared, noise) {
    left <- 1 - moments$squaredSize / moments$size^2
    left[moments$cells < 2L] <- 1
    residual <- .scaleColumns(moments$square - 2 * product + squared, 1 / left)
    estimate <- (residual - (1 + noise) * moments$count) / squared
    estimate[!(squared > 0)] <- 0
    estimate
}

# The same, for means that are the share times the size.
.plainDispersions <- function(moments, share, noise) {
    .momentDispersions(
        moments, share * moments$bySize,
        .scaleColumns(share^2, moments$squaredSize), noise
    )
}

# The mean count of a cell, genes x groups.
.meanCounts <- function(moments, share) {
    .scaleColumns(share, moments$size / pmax(moments$cells, 1L))
}

# The variance of one count's (y - m)^2 - (1 + c) y. The second term is that of
# amplification by gamma factors.
.residualVariance <- function(mean, phi, noise) {
    2 * mean^2 * (1 + phi) * (1 + noise + phi * mean)^2 +
        mean * (noise * (1 + noise) * (1 + 3 * noise))
}

# Linear Bayes in two levels. An estimate from n cells of mean m has the
# variance of .residualVariance(), over (n - 1) m^4.
.shrinkDispersions <- function(estimate, mean, cells, noise) {
    reach <- .scaleColumns(mean^4, pmax(cells - 1, 0))
    # The inverse of that variance, relative to phi^2.
    precision <- function(phi) {
        reach * phi^2 /
            (.residualVariance(mean, phi, noise) + .Machine$double.xmin)
    }
    spread <- .dispersionSpread^2
    # An entry's weight stops growing once its group's own deviation dominates.
    weightOf <- function(phi) 1 / (1 / precision(phi) + spread[["group"]])
    trend <- .dispersionTrend(estimate, mean, weightOf(.typicalDispersion))
    weight <- weightOf(trend)
    ratio <- (rowSums(weight * estimate / trend) + 1 / spread[["gene"]]) /
        (rowSums(weight) + 1 / spread[["gene"]])
    prior <- trend * pmax(ratio, .leastDispersionShare)
    trust <- 1 / (1 + 1 / (precision(prior) * spread[["group"]]))
    pmax(prior + trust * (estimate - prior), .leastDispersionShare * prior)
}

# Weighted means of the estimates within each unit of log(mean), joined by
# lines. Each has the overall mean as one more observation of weight one.
.dispersionTrend <- function(estimate, mean, weight) {
    level <- log(pmax(c(mean), .Machine$double.xmin))
    sums <- rowsum(
        cbind(c(weight), c(weight * estimate), c(weight) * level),
        as.integer(floor(level))
    )
    sums <- sums[sums[, 1L] > 0, , drop = FALSE]
    overall <- sum(sums[, 2L], .typicalDispersion) / sum(sums[, 1L], 1)
    height <- pmax((sums[, 2L] + overall) / (sums[, 1L] + 1), .leastTrend)
    trend <- if (length(height) > 1L) {
        stats::approx(
            sums[, 3L] / sums[, 1L], height, level,
            rule = 2L, ties = "ordered"
        )$y
    } else {
        max(overall, .leastTrend)
    }
    array(trend, dim(mean))
}

# Once factors explain the squared coefficient of variation e, what is left of
# phi is (1 + phi) / (1 + e) - 1.
.residualDispersions <- function(dispersion, explained) {
    pmax(
        (dispersion - explained) / (1 + explained),
        .leastDispersionShare * dispersion
    )
}

# The dispersion is the weight of a cell's own count, so this sets that weight.
.scaleDispersions <- function(model, strength) {
    model$dispersion <- strength * model$dispersion
    if (!is.null(model$layer)) {
        model$layer$dispersion <- strength * model$layer$dispersion
    }
    model
}
