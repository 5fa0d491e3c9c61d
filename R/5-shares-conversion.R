# From the model's shares of RNA, p, to the shares that are reported, q:
# equation 13 of vignette("model").

# The errors that all samples share, for K states:
#   covariance  of b, the error of each state's log scale;
#   background  K x K: the standard deviation of the part of column l's RNA that
#               is counted as row k's.
.newSharedError <- function(covariance, background = 0 * covariance) {
    list(covariance = covariance, background = background)
}

.noSharedError <- function(nStates) {
    .newSharedError(matrix(0, nStates, nStates))
}

.isSharedError <- function(shared, nStates) {
    is.list(shared) && .isNumbers(shared$covariance, c(nStates, nStates)) &&
        .isNumbers(shared$background, c(nStates, nStates), 0)
}

# A conversion, for K states:
#   unit        "rna", "cells", or "known" after calibration;
#   mean        (b, s): each state's log scale, then its spill;
#   covariance  of those 2 K numbers;
#   background  as in .newSharedError();
#   ownScale    a factor on each sample's own variance;
#   content     the record that was used for cells, or NULL.
.newConversion <- function(unit, mean, covariance, background, ownScale = 1,
                           content = NULL) {
    list(
        unit = unit, mean = mean, covariance = covariance,
        background = background, ownScale = ownScale, content = content
    )
}

# Before any sample is known. Without `content` the shares stay those of RNA.
# `extra` is a further variance of each b.
.priorConversion <- function(shared, content = NULL, extra = 0) {
    scales <- seq_len(nrow(shared$covariance))
    mean <- numeric(2L * length(scales))
    covariance <- diag(rep(c(extra, 1), each = length(scales)))
    covariance[scales, scales] <- covariance[scales, scales] + shared$covariance
    if (!is.null(content)) {
        mean[scales] <- mean(log(content$value)) - log(content$value)
        covariance[scales, scales] <- covariance[scales, scales] +
            content$covariance
    }
    .newConversion(
        if (is.null(content)) "rna" else "cells", mean, covariance,
        shared$background,
        content = content
    )
}

# With O the background, the spill moves d = s (O p) - p (O' s). The result is
# w = p + d, or p^2 / (p - d) where d < 0, which keeps it positive. Then q is
# proportional to w exp(b). For states x samples `p`, returns q as `share`, and
# the slopes of w exp(b) / sum(w exp(b)) at a fixed sum:
#   inMove   in d;
#   inShare  in the state's own p.
.convertShares <- function(p, conversion) {
    scales <- seq_len(nrow(p))
    spill <- conversion$mean[-scales]
    lost <- as.vector(crossprod(conversion$background, spill))
    move <- spill * (conversion$background %*% p) - p * lost
    kept <- ifelse(move < 0, p / (p - move), 1)
    scale <- exp(conversion$mean[scales])
    w <- (p * kept + pmax(move, 0)) * scale
    unit <- outer(scale, 1 / colSums(w))
    list(
        share = .normaliseColumns(w), inMove = unit * kept^2,
        inShare = unit * (kept * (2 - kept) - kept^2 * lost)
    )
}

# 2 K x samples: the gradient in (b, s) of the sum of the `member` states' q.
# `converted` is from .convertShares().
.shareGradient <- function(p, conversion, converted, member) {
    q <- converted$share
    contrast <- member - .byColumn(colSums(q * member), nrow(q))
    inMove <- contrast * converted$inMove
    background <- conversion$background
    rbind(
        contrast * q,
        inMove * (background %*% p) - background %*% (inMove * p)
    )
}

# Rows x samples: the variance that each sample's own error gives to the sums of
# q that the rows of `members` flag. `own` is the covariance of p, K^2 x
# samples. What one state's error spills into another is left out.
.ownVariance <- function(own, converted, members) {
    covariance <- .toFractions(
        converted$share, own * .columnProducts(converted$inShare)
    )$covariance
    .byRow(members, function(member) {
        rows <- .blockRows(which(member > 0), length(member))
        pmax(colSums(covariance[rows, , drop = FALSE]), 0)
    }, ncol(own))
}

# Stacks f(row), which has n values, for the rows of x.
.byRow <- function(x, f, n) {
    values <- vapply(seq_len(nrow(x)), function(i) f(x[i, ]), numeric(n))
    matrix(values, nrow(x), n, byrow = TRUE)
}
