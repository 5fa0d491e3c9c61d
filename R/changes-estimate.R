# Estimates what all genes have in common in the model of changes, from their
# pilot fits: "What genes share" and "Number or state" in vignette("model").

# The model of a `design`, from the `bulk` of .testedBulk(). Returns the fields
# of .estimateStudy(), and the `genes` that have enough reads: see .newGenes().
# They also have their `place` in the bulk, and a flag for a `marker`.
.estimateChanges <- function(result, design, bulk, threads) {
    constants <- .changeConstants
    place <- which(rowMeans(bulk$counts) >= constants$leastMean)
    if (length(place) < constants$fewestGenes) {
        .abort(c(
            "Only {length(place)} gene{?s} of the bulk can be tested.",
            i = "The test learns from genes that do not change, and needs
                {constants$fewestGenes} with a read in the mean sample."
        ), class = "ursm_too_few")
    }
    marker <- rowSums(bulk$marker)[place] > 0
    # Where the bulk all but lacks the markers, other genes set the proportions.
    marker <- marker | sum(marker) < constants$fewestGenes
    genes <- c(.subsetRecord(.newGenes(bulk), place), list(
        counts = t(bulk$counts[place, , drop = FALSE]), place = place,
        marker = marker
    ))
    # A proportion near zero is raised to half of its standard error, since the
    # model takes logarithms.
    fraction <- result$fraction[, design$samples, drop = FALSE]
    variance <- .ownCovariance(result, design$samples)
    variance <- variance[.diagonalRows(nrow(fraction)), ]
    least <- 0.5 * sqrt(pmax(variance, 0)) + constants$leastFraction
    amount <- t(pmax(fraction, least, na.rm = TRUE)) * colSums(bulk$counts)
    study <- .newStudy(unname(amount), result$stateType, design)
    # The markers are enough, with 2,000 genes over all levels of expression.
    chosen <- union(which(marker), .thin(order(colMeans(genes$counts)), 2000L))
    some <- .subsetRecord(genes, sort(chosen))
    c(.estimateStudy(study, some, threads, design), list(genes = genes))
}

# Estimates phi, epsilon and z from the `genes`, and with a `design` also delta,
# nu, rho and each state's scale. Each round mends the last one's linear
# approximations. Returns the `study` with these and with corrected amounts, the
# `shifts` of each tested variable, and the places of the `markers` in those.
.estimateStudy <- function(study, genes, threads, design = NULL) {
    states <- seq_len(ncol(study$amount))
    # omega starts small, and zeta at its limit.
    sd <- rep(c(0.1, .widestError), c(length(states), ncol(study$score)))
    errors <- list(mean = matrix(0, nrow(study$x), length(sd)), variance = sd^2)
    # Each state's change, as estimated, may be stretched by a part of itself.
    change <- crossprod(log(study$amount), study$x)
    change <- .scaleColumns(change, 1 / colSums(study$x^2))
    change <- sweep(change, 2L, apply(change, 2L, stats::median))
    stretch <- (.changeConstants$stretchSd * change)^2
    delta <- 0 * change
    shifts <- NULL
    # Genes also move together in ways that the programmes lack, so without a
    # design each counts as a quarter of an independent one.
    trust <- 0.25
    for (round in seq_len(if (is.null(design)) 3L else 4L)) {
        last <- study
        pilot <- .fitGenes(last, genes, "detail", threads)
        some <- .subsetRecord(genes, !is.na(pilot$df))
        pilot <- .subsetRecord(pilot, !is.na(pilot$df))
        if (!is.null(design)) {
            shifts <- lapply(seq_len(ncol(delta)), function(k) {
                effects <- .geneEffects(pilot, last, some, delta[, k], k)
                noise <- errors$variance / .informationOn(last$x[, k], last)
                .estimateShift(effects, some$marker, stretch[, k] + noise)
            })
            trust <- do.call(pmin, lapply(shifts, `[[`, "trust"))
        }
        before <- errors$mean
        errors <- .sampleErrors(pilot, last, some, trust, errors)
        step <- (errors$mean - before)[, states, drop = FALSE]
        study$score <- errors$mean[, -states, drop = FALSE]
        study$noise <- .noiseTerms(pilot, last)
        if (!is.null(design)) {
            levels <- .levelErrors(pilot, last, some)
            study$levelVariance <- levels$variance
            study$donorRatio <- .stepDonorRatio(pilot, last)
            study$x <- .testedVariables(design, study$donorRatio)
            applied <- tcrossprod(last$x, delta)
            delta <- do.call(cbind, lapply(shifts, `[[`, "mean"))
            step <- step + .byColumn(levels$offset, nrow(step)) +
                tcrossprod(study$x, delta) - applied
        }
        study$amount <- last$amount * exp(step)
    }
    list(study = study, shifts = shifts, markers = some$place[some$marker])
}

