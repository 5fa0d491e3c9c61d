# The record of what the input layer dropped, merged or assumed. A message is
# plain text that holds the user's names: never use it as a cli template.

# The arguments whose notes are on a cohort, and not on its reference.
.cohortInputs <- c("bulk", "spots")

# One note on `count` things, or NULL if there are none.
.note <- function(argument, action, count, ...) {
    if (count == 0L) {
        return(NULL)
    }
    list2DF(list(
        argument = argument, action = action, count = as.integer(count),
        message = paste0("`", argument, "`: ", ..., ".")
    ))
}

# A note that reads "<before> 3 <noun>s <after> (<examples>)".
.noteOn <- function(values, argument, action, before, noun, after = NULL) {
    .note(
        argument, action, length(values),
        paste(c(before, .several(length(values), noun), after), collapse = " "),
        " (", .examples(values), ")"
    )
}

.bindNotes <- function(...) {
    none <- list2DF(list(
        argument = character(), action = character(), count = integer(),
        message = character()
    ))
    notes <- rbind(none, ...)
    rownames(notes) <- NULL
    notes
}

.thousands <- function(x) {
    formatC(x, format = "f", digits = 0L, big.mark = ",")
}

.several <- function(count, noun) {
    paste0(.thousands(count), " ", noun, if (count != 1L) "s")
}

# How to point at rows or columns: by name, or else by number.
.pointAt <- function(names, index) {
    if (is.null(names)) index else names[index]
}

.reportNotes <- function(notes, verbose) {
    if (verbose) {
        for (note in notes$message) {
            .inform(c(i = "{note}"))
        }
    }
}
