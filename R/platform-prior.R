# What closure takes from a platform's signals: equations 4 and 5 of
# vignette("model").

# Sets up equation 5 from the latest model and the indicators' signals, and
# solves equation 6.
.withClosure <- function(platform, profiles, training, run) {
    prior <- .profiledPrior(platform, profiles, training, run)
    signals <- .trainingSignals(platform, training)
    field <- function(name) vapply(platform$indicators, `[[`, 0, name)
    closure <- .newClosure(
        signal = rbind(prior$signal, signals),
        profiled = c(rep(TRUE, length(platform$mass)), logical(nrow(signals))),
        centre = c(prior$centre, numeric(nrow(signals))),
        variance = c(prior$variance, field("variance")), level = prior$level,
        own = c(prior$own, field("own")), constant = platform$constant
    )
    .revise(
        platform,
        closure = closure, mode = .solveClosure(closure),
        scatter = c(prior$scatter, field("own"))
    )
}

# The profiled columns' part of the arguments of .newClosure(): equations 4 and
# 5. Also their `scatter` psi.
.profiledPrior <- function(platform, profiles, training, run) {
    last <- .lastModel(platform)
    if (is.null(last)) {
        return(list(level = 0))
    }
    constants <- .robustConstants
    iterate <- last$iterate
    counts <- training$counts[last$signature$rows, , drop = FALSE]
    at <- .signatureObjective(last$signature, counts, iterate, run$threads)
    profiled <- platform$states$profiled
    columns <- seq_len(sum(profiled))
    scatter <- lapply(.markerScatter(counts, iterate, at), `[`, columns)
    w <- at$modes$w[columns, , drop = FALSE]
    list(
        signal = .scaleColumns(w * platform$mass, 1 / training$total),
        centre = .logMass(
            training$counts, profiles$profile[, profiled, drop = FALSE], w,
            .bulkDistance(iterate)
        ),
        variance = .leastVariance +
            constants$sharedShare * (scatter$shared + scatter$own),
        level = constants$sharedShare * iterate$factorVariance,
        scatter = scatter$own,
        own = .leastVariance + constants$ownShare * scatter$own
    )
}

# How far each type's own markers scatter, as variances of logarithms:
#   shared  s: the mean of log(gamma)^2, where a gene weighs by p^2 and by how
#           well its factor is resolved;
#   own     psi: sum u ((y / mu - 1)^2 - f / mu) / sum u f, with f one less a
#           count's leverage on its factor, and u = p^4 / (1 / mu + usual)^2.
# p is the type's part in a gene or a count. A residual's square is cut at one,
# so that a few genes cannot set a type's variance. `at` is from
# .signatureObjective().
.markerScatter <- function(counts, iterate, at) {
    usual <- .robustConstants$usualVariance
    information <- at$curvature * at$mean^2
    precision <- rowSums(information) + at$prior$common
    reads <- .scaleColumns(iterate$factored, rowSums(at$modes$w))
    byGene <- (reads / rowSums(reads))^2 * at$prior$common *
        rowSums(information) / precision

    # The weights of a variance's estimate from counts of the usual variance.
    weight <- 1 / (1 / at$mean + usual)^2
    free <- 1 - information / precision
    excess <- pmin((counts / at$mean - 1)^2, 1) - free / at$mean
    weighted <- function(x) {
        overSamples <- tcrossprod(x * weight / at$mean^4, at$modes$w^4)
        colSums(iterate$factored^4 * overSamples)
    }
    # One more sample has the variance min(usual, sigma^2 + phi).
    prior <- weighted(1) / ncol(counts)
    list(
        shared = colSums(byGene * at$prior$factor^2) / colSums(byGene),
        own = (pmax(weighted(excess), 0) + prior *
            min(usual, .bulkDistance(iterate))) / (weighted(free) + prior)
    )
}

# Closure gives shares of the reads in the cohort's genes. If those are markers
# only, they are a part mass * e^b of each type's RNA, which is divided out.
# Closure then says nothing of the shares' level, whose error is the prior's.
.withWholeScale <- function(platform) {
    profiled <- platform$closure$profiled
    part <- platform$mass * exp(platform$mode$b[profiled])
    .revise(
        platform,
        toWhole = c(mean(part) / part, rep(1, sum(!profiled))),
        mode = .revise(
            platform$mode,
            covariance = solve(platform$closure$precision)
        )
    )
}

# The log of each profiled type's mean platform factor, sum(gamma A) / sum(A),
# over that of the mixture. It is the prior mean of b: the factors of all the
# type's genes say how many reads one unit of its signal stands for.
.logMass <- function(counts, profile, w, distance) {
    reads <- rowSums(w)
    logFactor <- log((rowSums(counts) + 1) / (profile %*% reads + 1))
    reach <- .robustConstants$believedSds^2 *
        (distance + .robustConstants$smallVariance)
    # A smooth step from the whole factor, within reach, to one beyond it.
    believed <- exp(logFactor / (1 + (logFactor^2 / reach)^4))
    mass <- as.vector(crossprod(profile, believed)) / colSums(profile)
    log(mass / stats::weighted.mean(mass, reads))
}