# States x genes: the log profiles that epsilon and delta are estimated with.
# The fitted levels cannot serve: they absorb whatever else goes with a state's
# proportion in these samples, and each round would then exaggerate that. So the
# reference moves towards them only by its own sampling error, v / (v + nu). Few
# donors' effects pass for that too, so with donors it does not move.
.updatedProfiles <- function(pilot, study, genes) {
    part <- genes$variance / (genes$variance + study$levelVariance)
    genes$centre + is.null(study$donor) * part * (pilot$level - genes$centre)
}

# The corrections are linear only near the amounts that they start from, so no
# log amount moves further in one round.
.shortStep <- function(step) {
    .clamp(step, -0.5, 0.5)
}

# The most for omega and zeta, or a rare state would soak up all that is
# unexplained.
.widestError <- 0.5

# epsilon and z: each sample's residuals are regressed on each state's part s of
# the genes, and on s L. The genes' weights are multiplied by their `trust`.
# Returns the posterior `mean`, samples x (K + P), and each column's `variance`
# beyond the error of the depth. The study already has the `last` of these.
.sampleErrors <- function(pilot, study, genes, trust, last) {
    level <- exp(.updatedProfiles(pilot, study, genes))
    states <- seq_len(nrow(level))
    varying <- unique(study$programmeState)
    slopes <- rbind(1 + 0 * level, genes$loading)
    root <- sqrt(.scaleColumns(pilot$weight, trust / pilot$scale))
    equations <- lapply(seq_len(nrow(root)), function(j) {
        reads <- level * study$amount[j, ]
        reads[varying, ] <- reads[varying, ] *
            exp(rowsum(genes$loading * study$score[j, ], study$programmeState))
        s <- .scaleColumns(reads, root[j, ] / colSums(reads))
        weighted <- slopes * s[c(states, study$programmeState), , drop = FALSE]
        normal <- tcrossprod(weighted)
        score <- weighted %*% (root[j, ] * pilot$residual[j, ])
        list(normal = normal, score = score + normal %*% last$mean[j, ])
    })
    isAmount <- seq_along(last$variance) %in% states
    ofDepth <- .changeConstants$widestShift^2 * tcrossprod(isAmount)
    fit <- .randomEffects(equations, last$variance, ofDepth)
    step <- t(fit$mean) - last$mean
    # An error of the depth is linear at any size. A few genes can make it huge.
    depth <- rowSums(step[, states] * proportions(study$amount, 1L))
    step <- .shortStep(step - outer(depth, isAmount)) + outer(depth, isAmount)
    list(mean = last$mean + step, variance = fit$variance)
}

# Five steps of EM for the `variance` of the samples' random effects.
# `equations` holds each sample's `normal` equations H and `score` g. The prior
# covariance P is diag(variance) + common, and the posterior mean is
# (H + P^-1)^-1 g. Returns that `mean`, effects x samples, and the `variance`.
.randomEffects <- function(equations, variance, common) {
    scores <- lapply(equations, `[[`, "score")
    for (iteration in seq_len(5L)) {
        precision <- solve(diag(variance, length(variance)) + common)
        covariances <- lapply(equations, function(x) {
            chol2inv(chol(x$normal + precision))
        })
        mean <- do.call(cbind, Map(`%*%`, covariances, scores))
        unknown <- Reduce(`+`, covariances) / length(equations)
        # The expected square of the part of each effect that is not common.
        variance <- variance + variance^2 * (rowMeans((precision %*% mean)^2) -
            diag(precision - precision %*% unknown %*% precision))
        variance <- pmin(variance, .widestError^2)
    }
    list(mean = mean, variance = variance)
}

