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

# A record with the entries `index` of some of its `fields`: the elements of a
# vector, and the columns of a matrix or the last slices of an array. With
# `rows`, the rows of a matrix. A field that is NULL or absent stays so.
.subsetRecord <- function(record, index, fields = names(record), rows = FALSE) {
    fields <- intersect(fields, names(record))
    record[fields] <- lapply(record[fields], function(x) {
        if (length(dim(x)) < 2L) {
            x[index]
        } else if (length(dim(x)) == 3L) {
            x[, , index, drop = FALSE]
        } else if (rows) {
            x[index, , drop = FALSE]
        } else {
            x[, index, drop = FALSE]
        }
    })
    record
}

.orElse <- function(x, otherwise) {
    if (is.null(x)) otherwise else x
}

.codedFactor <- function(code, levels) {
    structure(code, levels = levels, class = "factor")
}
