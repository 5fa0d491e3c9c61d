# From a reference and bulk samples to their shares. All bulk takes this path.

# Learns the cohort's platform, and then its samples' shares. `bulk` is from the
# input layer, and `sampled` from the Gibbs engine. Returns
#   shares     see .newShares();
#   estimate   a .newEstimate() of the profiles, which the cohort has moved;
#   reference  with the missing types' profiles, and no others, from the cohort,
#              so that later ones do not inherit its platform;
#   convergence  of these stages alone.
.fitBulk <- function(reference, bulk, run, sampled = NULL) {
    if (reference@model == "paper") {
        return(list(
            shares = .paperShares(reference, bulk, run, sampled),
            estimate = .estimateOf(reference), reference = reference,
            convergence = .joinStages()
        ))
    }
    training <- .newTraining(bulk, reference@markers)
    reference <- .withPriorProfiles(reference, training)
    platform <- .learnPlatform(reference, training, .sharedGenes(bulk), run)
    found <- .platformSamples(platform, bulk, run)
    w <- found$w[, training$samples, drop = FALSE]
    sharpened <- .sharpenProfiles(reference, platform, training, w, run)
    missing <- !platform$states$profiled
    for (name in c("profile", "profileSe", "variance")) {
        slot(reference, name)[, missing] <- sharpened[[name]][, missing]
    }
    cohort <- list(
        shared = .sharedError(platform, found$w, reference@ofSamples),
        overdispersion = stats::median(found$overdispersion),
        geneFactor = .geneFactors(sharpened$profile, training, w)
    )
    parameters <- .bulkParameters(reference, platform, found, run$control)
    older <- setdiff(names(reference@parameters), names(parameters))
    convergence <- .joinStages(
        platform$initial$convergence, platform$refitted$convergence,
        sharpened$convergence
    )
    list(
        shares = .robustShares(found, bulk, reference, platform, cohort),
        estimate = .revise(
            sharpened,
            parameters = c(parameters, reference@parameters[older]),
            convergence = .joinStages(reference@convergence, convergence)
        ),
        reference = reference, convergence = convergence
    )
}

.estimateOf <- function(reference) {
    .newEstimate(
        reference@profile, reference@profileSe, reference@parameters,
        reference@convergence
    )
}

# A gene's factor from the profiles to the bulk is its reads over those that the
# training samples' shares `w` predict. It is zero if they have none.
.geneFactors <- function(profile, training, w) {
    expected <- profile[training$genes, , drop = FALSE] %*%
        (.normaliseColumns(w) %*% training$total)
    replace(
        numeric(nrow(profile)), training$genes,
        rowSums(training$counts) / as.vector(expected)
    )
}

# What coef() shows of the robust model for bulk.
.bulkParameters <- function(reference, platform, found, control) {
    variances <- .cohortVariances(platform)
    alpha <- if ("alpha" %in% control$fixed) {
        .startAlpha(reference, control)
    } else {
        .cohortAlpha(found)
    }
    list(
        alpha = stats::setNames(alpha, names(reference@stateType)),
        platformVariance = variances$factorVariance,
        biologicalVariance = variances$biological,
        typeVariance = .robustConstants$typeShare * .bulkDistance(variances)
    )
}

# A table may leave out genes without counts. More than this share of the
# platform's genes missing shows another annotation.
.mostMissing <- 0.05

# The shares of later samples, under the platform of the `earlier` shares.
.laterShares <- function(earlier, reference, bulk, run) {
    if (reference@model == "paper") {
        return(.paperShares(reference, bulk, run))
    }
    platform <- earlier$platform
    needed <- platform$genes[.platformRows(platform)]
    lacking <- setdiff(needed, bulk$gene)
    if (length(lacking) > .mostMissing * length(needed)) {
        .abort(c(
            "{.arg bulk} lacks {length(lacking)} of the {length(needed)} genes
            that the earlier samples were deconvolved with:
            {(.examples(reference@genes$name[lacking]))}.",
            i = "Quantify it like them and keep all rows, or pass the reference
                to learn its platform afresh."
        ), class = "ursm_genes")
    }
    found <- .platformSamples(platform, bulk, run)
    .robustShares(found, bulk, reference, platform, earlier)
}
