# Adds missing types to a reference, and takes states out of it.

# The reference with the states `index`. An NA adds a type of the next of
# `names`, with a placeholder for its profile.
.someStates <- function(reference, index, names = character()) {
    if (identical(index, seq_along(reference@stateType))) {
        return(reference)
    }
    new <- is.na(index)
    pick <- function(x, fill) replace(x[index], new, fill)
    columns <- function(x, fill) {
        x <- x[, index, drop = FALSE]
        x[, new] <- fill
        x
    }
    old <- reference@stateType
    types <- pick(as.character(old), names)
    levels <- union(intersect(levels(old), types), types)
    last <- levels == .unknownName & any(reference@unknown)
    newTypes <- max(reference@fittedType) + seq_along(names)
    flat <- 1 / nrow(reference@profile)
    parameters <- reference@parameters
    parameters$alpha <- if (!is.null(parameters$alpha)) {
        pick(parameters$alpha, 1)
    }
    initialize(
        reference,
        stateType = stats::setNames(
            factor(types, levels[order(last)]), pick(names(old), names)
        ),
        fittedType = pick(reference@fittedType, newTypes),
        profile = columns(reference@profile, flat),
        profileSe = columns(reference@profileSe, flat),
        variance = columns(reference@variance, 1),
        size = pick(reference@size, 0L), content = .someContent(
            reference@content, index, c(reference@fittedType, newTypes)
        ),
        markers = reference@markers[index],
        unknown = pick(reference@unknown, FALSE),
        needsProfile = pick(reference@needsProfile, TRUE),
        parameters = parameters
    )
}

# The reference with the unknown state, if it is `wanted`, or without.
.setUnknown <- function(reference, wanted) {
    if (!wanted) {
        return(.someStates(reference, which(!reference@unknown)))
    }
    if (all(lengths(reference@markers) > 0L | reference@unknown)) {
        .abort("{.code unknown = TRUE} needs a fit that had cells.")
    }
    if (!any(reference@unknown)) {
        states <- names(.withUnknownState(reference@stateType))
        index <- match(states, names(reference@stateType))
        reference <- .someStates(reference, index, .unknownName)
        reference@unknown <- is.na(index)
    }
    reference
}
