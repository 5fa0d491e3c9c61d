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
        programmes = pick(
            reference@programmes, list(matrix(0, nrow(reference@profile), 0L))
        ),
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

# The reference with the types that only a user's `markers` describe. As in
# ursm(), the markers of a profiled type are not used. Numbers are positions
# among the reference's genes.
.withMarkedTypes <- function(reference, markers) {
    markers <- .checkMarkers(markers)
    if (is.null(markers)) {
        return(reference)
    }
    if (reference@model != "robust") {
        .abort(c(
            "A reference takes {.arg markers} only under the robust model.",
            i = "The paper's model learns a missing type from cells and bulk
                together: pass both to {.fn ursm}."
        ))
    }
    states <- names(reference@stateType)
    known <- c(levels(reference@stateType), states[!reference@unknown])
    .checkMarkedTypes(names(markers), known)
    if (any(states[reference@unknown] %in% names(markers))) {
        .abort("The type {.val {(.unknownName)}} takes no {.arg markers}.")
    }
    new <- setdiff(names(markers), known)
    .checkModelSize(1L, length(states) + length(new), "markers")
    marked <- c(
        intersect(states[lengths(reference@markers) > 0L], names(markers)), new
    )
    genes <- list(gene = seq_along(reference@genes$name))
    data <- list(genes = reference@genes, cells = genes)
    matched <- .matchMarkers(markers, data, marked)
    for (type in setdiff(marked, names(matched))) {
        .abortNoMarkers(type, markers[[type]], data)
    }
    index <- append(
        seq_along(states), rep(NA, length(new)), sum(!reference@unknown)
    )
    reference <- .someStates(reference, index, new)
    at <- match(marked, names(reference@stateType))
    reference@markers[at] <- matched[marked]
    reference@needsProfile[at] <- TRUE
    .noteOn(new, "markers", "added", "added", "type", "without cells")
    reference
}

# A type that has no profile yet needs a marker that the `bulk` has.
.checkMarkersMeasured <- function(reference, bulk) {
    data <- list(genes = reference@genes, bulk = bulk)
    for (k in which(reference@needsProfile & !reference@unknown)) {
        markers <- reference@markers[[k]]
        if (!any(markers %in% bulk$gene)) {
            .abortNoMarkers(
                names(reference@stateType)[k], data$genes$name[markers], data
            )
        }
    }
}
