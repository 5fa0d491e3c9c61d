# The model of how each type's expression differs between samples, which both
# tests and typeExpression() use: equations 16 to 18 and 23 of
# vignette("model"). This file gathers its data and hands them to the C kernels.
# Effects are natural logarithms, for a step of the tested variable from one
# group to the other.

.changeConstants <- list(
    # A gene with a lower mean count is not fitted.
    leastMean = 1,
    # What all genes have in common is estimated from at least this many.
    fewestGenes = 30L,
    # EM iterations for the noise, the shifts and the priors of the types.
    iterations = 30L,
    # Equation 17's terms at the start: Poisson counts, and 20% of scatter.
    startNoise = list(
        reads = 0.7, molecules = 0.3, common = 0.02, cells = 0.002, typed = 0.02
    ),
    # The degrees of freedom of a gene's scale until those are estimated: few,
    # so that no gene has much say in the noise.
    startDf = 4,
    # The start of nu, and its least for a gene under test: a changed level can
    # be off by half of a tripling, as the reference may resemble either group.
    testedVariance = 0.25,
    # This is added to a proportion, since its logarithm is taken.
    leastFraction = 1e-4,
    # A type is rare under this part of the RNA, which other types can mimic.
    rareFraction = 0.01,
    # The prior under which effects are fitted: wide, but it keeps them finite.
    effectSd = 2,
    # No shift of a log proportion is expected to be much greater than this.
    widestShift = 1,
    # Proportions are drawn to the cohort's mean, and by the reference's donors,
    # so a change is off by this part of itself. On summed real cells a doubling
    # is estimated as 0.79 to 0.94 of what it is.
    stretchSd = 0.15,
    # A type is named if it changed with this probability, given that one did.
    clearProbability = 0.85
)

# Types, genes and markers count as changed at this false discovery rate.
.changedFdr <- 0.05

# The genes that all cohorts of the `samples` have, as rows: their `name`, the
# fields of .withMarkers(), and their `counts`. Where cohorts differ in a
# profile, as in that of a missing type, it is the mean over the samples.
# `foreign` says whether a sample has much RNA of a type without a profile.
.testedBulk <- function(result, samples, threads, few = FALSE) {
    cohorts <- Filter(function(x) any(x$samples %in% samples), result$cohorts)
    namesOf <- function(cohort) cohort$reference@genes$name
    name <- Reduce(intersect, lapply(cohorts, function(cohort) {
        namesOf(cohort)[.sharedGenes(cohort)]
    }))
    if (!length(name)) {
        .abort(
            "The joined cohorts have no gene's name in common.",
            class = "ursm_too_few"
        )
    }
    reference <- list(profile = 0, variance = 0)
    for (cohort in cohorts) {
        part <- mean(samples %in% cohort$samples)
        reference <- Map(function(total, x) {
            total + x[match(name, namesOf(cohort)), , drop = FALSE] * part
        }, reference, .profilesOf(cohort$reference))
    }
    bulk <- .withMarkers(c(reference, list(name = name)), few)
    counts <- matrix(0, length(bulk$name), length(samples))
    for (cohort in cohorts) {
        columns <- which(cohort$samples %in% samples)
        counts[, match(cohort$samples[columns], samples)] <- .testedCounts(
            cohort, columns, match(bulk$name, namesOf(cohort)), threads
        )
    }
    foreign <- any(unlist(lapply(cohorts, `[[`, "foreign")))
    c(bulk, list(counts = counts, foreign = foreign))
}

# To `genes` with a `profile` and its `variance` (genes x states), adds flags
# for each state's 40 `marker`s. If `few`, only those and the 1,000 highest
# genes stay, which is enough where no gene is to be tested.
.withMarkers <- function(genes, few) {
    profile <- genes$profile
    rows <- seq_len(nrow(profile))
    best <- .specificGenes(profile, genes$variance, seq_len(ncol(profile)), 40L)
    genes$marker <- do.call(cbind, lapply(best, `%in%`, x = rows))
    if (few) {
        peak <- matrixStats::rowMaxs(profile, useNames = FALSE)
        rows <- union(unlist(best), .largest(peak, rowMeans(profile), 1000L))
    }
    .subsetRecord(genes, sort(rows), rows = TRUE)
}

# Each platform has its own factor on every gene, so the design gains a column
# for each one that it does not yet tell apart. Returns NULL if it cannot.
.adjustForPlatforms <- function(design, cohorts) {
    platforms <- vapply(.byPlatform(cohorts), function(platform) {
        1 * (design$samples %in% platform$samples)
    }, numeric(length(design$samples)))
    .addCovariates(design, platforms)
}

# What is known of n samples and K states, for all genes:
#   amount          n x K: w, each state's reads;
#   depth           N: each sample's reads, over their mean;
#   stateType       as in a fit;
#   x               n x q: see .testedVariables(). It is zero without a design;
#   strata          see .stratify(). With donors, they are the strata;
#   donor           as in a design;
#   donorRatio      rho / (1 - rho), with rho as in equation 23. At the start,
#                   a donor's effect varies as much as its samples do;
#   score           n x P: z, for each of the P programmes that are used;
#   programmeState  the state of each;
#   noise           phi of equation 17; `typed` has one for each state, or all;
#   levelVariance   nu: of a log level around the reference's, beyond its error.
.newStudy <- function(amount, stateType, design = NULL,
                      programmeState = integer()) {
    n <- nrow(amount)
    list(
        amount = amount, depth = rowSums(amount) / mean(rowSums(amount)),
        stateType = stateType,
        x = if (is.null(design)) matrix(0, n) else .testedVariables(design, 1),
        strata = if (is.null(design$donor)) {
            .stratify(design$nuisance %||% matrix(1, n))
        } else {
            list(stratum = design$donor, covariate = qr.Q(qr(design$nuisance)))
        },
        donor = design$donor, donorRatio = if (is.null(design$donor)) 0 else 1,
        score = matrix(0, n, length(programmeState)),
        programmeState = programmeState, noise = .changeConstants$startNoise,
        levelVariance = .changeConstants$testedVariance
    )
}

