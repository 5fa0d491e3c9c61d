# Learns the model of each cell's expression, and places cells in it.
#
# A fit's `cells$expression` has
#   model, cells   the records of 2-moments-records.R;
#   group          each state's group;
#   donors         the subjects of donorEffect's columns after the first;
#   detection      see .newDetection();
#   basis, centring   what gives new cells their scores, or NULL without
#                  factors (see .newBasis() and .fitCentring());
#   strength       the multiples of the variances that held-out molecules chose;
#   heldOut        see .trialResult(). NULL if no trial was run.
.newExpression <- function(model, cells, group, donors = character(),
                           detection = NULL, basis = NULL, centring = NULL,
                           strength = NULL, heldOut = NULL) {
    list(
        model = model, cells = cells, group = group, donors = donors,
        detection = detection, basis = basis, centring = centring,
        strength = strength, heldOut = heldOut
    )
}

# Genes are told apart by their names, so that their order changes nothing.
.geneKeys <- function(names) {
    order(order(enc2utf8(names), method = "radix"))
}

# `slot` is the rest of the fit's `cells`, and `molecules` has the detection
# curve and the noise. The model is learnt from the labelled cells.
.fitExpression <- function(slot, packed, molecules, profile, geneNames, run) {
    geneKey <- .geneKeys(geneNames)
    labelled <- packed$type > 0L
    donors <- .chooseDonors(slot$subject[labelled])
    if (length(donors) == 1L && all(slot$subject[labelled] == donors)) {
        donors <- character()
    }
    all <- .slotCells(slot, packed, molecules$detection, donors)
    cells <- replace(all, "group", list(packed$type))
    chosen <- .checkpointed(run$checkpoint, "denoiser's trial", .runTrial(
        packed, cells, ncol(profile), length(donors) + 1L, molecules$noise,
        geneKey, run
    ))
    cells$group <- c(0L, chosen$group)[cells$group + 1L]
    size <- tabulate(packed$type, ncol(profile))
    learnt <- .checkpointed(run$checkpoint, "denoiser", .learnExpression(
        packed, cells, chosen, length(donors) + 1L, molecules$noise,
        .groupProfiles(profile, chosen$group, size), run
    ))
    all$group <- c(0L, chosen$group)[all$group + 1L]
    all$score <- learnt$cells$score
    expression <- .newExpression(
        learnt$model, all, chosen$group, donors, molecules$detection,
        learnt$basis, learnt$centring, chosen$strength, chosen$result
    )
    if (any(all$group > 0L & !labelled)) {
        all$group[labelled] <- 0L
        expression$cells$score[, !labelled] <-
            .placeCells(expression, packed, all, run)[, !labelled]
    }
    expression
}

# The cells of a fit's slot, with their states as groups. `genes` are those of
# the model that were packed.
.slotCells <- function(slot, packed, detection, donors,
                       genes = seq_len(packed$nGenes)) {
    state <- as.integer(slot$state)
    state[is.na(state) | packed$depth == 0] <- 0L
    cells <- .countMolecules(packed, state, detection, genes)
    if (!is.null(slot$subject)) {
        cells$donor <- match(slot$subject, donors, nomatch = 0L) + 1L
    }
    cells$curve <- .cellCurves(slot, packed$depth, slot$hasDropout)
    cells
}

# The mean of the profiles of each group's states, by their numbers of cells.
.groupProfiles <- function(profile, group, size) {
    weight <- outer(group, seq_len(max(group)), "==") * pmax(size, 1)
    unname(profile %*% .normaliseColumns(weight))
}

# Fits all the molecules of `cells` as the trial has `chosen`. Returns model,
# cells, and basis and centring if there are factors.
.learnExpression <- function(packed, cells, chosen, nDonors, noise, profile,
                             run) {
    moments <- .groupMoments(packed, cells, ncol(profile), run)
    model <- .groupModel(
        moments, .groupEvidence(moments, noise, run$threads),
        chosen$strength[["group"]], noise
    )
    mean <- .meanCounts(moments, model$share)
    estimate <- .momentDispersions(moments, model$share, noise)
    if (nDonors > 1L) {
        added <- .addDonors(
            model, packed, cells, moments,
            .donorEvidence(packed, cells, model, nDonors, run),
            chosen$strength[["donor"]], run
        )
        model <- added$model
        estimate <- added$estimate
    }
    # A state that only markers describe has the profile that the bulk gave it.
    model$share[, moments$cells == 0L] <- profile[, moments$cells == 0L]
    if (nrow(cells$curve)) {
        averages <- .layerAverages(profile, cells)
        model$layer <- list(
            profile = profile, kept = averages$kept,
            dispersion = .layerDispersions(
                estimate, averages$escape, mean, moments$cells, noise
            )
        )
    }
    learnt <- list(model = model, cells = cells)
    if (!is.null(chosen$factors)) {
        basis <- .newBasis(model, moments, chosen$genes)
        fitted <- .fitFactors(packed, model, basis, cells, chosen$factors, run)
        learnt <- list(
            model = .addFactors(model, basis, fitted), cells = fitted$cells,
            basis = basis, centring = fitted$centring
        )
    }
    if (isTRUE(chosen$links)) {
        learnt$model <- .addLinks(learnt$model, packed, learnt$cells, run)
    }
    learnt$model <- .scaleDispersions(learnt$model, chosen$strength[["own"]])
    learnt
}

# The scores of cells that the model was not learnt from. They were packed on
# the model's `genes`; the others are unknown, and get no weight.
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
    .centredScores(cells, expression$centring)
}

# The fit's `expression`, with the cells of `slot` in place of its own. Subjects
# that the fit does not know get effects from these cells.
.expressionOfNewCells <- function(expression, slot, packed, genes, run) {
    model <- expression$model
    known <- expression$donors
    fresh <- .chooseDonors(
        as.character(slot$subject)[!slot$subject %in% known & packed$depth > 0]
    )
    cells <- .slotCells(
        slot, packed, expression$detection, c(known, fresh), genes
    )
    cells$group <- c(0L, expression$group)[cells$group + 1L]
    # The size is that over all of the model's genes.
    seen <- colSums(model$share[genes, , drop = FALSE]) / colSums(model$share)
    seen <- c(1, seen)[cells$group + 1L]
    cells$size <- cells$size / seen
    if (slot$hasDropout) {
        cells$curve[3L, ] <- cells$curve[3L, ] * seen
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
