# A record is a plain list whose fields one constructor, .newName(), states and
# explains. A stage does not change the records that it is given: it returns a
# new one, from the constructor or from .revise().

# A copy of a record with other values in some of its fields. Unlike `$<-`, this
# cannot add a field, and a NULL does not remove one.
.revise <- function(.record, ...) {
    changes <- list(...)
    stopifnot(names(changes) %in% names(.record))
    .record[names(changes)] <- changes
    .record
}

.orElse <- function(x, otherwise) {
    if (is.null(x)) otherwise else x
}

.codedFactor <- function(code, levels) {
    structure(code, levels = levels, class = "factor")
}
