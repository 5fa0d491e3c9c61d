# Fits the model of each cell's expression, under "Each cell's expression" in
# vignette("model"). Held-out molecules decide how much a cell borrows from each
# source: a trial hides a quarter of the molecules of a sample of the cells, and
# scores models of the rest on them. Its choice is then fitted to all the cells.

# A fit's `cells$expression` has
#   model, cells   the records of moments.R;
#   group          each state's family;
#   donors         the subjects of donorEffect's columns after the first;
#   detection      see .countMolecules();
#   basis, centring   what gives new cells their scores, or NULL without
#                  factors (see .factorBasis() and .centreScores());
#   strength, heldOut   the strength and result of .runTrial(), or NULL;
#   conditions     the group, class and crowded of .chooseArms(), with the
#                  `names` of its columns after the first; or NULL;
#   whole          see .withParts(). It is NULL in a fit of format 3.
.newExpression <- function(model, cells, group, donors = character(),
                           detection = NULL, basis = NULL, centring = NULL,
                           strength = NULL, heldOut = NULL, conditions = NULL,
                           whole = NULL) {
    mget(names(formals(.newExpression)))
}

# `slot` is the rest of the fit's .newCells(), and `molecules` is from
# .measureMolecules(). The model is fitted to the labelled cells. `packed` has
# the .levelPrior() of any bulk, and from here on also the `noise` c of its
# counts, and a `key` for each gene.
.fitExpression <- function(slot, packed, molecules, profile, geneNames, run) {
    # Genes are told apart by their names, so that their order changes nothing.
    packed$key <- order(order(enc2utf8(geneNames), method = "radix"))
    packed$noise <- molecules$noise
    labelled <- packed$type > 0L
    donors <- .commonLabels(slot$subject[labelled], .donorLimits)
    if (length(donors) == 1L && all(slot$subject[labelled] == donors)) {
        donors <- character()
    }
    conditions <- .commonLabels(slot$condition[labelled], .armLimits)
    hasConditions <- !is.null(slot$condition)
    detection <- molecules$detection
    rest <- .expressionCells(slot, packed, detection, donors, conditions)
    cells <- .revise(rest, group = packed$type)
    rest$group[labelled] <- 0L
    if (hasConditions) {
        .warnAboutConditions(cells, ncol(profile))
    }
    labels <- .annotationLabels(slot$colData)
    chosen <- .checkpointed(
        run$checkpoint, "denoiser's trial",
        .runTrial(packed, cells, ncol(profile), labels, run),
        inputs = list(cells$condition, labels, profile)
    )
    cells$group <- c(0L, chosen$group)[cells$group + 1L]
    arms <- chosen$arms
    fitted <- .checkpointed(run$checkpoint, "denoiser", .fitChosenModel(
        packed, cells, chosen, profile, run
    ))
    expression <- .newExpression(
        fitted$model, fitted$cells, chosen$group, donors, detection,
        fitted$basis, fitted$centring, chosen$strength, chosen$result,
        if (hasConditions) {
            c(list(names = conditions), arms[c("group", "class", "crowded")])
        },
        arms$whole
    )
    if (any(rest$group > 0L)) {
        rest$group <- .placeInArms(expression, packed, rest, run)
        expression$cells$group[!labelled] <- rest$group[!labelled]
        expression$cells$score[, !labelled] <-
            .placeCells(expression, packed, rest, run)[, !labelled]
    }
    expression
}

# The .newExpressionCells() of a fit's .newCells(), with their states as groups.
.expressionCells <- function(slot, packed, detection, donors, conditions) {
    state <- as.integer(slot$state)
    state[is.na(state) | packed$depth == 0] <- 0L
    cells <- .countMolecules(packed, state, detection)
    if (!is.null(slot$subject)) {
        cells$donor <- match(slot$subject, donors, nomatch = 0L) + 1L
    }
    if (!is.null(slot$condition)) {
        cells$condition <- match(slot$condition, conditions, nomatch = 0L) + 1L
    }
    cells$curve <- .cellCurves(slot, packed$depth, slot$hasDropout)
    cells
}

