# The types' signals, from their signature genes: the records, and the fit of
# equations 1 to 3 of vignette("model"). platform-objective.R has its steps.

# What the objective holds fixed:
#   rows      the places of the signature genes in the reference;
#   profile   genes x types, and `variance`, that of its logarithm;
#   overlap   o: each gene's second highest level over its highest;
#   fixed     flags the types whose w is given, and whose profile is learnt.
# The pilot fit sets
#   noise     r: each gene's variance beyond counting and phi;
#   alpha     of the Dirichlet prior of w / sum(w).
.newSignature <- function(rows, profile, variance, overlap) {
    list(
        rows = rows, profile = profile, variance = variance, overlap = overlap,
        fixed = logical(ncol(profile)), noise = NULL, alpha = NULL
    )
}

# The iterate:
#   factored        genes x types: gamma A, the profiles as the bulk sees them;
#   w               types x samples: the signals, in reads, or NULL at first;
#   factorVariance  sigma^2, the variance of log gamma;
#   biological      phi, the variance of a gene between samples;
#   damping         see engine-accelerate.R, which lowers it from here.
.newSignatureIterate <- function(factored, w, factorVariance, biological) {
    list(
        factored = factored, w = w, factorVariance = factorVariance,
        biological = biological, damping = 0.3
    )
}

# A `signature` with the `iterate` that maximises its objective, and the stage's
# `convergence`. With fixed types, `scale` turns their signals into their w.
.newSignalModel <- function(signature, iterate, convergence) {
    list(
        signature = signature, iterate = iterate, convergence = convergence,
        scale = NULL
    )
}

# The signature of the `profiled` types, less the rows in `without`.
.chooseSignature <- function(profiles, profiled, stateType, perType, without) {
    profile <- profiles$profile[, profiled, drop = FALSE]
    variance <- profiles$variance[, profiled, drop = FALSE]
    chosen <- .informativeGenes(profile, variance, stateType[profiled], perType)
    kept <- !chosen$genes %in% without | all(chosen$genes %in% without)
    rows <- chosen$genes[kept]
    .newSignature(
        rows, profile[rows, , drop = FALSE], variance[rows, , drop = FALSE],
        chosen$overlap[kept]
    )
}

# v = sum_k p_k^2 v_k: the reference's variance of each gene's log level, in an
# even mixture of the profiled types, of which type k gives the part p_k.
.referenceVariance <- function(signature) {
    profile <- signature$profile[, !signature$fixed, drop = FALSE]
    rowSums((profile / rowSums(profile))^2 *
        signature$variance[, !signature$fixed, drop = FALSE])
}

# sigma^2 + phi: how far the bulk is from the paper's model.
.bulkDistance <- function(variances) {
    variances$factorVariance + variances$biological
}

# Each sample's mode, from `w`, or afresh if that is NULL. Returns the kernel's
# w, covariance, peak and settled, with the `loss` that they belong to.
#
# A search whose steps ran out is taken up again, and has also settled if that
# gains next to nothing. A sample that is all of a fixed type ends so: the other
# signals fall towards zero without end.
.fitSignals <- function(signature, counts, iterate, w, threads) {
    loss <- list(
        profile = iterate$factored, alpha = signature$alpha, tolerance = 1e-7,
        size = array(1 / (iterate$biological + signature$noise), dim(counts)),
        df = .tailDf, fixed = as.integer(signature$fixed)
    )
    w <- .orElse(w, matrix(NA_real_, ncol(iterate$factored), ncol(counts)))
    modes <- .Call(C_fit_samples, counts, loss, w, threads)
    if (any(modes$settled == 0L)) {
        before <- modes$peak
        modes <- .Call(C_fit_samples, counts, loss, modes$w, threads)
        modes$settled[which(modes$peak - before < .negligibleGain)] <- 1L
    }
    c(modes, list(loss = loss))
}

# A rise of the log posterior that moves a mode by a seventh of its error.
.negligibleGain <- 0.01

# Maximises equation 3 for the cohort's `counts` of the signature genes.
.fitSignature <- function(stage, signature, counts, start, run) {
    em <- .runEm(.newEngine(
        stage, start, .iterationLimit(run$control),
        step = function(iterate) {
            .signatureStep(signature, counts, iterate, run)
        },
        pack = .packSignature, unpack = .unpackSignature
    ), run)
    .newSignalModel(signature, em$iterate, em$convergence)
}

# The logarithms of the parameters, scaled so that a unit of each moves the
# results about as much. Those depend ten times less on the variances.
.packSignature <- function(iterate) {
    c(
        .packVariances(iterate),
        log(iterate$factored) / sqrt(length(iterate$factored))
    )
}

.packVariances <- function(iterate) {
    variances <- c(iterate$factorVariance, iterate$biological)
    log(variances + .robustConstants$smallVariance) / 10
}

# The inverse of .packSignature(), where no parameter moves from `iterate` by
# more than a factor of e^2, which keeps a wild jump finite.
.unpackSignature <- function(vector, iterate) {
    move <- vector - .packSignature(iterate)
    factorOf <- function(move) exp(.clamp(move, -2, 2))
    small <- .robustConstants$smallVariance
    variances <- c(iterate$factorVariance, iterate$biological) + small
    variances <- pmax(
        variances * factorOf(10 * move[1:2]) - small, .leastVariance
    )
    .revise(
        iterate,
        factorVariance = variances[1L], biological = variances[2L],
        factored = iterate$factored *
            factorOf(move[-(1:2)] * sqrt(length(iterate$factored)))
    )
}