# The terms of equation 17, V = sum(phi f), by EM. A residual r with leverage h
# has E[r^2] = (1 - h) sigma^2 V, so each phi is multiplied by
# sum(f r^2 / (sigma^2 V^2)) / sum(f (1 - h) / V).
.noiseTerms <- function(pilot, study) {
    constants <- .changeConstants
    # 100,000 values are enough, but a state needs its markers among the genes.
    most <- max(100000L %/% nrow(pilot$mean), 500L)
    pilot <- .subsetRecord(pilot, .thin(order(colMeans(pilot$mean)), most))
    # A state's f is s^2 = amount2 level2 perTotal, which is never stored.
    amount2 <- study$amount^2
    level2 <- exp(pilot$level)^2
    perTotal <- (study$amount %*% exp(pilot$level))^-2
    cells <- (.perCell(study$amount) * amount2) %*% level2 * perTotal
    f <- cbind(c(1 / pilot$mean), c(study$depth / pilot$mean), 1, c(cells))
    totals <- function(weight) {
        ofStates <- crossprod(amount2, weight * perTotal) * level2
        c(crossprod(f, c(weight)), rowSums(ofStates))
    }
    # phi has the four terms of f, and then each state's.
    typed <- 4L + seq_len(ncol(amount2))
    flat <- function(x) c(unlist(x[1:4]), rep_len(x$typed, length(typed)))
    phi <- flat(study$noise)
    # The states' terms are drawn to their pooled value, which matters only for
    # a state that gives few genes.
    priorDf <- replace(0 * phi, typed, 50)
    # The floor keeps the weights finite for counts without noise.
    least <- 1e-4 * flat(constants$startNoise)
    free <- pmax(1 - pilot$leverage, 0)
    df <- constants$startDf + colSums(free)
    for (iteration in seq_len(constants$iterations)) {
        precision <- 1 / (amount2 %*% (phi[typed] * level2) * perTotal +
            c(f %*% phi[-typed]))
        r2 <- pilot$residual^2 * precision
        r2 <- .scaleColumns(r2, df / (constants$startDf + colSums(r2)))
        observed <- phi^2 * totals(r2 * precision)
        expected <- phi * totals(free * precision)
        pooled <- sum(observed[typed]) / sum(expected[typed])
        phi <- pmax((observed + priorDf * pooled) / (expected + priorDf), least)
    }
    c(as.list(phi[-typed]), list(typed = unname(phi[typed])))
}

# With a the fitted log level less the reference's, v its prior variance and
# e = 1 - posterior / prior variance its degrees of freedom, E[a] = e * offset
# and var(a) = e v. Returns each state's `offset`, under a N(0, 1) prior, and
# nu as `variance`, after a step towards the latter equation.
.levelErrors <- function(pilot, study, genes) {
    v <- genes$variance + study$levelVariance
    a <- pilot$level - genes$centre
    e <- pmax(1 - pilot$levelVariance / v, 0)
    offset <- rowSums(a / v) / (rowSums(e / v) + 1)
    ratio <- sum(((a - offset * e) / v)^2) / (sum(e / v) + 1e-8)
    # Levels are off by a standard deviation of 0.1 at least, and 2 at most.
    variance <- .clamp(study$levelVariance * ratio, 0.01, 4)
    list(offset = .shortStep(offset), variance = variance)
}

# A step towards the ratio at which the genes scatter as much between donors as
# within them. Each gene's squares are taken over its own scale. Counting noise
# is not the donors', so the more abundant half of the genes decide.
.stepDonorRatio <- function(pilot, study) {
    if (is.null(study$donor)) {
        return(0)
    }
    abundance <- colMeans(pilot$mean)
    high <- which(abundance >= stats::median(abundance))
    # One degree of freedom at the expected scatter settles a kind without any.
    scatter <- function(squares, df) {
        (sum((squares / pilot$scale)[high]) + 1) / (sum(df[high]) + 1)
    }
    excess <- scatter(pilot$donorSquares, pilot$donorDf) /
        scatter(pilot$squares, pilot$df)
    .nextDonorRatio(study$donorRatio, excess, tabulate(study$donor))
}

# What the pilots say of each gene (a row) and the `k`-th tested variable, as if
# the amounts had not been shifted by `delta`: the `effect`, with its `variance`
# and `df`; each state's part `s` of the gene; and the `noise` that each
# sample's or donor's residuals stand for in the effect.
.geneEffects <- function(pilot, study, genes, delta, k) {
    fitted <- .stateParts(study, pilot$level)
    x <- study$x[, k]
    donor <- study$donor
    # Each sample's weight in the effect, up to a factor. With donors it is x
    # times the inverse of the samples' correlations, as in the fits.
    weight <- if (is.null(donor)) {
        pilot$weight * x
    } else {
        cancelled <- 1 - 1 / (1 + study$donorRatio * tabulate(donor)[donor])
        array(x - cancelled * stats::ave(x, donor), dim(pilot$weight))
    }
    noise <- weight * pilot$residual / sqrt(pmax(1 - pilot$leverage, 0.1))
    scatter <- .effectScatter(genes, pilot, local = FALSE)
    list(
        effect = pilot$effect[k, ] + c(fitted %*% delta), df = scatter$df,
        s = .stateParts(study, .updatedProfiles(pilot, study, genes)),
        variance = scatter$scale * pilot$effectVariance[k, ],
        noise = t(rowsum(noise, donor %||% seq_along(x))) / colSums(weight * x)
    )
}

