# From a reference and spots to their cohort: "Spots" in vignette("model").

# Estimates the platform from pools of the spots, and then each spot's fractions.
# `spots` is from .prepareSpots().
.fitSpots <- function(reference, spots, run) {
    genes <- .sharedGenes(spots)
    packed <- .packCells(spots, nrow(reference@profile), run, "spots")
    nStates <- ncol(reference@profile)
    even <- matrix(1 / nStates, nStates, nlevels(spots$section))
    unadjusted <- .newSpotModel(reference@profile, 1, genes, even)
    rough <- .spotPass(packed, unadjusted, spots$section, run)$share
    pool <- .poolSpots(rough, spots$total)
    pools <- withCallingHandlers(
        .fitBulk(reference, .poolCounts(packed, pool, genes, run), run),
        # The spots of such a pool are flagged.
        ursm_unsettled = function(w) invokeRestart("muffleWarning")
    )
    profile <- pools$estimate$profile
    inPools <- .normaliseColumns(
        pools$fraction * colSums(profile[genes, , drop = FALSE])
    )
    size <- table(factor(pool, seq_len(max(pool))), spots$section)
    # One typical spot is added, for a section without counts.
    composition <- inPools %*% (unclass(size) + rowSums(size) / sum(size))
    model <- .newSpotModel(
        profile, .poolFactors(profile, pools), genes,
        .normaliseColumns(composition)
    )
    .spotCohort(
        .fitWithNeighbours(packed, model, spots, rough, run), spots, pools, pool
    )
}

# Fits the spots alone, from the fractions `start`, and then under what their
# neighbours show, each time with the settings that a trial chooses. Returns the
# last .spotPass(), with its `model` and the `alpha` of each spot.
.fitWithNeighbours <- function(packed, model, spots, start, run) {
    section <- spots$section
    trial <- .newSpotTrial(spots, packed, run$threads)
    model$settings <- .settingsAlone(trial, model)
    fitted <- .spotPass(packed, model, section, run, NULL, start)
    nearby <- NULL
    if (!is.null(spots$coords)) {
        neighbours <- .findNeighbours(spots$coords, section, spots$total > 0)
        nearby <- .nearbyFractions(fitted, neighbours)
        model$settings <- .chooseSettings(
            trial, model, c("neighbours", "section"), nearby
        )
        fitted <- .spotPass(packed, model, section, run, nearby, fitted$share)
    }
    c(fitted, list(model = model, alpha = .spotAlpha(model, section, nearby)))
}

# The cohort of the spots. What all samples share, and the flags, are those of
# the `pools`. With many spots the covariances would outgrow everything else, so
# .spotCovariance() finds them again when they are needed, from `spots`:
#   model        see .newSpotModel();
#   fromImage    whether the coordinates are an image's, whose y runs down;
#   coords, section   from the input layer;
#   alpha        K x M: each spot's prior;
#   dispersion, ownSe   as in .spotKernel().
.spotCohort <- function(fitted, spots, pools, pool) {
    empty <- pool == 0L
    fraction <- .normaliseColumns(fitted$share / fitted$model$mass)
    fraction[, empty] <- NA
    dimnames(fraction) <- list(rownames(pools$fraction), colnames(spots$counts))
    judged <- pools$depth >= .poolConstants$leastCounts
    ofPool <- function(flag) c(FALSE, flag & judged)[pool + 1L]
    unmeasured <- rep(NA_real_, length(pool))
    cohort <- .revise(
        pools,
        counts = spots$counts, gene = spots$gene, colData = spots$colData,
        fraction = fraction, covariance = NULL, depth = unname(spots$total),
        correlation = unmeasured, misfit = unmeasured,
        unexplained = ofPool(pools$unexplained) | fitted$settled == 0L,
        foreign = ofPool(pools$foreign)
    )
    cohort$spots <- c(
        fitted[c("model", "alpha")], spots[c("fromImage", "coords", "section")],
        lapply(fitted[c("dispersion", "ownSe")], replace, empty, NA)
    )
    structure(cohort, class = c("UrsmSpots", class(pools)))
}

# K^2 x spots: the covariance of the sample-specific errors of the spots `j`.
# The fit starts at their mode, so it takes one step.
.spotCovariance <- function(cohort, j) {
    spots <- cohort$spots
    model <- spots$model
    fraction <- cohort$fraction[, j, drop = FALSE]
    modes <- .spotModes(
        .packSpots(cohort, j, nrow(model$profile)), .kernelModel(model),
        .spotParameters(
            model, spots$section[j], spots$alpha[, j, drop = FALSE],
            .normaliseColumns(fraction * model$mass), cohort$depth[j]
        ), 1L
    )
    modes <- .rescaleTypes(modes, 1 / model$mass)
    own <- .toFractions(modes$w, modes$covariance)
    own$covariance <- .scaleColumns(own$covariance, spots$dispersion[j])
    pairs <- matrix(match(cohort$confounded, rownames(fraction)), ncol = 2L)
    .widenConfounded(own, pairs)
}

.warnAboutSpots <- function(cohort) {
    partOf <- function(flags) {
        paste(.thousands(sum(flags)), "of the", .counted(length(flags), "spot"))
    }
    odd <- cohort$unexplained & !cohort$foreign
    if (any(cohort$foreign)) {
        .warn(c(
            "In {partOf(cohort$foreign)}, much of the RNA is foreign to
            the reference.",
            "*" = if (length(cohort$foreignGenes)) {
                "It shows in {(.examples(cohort$foreignGenes, 10L))}."
            },
            i = "Add the missing type's cells, name it in {.arg markers}, or
                pass {.code unknown = TRUE}. The column {.field unexplained}
                flags them."
        ), class = c("ursm_foreign", "ursm_unexplained"))
    }
    if (any(odd)) {
        .warn(c(
            "The reference does not explain {partOf(odd)}.",
            i = "A type may be missing there, or differ from the reference's
                cells. The column {.field unexplained} flags them."
        ), class = "ursm_unexplained")
    }
    .warnIfConfounded(cohort)
}
