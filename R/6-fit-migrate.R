# Brings a fit that a release saved to the current format. It runs on each use,
# after the checks of the parts that every format has, and loses nothing.

.migrateFit <- function(fit) {
    if (fit@version == 1L) {
        # Format 2 gave the robust model's cells their `expression`.
        if (fit@model == "robust" && length(fit@cells)) {
            fit@cells$expression <- .sharedExpression(fit)
        }
        # It also records foreign RNA, which format 1 did not look for. The
        # shared error and the platform cannot be recovered, and stay absent.
        if (length(fit@bulk)) {
            fit@bulk$foreign <- logical(length(fit@bulk$depth))
            fit@bulk$foreignGenes <- character()
        }
        fit@version <- 2L
    }
    fit
}

# The model of expression that a robust fit of format 1 implies: its profiles,
# one dispersion for all genes, and no donors or factors.
.sharedExpression <- function(fit) {
    cells <- fit@cells
    profile <- unname(fit@profile)
    error <- (unname(fit@profileSe) / profile)^2
    error[!is.finite(error)] <- 0
    dispersion <- array(.dispersion(fit), dim(profile))
    model <- .newExpressionModel(profile, error, dispersion, 0)
    if (cells$hasDropout) {
        model$layer <- list(
            profile = profile, kept = array(1, dim(profile)),
            dispersion = dispersion
        )
    }
    size <- .moleculeRate(fit)
    group <- as.integer(cells$state)
    group[is.na(group) | is.na(size) | cells$depth == 0] <- 0L
    unit <- .layerOf(fit@parameters, 1L)$amplification
    own <- .newExpressionCells(
        group, rep(unit, length(group)), replace(size, group == 0L, 0),
        curve = .cellCurves(cells, cells$rate, cells$hasDropout)
    )
    .newExpression(model, own, seq_len(ncol(profile)))
}

# A fit of format 1 has one covariance for all its errors, and keeps the
# intervals that it gave: normal ones, which the caller cuts at zero and one.
.firstReleaseLimits <- function(assays) {
    reach <- .reach95 * assays$ownSe
    list(lower = assays$fraction - reach, upper = assays$fraction + reach)
}

# A deconvolution that the first release made has, in its metadata, the mean
# depths as `content`. They stay its default.
.firstReleaseBasis <- function(about) {
    n <- length(about$stateType)
    depth <- if (is.numeric(about$content)) about$content[seq_len(n)] else NA
    depth <- rep_len(as.double(depth), n)
    shared <- .noSharedError(n)
    typical <- exp(mean(log(c(1, depth)), na.rm = TRUE))
    content <- .newContent(
        replace(depth, is.na(depth), typical), shared$covariance,
        ifelse(is.na(depth), NA, "depth"), rep("other", n), depth, rep(1, n)
    )
    list(
        known = list(content = content), shared = shared,
        conversion = .priorConversion(shared)
    )
}
