# How steeply a gene falls in the cells that the factors put below their group's
# mean. At eta = u'z the mean without factors, m, is multiplied by f / F, where
#
#     f = 1 + eta for eta > 0,   f = exp(b eta) otherwise,
#
# and F = sum(m f) / sum(m) over the group's cells, so the group keeps its mean.
# The factors are fitted to y / m - 1, which is never below -1, and shrinkage
# keeps eta above that. So at b = 1, a gene that is off in half of the cells
# would differ about fourfold between the halves. Each gene has its own
# steepness b in each group.

# b is 1, 2, ... up to LINK_STEEPEST of src/simd.h, with a prior probability
# proportional to this power of b. Held-out molecules of four real sets are
# predicted about as well from -4 to -2.
.steepnessPriorPower <- -3

# The model with links, for the `cells` with their scores. With t the weight of
# 6-denoiser-factors.R, the log quasi-likelihood of b is
#
#     t (b sum y min(eta, 0) - sum(y) log F).
#
# log b is its posterior mean, and log F is linear between whole numbers.
.addLinks <- function(model, packed, cells, run) {
    sums <- .linkSums(packed, cells, model, run)
    used <- sums$entry
    ones <- array(1, dim(model$usesFactor))
    link <- list(steepness = ones, mean = ones)
    if (length(used)) {
        tried <- seq_len(ncol(sums$mean))
        logMean <- log(sums$mean / sums$plain)
        dispersion <- model$dispersion[model$factorRow > 0L, , drop = FALSE]
        size <- tabulate(cells$group, ncol(ones))[col(ones)[used]]
        weight <- 1 / (1 + model$noise + dispersion[used] * sums$plain / size)
        logOdds <- weight * (outer(sums$fall, tried) - sums$count * logMean) +
            .byColumn(.steepnessPriorPower * log(tried), length(used))
        odds <- exp(logOdds - .rowMaxima(logOdds))
        steepness <- exp(c(odds %*% log(tried)) / rowSums(odds))
        nearness <- pmax(1 - abs(outer(steepness, tried, "-")), 0)
        link$steepness[used] <- steepness
        link$mean[used] <- exp(rowSums(nearness * logMean))
    }
    .revise(model, link = link)
}
