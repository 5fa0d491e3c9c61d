# The profiled types' signals, from their signature genes: the model, the
# objective and the algorithm of equations 1 to 3 of vignette("model").

## The model
# A count is negative binomial, with the mean gamma_i sum_k A_ik w_kj + beta c_j
# and the dispersion V_i = phi + r_i.

# Each state's `perType` markers against the other states, and also against the
# other types where states are nested in types. Returns their positions, and
# each one's `overlap`: its second highest expression over its highest.
.informativeGenes <- function(profile, variance, stateType, perType) {
    chosen <- integer()
    overlap <- 1
    for (group in unique(list(seq_len(ncol(profile)), as.integer(stateType)))) {
        best <- .specificGenes(profile, variance, group, perType)
        chosen <- c(chosen, unlist(best))
        fold <- profile / .bestOutside(profile, group)
        lead <- matrixStats::rowMaxs(fold, useNames = FALSE)
        overlap <- pmin(1 / lead, overlap)
    }
    genes <- sort(unique(chosen))
    list(genes = genes, overlap = overlap[genes])
}

# The signature is what the objective holds fixed:
#   rows      the informative genes, less the missing types' markers;
#   profile   A, genes x types, and `variance`, that of its logarithm;
#   overlap   o, from .informativeGenes();
#   fixed     flags the types whose w is given, and whose profile is estimated;
#   noise     r, from the pilot fit;
#   alpha     of the Dirichlet prior of w / sum(w), likewise;
#   control   c, for the samples at hand: see .controlLevels().
# A gene beyond the rows of an `earlier` signature must be twice as high in its
# type as in any other.
.chooseSignature <- function(cohort, states, perType, earlier = NULL) {
    profile <- cohort$profile[, states$profiled, drop = FALSE]
    variance <- cohort$variance[, states$profiled, drop = FALSE]
    type <- states$type[states$profiled]
    chosen <- .informativeGenes(profile, variance, type, perType)
    marked <- chosen$genes %in% unlist(states$markers)
    kept <- !marked | all(marked)
    if (!is.null(earlier)) {
        kept <- kept & (chosen$genes %in% earlier$rows | chosen$overlap <= 0.5)
    }
    rows <- chosen$genes[kept]
    list(
        rows = rows, profile = profile[rows, , drop = FALSE],
        variance = variance[rows, , drop = FALSE],
        overlap = chosen$overlap[kept], fixed = logical(ncol(profile)),
        noise = NULL, alpha = NULL, control = cohort$control
    )
}

# v = sum_k p_k^2 v_k: the reference's variance of each gene's log expression,
# in an even mixture of the profiled types, of which type k gives the part p_k.
.referenceVariance <- function(signature) {
    profile <- signature$profile[, !signature$fixed, drop = FALSE]
    rowSums((profile / rowSums(profile))^2 *
        signature$variance[, !signature$fixed, drop = FALSE])
}

# The parameters are the `iterate`:
#   factored        genes x types: gamma A, the profiles as the bulk sees them;
#   w               types x samples: the signals, in reads;
#   factorVariance  sigma^2, the variance of log gamma;
#   biological      phi, the variance of a gene between samples;
#   background      beta.

# Each sample's mode, from `w`, or afresh if that is NULL. Returns the kernel's
# w, covariance, peak and settled, with the `loss` that they belong to.
#
# A search whose steps ran out is taken up again, and has also settled if that
# gains next to nothing. A sample that is all of a fixed type ends so: the other
# signals fall towards zero without end.
.fitSignals <- function(signature, counts, iterate, w, threads,
                        tolerance = 1e-7) {
    loss <- list(
        profile = iterate$factored, alpha = signature$alpha,
        tolerance = tolerance,
        size = array(1 / (iterate$biological + signature$noise), dim(counts)),
        df = .tailDf, fixed = as.integer(signature$fixed),
        background = iterate$background * signature$control
    )
    w <- w %||% matrix(NA_real_, ncol(iterate$factored), ncol(counts))
    modes <- .Call(C_fit_samples, counts, loss, w, threads)
    if (any(modes$settled == 0L)) {
        before <- modes$peak
        modes <- .Call(C_fit_samples, counts, loss, modes$w, threads)
        modes$settled[which(modes$peak - before < .negligibleGain)] <- 1L
    }
    c(modes, list(loss = loss))
}

