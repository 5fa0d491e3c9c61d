# The robust model: cells, then bulk, then the profiles again.

.fitRobust <- function(data, cells, run) {
    nGenes <- length(data$genes$name)
    naive <- .naiveProfile(data, cells)
    open <- is.na(colSums(naive))
    start <- .startParameters(naive, data, run$control)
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
        result <- .addRobustBulk(result, data, start$alpha, open, run)
    }
    result$profileSe <- pmin(result$profile * result$spread, 1)
    result
}

.addRobustBulk <- function(result, data, alpha, open, run) {
    bulk <- .deconvolveRobust(
        result$reference, data$bulk, data$stateType, alpha, run, open
    )
    cohort <- bulk$cohort
    genes <- cohort$genes
    seen <- cohort$profile
    sharpened <- NULL
    if (!"profile" %in% run$control$fixed) {
        cohort$variance <- result$spread[genes, , drop = FALSE]^2
        sharpened <- .sharpenProfiles(cohort, open, run)
        before <- result$profile[genes, , drop = FALSE]
        after <- before * exp(sharpened$shift)
        result$profile[genes, ] <- .scaleColumns(
            after, colSums(before) / colSums(after)
        )
        result$profile <- .floorProfile(result$profile)
        result$spread[genes, ] <- sqrt(sharpened$variance)
        # A state without cells has no scale but that of its reads in the bulk.
        seen[, open] <- after[, open]
        result$reference$profile[, open] <- result$profile[, open]
        result$reference$variance[, open] <- result$spread[, open]^2
    }
    result$bulk <- .robustSamples(bulk, seen, result$profile, open)
    result$parameters <- c(bulk$parameters, result$parameters)
    result$convergence <- .joinStages(
        result$convergence, bulk$convergence, sharpened$convergence
    )
    result
}

# Turns the samples' modes into shares of the bulk's RNA, and adds the error
# that all samples share.
.robustSamples <- function(bulk, seen, profile, open = logical(ncol(seen))) {
    cohort <- bulk$cohort
    shared <- colSums(profile[cohort$genes, , drop = FALSE])
    platform <- .platformMass(cohort, seen, open)
    fit <- bulk$fit
    nTypes <- nrow(fit$w)
    fit$covariance <- fit$covariance * bulk$designEffect +
        as.vector(bulk$typeCovariance) *
        fit$w[rep(seq_len(nTypes), nTypes), , drop = FALSE] *
        fit$w[rep(seq_len(nTypes), each = nTypes), , drop = FALSE]
    mass <- platform$mass / ifelse(open, shared, 1)
    fit <- .rescaleTypes(fit, mass)
    fit$genes <- cohort$genes
    fit$platform <- rowSums(cohort$counts) / as.vector(
        profile[cohort$genes, , drop = FALSE] %*% (rowSums(cohort$w) * mass)
    )
    fit$used <- bulk$used
    fit
}
