# Groups of cells that the user has not named. The denoiser draws a cell towards
# its group's mean, and factors take it only part of the way from there, which
# would shrink a large change. So an arm is divided into parts wherever its
# cells show such a change, and each part is an arm of its own.

# A change is large if this many `genes` differ by `fold`, each with a Welch's t
# of `t`, between parts of this many `cells`. A few genes, such as those of sex
# or of a light chain, divide nothing, and nor does chance. A division that
# another arm has `hinted` at needs fewer.
.largeChange <- list(genes = 10L, hinted = 3L, fold = 4, t = 5, cells = 10L)

# The `arms` of .chooseArms(), followed by one for each further part, as far as
# .armLimits allow. It adds each `cell`'s arm, the `whole` that each arm is a
# part of, and as `tiers` its group after none, one, two and all divisions.
# `labels` are from .annotationLabels().
.withParts <- function(arms, packed, cells, labels, run) {
    cells$group <- .cellArms(cells, arms$group)
    whole <- seq_along(arms$family)
    path <- character(length(whole))
    cell <- cells$group
    for (parts in .findParts(packed, cells, labels, run)) {
        if (length(whole) + length(parts) <= .armLimits$most) {
            others <- parts[-1L]
            first <- cell[parts[[1L]][1L]]
            cell[unlist(others)] <-
                length(whole) + rep(seq_along(others), lengths(others))
            path[c(first, length(whole) + seq_along(others))] <- names(parts)
            whole <- c(whole, rep(first, length(others)))
        }
    }
    arms$family <- arms$family[whole]
    tiers <- lapply(c(0L, 1L, 2L, max(nchar(path))), function(depth) {
        key <- paste(whole, substr(path, 1L, depth))
        match(key, unique(key))
    })
    c(arms, list(cell = cell, whole = whole, tiers = tiers))
}

# For the groups of `cells`, lists of the cells in each of their parts, which
# are named by the sides that lead to them. The search takes 3,000 cells, or 400
# of each group.
.findParts <- function(packed, cells, labels, run) {
    groups <- sort(setdiff(cells$group, 0L))
    most <- max(3000L %/% length(groups), 400L)
    chosen <- sort(unlist(lapply(groups, function(k) {
        .representatives(cells$size * (cells$group == k), most)
    })))
    taken <- .takeCells(packed, chosen, run)
    some <- .subsetRecord(cells, chosen)
    someLabels <- lapply(labels, `[`, chosen)
    search <- function(members, hints = NULL) {
        local <- .revise(run, BPPARAM = NULL)
        .bestDivision(members[chosen], taken, some, someLabels, hints, local)
    }
    # The list of the parts of the cells that are flagged as `members`.
    divide <- function(members, path, best = search(members)) {
        if (is.null(best)) {
            return(stats::setNames(list(which(members)), path))
        }
        first <- members
        first[members] <- if (is.null(best$column)) {
            .weightedSums(packed, cells, members, best$rule, run) > 0
        } else {
            labels[[best$column]][members] == best$label
        }
        first[chosen][members[chosen]] <- best$side
        c(
            divide(first, paste0(path, "a")),
            divide(members & !first, paste0(path, "b"))
        )
    }
    found <- lapply(groups, function(k) search(cells$group == k))
    # A change that one group shows is easier to see in the others.
    hints <- do.call(cbind, lapply(found, `[[`, "rule"))
    Map(function(k, best) {
        members <- cells$group == k
        divide(members, "", best %||% if (length(hints)) search(members, hints))
    }, groups, found)
}

# The division of the `members` of .takeCells() that has the most large changes,
# or NULL. Each component suggests one, or each rule in `hints`, and so does
# each label. Counts misplace a few cells and labels do not, so a label's
# changes count twice. The first `side` has that `label` in that `column`, or
# else a positive sum of counts under the weights in `rule`.
.bestDivision <- function(members, taken, cells, labels, hints, run) {
    if (sum(members) < 2L * .largeChange$cells) {
        return(NULL)
    }
    cells$group <- as.integer(members)
    pooled <- c(.groupMoments(taken, cells, 1L, run, all = FALSE)$count)
    found <- .principalScores(taken, members, pooled, 1000L)
    # Cells are scaled to one size, or a few doublets would lead a side.
    size <- mean(cells$size[members])
    counts <- .scaleColumns(found$counts, size / taken$depth[members])
    score <- found$score
    if (!is.null(hints)) {
        score <- crossprod(counts, hints[found$genes, , drop = FALSE])
    }
    sides <- score > .byColumn(colMeans(score), nrow(score))
    tried <- apply(sides, 2L, .refineSides, counts, simplify = FALSE)
    for (column in seq_along(labels)) {
        own <- labels[[column]][members]
        tried <- c(tried, lapply(sort(unique(own)), function(label) {
            list(side = own == label, column = column, label = label)
        }))
    }
    changes <- vapply(tried, .countLargeChanges, 0L, counts, counts^2) *
        ifelse(seq_along(tried) > ncol(score), 2L, 1L)
    needed <- if (is.null(hints)) .largeChange$genes else .largeChange$hinted
    if (max(changes) < needed) {
        return(NULL)
    }
    best <- tried[[which.max(changes)]]
    if (is.null(best$column)) {
        best$rule <- matrix(-best$cut / size, taken$nGenes, 1L)
        best$rule[found$genes] <- best$rule[found$genes] + best$weight
    }
    best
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
.annotationLabels <- function(colData) {
    labels <- Filter(function(x) {
        is.null(dim(x)) && (is.character(x) || is.factor(x) || is.logical(x))
    }, as.list(colData))
    codes <- lapply(labels, function(x) match(x, unique(x)))
    Filter(function(x) max(x) %in% 2:20, codes)
}