# Fits all the molecules of `cells`, whose groups are families, as the trial has
# `chosen`. Returns model and cells, and basis and centring if there are
# factors. A checkpoint saves these.
.fitChosenModel <- function(packed, cells, chosen, profile, run) {
    arms <- chosen$arms
    strength <- c(chosen$strength, condition = chosen$conditionStrength)
    effects <- .fitEffects(packed, cells, arms, as.list(strength), run)
    model <- effects$model
    cells <- effects$cells
    # The mean of the profiles of each arm's states, by their numbers of cells.
    size <- pmax(tabulate(packed$type, ncol(profile)), 1)
    weight <- .normaliseColumns(outer(chosen$group, arms$family, "==") * size)
    profile <- unname(profile %*% weight)
    # A state that only markers describe has the profile that the bulk gave it.
    empty <- effects$moments$cells == 0L
    model$share[, empty] <- profile[, empty]
    if (nrow(cells$curve)) {
        averages <- .dropoutAverages(profile, cells)
        model$layer <- list(
            profile = profile, kept = averages$kept,
            dispersion = .shrunkDispersions(
                effects$moments, effects$profile, model$noise, averages$escape,
                effects$estimate
            )
        )
    }
    fitted <- list(model = model, cells = cells)
    if (!is.null(chosen$factors)) {
        basis <- .factorBasis(model, effects$moments, chosen$genes)
        fitted <- .fitFactors(packed, model, basis, cells, chosen$factors, run)
        fitted <- fitted[c("model", "cells", "basis", "centring")]
    }
    if (chosen$links) {
        fitted$model <- .addLinks(fitted$model, packed, fitted$cells, run)
    }
    fitted$model <- .mapDispersions(fitted$model, `*`, strength[["own"]])
    fitted
}

# The model with `change` applied to phi, and to its part that dropout leaves.
.mapDispersions <- function(model, change, ...) {
    model$dispersion <- change(model$dispersion, ...)
    if (!is.null(model$layer)) {
        model$layer$dispersion <- change(model$layer$dispersion, ...)
    }
    model
}

## The trial

# The multiples of a source's estimated variance that are tried, in this order.
# "own" multiplies phi, and so sets the weight phi m / (1 + phi m) of a cell's
# own count. Both parts of an amplified count have the same noise, so they can
# be a reason to trust it less, but not more.
.triedStrengths <- list(
    group = c(1, 1 / 3, 3), condition = c(1, 1 / 3, 3),
    donor = c(0, 1, 1 / 3, 3), own = c(0, 1, 0.7, 1.4, 0.5, 2),
    amplified = c(1, 0.7, 0.5, 0.25)
)

