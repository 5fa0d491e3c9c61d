# The passes over the packed cells that the model of expression is learnt from
# (see src/expression_sums.h). y is a count in molecules, s a cell's size, D its
# donor's effect and z its scores.

.mapCells <- function(packed, cells, kernel, shared, run) {
    .mapBlocks(
        packed$blocks, kernel, function(columns) .someCells(cells, columns),
        c(shared, list(threads = run$threads)), run
    )
}

# Sums of `x` over the cells of each group, or as a groups x donors matrix.
.sumByGroup <- function(x, cells, nGroups) {
    group <- factor(cells$group, seq_len(nGroups))
    as.vector(tapply(x, group, sum, default = 0))
}

.sumByDonor <- function(x, cells, nGroups, nDonors) {
    index <- list(
        factor(cells$group, seq_len(nGroups)),
        factor(cells$donor, seq_len(nDonors))
    )
    unname(tapply(x, index, sum, default = 0))
}

# Returns, for each group, cells (their number), size (the sum of s) and
# squaredSize (of s^2); and as genes x groups, count (the sum of y), square (of
# y^2), bySize (of y s D), byEffect (of y D) and detected (the non-zeros).
# Without `donorEffect`, D is 1.
.groupMoments <- function(packed, cells, nGroups, run, donorEffect = NULL) {
    if (is.null(donorEffect)) {
        donorEffect <- matrix(1, packed$nGenes, 1L)
        cells$donor[] <- 1L
    }
    sums <- .mapCells(
        packed, cells, .momentKernel,
        list(groups = nGroups, effect = donorEffect, all = TRUE), run
    )$moments
    names <- c("count", "square", "bySize", "byEffect", "detected")
    before <- length(names) * (seq_len(packed$nGenes) - 1L)
    c(
        lapply(stats::setNames(seq_along(names), names), function(which) {
            sums[before + which, , drop = FALSE]
        }),
        list(
            cells = tabulate(cells$group, nGroups),
            size = .sumByGroup(cells$size, cells, nGroups),
            squaredSize = .sumByGroup(cells$size^2, cells, nGroups)
        )
    )
}

# The sums of y alone, as genes x groups.
.groupCounts <- function(packed, cells, nGroups, run) {
    cells$donor[] <- 1L
    shared <- list(
        groups = nGroups, effect = matrix(1, packed$nGenes, 1L), all = FALSE
    )
    .mapCells(packed, cells, .momentKernel, shared, run)$moments
}

.momentKernel <- function(pages, own, shared) {
    list(each = list(), sums = .Call(
        C_sum_molecules, pages, own, shared$groups, shared$effect, shared$all,
        shared$threads
    ))
}

# `table` has row (gene -> column of loading, or 0), loading (u) and weight (t).
# Returns each cell's sum of t y u, as rank x cells.
.projectCells <- function(packed, cells, table, run) {
    shared <- list(table = table)
    .mapCells(packed, cells, .projectKernel, shared, run)$projection
}

# Each of the `members`' sums of y w, as columns of `weights` x members.
.projectMembers <- function(packed, cells, members, weights, run) {
    cells$group <- as.integer(members)
    .projectCells(packed, cells, list(
        row = seq_len(nrow(weights)), loading = t(weights),
        weight = matrix(1, nrow(weights), 1L)
    ), run)[, members, drop = FALSE]
}

.projectKernel <- function(pages, own, shared) {
    list(each = .Call(
        C_project_cells, pages, own, shared$table, shared$threads
    ))
}

# Returns cross (each gene's sum of t y z) and agreement (each gene's and
# group's sum of t y u'z).
.crossCells <- function(packed, cells, table, run) {
    .mapCells(packed, cells, .crossKernel, list(table = table), run)
}

.crossKernel <- function(pages, own, shared) {
    list(each = list(), sums = .Call(
        C_cross_cells, pages, own, shared$table, shared$threads
    ))
}

# Each gene's share over all groups, with half a molecule added.
.overallShare <- function(count) {
    total <- rowSums(count) + .priorReads
    total / sum(total)
}

# The plain mean of each group: its pooled shares, under a prior of half a
# molecule that is centred on the overall share.
.pooledShare <- function(count) {
    exposure <- .byColumn(colSums(count), nrow(count)) +
        .priorReads / .overallShare(count)
    .normaliseColumns((count + .priorReads) / exposure)
}
