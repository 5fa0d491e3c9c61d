# The record of what the input layer dropped, merged or assumed. A note is a
# condition, which .withNotes() collects. Its message is plain text that holds
# the user's names: never use it as a cli template.

# The arguments whose notes are on a cohort, and not on its reference.
.cohortInputs <- c("bulk", "spots")

# Makes one note on `count` things, unless there are none.
.note <- function(argument, action, count, ...) {
    if (count > 0L && !is.null(argument)) {
        rlang::signal("", "ursm_note", note = list(
            argument = argument, action = action, count = as.integer(count),
            message = paste0("`", argument, "`: ", ..., ".")
        ))
    }
    invisible()
}

# A note that reads "<before> 3 <noun>s <after> (<examples>)".
.noteOn <- function(values, argument, action, before, noun, after = NULL) {
    .note(
        argument, action, length(values),
        paste(c(before, .counted(length(values), noun), after), collapse = " "),
        " (", .examples(values), ")"
    )
}

# The list that `code` gives, with the `earlier` notes and its own as `notes`.
.withNotes <- function(code, earlier = NULL) {
    force(earlier)
    found <- list()
    value <- withCallingHandlers(code, ursm_note = function(condition) {
        found[[length(found) + 1L]] <<- condition$note
    })
    value$notes <- do.call(
        .bindNotes, c(list(earlier), lapply(unique(found), list2DF))
    )
    value
}

# A data frame of argument, action, count and message, from several or none.
.bindNotes <- function(...) {
    none <- list2DF(list(
        argument = character(), action = character(), count = integer(),
        message = character()
    ))
    notes <- rbind(none, ...)
    rownames(notes) <- NULL
    notes
}

.reportNotes <- function(notes, verbose) {
    for (note in if (verbose) notes$message) {
        .inform(c(i = "{note}"))
    }
}

.thousands <- function(x) {
    formatC(x, format = "f", digits = 0L, big.mark = ",")
}

# How to point at rows or columns: by name, or else by number.
.pointAt <- function(names, index) {
    if (is.null(names)) index else names[index]
}
