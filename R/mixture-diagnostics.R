# How well the samples fit, and which types the bulk cannot tell apart.

.goodnessMeasures <- c("correlation", "misfit", "overdispersion", "contrast")

# For each sample, on the informative genes. With y, a and m the log1p() of the
# counts, of the `plain` mixture, and of the mixture `fitted` with the platform
# factors, and with c the variance of y from counting:
#   correlation     cor(y, a), since the factors could absorb anything in a
#                   small cohort;
#   misfit          mean |y - m|;
#   overdispersion  the median of (y - m)^2 / qchisq(0.5, 1) - 2 (c + the
#                   variance that `noise` stands for). An absent type's markers
#                   always fit badly, and would set a mean;
#   contrast        var(a) / mean(c): whether a correlation could show.
.goodnessOfFit <- function(counts, plain, fitted, noise = 0) {
    observed <- log1p(counts)
    residual <- observed - log1p(fitted)
    centre <- function(x) x - .byColumn(colMeans(x), nrow(x))
    observed <- centre(observed)
    expected <- centre(log1p(plain))
    correlation <- colSums(observed * expected) /
        sqrt(colSums(observed^2) * colSums(expected^2))
    counting <- fitted / (1 + fitted)^2
    unexpected <- residual^2 / stats::qchisq(0.5, 1) -
        2 * (counting + .variancePerScale * noise)
    list(
        correlation = replace(correlation, !is.finite(correlation), NA),
        misfit = colMeans(abs(residual)),
        overdispersion = pmax(.rowQuantiles(t(unexpected), 0.5), 0),
        contrast = colMeans(expected^2) / colMeans(counting)
    )
}

# A sample is unexplained if it hardly correlates with any mixture although its
# counts could show it, or if its overdispersion is far above the `usual` one.
.unexplained <- function(goodness, usual) {
    unrelated <- goodness$contrast > 2 & !is.na(goodness$correlation) &
        goodness$correlation < 0.3
    unrelated | goodness$overdispersion > max(5 * usual, usual + 0.15)
}

# The pairs of the `compared` states that the bulk cannot tell apart, as rows.
# Either their profiles differ by no more than their errors: over the 1,000
# strongest genes, the mean of (A_k - A_l)^2 / variance is below 1.1 plus four
# standard errors. Or their shares can be swapped almost freely: in a typical
# sample var(p_k - p_l) exceeds both 0.1 and 20 var(p_k + p_l).
.confoundedPairs <- function(reference, genes, shares, compared) {
    nTypes <- nrow(shares$fraction)
    pairs <- which(upper.tri(diag(nTypes)), arr.ind = TRUE)
    pairs <- pairs[pairs[, 1L] %in% compared & pairs[, 2L] %in% compared, ,
        drop = FALSE
    ]
    profile <- reference@profile[genes, , drop = FALSE]
    strong <- .largest(rowSums(profile), rowSums(profile), 1000L)
    profile <- profile[strong, , drop = FALSE]
    noise <- profile^2 * reference@variance[genes[strong], , drop = FALSE]
    covariance <- matrix(rowMeans(shares$covariance), nTypes)
    alike <- vapply(seq_len(nrow(pairs)), function(p) {
        k <- pairs[p, 1L]
        l <- pairs[p, 2L]
        square <- (profile[, k] - profile[, l])^2 /
            (noise[, k] + noise[, l] + 1e-300)
        apart <- covariance[k, k] + covariance[l, l] - 2 * covariance[k, l]
        together <- apart + 4 * covariance[k, l]
        mean(square) < 1.1 + 4 * sqrt(2 / length(square)) ||
            (apart > 0.1 && apart > 20 * together && nTypes > 2L)
    }, TRUE)
    unname(pairs[alike, , drop = FALSE])
}

# Any split of a confounded pair's total t is about as likely as another, which
# adds the variance t^2 / 12 along (1, -1).
.widenConfounded <- function(shares, pairs) {
    nTypes <- nrow(shares$fraction)
    covariance <- shares$covariance
    for (p in seq_len(nrow(pairs))) {
        swap <- replace(numeric(nTypes), pairs[p, ], c(1, -1))
        total <- colSums(shares$fraction[pairs[p, ], , drop = FALSE])
        covariance <- covariance +
            outer(as.vector(outer(swap, swap)), total^2 / 12)
    }
    covariance
}
