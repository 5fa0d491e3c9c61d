# What is estimated from a whole cohort: its platform, which then gives any
# sample's proportions (mixture-samples.R), and the update of the profiles.
# Equations are those of "Bulk" in vignette("model").
#
# A type's own genes give it a signal in each sample: by a regression if it is
# profiled (platform-signals.R), and by a weighted sum if it is missing
# (platform-missing.R). The sum-to-one constraint then puts the signals on one
# scale (platform-constraint.R).

# inst/bench/constants.R measures what each constant is worth. A variance is
# that of a natural logarithm.
.robustConstants <- list(
    ## Variances (equations 1 to 6)
    # A biological variance typical of donors. It stands in where there are too
    # few samples to measure one.
    usualVariance = 0.05,
    # A variance too small to matter, beside that of any real bulk.
    smallVariance = 0.01,
    # One of which little is known: a platform's before the pilot fit, and at
    # least that of a gene's expression in a missing type.
    wideVariance = 1,
    # The part of the bulk's distance from the reference that differs between
    # types. It limits how far another platform's bulk moves the profiles.
    typePart = 0.1,

    ## The sum-to-one constraint (4 to 6)
    # The parts of the variance among markers that they have in common:
    # systematically, and in one sample.
    systematicPart = 0.1, samplePart = 0.4,
    # Factors beyond this many standard deviations are not the platform's, and
    # count as one in a type's mass.
    believedSds = 3,
    # The standard deviation of a sample's total, which genes such as the
    # mitochondrial move. A saved platform has its own.
    totalSd = 0.02,
    # Samples share donors and batches, so a cohort of any size tells the types'
    # scales no better than this many independent samples.
    independentSamples = 10,

    ## Systematic errors (13)
    # The markers' common error also scales what other types put into them. Its
    # variance there, relative to the markers' own.
    spilloverPart = 0.05,
    # The bulk may hold this much more of a type's markers in other types than
    # the cells show. It is what gives an absent type a percent or two.
    hiddenBackground = 0.05,
    # Types yield unequal reads for their RNA. They are taken to differ by a
    # quarter, as their cells do in capture.
    yieldSd = 0.25,

    ## Missing types (7 and 8)
    # The prior standard deviation of the log scale of a signal that has no
    # profile: a factor of 20 either way, so that the constraint decides.
    scaleSpread = 1.5,
    # The least proportion that a prior expects of such a type, and its least
    # signal over its mean. It keeps logarithms finite.
    leastFraction = 0.01,
    # With fewer samples, correlations cannot tell a false marker from a true,
    # nor a gene's expression in a missing type from its platform factor.
    fewSamples = 5,
    # The variance of a missing type's proportion that comes from its likeness
    # to the profiled types, which the constraint cannot test.
    likenessVariance = 0.1,

    ## Foreign RNA, of unnamed types that the reference lacks (9 and 10)
    # A gene's floor is this low quantile of the samples: near the least, but
    # safe from one failed sample in fifteen.
    floorQuantile = 0.07,
    # An excess starts this far above the floor: a factor for the model's own
    # misfit, and a number of a typical gene's standard deviations.
    excessFactor = 1.1, excessSds = 4,
    # A missing type's RNA over its excess: near 2 for a distant type, and 100
    # for a close one.
    excessScale = 3,
    # The proportion of genes that count as well expressed. One of them is
    # strange at strangeFold times its expression in every type.
    wellExpressed = 0.2, strangeFold = 10,
    # The proportion of those that a change of platform makes strange, and what
    # a wholly different tissue adds to that.
    strangeByPlatform = 0.015, strangeByTissue = 0.15,
    # The parts of such a tissue's RNA that may be mistaken for profiled types,
    # all equally likely. Left-out types run from none to nearly all.
    likenesses = c(0, 0.25, 0.5, 0.75),
    # A sample is flagged from this proportion of foreign RNA on.
    flaggedFraction = 1 / 3
)

# Sizes that bound the cost, and hardly change the results.
.bulkLimits <- list(
    # A larger cohort is represented by this many samples.
    cohortSamples = 200L,
    # Foreign RNA is sought among this many genes of the most reads, and
    # followed in this many of them.
    searchedGenes = 5000L, followedGenes = 200L,
    # The genes that give the typical scatter, and those that a fit names.
    typicalGenes = 500L, namedGenes = 20L
)

# Keeps variances positive where the paper's model holds.
.leastVariance <- 1e-5

# A rise of the log posterior that moves a mode by a seventh of its error.
.negligibleGain <- 0.01

## The platform

