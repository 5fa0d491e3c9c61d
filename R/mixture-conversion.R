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

# 2 K x 3 K: the fixed matrix T of .shareGradient().
.gradientBasis <- function(background) {
    cbind(diag(2L * nrow(background)), rbind(0 * background, -background))
}

# A function of flags m on the states: the gradient in (b, s) of the sum Q of
# their q, as 2 K x samples. With u the `inMove` of .convertShares(), it is
#
#     T x (m - Q),  where x stacks q, u (O p) and u p.
#
# Its part T x Q is worked out once, so a call takes time in proportion to K.
# A `basis` of A T gives A times the gradient.
.shareGradient <- function(p, conversion, converted,
                           basis = .gradientBasis(conversion$background)) {
    u <- converted$inMove
    x <- rbind(converted$share, u * (conversion$background %*% p), u * p)
    ofAll <- basis %*% x
    function(member) {
        own <- which(rep(member > 0, 3L))
        basis[, own, drop = FALSE] %*% x[own, , drop = FALSE] - .scaleColumns(
            ofAll, colSums(converted$share[member > 0, , drop = FALSE])
        )
    }
}

# The same gradients as rows, for many sums at once: row r is that of the states
# that row r of `members` flags, in column sample[r] of `p`.
.shareJacobian <- function(p, conversion, converted, members, sample) {
    background <- conversion$background
    ofRows <- function(x) t(x)[sample, , drop = FALSE]
    q <- ofRows(converted$share)
    total <- rowSums(members * q)
    contrast <- members - total
    given <- converted$inMove * p
    pairs <- which(members > 0, arr.ind = TRUE)
    state <- pairs[, "col"]
    taken <- rowsum(
        t(background)[state, , drop = FALSE] *
            given[cbind(state, sample[pairs[, "row"]])], pairs[, "row"]
    ) - total * ofRows(background %*% given)
    cbind(
        contrast * q,
        contrast * ofRows(converted$inMove * (background %*% p)) - taken
    )
}

# Rows x samples: the variance that each sample's own error gives to the sums of
# q that the rows of `members` flag. `own` is the covariance of p, K^2 x
# samples. What one state's error spills into another is left out.
# With V the covariance of p times its slopes `inShare`, the variance of a sum Q
# with the flags m is (m - Q)' V (m - Q).
.ownVariance <- function(own, converted, members) {
    slope <- converted$inShare
    withTotal <- 0
    for (k in seq_len(nrow(slope))) {
        rows <- (k - 1L) * nrow(slope) + seq_len(nrow(slope))
        withTotal <- withTotal +
            .scaleColumns(own[rows, , drop = FALSE], slope[k, ])
    }
    withTotal <- withTotal * slope
    ofTotal <- colSums(withTotal)
    .byRow(members, function(member) {
        ofMembers <- function(x) x[member > 0, , drop = FALSE]
        rows <- .blockRows(which(member > 0), length(member))
        within <- own[rows, , drop = FALSE] * .columnProducts(ofMembers(slope))
        total <- colSums(ofMembers(converted$share))
        pmax(
            colSums(within) - 2 * total * colSums(ofMembers(withTotal)) +
                total^2 * ofTotal, 0
        )
    }, ncol(own))
}

# Stacks f(row), which has n values, for the rows of x.
.byRow <- function(x, f, n) {
    values <- vapply(seq_len(nrow(x)), function(i) f(x[i, ]), numeric(n))
    matrix(values, nrow(x), n, byrow = TRUE)
}
