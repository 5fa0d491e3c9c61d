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

# The estimate by moments. A cell's mean is m = share s D, for its size s and
# its donor's effect D. E (y - m)^2 is (1 + c) m + phi m^2, and a mean fitted to
# the same cells takes the part h = sum(s^2) / sum(s)^2 of that. So
#
#     phi = (sum (y - m)^2 / (1 - h) - (1 + c) sum y) / sum m^2,
#
# or 0 where m is. `bySize` is sum(y s D), and `squaredSize` sum(s^2 D^2).
.momentDispersions <- function(moments, share, noise, bySize = moments$bySize,
                               squaredSize = moments$squaredSize) {
    left <- 1 - moments$squaredSize / moments$size^2
    left[moments$cells < 2L] <- 1
    .Call(C_dispersions_by_moments, list(
        share = share, count = moments$count, square = moments$square,
        bySize = bySize, squaredSize = squaredSize, left = left,
        noise = as.double(noise)
    ))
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
# variance V = .residualVariance() / ((n - 1) m^4), and the weight
# w(phi) = 1 / (V / phi^2 + g^2), with g the groups' spread.
#
# 1. The trend joins the weighted means of the estimates within each unit of
#    log m. Each has the overall mean as one more observation of weight one.
# 2. A gene's ratio to the trend is the weighted mean over its groups, with a
#    ratio of one at the weight 1 / (the genes' spread)^2. Trend x ratio is the
#    prior.
# 3. The result is prior + g^2 w(prior) (estimate - prior).
.shrinkDispersions <- function(estimate, mean, cells, noise) {
    .Call(C_shrunk_dispersions, list(
        estimate = estimate, mean = mean, cells = as.double(cells),
        noise = as.double(noise), geneSpread = .dispersionSpread[["gene"]]^2,
        groupSpread = .dispersionSpread[["group"]]^2,
        typical = .typicalDispersion, leastTrend = .leastTrend,
        leastShare = .leastDispersionShare
    ))
}

# Once factors explain the squared coefficient of variation e, what is left of
# phi is (1 + phi) / (1 + e) - 1.
.residualDispersions <- function(dispersion, explained) {
    pmax(
        (dispersion - explained) / (1 + explained),
        .leastDispersionShare * dispersion
    )
}

# Multiplies phi by `strength`. A cell's own count has the weight
# phi m / (1 + phi m) in its denoised value.
.scaleDispersions <- function(model, strength) {
    model$dispersion <- strength * model$dispersion
    if (!is.null(model$layer)) {
        model$layer$dispersion <- strength * model$layer$dispersion
    }
    model
}
