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
        closure = closure, mode = .solveClosure(closure), sparse = prior$sparse,
        scatter = c(prior$scatter, field("own"))
    )
}

# The profiled columns' part of the arguments of .newClosure(): equations 4 and
# 5. Also their `scatter` psi, and `sparse` = sparseBias mean(1 / (1 + mu)).
.profiledPrior <- function(platform, profiles, training, run) {
    last <- .lastModel(platform)
    if (is.null(last)) {
        return(list(level = 0))
    }
    constants <- .robustConstants
    iterate <- last$iterate
    counts <- training$counts[last$signature$rows, , drop = FALSE]
    at <- .signatureEvidence(last$signature, counts, iterate, run$threads)
    profiled <- platform$states$profiled
    columns <- seq_len(sum(profiled))
    scatter <- lapply(.markerScatter(counts, iterate, at), `[`, columns)
    w <- at$modes$w[columns, , drop = FALSE]
    sparse <- constants$sparseBias * mean(1 / (1 + at$mean))
    list(
        signal = .scaleColumns(w * platform$mass, 1 / training$total),
        centre = .logMass(
            training$counts, profiles$profile[, profiled, drop = FALSE], w,
            .bulkDistance(iterate)
        ),
        variance = .leastVariance + constants$sharedShare *
            (pmin(scatter$shared, constants$mostPlatform) + scatter$own),
        level = constants$levelShare *
            min(iterate$factorVariance, constants$mostPlatform) + sparse^2,
        sparse = sparse, scatter = scatter$own,
        own = .leastVariance + constants$ownShare * scatter$own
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
