# The posterior mean of a signal, from its mode.
#
# The mode in log w lies above zero even for a type that is absent. Where the
# cohort has given that type a small alpha, most of the posterior lies far below
# the mode, and the mean shows that.

# `w` and `variance` are types x samples, from the Laplace approximation. Less
# the prior's part, they give a normal likelihood of w with the precision
# lambda = 1 / variance - alpha / w^2 and the peak w - alpha / (lambda w).
.signalMeans <- function(w, variance, alpha) {
    # A thousandth of the precision is left where the prior has all of it.
    root <- sqrt(pmax(1 / variance - alpha / w^2, 1e-3 / variance))
    .tiltedMean(alpha + 0 * w, root * w - alpha / (root * w)) / root
}

# The mean of t > 0 with a density proportional to t^(a - 1) exp(z t - t^2 / 2).
#
# Let I(a) be the integral of that. By parts, a I(a) = I(a + 2) - z I(a + 1), so
# the mean is a / (I(a + 2) / I(a + 1) - z). Those two integrals have no spike
# at zero, and the trapezoid rule in log t finds them. A peak too narrow for its
# steps is nearly normal or gamma, and the mean is then the mode of t^power
# exp(z t - t^2 / 2), with a power of a - 1 or a.
.tiltedMean <- function(a, z) {
    modeOf <- function(power) {
        root <- sqrt(pmax(z^2 + 4 * power, 0))
        ifelse(z > 0, (root + z) / 2, 2 * power / (root - z))
    }
    peak <- modeOf(a + 1)
    mean <- modeOf(a - 1 + 1 / (1 + pmax(z, 0)^2 / a))
    wide <- which(peak^2 + a < 64)
    a <- a[wide]
    z <- z[wide]
    peak <- peak[wide]
    first <- second <- 0
    for (step in seq(-16, 3, by = 0.1)) {
        t <- peak * exp(step)
        density <- exp((a + 1) * step + (t - peak) * (z - (t + peak) / 2))
        first <- first + density
        second <- second + density * t
    }
    mean[wide] <- a / (second / first - z)
    mean
}