# The design's variables over their `span`, less their regression on the
# covariates. With donors that is weighted as the fits are, by their `ratio`.
.testedVariables <- function(design, ratio) {
    x <- design$adjusted
    if (!is.null(design$donor)) {
        root <- sqrt(.rowWeights(rep(1, nrow(x)), design$donor, ratio))
        rows <- function(values) root * .donorRows(values, design$donor)
        x <- x - design$nuisance %*% qr.coef(qr(rows(design$nuisance)), rows(x))
    }
    .scaleColumns(x, 1 / design$span)
}

# The genes of a `reference`, each a column or an entry. The kernels also need
# their `counts`, as samples x genes.
#   centre, variance     states x genes: log A, and its error v;
#   loading              programmes x genes: L;
#   priorScale, priorDf  the prior of the gene's sigma^2;
#   donorPriorScale, donorPriorDf  and of that between donors;
#   donorWeight          kappa, by which the donors' means are weighted.
.newGenes <- function(reference, programmes = list()) {
    one <- rep(1, nrow(reference$profile))
    df <- .changeConstants$startDf * one
    list(
        centre = t(log(reference$profile)), variance = t(reference$variance),
        loading = t(Reduce(cbind, programmes, matrix(0, length(one), 0L))),
        priorScale = one, priorDf = df, donorPriorScale = one,
        donorPriorDf = df, donorWeight = one
    )
}

# Samples x states: 1 / p in equation 17. A rare state is a sum of few cells.
.perCell <- function(amount) {
    1 / pmax(amount / rowSums(amount), .changeConstants$rareFraction)
}

# The members of change_study in src/change_study.h.
.studyForC <- function(study) {
    noise <- study$noise
    list(
        amount = study$amount, x = study$x, score = study$score,
        programmeState = study$programmeState - 1L,
        type = as.integer(study$stateType) - 1L,
        types = nlevels(study$stateType), covariate = study$strata$covariate,
        stratum = study$strata$stratum - 1L, strata = max(study$strata$stratum),
        random = !is.null(study$donor),
        correlation = study$donorRatio / (1 + study$donorRatio),
        counting = noise$reads + noise$molecules * study$depth,
        common = rep(noise$common, nrow(study$x)),
        typed = t(noise$typed + noise$cells * t(.perCell(study$amount))),
        effectVariance = .changeConstants$effectSd^2
    )
}

# Minimises equation 18 for each gene: its "pilot" fit, that in "detail", or all
# of its "hypotheses". src/call_changes.h describes the results.
.fitGenes <- function(study, genes, what, threads) {
    genes$variance <- genes$variance + study$levelVariance
    study <- .studyForC(study)
    columns <- ncol(study$amount) + ncol(study$covariate) + 2 * ncol(study$x)
    # A call to C takes about a second, so that the user can interrupt.
    size <- max(5e8 / (nrow(study$amount) * columns^3), 32)
    runs <- .splitEvenly(seq_len(ncol(genes$counts)), size)
    .joinColumns(lapply(runs, function(run) {
        some <- .subsetRecord(genes, run)
        if (what == "hypotheses") {
            return(.Call(C_fit_changes, study, some, threads))
        }
        .Call(C_fit_pilots, study, some, what == "detail", threads)
    }))
}

# Genes x states: s, each state's part of the gene's reads in the mean sample.
.stateParts <- function(study, level) {
    t(.normaliseColumns(exp(level) * colMeans(study$amount)))
}

# For each gene, sum(x^2 / V) over the rows of .donorRows() and the tested
# variables, if all samples have its variances from `counting` and `biological`.
.informationOn <- function(x, study, counting = 0, biological = 1) {
    rho <- study$donorRatio / (1 + study$donorRatio)
    within <- counting + (1 - rho) * biological
    squares <- rowSums(.donorRows(x, study$donor)^2)
    samples <- seq_len(nrow(study$x))
    information <- sum(squares[samples]) / within
    sizes <- if (!is.null(study$donor)) tabulate(study$donor)
    for (size in unique(sizes)) {
        information <- information + sum(squares[-samples][sizes == size]) /
            (within / size + rho * biological)
    }
    information
}

# A gene's sigma^2, moderated as in limma: from the prior (s0, d0), and from
# `squares` on `df` degrees of freedom.
.moderated <- function(s0, d0, squares, df) {
    (d0 * s0 + squares) / (d0 + df)
}

# The `scale` and `df` of the effects in the kernel's `fits`, with genes as
# entries or rows. Within donors, and between them, the scale is that from all
# samples. If `local`, it is at least that from those which the effect rests on,
# and has their df.
.effectScatter <- function(genes, fits, local) {
    scatter <- function(s0, d0, squares, df, localSquares, localDf) {
        scale <- .moderated(s0, d0, squares, df)
        if (local) {
            scale <- pmax(scale, .moderated(s0, d0, localSquares, localDf))
        }
        list(scale = scale, df = d0 + if (local) localDf else df)
    }
    within <- scatter(
        genes$priorScale, genes$priorDf, fits$squares, fits$df,
        fits$localSquares, fits$localDf
    )
    between <- scatter(
        genes$donorPriorScale, genes$donorPriorDf, fits$donorSquares,
        fits$donorDf, fits$donorLocalSquares, fits$donorLocalDf
    )
    .combineScatters(within, between, fits$donorPart)
}
