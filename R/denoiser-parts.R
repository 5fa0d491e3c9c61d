# Groups of cells that the user has not named. The denoiser draws a cell towards
# its family's mean, and factors take it only part of the way from there, which
# would shrink a large change. So without `condition`, a family is divided into
# parts wherever its cells show such a change, and each part is an arm.

# A change is large if this many `genes` differ by `fold`, each with a Welch's t
# of `t`, between parts of this many `cells`. A few genes, such as those of sex
# or of a light chain, divide nothing, and nor does chance.
.largeChange <- list(genes = 10L, fold = 4, t = 5, cells = 10L)

# The `part` of each of `cells`, whose groups are families. If one of the
# `annotation`'s columns tells the same, that is the `column`, and its labels
# are the parts. The search takes 3,000 cells, or 400 of each family.
.findParts <- function(packed, cells, annotation, run) {
    families <- setdiff(cells$group, 0L)
    most <- max(3000L %/% length(families), 400L)
    chosen <- sort(unlist(lapply(families, function(k) {
        .representatives(cells$size * (cells$group == k), most)
    })))
    taken <- .takeCells(packed, chosen, run)
    some <- .subsetRecord(cells, chosen)
    part <- rep(1L, length(cells$group))
    for (k in families) {
        parts <- .divideCells(
            some$group == k, list(), taken, some, .revise(run, BPPARAM = NULL)
        )
        if (length(parts) > 1L) {
            own <- cells$group == k
            rules <- do.call(cbind, unlist(parts, recursive = FALSE))
            broken <- .weightedSums(packed, cells, own, rules, run) < 0
            broken <- rowsum(broken + 0, rep(seq_along(parts), lengths(parts)))
            part[own] <- max.col(-t(broken), "first")
        }
    }
    column <- .columnOfParts(part, cells$group, annotation)
    if (!is.null(column)) {
        part <- annotation[[column]]
    }
    list(part = part, column = column)
}

# The parts of the `members`. A part is the list of `rules` that lead to it: its
# cells have a positive sum of counts under each rule's weights. Each component
# suggests a division, the one with the most large changes is taken, and each
# side is divided likewise.
.divideCells <- function(members, rules, taken, cells, run) {
    if (sum(members) < 2L * .largeChange$cells) {
        return(list(rules))
    }
    cells$group <- as.integer(members)
    pooled <- c(.groupMoments(taken, cells, 1L, run, all = FALSE)$count)
    found <- .principalScores(taken, members, pooled, 1000L)
    # Cells are scaled to one size, or a few doublets would lead a side.
    size <- mean(cells$size[members])
    counts <- .scaleColumns(found$counts, size / taken$depth[members])
    tried <- apply(found$score > 0, 2L, .refineSides, counts, simplify = FALSE)
    changes <- vapply(tried, .countLargeChanges, 0L, counts, counts^2)
    if (max(changes) < .largeChange$genes) {
        return(list(rules))
    }
    best <- tried[[which.max(changes)]]
    rule <- rep(-best$cut / size, taken$nGenes)
    rule[found$genes] <- rule[found$genes] + best$weight
    first <- replace(members, members, best$side)
    c(
        .divideCells(first, c(rules, list(rule)), taken, cells, run),
        .divideCells(members & !first, c(rules, list(-rule)), taken, cells, run)
    )
}

# Up to ten times, each cell goes to the `side` whose mean counts m give it the
# higher quasi-likelihood, sum t (y log m - m), with t = 1 / (1 + phi m). Only
# genes that differ threefold, and by three standard errors, take part: the
# many small changes would draw the division to another. The first side then has
# sum(`weight` y) > `cut`.
.refineSides <- function(side, counts) {
    t <- 1 / (1 + .dispersionPrior$typical * rowMeans(counts))
    for (step in seq_len(10L)) {
        both <- cbind(side, !side)
        perCell <- 1 / (colSums(both) + 1)
        m <- .scaleColumns(counts %*% both + .priorReads, perCell)
        change <- log(m[, 1L] / m[, 2L])
        gap <- m[, 1L] - m[, 2L]
        used <- t * (abs(change) > log(3) & t * gap^2 > 9 * c(m %*% perCell))
        weight <- used * change
        cut <- sum(used * gap)
        side <- c(crossprod(counts, weight)) > cut
        if (all(side == both[, 1L]) || !any(side)) {
            break
        }
    }
    list(side = side, weight = weight, cut = cut)
}

# The number of genes that change by .largeChange between the sides.
.countLargeChanges <- function(division, counts, squares) {
    both <- cbind(division$side, !division$side)
    n <- colSums(both)
    if (min(n) < .largeChange$cells) {
        return(0L)
    }
    m <- .scaleColumns(counts %*% both, 1 / n)
    variance <- pmax(.scaleColumns(squares %*% both, 1 / n) - m^2, m)
    t <- (m[, 1L] - m[, 2L]) / sqrt(variance %*% (1 / (n - 1)))
    fold <- pmax(m[, 1L], m[, 2L]) / pmin(m[, 1L], m[, 2L])
    sum(fold >= .largeChange$fold & abs(t) > .largeChange$t, na.rm = TRUE)
}

# The columns of a `colData` that could be conditions, as integer codes: those
# of text, factors or flags, with up to twenty values.
.annotationCodes <- function(colData) {
    labels <- Filter(function(x) {
        is.null(dim(x)) && (is.character(x) || is.factor(x) || is.logical(x))
    }, as.list(colData))
    codes <- lapply(labels, function(x) match(x, unique(x)))
    Filter(function(x) max(x) %in% 2:20, codes)
}

# The name of the column that marks the parts, or NULL. Counts misplace a few
# cells, and labels do not. In the families that were divided, take each cell's
# part to be the commonest with its label: the column must so mend two thirds of
# the mistakes that the commonest of the whole family would make.
.columnOfParts <- function(part, family, annotation) {
    divided <- family %in% family[part > 1L]
    mistakes <- function(label) {
        kind <- (family + max(family) * as.double(label))[divided]
        counts <- table(match(kind, unique(kind)), part[divided])
        sum(counts) - sum(apply(counts, 1L, max))
    }
    left <- if (any(divided)) vapply(annotation, mistakes, 0)
    if (length(left) && min(left) < mistakes(0) / 3) names(which.min(left))
}
