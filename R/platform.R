# What a cohort teaches about its platform, which then gives any sample's
# shares (see mixture-robust.R).

# A platform's columns are the profiled states, then those that markers give,
# and last, if any state is profiled, the foreign RNA.
#   genes       its rows, as positions among the model's genes;
#   measured    the model's genes that the cohort's table has. A sample's total
#               is taken over them;
#   states      see .newStates(), with the markers as rows of the platform;
#   mass        each profiled state's sum over the rows;
#   initial     their .newSignalModel(), or NULL if there are none;
#   refitted    the same together with the missing states, if there are any;
#   indicators  the rules for the other columns (see .newIndicator());
#   foreign     the rows that show foreign RNA;
#   constant    the prior median of the foreign share that all samples hold;
#   closure     and its `mode` (see platform-closure.R);
#   foreignScale  see .foreignScale();
#   scatter     psi of each column; for an indicator, the variance of its e;
#   toWhole     NULL, or the factors of .withWholeScale().
.newPlatform <- function(genes, measured, states, mass) {
    list(
        genes = genes, measured = measured, states = states, mass = mass,
        initial = NULL, refitted = NULL, indicators = list(),
        foreign = integer(), constant = NULL, closure = NULL, mode = NULL,
        foreignScale = 1, scatter = NULL, toWhole = NULL
    )
}

# The samples of a cohort that its platform is learnt from: their `counts` of
# the `genes` that they express, their `total`s, and as `samples` their places
# among those that have counts. The `markers` are kept too, since their absence
# is evidence. A large cohort is ranked by sum(sqrt(share)) over 50 genes, which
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

# `measured` is as in a platform. A missing state whose markers the cohort lacks
# goes by the profile that an earlier cohort gave it.
.learnPlatform <- function(reference, training, measured, run) {
    genes <- training$genes
    profiles <- lapply(.profilesOf(reference), `[`, genes, , drop = FALSE)
    markers <- lapply(reference@markers, function(markers) {
        match(intersect(markers, measured), genes)
    })
    states <- .newStates(reference@fittedType, markers, reference@unknown)
    profiled <- states$profiled
    platform <- .newPlatform(
        genes, measured, states, colSums(profiles$profile)[profiled]
    )
    if (any(profiled)) {
        alpha <- .startAlpha(reference, run$control)[profiled]
        platform$initial <- .fitProfiled(profiles, training, states, alpha, run)
    }
    platform$indicators <- .markerIndicators(platform, profiles, training)
    if (any(profiled)) {
        platform <- .withForeign(platform, profiles, training)
    }
    platform <- .withClosure(platform, profiles, training, run)
    if (any(profiled) && !all(profiled)) {
        platform <- .withMissingTypes(platform, profiles, training, run)
    }
    if (any(profiled)) {
        platform$foreignScale <- .foreignScale(
            platform$closure$signal, platform$mode$b
        )
    }
    markersOnly <- isTRUE(reference@genes[["markersOnly"]])
    if (markersOnly) .withWholeScale(platform) else platform
}

# The user's starting alpha, which need not cover the unknown state.
.startAlpha <- function(reference, control) {
    given <- names(reference@stateType)[!reference@unknown]
    c(.givenAlpha(control$start$alpha, given), rep(1, sum(reference@unknown)))
}

.fitProfiled <- function(profiles, training, states, alpha, run) {
    signature <- .chooseSignature(
        profiles, states$profiled, states$type, run$control$genesPerType,
        without = unlist(states$markers)
    )
    counts <- training$counts[signature$rows, , drop = FALSE]
    pilot <- .fitPilot(signature, counts, alpha, run)
    .fitSignature("platform", pilot$signature, counts, pilot$start, run)
}

# Adds the column of foreign RNA.
.withForeign <- function(platform, profiles, training) {
    found <- .findForeign(
        training, profiles$profile[, platform$states$profiled, drop = FALSE],
        .trainingComposition(platform, training),
        .trainingSignals(platform, training)
    )
    .revise(
        platform,
        indicators = c(platform$indicators, list(found$indicator)),
        foreign = found$genes, constant = found$constant
    )
}

# Profiled states x training samples: their shares among themselves.
.trainingComposition <- function(platform, training) {
    none <- matrix(0, 0L, length(training$total))
    .normaliseColumns(.orElse(platform$initial$iterate$w, none))
}

# Indicators x training samples: their signals.
.trainingSignals <- function(platform, training) {
    rows <- .indicatorRows(platform$indicators)
    shares <- .scaleColumns(
        training$counts[rows, , drop = FALSE], 1 / training$total
    )
    composition <- .trainingComposition(platform, training)
    .indicatorSignals(platform$indicators, shares, rows, composition)
}

# The platform's latest model of the profiled types.
.lastModel <- function(platform) {
    .orElse(platform$refitted, platform$initial)
}

# The factorVariance and the biological one. Without profiled types there is no
# platform to differ from, and only the markers' scatter tells the rest.
.cohortVariances <- function(platform) {
    iterate <- .lastModel(platform)$iterate
    if (!is.null(iterate)) {
        return(iterate[c("factorVariance", "biological")])
    }
    own <- vapply(platform$indicators, `[[`, 0, "own")
    biological <- if (length(own)) mean(own) else .robustConstants$usualVariance
    list(factorVariance = .leastVariance, biological = biological)
}

# The rows that a platform reads, the signature's first.
.platformRows <- function(platform) {
    union(platform$initial$signature$rows, .indicatorRows(platform$indicators))
}

# A platform as it is stored: without what belongs to the training samples.
.withoutTraining <- function(platform) {
    models <- lapply(platform[c("initial", "refitted")], function(model) {
        if (!is.null(model)) {
            iterate <- .revise(model$iterate, w = NULL)
            .revise(model, iterate = iterate, convergence = NULL)
        }
    })
    .revise(
        platform,
        closure = platform$closure[c("profiled", "own")],
        initial = models$initial, refitted = models$refitted
    )
}
