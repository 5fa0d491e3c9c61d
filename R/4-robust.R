# The robust model: cells, then bulk, then the profiles again.

.fitRobust <- function(data, cells, run) {
    naive <- .naiveProfile(data, cells)
    start <- .robustStart(naive, data, run$control)
    estimate <- .fitRobustCells(cells, start, run)
    if (is.null(data$bulk)) {
        return(estimate)
    }
    states <- .statesOfFit(data, is.na(colSums(naive)), run$control)
    .addRobustBulk(estimate, data$bulk, states, start$alpha, run)
}

# A .newEstimate() with the standard errors that `spread` implies.
.robustEstimate <- function(profile, spread, ...) {
    .newEstimate(profile, pmin(profile * spread, 1), spread = spread, ...)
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

# Deconvolves the bulk with the cells' `estimate`, and then lets it move the
# profiles. The reference takes the profiles of the open states alone, so that
# later cohorts do not inherit this one's platform.
.addRobustBulk <- function(estimate, bulk, states, alpha, run) {
    open <- !states$known
    inBulk <- .statesInBulk(states, bulk)
    cohort <- .readCohort(bulk, inBulk)
    prior <- .withOpenProfiles(estimate$reference, states, open, cohort)
    solved <- .deconvolveRobust(prior, cohort, bulk, inBulk, alpha, run)
    profile <- prior$profile
    spread <- estimate$spread
    spread[, open] <- sqrt(prior$variance[, open])
    moved <- open | !"profile" %in% run$control$fixed
    sharpened <- NULL
    if (any(moved)) {
        sharpened <- .sharpenProfiles(profile, spread^2, solved, open, run)
        profile[, moved] <- sharpened$profile[, moved]
        spread[, moved] <- sqrt(sharpened$variance[, moved])
    }
    reference <- prior
    if (any(open)) {
        reference$profile[, open] <- profile[, open]
        reference$variance[, open] <- spread[, open]^2
    }
    .robustEstimate(
        profile, spread,
        parameters = c(solved$parameters, estimate$parameters),
        convergence = .joinStages(
            estimate$convergence, solved$convergence, sharpened$convergence
        ),
        theta = estimate$theta, molecules = estimate$molecules,
        samples = .robustSamples(solved, reference, profile),
        reference = c(reference, if (any(open)) states[c("markers", "unknown")])
    )
}
