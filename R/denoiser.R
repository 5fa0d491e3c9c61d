# Learns the model of each cell's expression.
#
# A fit's `cells$expression` has
#   model, cells   the records of moments-records.R;
#   group          each state's family of groups;
#   donors         the subjects of donorEffect's columns after the first;
#   detection      see .newDetection();
#   basis, centring   what gives new cells their scores, or NULL without
#                  factors (see .newBasis() and .fitCentring());
#   strength       the multiples of the variances that held-out molecules chose;
#   heldOut        see .trialResult(). NULL if no trial was run;
#   conditions     see .newConditions(). NULL if none were given.
.newExpression <- function(model, cells, group, donors = character(),
                           detection = NULL, basis = NULL, centring = NULL,
                           strength = NULL, heldOut = NULL, conditions = NULL) {
    list(
        model = model, cells = cells, group = group, donors = donors,
        detection = detection, basis = basis, centring = centring,
        strength = strength, heldOut = heldOut, conditions = conditions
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
    conditions <- .commonLabels(
        slot$condition[labelled], .leastArmCells, .mostArms
    )
    all <- .slotCells(slot, packed, molecules$detection, donors, conditions)
    cells <- replace(all, "group", list(packed$type))
    if (!is.null(slot$condition)) {
        .warnAboutConditions(cells, ncol(profile))
    }
    chosen <- .checkpointed(run$checkpoint, "denoiser's trial", .runTrial(
        packed, cells, ncol(profile), length(donors) + 1L, molecules$noise,
        geneKey, run
    ), inputs = if (!is.null(slot$condition)) cells$condition)
    cells$group <- c(0L, chosen$group)[cells$group + 1L]
    arms <- .chooseArms(cells, max(chosen$group), chosen$class)
    size <- tabulate(packed$type, ncol(profile))
    learnt <- .checkpointed(run$checkpoint, "denoiser", .learnExpression(
        packed, cells, arms, chosen, length(donors) + 1L, molecules$noise,
        .groupProfiles(profile, chosen$group, size), run
    ))
    expression <- .newExpression(
        learnt$model, learnt$cells, chosen$group, donors, molecules$detection,
        learnt$basis, learnt$centring, chosen$strength, chosen$result,
        if (!is.null(slot$condition)) .newConditions(conditions, arms)
    )
    all$group <- c(0L, chosen$group)[all$group + 1L] * !labelled
    if (any(all$group > 0L)) {
        all$group <- .placeInArms(expression, packed, all, run)
        expression$cells$group[!labelled] <- all$group[!labelled]
        expression$cells$score[, !labelled] <-
            .placeCells(expression, packed, all, run)[, !labelled]
    }
    expression
}

# The cells of a fit's slot, with their states as groups. `genes` are those of
# the model that were packed.
.slotCells <- function(slot, packed, detection, donors, conditions,
                       genes = seq_len(packed$nGenes)) {
    state <- as.integer(slot$state)
    state[is.na(state) | packed$depth == 0] <- 0L
    cells <- .countMolecules(packed, state, detection, genes)
    if (!is.null(slot$subject)) {
        cells$donor <- match(slot$subject, donors, nomatch = 0L) + 1L
    }
    if (!is.null(slot$condition)) {
        cells$condition <- match(slot$condition, conditions, nomatch = 0L) + 1L
    }
    cells$curve <- .cellCurves(slot, packed$depth, slot$hasDropout)
    cells
}

# The mean of the profiles of each group's states, by their numbers of cells.
.groupProfiles <- function(profile, group, size) {
    weight <- outer(group, seq_len(max(group)), "==") * pmax(size, 1)
    unname(profile %*% .normaliseColumns(weight))
}

# Fits all the molecules of `cells` as the trial has `chosen`. Their groups, and
# the columns of `profile`, are the families of `arms`. Returns model, cells,
# and basis and centring if there are factors.
.learnExpression <- function(packed, cells, arms, chosen, nDonors, noise,
                             profile, run) {
    moments <- .groupMoments(packed, cells, ncol(profile), run)
    model <- .groupModel(
        moments, .groupEvidence(moments, noise, run$threads),
        chosen$strength[["group"]], noise
    )
    if (anyDuplicated(arms$family)) {
        divided <- .divideGroups(model, packed, cells, arms, run)
        model <- divided$modelAt(chosen$conditionStrength)
        cells <- divided$cells
        moments <- divided$moments
        profile <- profile[, arms$family, drop = FALSE]
    }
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
    if (chosen$links) {
        learnt$model <- .addLinks(learnt$model, packed, learnt$cells, run)
    }
    learnt$model <- .scaleDispersions(learnt$model, chosen$strength[["own"]])
    learnt
}