# Takes cells whose groups are states, and the `labels` of their annotation.
# Returns what it chose, which a checkpoint saves: group (each state's family),
# the arms of .withParts(), the factors' genes and starting values (or NULL),
# links (whether to fit them), the strengths; and `result`: the gain in nats for
# each hidden molecule, its standard error, and the numbers of molecules and
# cells that it rests on.
.runTrial <- function(packed, cells, nStates, labels, run) {
    trial <- .holdOut(packed, cells, nStates, run)
    seen <- trial$seen
    score <- trial$score
    group <- .poolStates(seen, trial$cells, nStates, trial$run)
    # Conditions and parts are judged on all the molecules, since the trial's
    # could miss a change in a few genes or types.
    class <- .poolConditions(packed, cells, nStates, run)
    cells$group <- c(0L, group)[cells$group + 1L]
    arms <- .chooseArms(cells, max(group), class)
    arms <- .withParts(arms, packed, cells, labels, run)
    cells <- trial$cells
    run <- trial$run
    cells$group <- c(0L, group)[cells$group + 1L]
    tried <- .revise(arms, cell = arms$cell[trial$chosen] * (cells$group > 0L))
    plain <- .fitEffects(seen, cells, tried, .triedStrengths, run, score)
    best <- .chooseRank(plain, seen, score, run)
    model <- best$model
    if (!is.null(best$factors)) {
        linked <- .addLinks(model, seen, best$cells, run)
        if (.isBetter(score(linked, best$cells), best$gain)) {
            model <- linked
        }
    }
    own <- .chooseStrength(
        .triedStrengths[[if (seen$noise > 0) "amplified" else "own"]],
        function(strength) list(model = .mapDispersions(model, `*`, strength)),
        best$cells, score
    )
    # The gain is a ratio of sums over cells.
    molecules <- trial$molecules
    total <- if (any(molecules > 0)) sum(molecules) else NA
    gain <- sum(own$gain) / total
    se <- sqrt(sum((own$gain - gain * molecules)^2)) / total
    list(
        group = group, arms = arms, genes = best$basis$genes,
        factors = best$factors, links = !is.null(model$link),
        strength = c(plain$strengths[c("group", "donor")], own = own$strength),
        conditionStrength = plain$strengths[["condition"]],
        result = c(
            gain = gain, se = se, molecules = sum(molecules), cells = trial$n
        )
    )
}

# Splits the molecules of about 3,000 cells, or of 30 for each state. Returns
#   seen, cells  the part that is not hidden, packed, and the `chosen` cells
#                with their sizes in it;
#   score        a function of a model and its cells that gives each cell's gain
#                in the hidden part's log likelihood, over its state's mean;
#   n, molecules   how many cells that scores, and their hidden molecules;
#   run          without workers, which would only slow so small a job.
.holdOut <- function(packed, cells, nStates, run) {
    ranked <- order(cells$size, packed$detected)
    ranked <- ranked[cells$group[ranked] > 0L]
    byState <- split(ranked, cells$group[ranked])
    chosen <- .thinEvenly(byState, max(3000L, 30L * length(byState)))
    piece <- numeric(length(cells$group))
    piece[chosen] <- cells$unit[chosen] * (1 + packed$noise)
    parts <- .passOverCells(
        "holdOut", packed, list(piece = piece), run,
        key = packed$key
    )
    run <- .revise(run, BPPARAM = NULL)
    cells <- .subsetRecord(cells, chosen)
    molecules <- function(pages) {
        unlist(lapply(pages, `[[`, "depth")) / cells$unit
    }
    cells$size <- molecules(parts$seen)
    cells$group[cells$size == 0] <- 0L
    seen <- packed[setdiff(names(packed), c("depth", "detected", "type"))]
    seen$blocks <- list(list(columns = seq_along(chosen), data = parts$seen))
    # Scoring visits every gene of a cell. Five million entries, but at least
    # 200 cells, are enough to tell models apart.
    most <- max(5e6 %/% packed$nGenes, 200L)
    scored <- .thin(order(cells$group, cells$size), most)
    state <- replace(integer(length(chosen)), scored, cells$group[scored])
    count <- .groupMoments(seen, cells, nStates, run, all = FALSE)$count
    baseline <- .groupProfiles(count)
    score <- function(model, cells) {
        cells$donor[cells$donor > ncol(model$donorEffect)] <- 1L
        .Call(
            C_score_holdout, model, cells, parts$seen, parts$hidden, baseline,
            state, run$threads
        )
    }
    list(
        seen = seen, cells = cells, chosen = chosen, score = score,
        n = sum(state > 0L),
        molecules = molecules(parts$hidden) * (state > 0L), run = run
    )
}

# Whether sum(d) > sqrt(sum(d^2)), for the cells' leads d over the `incumbent`:
# a gain of one standard error.
.isBetter <- function(gain, incumbent) {
    lead <- gain - incumbent
    isTRUE(sum(lead) > sqrt(sum(lead^2)))
}