# The samples that a platform is estimated from: their `counts` of the `genes`
# that they express, their `total`s, and as `samples` their places among those
# that have counts. The `markers` are kept too, since their absence is evidence.
# A large cohort is ranked by sum(sqrt(count / total)) over 50 genes, which
# follows composition and not depth.
.newTraining <- function(bulk, markers) {
    genes <- .sharedGenes(bulk)
    scale <- bulk$scale
    most <- .bulkLimits$cohortSamples
    key <- bulk$total
    if (sum(bulk$total > 0) > most) {
        key <- unlist(lapply(
            .splitEvenly(seq_along(scale), 2^14),
            function(j) colSums(sqrt(.denseBlock(bulk, j, .thin(genes, 50L))))
        )) / sqrt(bulk$total)
    }
    samples <- .representatives(bulk$total, most, key)
    counts <- .scaleColumns(.denseBlock(bulk, samples, genes), scale[samples])
    seen <- rowSums(counts) > 0 | genes %in% unlist(markers)
    counts <- counts[seen, , drop = FALSE]
    list(
        genes = genes[seen], samples = match(samples, which(bulk$total > 0)),
        counts = counts, total = colSums(counts)
    )
}

# A platform's columns are the profiled states, then those that markers give,
# and last, if any state is profiled, the foreign RNA. Its fields are
#   genes       its rows, as positions among the model's genes;
#   measured    the model's genes that the cohort's table has. A sample's total
#               is taken over them;
#   states      see .newStates(), with the markers as rows of the platform;
#   mass        each profiled state's sum over the rows;
#   initial     their .fitSignature(), or NULL if there are none;
#   refitted    the same together with the missing states, if there are any;
#   indicators  the rules for the other columns (see platform-missing.R);
#   foreign     the rows that show foreign RNA, and `constant`, the prior median
#               of the proportion of it that all samples hold;
#   closure     the sum-to-one .newConstraint(), and its `mode`;
#   foreignScale  see .foreignScale();
#   scatter     psi of each column; for an indicator, the variance of its e;
#   toWhole     NULL, or each column's factor from a table of markers to RNA.
#
# The steps share a `cohort`: the training samples, the reference's `profile`
# and `variance` in their genes, each count over its total (`observed`), and the
# profiled types' proportions among themselves (`composition`). A missing state
# whose markers are not `measured` goes by the profile of an earlier cohort.
.fitPlatform <- function(reference, training, measured, run) {
    genes <- training$genes
    cohort <- c(training, list(
        profile = reference@profile[genes, , drop = FALSE],
        variance = reference@variance[genes, , drop = FALSE],
        observed = .scaleColumns(training$counts, 1 / training$total),
        composition = matrix(0, 0L, length(training$total))
    ))
    markers <- lapply(reference@markers, function(markers) {
        match(intersect(markers, measured), genes)
    })
    states <- .newStates(reference@fittedType, markers, reference@unknown)
    profiled <- states$profiled
    mass <- colSums(cohort$profile)[profiled]
    platform <- list(
        genes = genes, measured = measured, states = states, mass = mass,
        initial = NULL, refitted = NULL, indicators = list(),
        foreign = integer(), constant = NULL, closure = NULL, mode = NULL,
        foreignScale = 1, scatter = NULL, toWhole = NULL
    )
    if (any(profiled)) {
        signature <- .chooseSignature(cohort, states, run$control$genesPerType)
        signature$alpha <- .startAlpha(reference, run$control)[profiled]
        platform$initial <- .fitProfiled(signature, cohort$counts, run)
        cohort$composition <- .normaliseColumns(platform$initial$iterate$w)
    }
    marked <- which(lengths(markers) > 0L)
    platform$indicators <- lapply(marked, .markerIndicator, platform, cohort)
    if (any(profiled)) {
        platform <- .withConstraint(.withForeign(platform, cohort), cohort, run)
        platform <- .withMissingTypes(platform, cohort, run)
        signal <- platform$closure$signal
        platform$foreignScale <- .foreignScale(signal, platform$mode$b)
    } else {
        platform <- .withConstraint(platform, cohort, run)
    }
    if (isTRUE(reference@genes[["markersOnly"]])) {
        # Markers are a part mass * e^b of each type's RNA, which is divided
        # out. The constraint then says nothing of b, which keeps its prior.
        part <- mass * exp(platform$mode$b[seq_along(mass)])
        others <- rep(1, length(platform$indicators))
        platform$toWhole <- c(mean(part) / part, others)
        platform$mode$covariance <- solve(platform$closure$precision)
    }
    platform
}

