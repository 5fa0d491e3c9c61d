# Errors, warnings and messages. Text is a cli template: values from the user
# go in through `{}`, so they are never evaluated or read as markup.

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

.counted <- function(n, noun) {
    paste0(
        formatC(n, format = "d", big.mark = ","), " ", noun, if (n != 1) "s"
    )
}
