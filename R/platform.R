# What is estimated from a whole cohort: its platform, which then gives any
# sample's proportions (mixture-samples.R). Equations are those of "Bulk" in
# vignette("model").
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
    # A type whose markers disagree gets up to this many times more. Still more
    # gain little in tumours, and cost time.
    mostMarkers = 4,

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
    # An excess starts this many of a typical gene's standard deviations above
    # the floor.
    excessSds = 4,
    # A missing type's RNA over its excess: near 2 for a distant type, and 100
    # for a close one.
    excessScale = 3,
    # A wholly different tissue has about this many genes far above all types.
    # Another platform has a tenth as many, and a panel of markers fewer.
    tissueGenes = 500,
    # This part of the genes stands for those that all cells express.
    commonPart = 0.2,
    # The unknown type is added if its proportion surely exceeds the first, or
    # seems to exceed the second, which only the markers' level tells.
    varyingFraction = 0.02, steadyFraction = 0.2,
    # A sample is flagged from this proportion of foreign RNA on.
    flaggedFraction = 1 / 3
)

# Sizes that bound the cost, and hardly change the results.
.bulkLimits <- list(
    # A larger cohort is represented by this many samples.
    cohortSamples = 200L,
    # Foreign RNA is sought among this many genes of the most reads, and
    # followed in this many of them. So many genes follow the background too.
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
# follows composition and not depth. `controls` and their level, the `control`,
# are those of platform-background.R.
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
    probes <- bulk$probes[samples] * scale[samples]
    controls <- .newControls(counts, probes)
    list(
        genes = genes[seen], samples = match(samples, which(bulk$total > 0)),
        counts = counts, total = colSums(counts), controls = controls,
        control = .controlLevels(controls, counts, probes)
    )
}

# A platform's columns are the profiled states, then those that markers give,
# and last, if any state is profiled, the foreign RNA. Its fields are
#   genes       its rows, as positions among the model's genes;
#   measured    the model's genes that the cohort's table has. A sample's total
#               is taken over them;
#   states      see .newStates(), with the markers as rows of the platform;
#   mass        each profiled state's sum over the rows;
#   initial     their .fitProfiled(), or NULL if there are none;
#   refitted    the same together with the missing states, if there are any;
#   background  the initial beta, for the training samples' `controls`;
#   indicators  the rules for the other columns (see platform-missing.R);
#   foreign     the rows that show foreign RNA. `steady` is the proportion u of
#               it that all samples hold, and `lacksType` says whether the data
#               call for the unknown type. For `common`, see .testDilution();
#   closure     the sum-to-one .newConstraint(), and its `mode`;
#   scatter     psi of each column; for an indicator, the variance of its e;
#   toWhole     NULL, or each column's factor from a table of markers to RNA.
#
# The steps share a `cohort`: the training samples, the reference's `profile`
# and `variance` in their genes, and the profiled types' proportions among
# themselves (`composition`). After the first step it is .lessBackground(). A
# missing state whose markers are not `measured` goes by the profile of an
# earlier cohort.
.fitPlatform <- function(reference, training, measured, run) {
    genes <- training$genes
    cohort <- c(training, list(
        profile = reference@profile[genes, , drop = FALSE],
        variance = reference@variance[genes, , drop = FALSE],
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
        initial = NULL, background = .probedBackground(training$controls),
        controls = training$controls, refitted = NULL, indicators = list(),
        foreign = integer(), steady = 0, lacksType = FALSE, common = 1,
        closure = NULL, mode = NULL, scatter = NULL, toWhole = NULL
    )
    if (any(profiled)) {
        alpha <- .startAlpha(reference, run$control)[profiled]
        platform$initial <- .fitProfiled(cohort, states, alpha, run)
        platform$background <- platform$initial$iterate$background
        cohort$composition <- .normaliseColumns(platform$initial$iterate$w)
    }
    cohort <- .lessBackground(cohort, platform)
    marked <- which(lengths(markers) > 0L)
    platform$indicators <- lapply(marked, .markerIndicator, platform, cohort)
    if (any(profiled)) {
        platform <- .withConstraint(.withForeign(platform, cohort), cohort, run)
        platform <- .withMissingTypes(platform, cohort, run)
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

# The rows that give a platform's signals, the signature's first.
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