## The objective
# With rho = .tailLoss(), it is minus the sum of
#
#   counts    rho(D_ij) + log(1 + y_ij V_i) / 2
#   factors   rho(log(gamma_i)^2 / S_i) + log(1 + S_i H_i) / 2
#   signals   -alpha_k log(w_kj / sum(w_j))
#
# D is the deviance, and S = sigma^2 + v. H_i = sum_j h_ij n_ij^2 is the counts'
# information on log gamma, which is integrated out: h = y / (1 + y V), and n is
# the part of a count above the background. A fixed type adds, for each gene,
# rho(log(expression / its prior centre)^2 / variance).

# Its `value` at `iterate`, with the signals at their `modes`, and
#   mean       the expected counts, and `curvature`, their weights in the mean;
#   score      genes x types: the counts' slope in log(gamma A);
#   priorScore, priorPrecision   the same of the prior, as least squares would
#              weigh it. The profiled types share the factor's evenly;
#   factor     log gamma, with its `spread` S and that `precision`;
#   variance   V, with `information` h, and the `net` part n;
#   resolved   H / (1 + S H), and S / (1 + S H) as the `posterior` variance;
#   expressed  the mean without the background.
.signatureObjective <- function(signature, counts, iterate, threads) {
    modes <- .fitSignals(signature, counts, iterate, iterate$w, threads)
    genes <- .Call(C_score_samples, counts, modes$loss, modes$w, NULL, threads)
    variance <- iterate$biological + signature$noise
    information <- counts / (1 + counts * variance)
    background <- .byColumn(modes$loss$background, nrow(counts))
    net <- pmax(counts - background, 0) / (counts + 1e-300)
    onFactor <- rowSums(information * net^2)
    expressed <- iterate$factored %*% modes$w

    fixed <- signature$fixed
    ratio <- log(iterate$factored / signature$profile)
    factor <- ratio[, 1L]
    spread <- iterate$factorVariance + .referenceVariance(signature)
    precision <- .tailWeight(factor^2 / spread) / spread
    free <- ratio[, fixed, drop = FALSE]
    freeSpread <- signature$variance[, fixed, drop = FALSE]
    freePrecision <- .tailWeight(free^2 / freeSpread) / freeSpread
    loss <- sum(.tailLoss(factor^2 / spread), .tailLoss(free^2 / freeSpread))
    volume <- sum(log1p(counts * variance), log1p(spread * onFactor))
    evenly <- function(x) matrix(x / sum(!fixed), length(x), sum(!fixed))
    list(
        value = sum(modes$peak) - loss - volume / 2, modes = modes,
        expressed = expressed, mean = expressed + background,
        curvature = genes$curvature, score = genes$score * iterate$factored,
        priorScore = -cbind(evenly(precision * factor), freePrecision * free),
        priorPrecision = cbind(evenly(precision), freePrecision),
        factor = factor, spread = spread, precision = precision,
        variance = variance, information = information, net = net,
        resolved = onFactor / (1 + spread * onFactor),
        posterior = spread / (1 + spread * onFactor)
    )
}

# The objective's `score` in (sigma^2, phi), and its expected `information` with
# the factors held. The deviance has the slope -2 (u - 1 - log u) / V^2 in V,
# where u = (1 + y V) / (1 + mean V). `at` is from .signatureObjective().
.varianceScores <- function(counts, at) {
    total <- rowSums(at$information)
    squares <- rowSums((at$information * at$net)^2)
    resolved <- at$resolved
    excess <- (counts - at$mean) * at$variance / (1 + at$mean * at$variance)
    logU <- log1p(excess)
    deviance <- 2 * pmax(
        counts * (log(counts / at$mean + 1e-100) - logU) - logU / at$variance, 0
    )
    misfit <- 2 * rowSums(.tailWeight(deviance) * (excess - logU)) /
        at$variance^2
    list(
        score = c(
            sum(at$precision * at$factor^2 / at$spread - resolved),
            sum(misfit - total + at$posterior * squares)
        ) / 2,
        information = c(
            sum(2 * resolved / at$spread - resolved^2),
            sum(at$information^2) * (1 - 1 / max(ncol(counts), 2L))
        ) / 2
    )
}

# The objective's `score` in beta, and its `information`, while each gene's log
# factor `follows` so as to stay at its optimum. `held` is the score without
# that. The second part of each is that of log(1 + S H), through n.
.backgroundScore <- function(counts, control, at) {
    expressed <- at$expressed
    inNet <- at$posterior / (1 + counts * at$variance)
    slope <- at$curvature * (counts - at$mean) + inNet * at$net
    held <- sum(slope %*% control)
    curvature <- at$curvature + inNet * (at$net > 0) / (counts + 1e-300)
    shared <- as.vector((at$curvature * expressed) %*% control)
    follows <- -shared /
        (rowSums(at$curvature * expressed^2) + rowSums(at$priorPrecision))
    list(
        held = held, follows = follows,
        score = held + sum(follows * (at$score + at$priorScore)),
        information = sum(curvature %*% control^2, follows * shared)
    )
}

