# Places cells that the model of expression was not learnt from: a fit's
# unlabelled ones, and those of predict(). `genes` are those of the model that
# the cells were packed on.

# Takes cells whose groups are families, and returns each one's arm: that of its
# condition, or failing that the one that makes its counts most probable.
.placeInArms <- function(expression, packed, cells, run,
                         genes = seq_len(packed$nGenes)) {
    if (is.null(expression$conditions)) {
        return(cells$group)
    }
    model <- expression$model
    family <- cells$group
    table <- expression$conditions$group
    table[, 1L] <- 0L
    arm <- .intoArms(cells, list(group = table))$group
    for (k in setdiff(family[arm == 0L], 0L)) {
        members <- family == k & arm == 0L
        arms <- which(model$family == k)
        best <- 1L
        if (length(arms) > 1L) {
            share <- .normaliseColumns(model$share[genes, arms, drop = FALSE])
            best <- max.col(
                t(.projectMembers(packed, cells, members, log(share), run)),
                "first"
            )
        }
        arm[members] <- arms[best]
    }
    arm
}

# The cells' scores. Genes that they lack are unknown, and get no weight.
.placeCells <- function(expression, packed, cells, run,
                        genes = seq_len(packed$nGenes)) {
    basis <- expression$basis
    if (is.null(basis)) {
        return(matrix(0, 0L, length(cells$group)))
    }
    model <- expression$model
    known <- basis$genes %in% genes
    basis$weight <- basis$weight * known
    basis$information <- basis$information * known
    table <- list(
        row = model$factorRow[genes], loading = model$loading,
        weight = basis$weight
    )
    residual <- .cellResiduals(
        .projectCells(packed, cells, table, run), model, basis, cells,
        model$loading, run
    )
    cells$score <- .solveScores(residual, basis, cells, model$loading)$score
    .centredScores(cells, model, expression$centring)
}

# The fit's `expression`, with the cells of `slot` in place of its own. Subjects
# and conditions that the fit does not know get effects from these cells.
.expressionOfNewCells <- function(expression, slot, packed, genes, run) {
    model <- expression$model
    known <- expression$donors
    fresh <- .chooseDonors(
        as.character(slot$subject)[!slot$subject %in% known & packed$depth > 0]
    )
    if (!is.null(slot$condition)) {
        expression$conditions <- .extendConditions(expression, slot$condition)
    }
    cells <- .slotCells(
        slot, packed, expression$detection, c(known, fresh),
        expression$conditions$names, genes
    )
    cells$group <- c(0L, expression$group)[cells$group + 1L]
    cells$group <- .placeInArms(expression, packed, cells, run, genes)
    # The size is that over all of the model's genes.
    seen <- colSums(model$share[genes, , drop = FALSE]) / colSums(model$share)
    seen <- c(1, seen)[cells$group + 1L]
    cells$size <- cells$size / seen
    if (slot$hasDropout) {
        cells$curve[3L, ] <- cells$curve[3L, ] * seen
    }
    expression$cells <- cells
    if (!is.null(slot$condition)) {
        expression <- .addFreshArms(expression, packed, genes, run)
        cells <- expression$cells
    }
    if (length(fresh)) {
        effect <- .freshDonorEffects(
            expression, packed, cells, length(fresh), genes, run
        )
        expression$model$donorEffect <- cbind(model$donorEffect, effect)
        expression$donors <- c(known, fresh)
    }
    cells$score <- .placeCells(expression, packed, cells, run, genes)
    expression$cells <- cells
    expression
}

# Genes x the `count` donors of `cells` that follow those of the fit.
.freshDonorEffects <- function(expression, packed, cells, count, genes, run) {
    model <- expression$model
    effect <- matrix(1, nrow(model$share), count)
    model$share <- model$share[genes, , drop = FALSE]
    model$dispersion <- model$dispersion[genes, , drop = FALSE]
    cells$donor <- pmax(cells$donor - length(expression$donors), 1L)
    effect[genes, ] <- .donorEffects(
        .donorEvidence(packed, cells, model, count + 1L, run),
        expression$strength[["donor"]]
    )
    effect
}

