# From a reference and bulk samples to their cohort. All bulk takes this path.

# Estimates the cohort's platform, and then its samples' fractions. `bulk` is
# from the input layer, and `sampled` from the Gibbs engine.
.fitBulk <- function(reference, bulk, run, sampled = NULL) {
    if (reference@model == "paper") {
        fractions <- .paperFractions(reference, bulk, run, sampled)
        return(.newCohort(fractions, reference))
    }
    training <- .newTraining(bulk, reference@markers)
    reference <- .withPriorProfiles(reference, training)
    platform <- .fitPlatform(reference, training, .sharedGenes(bulk), run)
    found <- .platformSamples(platform, bulk, run)
    w <- found$w[, training$samples, drop = FALSE]
    foreign <- mean(found$foreign) > 0.5
    net <- .lessBackground(training, platform)
    updated <- .updateProfiles(reference, platform, net, w, foreign, run)
    # The reference takes only the missing types' profiles from the cohort, so
    # that later cohorts do not inherit this one's platform.
    missing <- !platform$states$profiled
    for (name in c("profile", "profileSe", "variance")) {
        slot(reference, name)[, missing] <- updated[[name]][, missing]
    }
    fractions <- .robustFractions(found, bulk, reference, platform, list(
        shared = .sharedError(platform, found$w, reference@ofSamples),
        overdispersion = stats::median(found$overdispersion),
        geneFactor = .geneFactors(updated$profile, training, w)
    ))
    variances <- .cohortVariances(platform)
    alpha <- if ("alpha" %in% run$control$fixed) {
        .startAlpha(reference, run$control)
    } else {
        .cohortAlpha(found)
    }
    parameters <- list(
        alpha = stats::setNames(alpha, names(reference@stateType)),
        platformVariance = variances$factorVariance,
        biologicalVariance = variances$biological,
        typeVariance = .robustConstants$typePart * .bulkDistance(variances)
    )
    ofCells <- setdiff(names(reference@parameters), names(parameters))
    convergence <- .joinStages(
        platform$initial$convergence, platform$refitted$convergence,
        updated$convergence
    )
    updated$parameters <- c(parameters, reference@parameters[ofCells])
    updated$convergence <- .joinStages(reference@convergence, convergence)
    cohort <- .newCohort(fractions, reference, updated)
    cohort$convergence <- convergence
    cohort$levelPrior <- updated$levelPrior
    cohort
}

# A gene's factor from the profiles to the bulk is its reads over those that the
# training samples' fractions `w` predict. It is zero if they have none.
.geneFactors <- function(profile, training, w) {
    reads <- .normaliseColumns(w) %*% training$total
    replace(numeric(nrow(profile)), training$genes, .platformFactors(
        training$counts, profile[training$genes, , drop = FALSE], reads, 0
    ))
}

# The cohort of later samples, under the platform of the `earlier` one.
.fitLaterBulk <- function(earlier, bulk, run) {
    reference <- earlier$reference
    platform <- earlier$platform
    if (reference@model == "paper") {
        fractions <- .paperFractions(reference, bulk, run)
    } else {
        needed <- platform$genes[.platformRows(platform)]
        lacking <- setdiff(needed, bulk$gene)
        # A table may leave out genes without counts. More than 5% of the
        # platform's genes missing shows another annotation.
        if (length(lacking) > 0.05 * length(needed)) {
            .abort(c(
                "{.arg bulk} lacks {length(lacking)} of the {length(needed)}
                genes that the earlier samples were deconvolved with:
                {(.examples(reference@genes$name[lacking]))}.",
                i = "Quantify it like them and keep all rows, or pass the
                    reference to learn its platform afresh."
            ), class = "ursm_genes")
        }
        found <- .platformSamples(platform, bulk, run)
        fractions <- .robustFractions(found, bulk, reference, platform, earlier)
    }
    .newCohort(
        fractions, reference, earlier$estimate %||% attributes(reference),
        earlier$conversion
    )
}

# A cohort is the samples of one call. It has the fields of .newFractions() and
#   reference   with profiles for any missing types;
#   estimate    the reference's profile, profileSe, parameters and convergence,
#               as the bulk has updated them;
#   conversion  to the unit in which the fractions are reported;
#   convergence  of the robust model's own stages, where they have just run.
# A deconvolution adds the `notes` on the input, and keeps the fractions, their
# covariance and the colData in its own table.
.newCohort <- function(fractions, reference, estimate = attributes(reference),
                       conversion = .priorConversion(fractions$shared)) {
    estimate <- estimate[c("profile", "profileSe", "parameters", "convergence")]
    estimate[1:2] <- lapply(estimate[1:2], unname)
    added <- list(
        reference = reference, estimate = estimate, conversion = conversion
    )
    structure(c(fractions, added), class = "UrsmCohort")
}