# `build` gives a list with the `model` at a strength. Returns that of the first
# of `strengths`, unless a later one is better, with its strength and gain.
.chooseStrength <- function(strengths, build, cells, score) {
    best <- NULL
    for (strength in strengths) {
        built <- build(strength)
        gain <- score(built$model, cells)
        if (is.null(best) || .isBetter(gain, best$gain)) {
            best <- c(built, list(strength = strength, gain = gain))
        }
    }
    best
}

# Doubles the number of factors while that helps. Returns the best fit of
# .fitFactors() with its gain, or else the `plain` one of .fitEffects().
.chooseRank <- function(plain, seen, score, run) {
    model <- plain$model
    cells <- plain$cells
    # The 4,000 genes with the most variance to explain get loadings: by the sum
    # over cells of phi m / (1 + c + phi m).
    excess <- model$dispersion * .meanCounts(plain$moments, model$share)
    worth <- (excess / (1 + model$noise + excess)) %*% plain$moments$cells
    genes <- sort(utils::head(order(-signif(worth, 9L), seen$key), 4000L))
    basis <- .factorBasis(model, plain$moments, genes)
    best <- plain
    start <- list(loading = matrix(0, 0L, length(genes)))
    # Beyond half of the genes or cells, factors would only copy the counts.
    most <- min(length(genes), sum(cells$group > 0L)) %/% 2L
    for (rank in intersect(c(4L, 8L, 16L, 32L), seq_len(most))) {
        start <- .startFactors(seen, model, basis, cells, rank, start, run)
        fitted <- .fitFactors(seen, model, basis, cells, start, run)
        fitted$gain <- score(fitted$model, fitted$cells)
        if (!.isBetter(fitted$gain, best$gain)) {
            break
        }
        best <- fitted
    }
    best
}

## Pooling. Labels that predict nothing must not shape the values. So states are
## pooled into families, and conditions into classes, while held-out cells do
## not tell them apart.

# The clusters of labels that lie within `height` of each other.
.poolLabels <- function(distance, linkage, height) {
    tree <- stats::hclust(stats::as.dist(distance), linkage)
    unname(stats::cutree(tree, 1L + sum(tree$height > height)))
}

# Deals each group's cells into two halves, in the order of their sizes. Returns
# the `moments` of the first, and flags the cells of the other as `held`.
.halveCells <- function(packed, cells, nGroups, run) {
    # Cells of one size are ordered by their counts, not by their positions.
    held <- cells$group > 0L
    tie <- numeric(length(held))
    tie[held] <- .weightedSums(packed, cells, held, cbind(packed$key + 0), run)
    held[order(cells$group, cells$size, tie)[c(TRUE, FALSE)]] <- FALSE
    cells$group[held] <- 0L
    list(moments = .groupMoments(packed, cells, nGroups, run), held = held)
}

# Each state's family. Half of each state's cells give its profile a. For states
# j and k, each cell of the other halves gets sum_i y_i log(a_ij / a_ik) / s.
# They are pooled, by average linkage, while Welch's t for that is at most 3.
.poolStates <- function(packed, cells, nStates, run) {
    if (nStates == 1L) {
        return(1L)
    }
    halves <- .halveCells(packed, cells, nStates, run)
    logProfile <- log(.groupProfiles(halves$moments$count))
    logLikelihood <- .weightedSums(packed, cells, halves$held, logProfile, run)
    held <- .subsetRecord(cells, halves$held)
    # Row k: how much better state k's cells fit their own mean than each other.
    # A state with fewer than five cells to judge by is kept apart.
    mean <- variance <- matrix(NA_real_, nStates, nStates)
    for (k in which(tabulate(held$group, nStates) >= 5L)) {
        members <- which(held$group == k)
        lead <- (logLikelihood[k, members] - t(logLikelihood[, members])) /
            held$size[members]
        mean[k, ] <- colMeans(lead)
        variance[k, ] <- apply(lead, 2L, stats::var) / length(members)
    }
    welch <- (mean + t(mean)) / sqrt(variance + t(variance))
    # Beyond this a difference is certain, and must not swamp an average.
    certain <- 300
    welch[is.na(welch)] <- certain
    .poolLabels(.clamp(welch, 0, certain), "average", 3)
}