# The posterior of delta in equation 19: how far a response has shifted the
# estimated change of each state's log proportion. It is the sum of a bias from
# the response of the genes that `marker` flags, and of errors with the
# variances `other`.
#   mean              of delta. Only differences between states matter;
#   bias, covariance  the mean and covariance of its first part;
#   markers           see .markerResponses();
#   trust             for each gene, from 0 to 1: high if it did not change.
.estimateShift <- function(effects, marker, other) {
    typical <- .typicalEffects(effects)
    markers <- .markerResponses(.subsetRecord(effects, marker, rows = TRUE))
    # What all states have in common is a change of depth, and is left free.
    ofOther <- diag(other, length(other)) + .changeConstants$widestShift^2
    # A state's typical gene counts as unchanged only if most genes agree. This
    # is negligible below a spread of 0.02, and leaves it no say at 0.2.
    doubt <- (typical$spread^2 / 0.02)^2
    error <- typical$covariance + diag(doubt, length(doubt))
    # Markers can respond as one, so the bias is Student-t: EM widens its prior.
    widening <- 1 + 0 * other
    for (iteration in seq_len(.changeConstants$iterations)) {
        ofBias <- markers$covariance * tcrossprod(sqrt(widening))
        precision <- solve(ofBias + ofOther + error)
        bias <- c(ofBias %*% precision %*% typical$mean)
        covariance <- ofBias - ofBias %*% precision %*% ofBias
        square <- (bias^2 + diag(covariance)) /
            (diag(markers$covariance) + .Machine$double.eps)
        widening <- pmax(1 / .tailWeight(square), 1)
    }
    list(
        mean = bias + c(ofOther %*% precision %*% typical$mean),
        bias = bias, covariance = covariance, markers = markers,
        trust = .tailWeight(typical$departure^2 / effects$variance) /
            .tailWeight(0) / (1 + c(effects$s %*% doubt) / effects$variance)
    )
}

# The Cauchy regression of equation 19, by EM: each state's `mean` m, with its
# `covariance` M, and its `spread` tau, and each gene's `departure` from s m. A
# wide normal prior keeps the means together. With such tails the spread is near
# zero as long as half of the genes agree.
.typicalEffects <- function(effects) {
    s <- effects$s
    prior <- (diag(ncol(s)) - 1 / ncol(s)) / .changeConstants$widestShift^2
    mean <- rep(stats::median(effects$effect), ncol(s))
    spread <- rep(0.2, ncol(s))
    for (iteration in seq_len(.changeConstants$iterations)) {
        scale <- effects$variance + c(s %*% spread^2)
        square <- c(effects$effect - s %*% mean)^2 / scale
        weight <- .tailWeight(square, 1) / scale
        covariance <- solve(crossprod(s, weight * s) + prior)
        mean <- c(covariance %*% crossprod(s, weight * effects$effect))
        spread <- spread *
            sqrt(colSums(s * weight * square) / colSums(s / scale))
    }
    # Much noise is common to genes, which the scatter between samples shows.
    ofSamples <- covariance %*% crossprod(weight * s, effects$noise)
    list(
        mean = mean, covariance = covariance + tcrossprod(ofSamples),
        spread = spread, departure = c(effects$effect - s %*% mean)
    )
}

# How the markers disagree. A change in number moves all of a state's alike.
#   departure, pValue  each one's effect, less the typical one among markers;
#   covariance         of the error that this gives the states' log proportions.
# That is the sandwich H^-1 sum(w^2 e s s') H^-1 of a regression on s, with
# H = sum(w s s') and a wide prior. A marker's squared response e is what its
# squared departure has beyond the 95% reach of its noise.
.markerResponses <- function(effects) {
    s <- effects$s
    departure <- .typicalEffects(effects)$departure
    statistic <- departure / sqrt(effects$variance)
    # A marker whose effect is known better than to 0.3 has the full weight.
    w <- 1 / (effects$variance + 0.3^2)
    # Proportions are fitted with heavy tails: over 0.5 moves them no further.
    e <- .clamp(departure^2 - .reach95^2 * effects$variance, 0, 0.5^2)
    prior <- diag(ncol(s)) / .changeConstants$widestShift^2
    influence <- (w * s) %*% solve(crossprod(s, w * s) + prior)
    list(
        departure = departure,
        pValue = 2 * stats::pt(-abs(statistic), effects$df),
        # The best markers respond together, so that about four count as one.
        covariance = 4 * crossprod(sqrt(e) * influence)
    )
}
