# The paper's dropout layer on top of a dispersion for each gene.
#
# Counts that escape dropout with probability pi, and then have the dispersion
# phi', have the dispersion phi = (1 + phi') / pi - 1 in all. So the layer adds
# nothing to a gene's mean and variance. It claims that a part of that variance
# is a spike at zero, and the zeros test the claim.

# Averages over a group's cells use this many of them. In shallow cells the
# layer changes the non-zeros by 1%, which the error of 200 cells can hide.
.curveCells <- 1000L

# They are linear between points this far apart in log A.
.curveStep <- 0.1

# A gene is never taken to escape dropout less often than this.
.leastKept <- 1e-3

# With r a cell's molecules without dropout, returns as genes x groups
#   kept     sum(pi r) / sum(s), the observed share over the true one;
#   escape   kept^2 sum(s^2) / sum(pi r^2), which is pi if cells are alike.
# Both are 1 in a group without cells.
.layerAverages <- function(profile, cells) {
    kept <- escape <- array(1, dim(profile))
    for (k in setdiff(cells$group, 0L)) {
        own <- .someCells(cells, .representatives(
            cells$size * (cells$group == k), .curveCells,
            cells$size + cells$curve[1L, ] * 1e-3
        ))
        level <- log(profile[, k])
        place <- (level - min(level)) / .curveStep
        below <- as.integer(place) + 1L
        beyond <- place - (below - 1L)
        grid <- min(level) + .curveStep * (0:max(below))
        chance <- pmax(.leastKept, stats::plogis(
            outer(exp(grid), own$curve[2L, ]) +
                .byColumn(own$curve[1L, ], length(grid))
        ))
        dim(chance) <- c(length(grid), length(own$size))
        average <- function(power) {
            sums <- chance %*% (own$size * own$curve[3L, ])^power
            value <- c(sums) / sum(own$size^power)
            value[below] + beyond * diff(value)[below]
        }
        mean <- average(1)
        kept[, k] <- mean
        escape[, k] <- pmin.int(mean^2 / average(2), 1)
    }
    list(kept = kept, escape = escape)
}

# phi', from the moment `estimate` of phi and the mean counts.
.layerDispersions <- function(estimate, escape, mean, cells, noise) {
    .shrinkDispersions((1 + estimate) * escape - 1, mean, cells, noise)
}

# The 3 x cells curves of .newExpressionCells(), from the kappa, tau and rate of
# .cellParameters(). Without a layer they have no rows.
.cellCurves <- function(parameters, depth, hasDropout) {
    if (!hasDropout) {
        return(matrix(0, 0L, length(depth)))
    }
    curve <- rbind(parameters$kappa, parameters$tau, parameters$rate / depth)
    replace(curve, !is.finite(curve), 0)
}
