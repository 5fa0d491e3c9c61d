# The state that `unknown = TRUE` adds, for RNA that no other explains.

.unknownName <- "unknown"

.checkUnknown <- function(unknown, model) {
    unknown <- .checkFlag(unknown, "unknown")
    if (unknown && model != "robust") {
        .abort("{.code unknown = TRUE} needs the robust {.arg model}.")
    }
    unknown
}

# Flags the unknown state among those of .prepareInputs()'s `data`.
.isUnknown <- function(data) {
    isTRUE(data[["unknown"]]) & names(data$stateType) == .unknownName
}

.addUnknownState <- function(data) {
    if (is.null(data$bulk) || is.null(data$cells)) {
        .abort(c(
            "{.code unknown = TRUE} needs both {.arg sc} and {.arg bulk}.",
            i = "It finds the RNA in the bulk that the cells do not explain."
        ))
    }
    data$stateType <- .withUnknownState(data$stateType)
    levels(data$cells$state) <- names(data$stateType)
    data$unknown <- TRUE
    data
}

.withUnknownState <- function(stateType) {
    types <- c(levels(stateType), .unknownName)
    states <- c(names(stateType), .unknownName)
    if (anyDuplicated(types) || anyDuplicated(states)) {
        .abort(c(
            "{.code unknown = TRUE} adds the type {.val {(.unknownName)}}, but
            the reference has one of that name.",
            i = "Rename it, or label its cells {.code NA} if they have no type."
        ))
    }
    .checkModelSize(1L, length(states), "unknown")
    stats::setNames(
        .codedFactor(c(as.integer(stateType), length(types)), types), states
    )
}
