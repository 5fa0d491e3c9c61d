# The one record of shares and errors, for every model and method.

# For each of M samples, with NA for one that has no counts:
#   counts, colData   from the input layer, whose `gene` maps the counts' rows;
#   fraction      K x M: the states' shares of RNA;
#   covariance    K x K x M: of each sample's own error;
#   depth, correlation, misfit   see .goodnessOfFit();
#   unexplained   flags bad fits, and `foreign` those with much foreign RNA.
# For their cohort:
#   geneFactor    each gene's factor from a profile to the bulk, or NA;
#   used          flags the genes that the shares rest on;
#   foreignGenes  the names of those that show foreign RNA;
#   confounded    pairs of states that the bulk cannot tell apart, as rows;
#   shared        see .newSharedError();
#   symmetric     whether intervals of RNA are the plain normal ones;
#   overdispersion  of the typical sample, which others are compared with;
#   platform      see .newPlatform(), or NULL.
# Shares that combine several references also have `separate`: a named list of
# each one's own `fraction`, which is NA for the types that it lacks. Those of
# spots have `spots` in place of a covariance: see .spotShares().
#
# `found` has, for the samples with counts, w (on any scale) and its covariance,
# the .goodnessMeasures, `settled`, and perhaps `foreign`. `genes` are those
# of the model that they were fitted on. The cohort's fields are those of the
# paper's model.
.newShares <- function(found, bulk, reference, genes,
                       compared = seq_len(nrow(found$w)),
                       usual = stats::median(found$overdispersion)) {
    states <- names(reference@stateType)
    place <- match(seq_along(bulk$total), which(bulk$total > 0))
    fractions <- .toFractions(found$w, found$covariance)
    pairs <- .confoundedPairs(reference, genes, fractions, compared)
    fraction <- fractions$fraction[, place, drop = FALSE]
    dimnames(fraction) <- list(states, colnames(bulk$counts))
    foreign <- .orElse(found[["foreign"]], FALSE)[place] %in% TRUE
    unsettled <- found$settled[place] %in% 0L
    .warnIfUnsettled(.namesOrNumbers(fraction)[unsettled])
    measured <- seq_along(reference@genes$name) %in% bulk$gene
    c(bulk[c("counts", "gene", "colData")], list(
        fraction = fraction, covariance = array(
            .widenConfounded(fractions, pairs)[, place],
            c(length(states), dim(fraction))
        ),
        depth = unname(bulk$total), correlation = found$correlation[place],
        misfit = found$misfit[place],
        unexplained = foreign | unsettled |
            .unexplained(found, usual)[place] %in% TRUE,
        foreign = foreign, geneFactor = ifelse(measured, 1, NA_real_),
        used = measured, foreignGenes = character(),
        confounded = matrix(states[pairs], ncol = 2L),
        shared = .noSharedError(length(states)), symmetric = FALSE,
        overdispersion = usual, platform = NULL
    ))
}

# More iterations would not help these `samples`, so the advice differs from
# that of .warnIfUnconverged().
.warnIfUnsettled <- function(samples) {
    if (length(samples)) {
        .warn(c(
            "The search for the shares of {length(samples)} bulk sample{?s} did
            not end at an optimum: {(.examples(samples))}.",
            i = "They are flagged as unexplained. Look for types that are nearly
                the same, and give them one label."
        ), class = "ursm_unsettled")
    }
}

# The record for the samples `j` of those that it has.
.someShares <- function(shares, j) {
    each <- c("depth", "correlation", "misfit", "unexplained", "foreign")
    shares[each] <- lapply(shares[each], `[`, j)
    for (name in names(shares[["separate"]])) {
        shares$separate[[name]] <- shares$separate[[name]][, j, drop = FALSE]
    }
    if (.areSpots(shares)) {
        shares$spots <- .someSpots(shares$spots, j)
    } else {
        shares$covariance <- shares$covariance[, , j, drop = FALSE]
    }
    .revise(
        shares,
        counts = shares$counts[, j, drop = FALSE],
        colData = shares$colData[j, , drop = FALSE],
        fraction = shares$fraction[, j, drop = FALSE]
    )
}

.warnAboutBulk <- function(bulk, stateType) {
    if (!length(bulk)) {
        return(invisible())
    }
    samples <- .namesOrNumbers(bulk$fraction)
    foreign <- samples[which(bulk$foreign)]
    odd <- samples[which(bulk$unexplained & !bulk$foreign)]
    if (length(foreign)) {
        .warn(c(
            paste(
                "Much of the RNA of {length(foreign)} bulk sample{?s} is",
                "foreign to the reference: {(.examples(foreign))}."
            ),
            "*" = if (length(bulk$foreignGenes)) {
                "It shows in {(.examples(bulk$foreignGenes, 10L))}."
            },
            "*" = "The proportions leave it out, or give it to a similar type.",
            i = "Add the missing type's cells, name it in {.arg markers}, or
                pass {.code unknown = TRUE}. Check that the tissues match."
        ), class = c("ursm_foreign", "ursm_unexplained"))
    }
    if (length(odd)) {
        .warn(c(
            paste(
                "The reference does not explain {length(odd)} bulk sample{?s}:",
                "{(.examples(odd))}."
            ),
            i = "A cell type may be missing, or the tissue or genes may differ.
                See {.fn plotFit}."
        ), class = "ursm_unexplained")
    }
    .warnIfConfounded(bulk$confounded, stateType)
}

# States that are reported as one type need not be told apart.
.warnIfConfounded <- function(pairs, stateType) {
    apart <- stateType[pairs[, 1L]] != stateType[pairs[, 2L]]
    pairs <- pairs[apart, , drop = FALSE]
    if (length(pairs)) {
        .warn(c(
            paste(
                "Some types are too alike to tell apart:",
                "{(.examples(paste(pairs[, 1L], '/', pairs[, 2L])))}."
            ),
            i = "Trust only their sum, which {.fn mergeTypes} gives."
        ), class = "ursm_confounded")
    }
}