## The algorithm

# The model of the profiled `states`, as .fitSignature() returns it.
#
# A first fit has genesPerType markers of each state. A type whose markers
# scatter by psi then gets psi / (2 usual) times as many, up to mostMarkers
# times, which its states divide. That keeps the error of their mean as it is.
# The second fit's pilot also allows for the background that the first found.
.fitProfiled <- function(cohort, states, alpha, run) {
    constants <- .robustConstants
    fitWith <- function(stage, perType, background, earlier = NULL) {
        signature <- .chooseSignature(cohort, states, perType, earlier)
        signature$alpha <- alpha
        .fitFromPilot(stage, signature, cohort$counts, background, run)
    }
    least <- run$control$genesPerType
    model <- fitWith("platform", least, 0)
    psi <- .markerScatter(model, cohort$counts, run$threads)$own
    times <- pmin(psi / (2 * constants$usualVariance), constants$mostMarkers)
    type <- states$type[states$profiled]
    wanted <- pmax(round(least * times / tabulate(type)[type]), least)
    background <- model$iterate$background
    if (all(wanted == least) && background == 0) {
        return(model)
    }
    first <- model$convergence
    model <- fitWith("chosen markers", wanted, background, model$signature)
    .revise(model, convergence = .joinStages(first, model$convergence))
}

# A pilot fit without platform factors sets the signature's alpha and its noise
# r = v + d o^2 (equation 2), and the objective is maximised from there. Errors
# in genes that several types express look like a change of composition, so a
# cohort cannot measure them. The pilot's distance d stands in.
# `background` is the beta of the pilot and of the start.
.fitFromPilot <- function(stage, signature, counts, background, run) {
    counts <- counts[signature$rows, , drop = FALSE]
    profile <- signature$profile
    reference <- .referenceVariance(signature)
    noiseAt <- function(distance) reference + distance * signature$overlap^2
    plain <- list(factored = profile, background = background)
    fitAt <- function(distance, w) {
        signature$noise <- noiseAt(distance)
        plain$biological <- distance
        .fitSignals(signature, counts, plain, w, run$threads)
    }
    # A fit at a wide variance measures d: the squared Student-t scale of
    # log(y / mean), from its median, less what counting and the reference
    # explain. Half a read keeps the logarithm finite. A second fit gives alpha.
    wide <- fitAt(.robustConstants$wideVariance, NULL)
    mean <- profile %*% wide$w + 0.5 +
        .byColumn(wide$loss$background, nrow(counts))
    square <- log((counts + 0.5) / mean)^2 / stats::qf(0.5, 1, .tailDf)
    distance <- stats::median(square - 1 / mean - reference)
    distance <- max(distance, .leastVariance)
    modes <- fitAt(distance, wide$w)
    signature$noise <- noiseAt(distance)
    if (!"alpha" %in% run$control$fixed) {
        signature$alpha <- .cohortAlpha(modes)
    }
    # One sample cannot tell sigma^2 from phi, and gets phi = min(usual, d / 2).
    most <- if (ncol(counts) == 1L) .robustConstants$usualVariance else Inf
    start <- c(plain, list(
        w = modes$w, factorVariance = distance,
        biological = min(distance / 2, most)
    ))
    .fitSignature(stage, signature, counts, start, run)
}

# The Dirichlet law with the mean and total variance of the cohort's
# compositions p: alpha = E p (1 - sum E p^2) / (sum E p^2 - sum (E p)^2). One
# more sample is drawn from the flat law, which keeps alpha finite in a small or
# uniform cohort. Since the mean is matched, the prior biases no type. The
# maximum likelihood estimate would lift a rare type in every sample.
.cohortAlpha <- function(modes) {
    nTypes <- nrow(modes$w)
    if (nTypes == 1L) {
        return(1)
    }
    found <- .toFractions(modes$w, modes$covariance)
    p <- found$fraction
    variance <- found$covariance[.diagonalRows(nTypes), , drop = FALSE]
    average <- function(x, flat) (rowSums(x) + flat) / (ncol(p) + 1)
    first <- average(p, 1 / nTypes)
    second <- average(
        p^2 + pmin(variance, p * (1 - p)), 2 / (nTypes * (nTypes + 1))
    )
    concentration <- (1 - sum(second)) / (sum(second) - sum(first^2))
    pmax(concentration * first, .alphaRange[1L])
}

