# The model's types and states, from the labels and the names of the markers.

# Returns list(stateType, state). `marked` are the types with markers.
.prepareTypes <- function(cellType, cellState, cells, marked) {
    if (is.null(cellType)) {
        columns <- names(cells$colData)
        .abort(c(
            "{.arg cellType} is needed with {.arg sc}.",
            i = .labelHint(columns)
        ))
    }
    given <- .resolveLabels(cellType, cells, "cellType")
    used <- .usedLevels(given)
    if (length(used) == 0L) {
        .abort("{.arg cellType} labels no cell: all its values are missing.")
    }
    .checkModelSize(1L, length(used), "cellType")
    .checkMarkedTypes(marked, used)
    types <- union(intersect(levels(given), c(used, marked)), marked)
    .noteOn(
        setdiff(levels(given), types), "cellType", "dropped", "left out",
        "level", "that no cell has"
    )
    .noteOn(
        setdiff(marked, used), "markers", "added", "added", "type",
        "without cells"
    )
    type <- .keepLevels(given, types)
    if (is.null(cellState)) {
        return(list(stateType = .ownStates(types), state = type))
    }
    .nestStates(type, .resolveLabels(cellState, cells, "cellState"))
}

.ownStates <- function(types) {
    stats::setNames(.codedFactor(seq_along(types), types), types)
}

# A slip in a name would otherwise add a twin of an existing type.
.checkMarkedTypes <- function(marked, used) {
    new <- setdiff(marked, used)
    twin <- match(tolower(.plainName(new)), tolower(.plainName(used)))
    if (!all(is.na(twin))) {
        .abort(c(
            "{.arg markers} names {(.examples(new[!is.na(twin)]))}, but
            {.arg cellType} has {(.examples(used[twin[!is.na(twin)]]))}.",
            i = "Spell the types alike in both."
        ))
    }
}

# A cell without a type takes that of its state. The cells of a type that have
# no state make up one more, named after the type, so that no label is lost.
.nestStates <- function(type, given) {
    states <- .usedLevels(given)
    .checkModelSize(1L, length(states), "cellState")
    state <- as.integer(.keepLevels(given, states))
    types <- levels(type)
    type <- as.integer(type)
    parent <- .stateParents(state, type, states, types)
    adopted <- is.na(type) & !is.na(parent[state])
    stateless <- is.na(state) & !is.na(type)
    own <- which(
        seq_along(types) %in% type[stateless] | !seq_along(types) %in% parent
    )
    both <- intersect(types[setdiff(own, type)], states)
    if (length(both) > 0L) {
        .abort(
            "{.arg markers} must be named by type, but names states of
            {.arg cellState}: {(.examples(both))}."
        )
    }
    state[stateless] <- length(states) + match(type[stateless], own)
    .noteStates(given, states[is.na(parent)], adopted, stateless)
    states <- make.unique(c(states, types[own]))
    parent <- c(parent, own)
    kept <- order(parent, na.last = NA)
    list(
        stateType = stats::setNames(
            .codedFactor(parent[kept], types), states[kept]
        ),
        state = .codedFactor(match(state, kept), states[kept])
    )
}

# Each state's type, NA if none of its cells has one.
.stateParents <- function(state, type, states, types) {
    both <- !is.na(state) & !is.na(type)
    parent <- type[both][match(seq_along(states), state[both])]
    torn <- unique(state[both & type != parent[state]])
    if (length(torn) > 0L) {
        .abort(c(
            "Each {.arg cellState} must lie within one {.arg cellType}, but
            these do not: {(.examples(states[torn]))}.",
            "*" = "The first is in
            {(.examples(types[unique(type[both & state == torn[[1L]]])]))}.",
            i = "To keep them apart, use {.code paste(cellType, cellState)}."
        ))
    }
    parent
}

.noteStates <- function(labels, orphans, adopted, stateless) {
    .noteOn(
        setdiff(levels(labels), .usedLevels(labels)), "cellState", "dropped",
        "left out", "level", "that no cell has"
    )
    .noteOn(
        orphans, "cellState", "dropped", "took as unlabelled the cells of",
        "state", "without a type"
    )
    .note(
        "cellType", "assumed", sum(adopted), "gave ",
        .counted(sum(adopted), "cell"), " without a type that of its state"
    )
    .note(
        "cellState", "assumed", sum(stateless), "put ",
        .counted(sum(stateless), "cell"),
        " without a state in a state named after the type"
    )
}

# Refuses states that nothing informs. `depth` is each cell's total. Markers can
# stand in for cells only for a whole type, and only with bulk.
.checkStatesInformed <- function(data, depth) {
    stateType <- data$stateType
    state <- data$cells$state
    seen <- tabulate(state[depth > 0], length(stateType)) > 0L
    alone <- tabulate(stateType)[stateType] == 1L
    marked <- !is.null(data$bulk) & alone & stateType %in% names(data$markers)
    marked <- marked | .isUnknown(data)
    empty <- !seen & !marked & tabulate(state, length(stateType)) > 0L
    if (any(empty)) {
        .abort(c(
            "Every cell labelled {(.examples(names(stateType)[empty]))} is
            empty in {.arg sc}, so there is nothing to fit a profile to.",
            i = "Remove those cells, set their labels to NA, or give
            {.arg bulk} and {.arg markers} for the type."
        ))
    }
    if (!all(seen | marked)) {
        .abort(c(
            "{.arg markers} names types without cells, which cannot be fitted
            without {.arg bulk}:
            {(.examples(names(stateType)[!seen & !marked]))}.",
            i = "Give {.arg bulk}, or leave those types out."
        ))
    }
    if (!any(seen)) {
        .abort("Every labelled cell of {.arg sc} is empty.")
    }
}
