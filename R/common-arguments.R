# Checks of scalar arguments. Each returns the value in its proper type.

.checkNumber <- function(x, name, low = -Inf, high = Inf) {
    if (!is.numeric(x) || length(x) != 1L || !is.finite(x)) {
        .abort("{.arg {name}} must be one finite number.")
    }
    if (x < low || x > high) {
        .abort("{.arg {name}} must be between {low} and {high}, not {x}.")
    }
    as.double(x)
}

.checkCount <- function(x, name, low = 1L, high = .Machine$integer.max) {
    x <- .checkNumber(x, name, low, high)
    if (x != round(x)) {
        .abort("{.arg {name}} must be a whole number, not {x}.")
    }
    as.integer(x)
}

.checkFlag <- function(x, name) {
    if (!isTRUE(x) && !isFALSE(x)) {
        .abort("{.arg {name}} must be TRUE or FALSE.")
    }
    isTRUE(x)
}

.checkString <- function(x, name) {
    if (!is.character(x) || length(x) != 1L || is.na(x) || !nzchar(x)) {
        .abort("{.arg {name}} must be one non-empty string.")
    }
    x
}

# The whole vector of choices, as in a default argument, selects the first.
.checkChoice <- function(x, name, choices) {
    if (identical(x, choices)) {
        return(choices[[1L]])
    }
    if (!is.character(x) || length(x) != 1L || !x %in% choices) {
        .abort("{.arg {name}} must be one of {(.examples(choices, 10L))}.")
    }
    x
}

.namesOnEach <- function(x) {
    !is.null(names(x)) && !anyNA(names(x)) && all(nzchar(names(x)))
}

# A list, and no data frame, in which every entry has a name.
.isNamedList <- function(x) {
    is.list(x) && !is.data.frame(x) && (!length(x) || .namesOnEach(x))
}