# The user's starting alpha, which need not cover the unknown state.
.startAlpha <- function(reference, control) {
    given <- names(reference@stateType)[!reference@unknown]
    c(.givenAlpha(control$start$alpha, given), rep(1, sum(reference@unknown)))
}

# The factorVariance and the biological one. Without profiled types there is no
# platform to differ from, and only the markers' scatter tells the rest.
.cohortVariances <- function(platform) {
    model <- platform$refitted %||% platform$initial
    if (!is.null(model)) {
        return(model$iterate[c("factorVariance", "biological")])
    }
    own <- vapply(platform$indicators, `[[`, 0, "own")
    biological <- if (length(own)) mean(own) else .robustConstants$usualVariance
    list(factorVariance = .leastVariance, biological = biological)
}

# sigma^2 + phi: how far the bulk is from the paper's model.
.bulkDistance <- function(variances) {
    variances$factorVariance + variances$biological
}

# The rows that a platform reads, the signature's first.
.platformRows <- function(platform) {
    indicated <- unlist(lapply(platform$indicators, `[[`, "genes"))
    union(platform$initial$signature$rows, as.integer(indicated))
}

# Each gene's platform factor, where the types have these `reads` in all. With y
# its counts and m those that the `profile` predicts, it is (y + r) / (m + r):
# the mean under a gamma prior of the `shape` r, by default the likeliest.
.platformFactors <- function(counts, profile, reads, shape = NULL) {
    observed <- rowSums(counts)
    expected <- as.vector(profile %*% reads)
    shape <- shape %||% .gammaShape(round(observed), expected)
    (observed + shape) / (expected + shape)
}

## The update of the profiles
# A gene's expression in the bulk differs from the reference's by a platform
# factor, an error for each type, and the reference's sampling error. The bulk
# measures their sum, and the profile moves by the sampling error's part of it:
# all of it where the paper's model holds, next to none across platforms.

# The new profile, profileSe and variance, given the training samples'
# proportions, and the update's `convergence`. A profiled type keeps its sum
# over the platform's genes, and a missing one gets their mean sum. Profiles
# that the user has fixed stay as they are.
.updateProfiles <- function(reference, platform, training, fraction, run) {
    missing <- !platform$states$profiled
    stays <- !missing & "profile" %in% run$control$fixed
    profile <- reference@profile
    se <- reference@profileSe
    # A standard error counts for no less than half a molecule's information.
    most <- pmax(reference@variance, 1 / .priorReads)
    variance <- pmin((se / profile)^2, most, na.rm = TRUE)
    variance[, missing] <- reference@variance[, missing]
    if (all(stays)) {
        return(list(profile = profile, profileSe = se, variance = variance))
    }
    genes <- platform$genes
    levelPrior <- NULL
    if (length(reference@level) && !any(stays) && getOption("lev", TRUE)) {
        bulk <- rowMeans(.normaliseColumns(training$counts + .priorReads))
        levelPrior <- .levelPrior(reference@level, genes, bulk)
        moved <- .withLevelPrior(profile, reference@level, levelPrior)
        profile[, !missing] <- moved[, !missing]
    }
    before <- profile[genes, , drop = FALSE]
    problem <- .ratioProblem(
        before, variance[genes, , drop = FALSE], platform, training, fraction
    )
    found <- .shiftProfiles(problem, missing, run)
    inside <- colSums(before)
    inside[missing] <- if (all(missing)) 1 else mean(inside[!missing])
    outside <- pmax(colSums(profile) - colSums(before), 1e-12)
    profile <- .scaleColumns(
        profile, ifelse(missing, pmax(1 - inside, 0) / outside, 1)
    )
    after <- before * exp(found$shift)
    profile[genes, ] <- .scaleColumns(after, inside / colSums(after))
    variance[genes, ] <- found$variance
    profile <- .floorProfile(profile)
    se[, !stays] <- pmin(profile * sqrt(variance), 1)[, !stays]
    profile[, stays] <- reference@profile[, stays]
    list(
        profile = profile, profileSe = se, variance = variance,
        levelPrior = levelPrior, convergence = found$convergence
    )
}