# The fractions and their errors, for every model and method. For each of M
# samples, with NA for one that has no counts:
#   counts, colData   from the input layer, whose `gene` maps the counts' rows;
#   fraction      K x M: the states' fractions of RNA;
#   covariance    K x K x M: of their sample-specific errors;
#   depth, correlation, misfit   see .goodnessOfFit();
#   halves        empty, or a list of two more such fractions: from the more and
#                 from the less specific half of each state's markers;
#   unexplained   flags bad fits, and `foreign` the samples with much RNA from
#                 types that the reference lacks.
# For all of them:
#   geneFactor    each gene's factor from a profile to the bulk, or NA;
#   used          flags the genes that the fractions rest on;
#   foreignGenes  the names of those that show RNA of missing types;
#   confounded    pairs of states that the bulk cannot tell apart, as rows;
#   shared        the systematic error: see .newSharedError();
#   symmetric     whether the intervals are plain normal ones, without it;
#   overdispersion  of the typical sample, which others are compared with;
#   platform      see .fitPlatform(), or NULL.
#
# `found` has, for the samples with counts, w (on any scale) and its covariance,
# the .goodnessMeasures, `settled`, and perhaps `foreign` and `halves`. `genes`
# are those of the model that they were fitted on. The fields for all samples
# are those of the paper's model.
.newFractions <- function(found, bulk, reference, genes,
                          compared = seq_len(nrow(found$w)),
                          usual = stats::median(found$overdispersion)) {
    states <- names(reference@stateType)
    place <- match(seq_along(bulk$total), which(bulk$total > 0))
    fractions <- .toFractions(found$w, found$covariance)
    pairs <- .confoundedPairs(reference, genes, fractions, compared)
    fraction <- fractions$fraction[, place, drop = FALSE]
    dimnames(fraction) <- list(states, colnames(bulk$counts))
    # A sample fits badly if it hardly correlates with any mixture although its
    # counts could show it, or if its overdispersion is far above the usual one.
    bad <- (found$contrast > 2 & found$correlation < 0.3) |
        found$overdispersion > max(5 * usual, usual + 0.15)
    foreign <- (found[["foreign"]] %||% FALSE)[place] %in% TRUE
    unsettled <- found$settled[place] %in% 0L
    samples <- .namesOrNumbers(fraction)[unsettled]
    if (length(samples)) {
        .warn(c(
            "The search for the shares of {length(samples)} bulk sample{?s} did
            not end at an optimum: {(.examples(samples))}.",
            i = "They are flagged as unexplained. Look for types that are nearly
                the same, and give them one label."
        ), class = "ursm_unsettled")
    }
    measured <- seq_along(reference@genes$name) %in% bulk$gene
    c(bulk[c("counts", "gene", "colData")], list(
        fraction = fraction, covariance = array(
            .widenConfounded(fractions, pairs)[, place],
            c(length(states), dim(fraction))
        ),
        halves = lapply(found[["halves"]], function(w) {
            unname(.normaliseColumns(w)[, place, drop = FALSE])
        }),
        depth = unname(bulk$total), correlation = found$correlation[place],
        misfit = found$misfit[place],
        unexplained = foreign | unsettled | bad[place] %in% TRUE,
        foreign = foreign, geneFactor = ifelse(measured, 1, NA_real_),
        used = measured, foreignGenes = character(),
        confounded = matrix(states[pairs], ncol = 2L),
        shared = .noSharedError(length(states)), symmetric = FALSE,
        overdispersion = usual, platform = NULL
    ))
}

# How many are flagged, and which, or NULL for none. Spots are too many to name.
.describeFlagged <- function(cohort, flags) {
    names <- .namesOrNumbers(cohort$fraction)[which(flags)]
    n <- length(names)
    if (n > 0L && inherits(cohort, "UrsmSpots")) {
        all <- .counted(length(flags), "spot")
        list(count = paste(.thousands(n), "of the", all), names = "")
    } else if (n > 0L) {
        names <- paste(":", .examples(names))
        list(count = .counted(n, "bulk sample"), names = names)
    }
}

# Warns of the flagged samples or spots, and of types that cannot be told apart.
.warnAboutCohort <- function(cohort) {
    spots <- inherits(cohort, "UrsmSpots")
    foreign <- .describeFlagged(cohort, cohort$foreign)
    if (length(foreign)) {
        .warn(c(
            "Much of the RNA of {foreign$count} is foreign to the
            reference{foreign$names}.",
            "*" = if (length(cohort$foreignGenes)) {
                "It shows in {(.examples(cohort$foreignGenes, 10L))}."
            },
            "*" = "The proportions leave it out, or give it to a similar type.",
            i = "Add the missing type's cells, name it in {.arg markers}, or
                pass {.code unknown = TRUE}. Check that the tissues match.",
            i = if (spots) "The column {.field unexplained} flags them."
        ), class = c("ursm_foreign", "ursm_unexplained"))
    }
    odd <- .describeFlagged(cohort, cohort$unexplained & !cohort$foreign)
    if (length(odd)) {
        .warn(c(
            "The reference does not explain {odd$count}{odd$names}.",
            i = if (spots) {
                "A type may be missing there, or differ from the reference's
                cells. The column {.field unexplained} flags them."
            } else {
                "A cell type may be missing, or the tissue or genes may differ.
                See {.fn plotFit}."
            }
        ), class = "ursm_unexplained")
    }
    # States that are reported as one type need not be told apart.
    pairs <- cohort$confounded
    type <- cohort$reference@stateType
    pairs <- pairs[type[pairs[, 1L]] != type[pairs[, 2L]], , drop = FALSE]
    if (length(pairs)) {
        .warn(c(
            "Some types are too alike to tell apart:
            {(.examples(paste(pairs[, 1L], '/', pairs[, 2L])))}.",
            i = "Trust only their sum, which {.fn mergeTypes} gives."
        ), class = "ursm_confounded")
    }
}
