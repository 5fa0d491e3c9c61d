# Errors, warnings and messages, and the checks of arguments that raise them.
# Text is a cli template: values from the user go in through `{}`, so they are
# never evaluated or read as markup.

# `...` are further fields of the condition.
.abort <- function(message, class = NULL, parent = NULL,
                   envir = parent.frame(), ...) {
    cli::cli_abort(
        message, ...,
        class = c(class, "ursm_error"), parent = parent, call = NULL,
        .envir = envir
    )
}

.warn <- function(message, class = NULL, envir = parent.frame()) {
    cli::cli_warn(message, class = c(class, "ursm_warning"), .envir = envir)
}

.inform <- function(message, envir = parent.frame()) {
    cli::cli_inform(message, class = "ursm_message", .envir = envir)
}

# Runs `code` that calls others' code. Our own errors pass, and any other one
# goes to `explain`, which aborts in our words. `warningFails` is for R's
# connections, which only warn of a full disk or of a file that is cut short.
.orExplain <- function(code, explain, warningFails = FALSE) {
    handle <- function(failure) {
        if (inherits(failure, "ursm_error")) stop(failure) else explain(failure)
    }
    if (warningFails) {
        tryCatch(code, error = handle, warning = handle)
    } else {
        tryCatch(code, error = handle)
    }
}

# The first few values, quoted, as one string for a message.
.examples <- function(values, most = 4L) {
    shown <- utils::head(values, most)
    if (!is.numeric(shown)) {
        shown <- encodeString(as.character(shown), quote = "\"")
    }
    paste(c(shown, if (length(values) > most) "..."), collapse = ", ")
}

.namesOrNumbers <- function(x) {
    if (is.null(colnames(x))) seq_len(ncol(x)) else colnames(x)
}

.thousands <- function(x) {
    formatC(x, format = "f", digits = 0L, big.mark = ",")
}

.counted <- function(n, noun) {
    paste0(.thousands(n), " ", noun, if (n != 1) "s")
}

## Each check of a scalar argument returns the value in its proper type.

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

# A list, and no data frame, in which every entry has a name.
.isNamedList <- function(x) {
    is.list(x) && !is.data.frame(x) && rlang::is_named2(x)
}

# Whether `x` is `n` finite numbers within bounds.
.isNumbers <- function(x, n, low = -Inf, high = Inf) {
    is.numeric(x) && length(x) == n && all(is.finite(x) & x >= low & x <= high)
}

# `shape` is the dimensions of a matrix.
.hasShape <- function(x, shape) {
    length(dim(x)) == length(shape) && all(dim(x) == shape)
}

.isOneOf <- function(x, choices) {
    length(x) == 1L && x %in% choices
}

.isPlainColumn <- function(column) {
    is.atomic(column) && is.null(dim(column))
}
