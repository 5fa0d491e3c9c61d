# What the model of changes hands to its C kernels, and the calls to them.

# What is known of n samples and K states, for all genes:
#   amount     n x K: w, each state's reads;
#   depth      each sample's reads, over their mean;
#   stateType  as in a fit;
#   x          n x q: see .testedVariables();
#   strata     see .stratify(). With donors, they are the strata;
#   donor      as in a design;
#   donorRatio  rho / (1 - rho), with rho as in equation 23;
#   score      n x P: z, for each of the P programmes that are used;
#   programmeState  the state of each;
#   noise      the terms of equation 17; `typed` has one for each state, or all;
#   levelVariance  of a log level around the reference's, beyond its own error.
# Without a `design`, x is zero.
.newStudy <- function(amount, stateType, design = NULL,
                      programmeState = integer()) {
    n <- nrow(amount)
    ratio <- if (is.null(design$donor)) 0 else .changeConstants$startDonorRatio
    x <- if (is.null(design)) matrix(0, n) else .testedVariables(design, ratio)
    list(
        amount = amount, depth = rowSums(amount) / mean(rowSums(amount)),
        stateType = stateType, x = x,
        strata = if (is.null(design$donor)) {
            .stratify(.orElse(design$nuisance, matrix(1, n)))
        } else {
            list(stratum = design$donor, covariate = qr.Q(qr(design$nuisance)))
        },
        donor = design$donor, donorRatio = ratio,
        score = matrix(0, n, length(programmeState)),
        programmeState = programmeState,
        noise = .changeConstants$startNoise,
        levelVariance = .changeConstants$testedVariance
    )
}

# The design's variables over their `span`, less their regression on the
# covariates. That is weighted as the fits are, by the donors' `ratio`.
.testedVariables <- function(design, ratio) {
    x <- design$adjusted
    if (!is.null(design$donor)) {
        root <- sqrt(.rowWeights(rep(1, nrow(x)), design$donor, ratio))
        rows <- function(values) root * .donorRows(values, design$donor)
        x <- x - design$nuisance %*% qr.coef(qr(rows(design$nuisance)), rows(x))
    }
    .scaleColumns(x, 1 / design$span)
}

# Some `samples` of a study without a design.
.someSamplesOf <- function(study, samples) {
    .revise(
        study,
        amount = study$amount[samples, , drop = FALSE],
        depth = study$depth[samples], x = study$x[samples, , drop = FALSE],
        strata = .stratify(matrix(1, length(samples))),
        score = study$score[samples, , drop = FALSE]
    )
}

# The genes that are fitted, each a column or an entry:
#   counts            samples x genes;
#   centre, variance  states x genes: the reference's log level and its error;
#   loading           programmes x genes: L;
#   priorScale, priorDf  the prior of the gene's sigma^2;
#   donorPriorScale, donorPriorDf  and of that between donors;
#   donorWeight       kappa, by which the donors' means are weighted.
.newGenes <- function(counts, reference,
                      loading = matrix(0, nrow(counts), 0L)) {
    list(
        counts = t(counts), centre = t(log(reference$profile)),
        variance = t(reference$variance), loading = t(loading),
        priorScale = rep(1, nrow(counts)),
        priorDf = rep(.changeConstants$startDf, nrow(counts)),
        donorPriorScale = rep(1, nrow(counts)),
        donorPriorDf = rep(.changeConstants$startDf, nrow(counts)),
        donorWeight = rep(1, nrow(counts))
    )
}

.someGenes <- function(genes, which) {
    lapply(genes, function(part) {
        if (is.matrix(part)) part[, which, drop = FALSE] else part[which]
    })
}

# Samples x states: what a state's squared share of a gene is multiplied by in
# equation 17's last term. A rare state is a sum of few cells.
.perCell <- function(amount) {
    1 / pmax(amount / rowSums(amount), .changeConstants$rareShare)
}

# The members of change_study in src/change_model.h.
.studyForC <- function(study) {
    noise <- study$noise
    list(
        amount = study$amount, x = study$x, score = study$score,
        programmeState = study$programmeState - 1L,
        type = as.integer(study$stateType) - 1L,
        types = nlevels(study$stateType), covariate = study$strata$covariate,
        stratum = study$strata$stratum - 1L, strata = max(study$strata$stratum),
        random = !is.null(study$donor), correlation = .donorCorrelation(study),
        counting = noise$reads + noise$molecules * study$depth,
        common = rep(noise$common, nrow(study$x)),
        typed = t(noise$typed + noise$cells * t(.perCell(study$amount))),
        effectVariance = .changeConstants$effectSd^2
    )
}

# Samples x states^3 x genes in one call to C: about a second, so that the user
# can interrupt.
.changeWorkPerCall <- 5e8

# Joins the results of `kernel(study, genes)` on runs of genes.
.mapGenes <- function(study, genes, kernel) {
    genes$variance <- genes$variance + study$levelVariance
    shared <- .studyForC(study)
    columns <- ncol(study$amount) + ncol(shared$covariate) + 2 * ncol(study$x)
    work <- nrow(study$amount) * columns^3
    runs <- .splitEvenly(
        seq_len(ncol(genes$counts)), max(.changeWorkPerCall / work, 32)
    )
    .joinColumns(lapply(runs, function(run) {
        kernel(shared, .someGenes(genes, run))
    }))
}

# src/call_changes.h describes both results.
.fitPilots <- function(study, genes, threads, detail = FALSE) {
    .mapGenes(study, genes, function(shared, some) {
        .Call(C_fit_pilots, shared, some, detail, threads)
    })
}

.fitChanges <- function(study, genes, threads) {
    .mapGenes(study, genes, function(shared, some) {
        .Call(C_fit_changes, shared, some, threads)
    })
}

# Genes x states: each state's part of the gene's reads in the mean sample.
.geneShares <- function(study, pilot) {
    t(.normaliseColumns(exp(pilot$level) * colMeans(study$amount)))
}
