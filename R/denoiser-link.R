# How steeply a gene falls in cells that the factors put below their family's
# mean. At eta = u'z the mean without factors, m, is multiplied by f / F, where
#
#     f = 1 + eta for eta > 0,   f = exp(b eta) otherwise,
#
# and F = sum(m f) / sum(m) over the family's cells, which keep their mean.
# The factors are fitted to y / m - 1, which is never below -1, and shrinkage
# keeps eta above that. So at b = 1, a gene that is off in half of the cells
# would differ about fourfold between the halves. Each gene has its own
# steepness b in each family.

# b is 1, 2, ... up to LINK_STEEPEST of src/simd.h, with a prior probability
# proportional to this power of b. Held-out molecules of four real sets are
# predicted about as well from -4 to -2.
.steepnessPriorPower <- -3

# The model with links, for the `cells` with their scores. With t the weight of
# denoiser-factors.R, the log quasi-likelihood of b is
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
        size <- tabulate(.cellFamilies(cells, model), max(model$family))
        size <- size[model$family[col(ones)[used]]]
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

# The sums of src/expression_link.h over the family, for each `entry` of factor
# genes x groups in which the factors apply to any molecules: count (of y), fall
# (of y min(eta, 0)), plain (of m), and mean (of m f; entries x steepnesses).
.linkSums <- function(packed, cells, model, run) {
    sums <- .mapCells(packed, cells, .linkKernel, list(model = model), run)
    byGroup <- matrix(sums$links, ncol = length(model$family))
    sums <- matrix(.sumOverFamily(byGroup, model$family), nrow(sums$links))
    entry <- which(sums[3L, ] > 0)
    sums <- t(sums[, entry, drop = FALSE])
    list(
        entry = entry, count = sums[, 1L], fall = sums[, 2L],
        plain = sums[, 3L], mean = sums[, -(1:3), drop = FALSE]
    )
}

.linkKernel <- function(pages, own, shared) {
    list(each = list(), sums = .Call(
        C_sum_links, pages, own, shared$model, shared$threads
    ))
}
