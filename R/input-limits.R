# The largest inputs that are accepted. `profile` bounds genes x types, `lines`
# those of a table, whose rows may each have a blank line, and `sheet` the cells
# of a workbook's sheet, for each of which readxl takes memory.
.limits <- list(
    genes = 1e6, types = 200, cells = 1e8, samples = 1e6, spots = 2e7,
    profile = 2e7, lines = 2e6, sheet = 1e8
)

.checkLimit <- function(size, limit, argument, what = limit, hint = NULL) {
    if (size > .limits[[limit]]) {
        .abort(c(
            "{.arg {argument}} has {(.thousands(size))} {what}, and the limit
            is {(.thousands(.limits[[limit]]))}.",
            i = if (!is.null(hint)) "{hint}"
        ), class = "ursm_limit")
    }
}

# `unit` is "cells", "samples" or "spots".
.checkDimensions <- function(size, argument, unit) {
    .checkLimit(size[[1L]], "genes", argument, "rows",
        hint = "Genes must be the rows: if they are the columns, use `t()`."
    )
    .checkLimit(size[[2L]], unit, argument)
    if (any(size == 0L)) {
        .abort(
            "{.arg {argument}} is empty: it has {size[[1L]]} genes and
            {size[[2L]]} {unit}."
        )
    }
}

.checkModelSize <- function(nGenes, nStates, argument) {
    .checkLimit(nStates, "types", argument, "types or states",
        hint = "Each distinct label is fitted a profile: merge some."
    )
    .checkLimit(
        as.double(nGenes) * nStates, "profile", argument,
        sprintf("profile entries (%d genes x %d types)", nGenes, nStates),
        hint = "Leave out genes that are not expressed, or merge types."
    )
}
