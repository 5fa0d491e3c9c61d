# The M-step for alpha, the Dirichlet prior of the proportions.

.alphaRange <- c(1e-3, 1e8)

# The mean log density of proportions whose mean logarithm is `meanLog`.
.dirichletLogDensity <- function(alpha, meanLog) {
    lgamma(sum(alpha)) - sum(lgamma(alpha)) + sum((alpha - 1) * meanLog)
}

# The alpha within .alphaRange that maximises .dirichletLogDensity(). Input
# that says nothing about alpha (one type, or NA) returns `start`.
#
# The density is concave. At its maximum the digamma of each alpha is meanLog
# plus the digamma of their total, as far as the range allows. That is one
# equation in the total, solved by Newton steps on its logarithm inside a
# shrinking bracket.
.fitDirichlet <- function(meanLog, start) {
    low <- .alphaRange[1L]
    high <- .alphaRange[2L]
    if (length(meanLog) < 2L || anyNA(meanLog)) {
        return(.clamp(start, low, high))
    }
    meanLog <- pmin.int(as.vector(meanLog), 0)
    bracket <- log(length(meanLog) * .alphaRange)
    logTotal <- log(sum(.clamp(start, low, high)))
    for (step in seq_len(100L)) {
        total <- exp(logTotal)
        alpha <- .inverseDigamma(meanLog + digamma(total))
        free <- alpha > low & alpha < high
        excess <- sum(alpha) / total - 1
        slope <- trigamma(total) * sum(1 / trigamma(alpha[free])) -
            sum(alpha) / total
        bracket[if (excess > 0) 1L else 2L] <- logTotal
        move <- -excess / slope
        left <- c(1e4 * excess, diff(bracket), move)
        if (min(abs(left), na.rm = TRUE) < 1e-11) {
            break
        }
        logTotal <- logTotal + move
        if (!isTRUE(prod(logTotal - bracket) < 0)) {
            logTotal <- mean(bracket)
        }
    }
    alpha
}

# The x in .alphaRange whose digamma is nearest to y. Newton's method from the
# two asymptotes of digamma reaches full precision in five steps.
.inverseDigamma <- function(y) {
    ends <- digamma(.alphaRange)
    y <- pmin.int(pmax.int(y, ends[1L]), ends[2L])
    x <- exp(y) + 0.5
    small <- y < -2.22
    x[small] <- -1 / (y[small] - digamma(1))
    for (step in seq_len(5L)) {
        x <- x - (digamma(x) - y) / trigamma(x)
    }
    x[y == ends[1L]] <- .alphaRange[1L]
    x[y == ends[2L]] <- .alphaRange[2L]
    x
}