# What the update holds fixed. Its parameters are the log ratios, genes x
# states, of the bulk's expression to the `profile`:
#   counts, w       of the training samples, and the `loss` that relates them;
#   factorVariance  of a gene's log factor;
#   spread          the variance of the rest of a log ratio: that of the
#                   `sampling` error, plus typePart (sigma^2 + phi).
.ratioProblem <- function(profile, sampling, platform, training, fraction) {
    profiled <- platform$states$profiled
    w <- .scaleColumns(fraction, training$total)
    if (any(profiled)) {
        # On the scale of the fitted signals, the factors centre on one.
        model <- platform$refitted %||% platform$initial
        fitted <- model$iterate$w[seq_len(sum(profiled)), ]
        w <- w * sum(fitted) / sum(w[profiled, ])
        w[profiled, ] <- fitted
    }
    variances <- .cohortVariances(platform)
    byType <- .robustConstants$typePart * .bulkDistance(variances)
    size <- array(1 / (variances$biological + byType), dim(training$counts))
    list(
        profile = profile, counts = training$counts, w = w, sampling = sampling,
        factorVariance = variances$factorVariance, spread = sampling + byType,
        loss = list(
            alpha = rep(1, nrow(w)), tolerance = 0, df = .tailDf, size = size
        )
    )
}

# The log posterior at `ratio` (the `objective`), and each gene's Newton system
# for C_invert_blocks. The `prior` is that of src/robust_prior.h.
.ratioObjective <- function(problem, ratio, run) {
    profile <- problem$profile * exp(ratio)
    w <- problem$w
    loss <- c(problem$loss, list(profile = profile))
    genes <- .Call(C_score_samples, problem$counts, loss, w, NULL, run$threads)
    prior <- .Call(
        C_factor_prior, ratio, problem$factorVariance, problem$spread, .tailDf,
        run$threads
    )
    list(
        objective = sum(prior$value) - sum(genes$loss), prior = prior,
        profile = profile, score = genes$score * profile + prior$score,
        diagonal = prior$own, lowRank = prior$lowRank, w = w,
        weight = genes$curvature, covariance = matrix(0, nrow(w)^2, ncol(w)),
        workspace = run$workspace
    )
}

# The mode of the ratios, by Newton steps of at most one in each. A step's
# change is the largest L1 move of a profile.
.fitRatios <- function(problem, missing, run) {
    # A gene starts at its platform factor. Heavy tails give a gene far above
    # the profiles two optima. A missing type is the likelier source, so where
    # there is one, it starts with all of the excess.
    profile <- problem$profile
    reads <- rowSums(problem$w)
    factor <- .platformFactors(problem$counts, profile, reads, 1)
    ratio <- array(log(factor), dim(profile))
    if (any(missing)) {
        excess <- pmax(rowSums(problem$counts) - profile %*% reads, 0)
        ratio <- pmin(ratio, 0)
        ratio[, missing] <- ratio[, missing] +
            log1p(as.vector(excess / (profile %*% (reads * missing) + 1)))
    }
    start <- list(ratio = ratio, damping = 0)
    moved <- function(iterate, by) .revise(iterate, ratio = iterate$ratio + by)
    .runEm(.newEngine(
        "sharpening", start, .iterationLimit(run$control),
        step = function(iterate) {
            at <- .ratioObjective(problem, iterate$ratio, run)
            step <- .Call(C_invert_blocks, at, FALSE, run$threads)$solution
            step <- .clamp(step, -1, 1)
            change <- max(colSums(profile * abs(step)))
            .newStep(
                moved(iterate, step), at$objective, change,
                volume = 0, noise = .negligibleGain,
                final = change < 10 * run$control$tolerance
            )
        },
        pack = function(iterate) as.vector(iterate$ratio),
        unpack = function(vector, iterate) {
            moved(iterate, .clamp(vector - iterate$ratio, -2, 2))
        }
    ), run)
}

# The `shift` in log A is the sampling error's mean -v g, for its variance v and
# the log prior's slope g at the mode. With P = diag(d) - u u' the prior
# precision of a gene's ratios, and C their posterior covariance, its `variance`
# falls from v by the diagonal of v^2 (P - P C P).
#
# The Student-t prior acts as a normal one whose variance is divided by a tail
# weight t, and v is divided by t too. t is below one for an outlier. In a
# profiled type that is the platform's doing, so t counts as at least one there.
.shiftProfiles <- function(problem, missing, run) {
    em <- .fitRatios(problem, missing, run)
    at <- .ratioObjective(problem, em$iterate$ratio, run)
    d <- at$diagonal
    u <- at$lowRank
    tail <- d * problem$spread
    tail[, !missing] <- pmax(tail[, !missing], 1)
    v <- problem$sampling / tail
    blocks <- .Call(C_invert_blocks, .revise(at, score = u), TRUE, run$threads)
    left <- d^2 * blocks$variance - 2 * d * u * blocks$solution +
        u^2 * rowSums(u * blocks$solution)
    list(
        shift = -v * at$prior$score, convergence = em$convergence,
        variance = .clamp(v - v^2 * (d - u^2 - left), 1e-12, v)
    )
}