# The fit's `conditions`, with a column of zeros for each new one in `labels`.
.extendConditions <- function(expression, labels) {
    known <- expression$conditions
    names <- union(
        known$names, .commonLabels(labels, .leastArmCells, .mostArms)
    )
    group <- matrix(0L, max(expression$model$family), length(names) + 1L)
    group[seq_along(known$group)] <- as.integer(known$group)
    class <- c(known$class, length(known$class) + seq_len(ncol(group)))
    .newConditions(names, list(
        group = group, class = class[seq_len(ncol(group))], crowded = 0L
    ))
}

# Gives an arm to each condition and family that the fit did not see together,
# if `expression$cells` has enough of them. It starts as a copy of the arm in
# which most of them were placed, and gets effects from these cells.
.addFreshArms <- function(expression, packed, genes, run) {
    cells <- expression$cells
    table <- expression$conditions$group
    family <- .cellFamilies(cells, expression$model)
    pair <- family + nrow(table) * (cells$condition - 1L)
    pair[family == 0L | cells$condition == 1L] <- NA
    pair[which(table[pair] > 0L)] <- NA
    fresh <- as.integer(.commonLabels(pair, .leastArmCells, .mostArms))
    if (!length(fresh)) {
        return(expression)
    }
    arm <- match(pair, fresh, nomatch = 0L)
    copied <- vapply(seq_along(fresh), function(a) {
        which.max(tabulate(cells$group[arm == a]))
    }, 0L)
    before <- length(expression$model$family)
    added <- before + seq_along(fresh)
    expression <- .someGroups(expression, c(seq_len(before), copied))
    expression$cells$group[arm > 0L] <- added[arm]
    expression$conditions$group[fresh] <- added
    effect <- .freshArmEffects(
        .someGroups(expression, added)$model, packed,
        .revise(cells, group = arm), genes, run
    )
    model <- expression$model
    expression$model$share[, added] <- model$share[, added] * effect
    basis <- expression$basis
    if (!is.null(basis)) {
        # The weight is 1 / (1 + c + phi m), and the effect multiplies m.
        effect <- effect[basis$genes, , drop = FALSE]
        plain <- (1 + model$noise) * basis$weight[, added, drop = FALSE]
        change <- 1 / (plain + (1 - plain) * effect)
        basis$weight[, added] <- basis$weight[, added] * change
        basis$information[, added] <-
            basis$information[, added] * change * effect
        expression$basis <- basis
    }
    expression
}

# Genes x groups: the effects that `cells` show beyond the means of `model`.
.freshArmEffects <- function(model, packed, cells, genes, run) {
    nArms <- ncol(model$share)
    donor <- model$donorEffect[genes, , drop = FALSE]
    cells$donor[cells$donor > ncol(donor)] <- 1L
    sizes <- t(.sumByDonor(cells$size, cells, nArms, ncol(donor)))
    expected <- model$share[genes, , drop = FALSE] * ifelse(
        model$usesDonor[genes, , drop = FALSE], donor %*% sizes,
        (donor > 0) %*% sizes
    )
    moments <- .groupMoments(packed, cells, nArms, run)
    evidence <- .effectEvidence(
        moments$count, expected, .groupInflation(moments, model$noise),
        run$threads
    )
    effect <- array(1, dim(model$share))
    effect[genes, ] <- .gammaEffects(evidence, 1)
    effect
}

# The model and basis of `expression` with these `groups`.
.someGroups <- function(expression, groups) {
    pick <- function(record, names) {
        for (name in intersect(names, names(record))) {
            record[[name]] <- record[[name]][, groups, drop = FALSE]
        }
        record
    }
    model <- pick(expression$model, c(
        "share", "shareVariance", "dispersion", "usesDonor", "usesFactor"
    ))
    .revise(
        expression,
        model = .revise(
            model,
            family = model$family[groups],
            link = pick(model$link, names(model$link)),
            layer = pick(model$layer, names(model$layer))
        ),
        basis = pick(expression$basis, c("weight", "information"))
    )
}
