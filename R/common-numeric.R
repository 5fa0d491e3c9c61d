# Small helpers for vectors, matrices and records.

# A 95% interval reaches this many standard errors to either side.
.reach95 <- 1.96

.clamp <- function(x, low, high) {
    clamped <- pmin.int(pmax.int(x, low), high)
    if (length(clamped) == length(x)) {
        attributes(clamped) <- attributes(x)
    }
    clamped
}

# A vector with each of `values` down one column of a matrix with `rows` rows.
.byColumn <- function(values, rows) {
    rep.int(values, rep.int(rows, length(values)))
}

.scaleColumns <- function(x, scale) {
    x * .byColumn(scale, nrow(x))
}

.normaliseColumns <- function(x) {
    x / .byColumn(colSums(x), nrow(x))
}

# At most `most` evenly spaced elements.
.thin <- function(x, most) {
    if (length(x) <= most) x else x[round(seq(1, length(x), length.out = most))]
}

# About `most` of the elements of a list of vectors, sorted. Every vector gets
# the same quota, and what the short ones leave goes to the others.
.thinEvenly <- function(parts, most) {
    sizes <- sort(lengths(parts))
    quota <- max((most - cumsum(sizes) + sizes) / rev(seq_along(sizes)), 1)
    sort(unlist(lapply(parts, .thin, floor(quota)), use.names = FALSE))
}

# At most `most` of the positions where `total` is positive, spread evenly over
# their ranks in `key`, so that the choice does not depend on their order.
.representatives <- function(total, most, key = total) {
    filled <- which(total > 0)
    sort(.thin(filled[order(key[filled])], most))
}

# Cuts `x` into consecutive runs of at most `size` elements, and at least one,
# as even as can be.
.splitEvenly <- function(x, size) {
    pieces <- ceiling(length(x) / max(floor(size), 1))
    ends <- round(seq_len(pieces) * (length(x) / pieces))
    starts <- c(0, ends) + 1
    lapply(seq_len(pieces), function(p) x[starts[p]:ends[p]])
}

## A record is a plain list whose fields are stated in one place. A stage does
## not change the records that it is given: it returns new ones.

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

.codedFactor <- function(code, levels) {
    structure(code, levels = levels, class = "factor")
}