# Maximises the objective. Returns the `signature`, the `iterate` and the
# `convergence`. With fixed types, `scale` will turn their signals into their w.
#
# Acceleration works on the parameters' logarithms, scaled so that a unit of
# each moves the results about as much: they depend ten times less on the
# variances than on the factors. No jump moves a parameter by more than a factor
# of e^2, which keeps a wild one finite.
.fitSignature <- function(stage, signature, counts, start, run) {
    small <- .robustConstants$smallVariance
    size <- sqrt(length(start$factored))
    padded <- function(x) c(x$factorVariance, x$biological) + small
    pack <- function(x) {
        c(c(log(padded(x)), x$background) / 10, log(x$factored) / size)
    }
    unpack <- function(vector, iterate) {
        move <- vector - pack(iterate)
        by <- .clamp(c(10 * move[1:3], size * move[-(1:3)]), -2, 2)
        variances <- padded(iterate) * exp(by[1:2]) - small
        variances <- pmax(variances, .leastVariance)
        .revise(
            iterate,
            factored = iterate$factored * exp(by[-(1:3)]),
            factorVariance = variances[1L], biological = variances[2L],
            background = max(iterate$background + by[3L], 0)
        )
    }
    step <- function(iterate) .signatureStep(signature, counts, iterate, run)
    # .accelerate() lowers the damping from here.
    start$damping <- 0.3
    limit <- .iterationLimit(run$control)
    em <- .runEm(.newEngine(stage, start, limit, step, pack, unpack), run)
    list(
        signature = signature, iterate = em$iterate,
        convergence = em$convergence, scale = NULL
    )
}

# Both of its moves point uphill, and .accelerate() shortens any that lowers the
# objective by more than the modes' tolerance can.
.signatureStep <- function(signature, counts, iterate, run) {
    at <- .signatureObjective(signature, counts, iterate, run$threads)
    w <- at$modes$w

    # A scoring step in (sigma^2, phi), by a factor of five at most, or up to a
    # small variance. One sample leaves phi as it is.
    old <- c(iterate$factorVariance, iterate$biological)
    scores <- .varianceScores(counts, at)
    move <- scores$score / (scores$information + 1e-300) * c(1, ncol(w) > 1L)
    small <- .robustConstants$smallVariance
    least <- pmax(old / 5, .leastVariance)
    variances <- .clamp(old + move, least, 5 * old + small)

    # A Newton step in all log factors at once, which allows for how the signals
    # would respond. In log x the curvature is x^2 times that in x, less the
    # score. The second term is kept for a fixed type, where it adds.
    falling <- .scaleColumns(pmax(-at$score, 0), signature$fixed)
    step <- .Call(C_solve_newton, list(
        profile = iterate$factored, diagonal = at$priorPrecision + falling,
        tied = sum(!signature$fixed), score = at$score + at$priorScore,
        w = w, weight = at$curvature, covariance = at$modes$covariance,
        onSimplex = FALSE, trust = 1 - iterate$damping, iterations = 100L,
        tolerance = 1e-3, workspace = run$workspace
    ), run$threads)$step

    # A scoring step in beta, which the factors follow. Its usual value is 0 or
    # 1, and it rises by a half at most.
    inBeta <- .backgroundScore(counts, signature$control, at)
    rise <- inBeta$score / (inBeta$information + 1e-300)
    rise <- .clamp(rise, -iterate$background, 0.5)
    step <- step + rise * inBeta$follows
    # The quadratic holds for a root mean square of a half, and moves of one.
    step <- .clamp(step / max(1, 2 * sqrt(mean(step^2))), -1, 1)
    new <- .revise(
        iterate,
        factored = iterate$factored * exp(step), w = w,
        factorVariance = variances[1L], biological = variances[2L],
        background = iterate$background + rise
    )

    # The largest move of the composition, the expected counts or a variance.
    reads <- rowSums(w)
    change <- max(
        mean(colSums(abs(.normaliseColumns(w) - .normaliseColumns(iterate$w)))),
        mean(abs(log(new$factored %*% reads / iterate$factored %*% reads))),
        abs(log(variances + small) / 10 - log(old + small) / 10),
        abs(rise) * mean((1 / at$mean) %*% signature$control) / ncol(w)
    )
    noise <- 100 * at$modes$loss$tolerance * ncol(w)
    .newStep(new, at$value, change, volume = 0, noise = noise)
}