# The class of each condition of `cells`, whose groups are states. Half of each
# arm's cells give its effects E, and each cell of the other halves gets
# sum_i y_i log(E_i) / s for every arm of its state. A pair of conditions is
# tested on those over all states, and in each of them with Bonferroni's
# correction, and has twice the least of these p-values.
#
# All are in one class unless some pair differs at .effectLevel, again with
# Bonferroni's correction. Then they are pooled by complete linkage, so that no
# class holds a pair that differs at that level by itself.
.poolConditions <- function(packed, cells, nStates, run) {
    arms <- .chooseArms(cells, nStates)
    family <- arms$family
    together <- rep(1L, length(arms$class))
    used <- tabulate(family)[family] > 1L
    divided <- unique(family[used])
    if (!any(used)) {
        return(together)
    }
    cells$group <- .cellArms(cells, arms$group)
    halves <- .halveCells(packed, cells, length(family), run)
    prior <- .groupProfiles(.sumOverFamily(halves$moments$count, family))
    evidence <- .groupEvidence(halves$moments, prior, packed$noise, run, used)
    effect <- .normaliseColumns(prior * .gammaEffects(evidence, 1)) / prior
    logP <- function(contrast) {
        variance <- contrast$variance
        z <- ifelse(variance > 0, contrast$lead / sqrt(abs(variance)), -Inf)
        stats::pnorm(z, lower.tail = FALSE, log.p = TRUE)
    }
    least <- diag(0, length(together))
    overall <- list(lead = least, variance = least)
    for (k in divided) {
        own <- which(family == k)
        members <- halves$held & cells$group %in% own
        weights <- log(effect[, own, drop = FALSE])
        score <- .weightedSums(packed, cells, members, weights, run)
        contrast <- .rankContrasts(
            t(score) / cells$size[members], match(cells$group[members], own)
        )
        at <- match(arms$group[k, ], own)
        contrast <- lapply(contrast, function(x) {
            replace(x[at, at], is.na(x[at, at]), 0)
        })
        overall <- Map(`+`, overall, contrast)
        least <- pmin(least, logP(contrast) + log(length(divided)))
    }
    distance <- -pmin(pmin(least, logP(overall)) + log(2), 0)
    nPairs <- choose(sum(colSums(arms$group) > 0L), 2L)
    if (max(stats::as.dist(distance)) < -log(.effectLevel / nPairs)) {
        return(together)
    }
    .poolLabels(distance, "complete", -log(.effectLevel))
}

# `score` is cells x arms, and `arm` is each cell's own. Each column is ranked,
# since a few cells can hold most of a gene. For arms j and k, let d be a cell's
# rank for j less that for k, and h = n_j n_k / (n_j + n_k). Returns `lead`, h
# times the mean d of j's cells less that of k's, and its `variance` over the
# permutations of the cells, h Var(d). Where cells lack, they are 0 or NA.
.rankContrasts <- function(score, arm) {
    size <- tabulate(arm, ncol(score))
    ranks <- score
    for (j in seq_along(size)) {
        ranks[, j] <- rank(signif(score[, j], 9L)) / length(arm)
    }
    mean <- crossprod(outer(arm, seq_along(size), "=="), ranks) / size
    own <- diag(mean) - mean
    covariance <- stats::cov(ranks)
    spread <- diag(covariance) - covariance
    h <- outer(size, size) / outer(size, size, "+")
    list(lead = h * (own + t(own)), variance = h * (spread + t(spread)))
}
