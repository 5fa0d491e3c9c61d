# The robust model: cells, then bulk, then the profiles again.

.fitRobust <- function(data, cells, run) {
    nGenes <- length(data$genes$name)
    naive <- .naiveProfile(data, cells)
    open <- is.na(colSums(naive))
    start <- .robustStart(naive, data, run$control)
    reference <- .plainReference(start$profile)
    reference$spread <- 0 * reference$profile + 1
    result <- list(parameters = list())
    if (!is.null(cells)) {
        result <- .fitRobustCells(cells, start, run)
        for (name in names(reference)) {
            reference[[name]][, !open] <- result$reference[[name]]
        }
        result$parameters <- c(
            if (result$layer$dropout) .layerParameters(result$layer, nGenes),
            result$layer[c("dispersion", "amplification")],
            list(dropoutEvidence = result$evidence)
        )
    }
    result$profile <- reference$profile
    result$spread <- reference$spread
    result$reference <- reference[c("profile", "variance")]
    if (!is.null(data$bulk)) {
        states <- .statesOfFit(data, open, run$control)
        result <- .addRobustBulk(result, data$bulk, states, start$alpha, run)
    }
    result$profileSe <- pmin(result$profile * result$spread, 1)
    result
}

# The starting values. A state without cells starts flat, since it gets a prior
# of its own, and the unknown state needs no starting value from the user.
.robustStart <- function(naive, data, control) {
    naive[is.na(naive)] <- 1
    given <- !.isUnknown(data)
    data$stateType <- data$stateType[given]
    start <- .startParameters(naive[, given, drop = FALSE], data, control)
    if (!all(given)) {
        start$profile <- cbind(start$profile, 1 / nrow(naive))
        start$alpha <- c(start$alpha, 1)
    }
    start
}

# Markers stand in for the cells of the `open` states, unless the user has given
# their profiles and fixed them.
.statesOfFit <- function(data, open, control) {
    given <- !is.null(control$start$profile) && "profile" %in% control$fixed
    unknown <- .isUnknown(data)
    markers <- vector("list", length(open))
    marked <- open & !unknown & !given
    markers[marked] <- data$markers[as.character(data$stateType)[marked]]
    .newStates(data$stateType, markers, unknown)
}

.addRobustBulk <- function(result, bulk, states, alpha, run) {
    open <- !states$known
    inBulk <- .statesInBulk(states, bulk)
    cohort <- .readCohort(bulk, inBulk)
    reference <- .withOpenProfiles(result$reference, states, open, cohort)
    mixture <- .deconvolveRobust(reference, cohort, bulk, inBulk, alpha, run)
    result$profile[, open] <- reference$profile[, open]
    result$spread[, open] <- sqrt(reference$variance[, open])
    moved <- open | !"profile" %in% run$control$fixed
    sharpened <- NULL
    if (any(moved)) {
        sharpened <- .sharpenProfiles(
            result$profile, result$spread^2, mixture$cohort, open, run
        )
        result$profile[, moved] <- sharpened$profile[, moved]
        result$spread[, moved] <- sqrt(sharpened$variance[, moved])
    }
    if (any(open)) {
        result$reference$profile[, open] <- result$profile[, open]
        result$reference$variance[, open] <- result$spread[, open]^2
        result$reference[c("markers", "unknown")] <-
            states[c("markers", "unknown")]
    }
    result$bulk <- .robustSamples(mixture, result$profile)
    result$parameters <- c(mixture$parameters, result$parameters)
    result$convergence <- .joinStages(
        result$convergence, mixture$convergence, sharpened$convergence
    )
    result
}

# The samples as .bulkSlot() takes them. `platform` is each gene's factor from
# the final `profile` to the bulk.
.robustSamples <- function(mixture, profile) {
    cohort <- mixture$cohort
    shares <- mixture$samples$w[, cohort$samples, drop = FALSE]
    expected <- profile[cohort$genes, , drop = FALSE] %*%
        (.normaliseColumns(shares) %*% cohort$total)
    .learntSamples(
        mixture$samples, mixture$learnt,
        rowSums(cohort$counts) / as.vector(expected)
    )
}
