# Held-out molecules decide how much a cell borrows from each source. A trial
# hides a quarter of the molecules of a sample of the cells, and models that
# were fitted to the rest are scored on them.

# The cells in a trial: about this many, or this many for each state.
.trialCells <- 3000L
.trialCellsInState <- 30L

# Scoring visits every gene of a cell. This many entries, but at least this many
# cells, are enough to tell models apart.
.scoredEntries <- 5e6
.leastScoredCells <- 200L

# The multiples of a source's estimated variance that are tried, in this order.
# The two parts of an amplified count share its noise, so they can be a reason
# to trust it less, but not more.
.triedStrengths <- list(
    group = c(1, 1 / 3, 3), condition = c(1, 1 / 3, 3),
    donor = c(0, 1, 1 / 3, 3), own = c(0, 1, 0.7, 1.4, 0.5, 2),
    amplified = c(1, 0.7, 0.5, 0.25)
)

# The ranks that are tried, until one is no better than the last.
.triedRanks <- c(4L, 8L, 16L, 32L)

# Returns the sampled `cells`, with the sizes of their seen part and their
# states as groups; `seen`, that part as one packed block; `hidden`, the pages
# of the other, and `molecules`, each cell's number in it; and `label`, the
# state of each cell that is scored, else 0.
.newTrial <- function(packed, cells, noise, geneKey, run) {
    ranked <- order(cells$size, packed$detected)
    ranked <- ranked[cells$group[ranked] > 0L]
    byState <- split(ranked, cells$group[ranked])
    most <- max(.trialCells, .trialCellsInState * length(byState))
    chosen <- .thinEvenly(byState, most)
    piece <- numeric(length(cells$group))
    piece[chosen] <- cells$unit[chosen] * (1 + noise)
    parts <- .mapBlocks(
        packed$blocks, .holdOutKernel, function(columns) piece[columns],
        list(geneKey = geneKey, threads = run$threads), run
    )
    cells <- .someCells(cells, chosen)
    molecules <- function(pages) {
        unlist(lapply(pages, `[[`, "depth")) / cells$unit
    }
    cells$size <- molecules(parts$seen)
    cells$group[cells$size == 0] <- 0L
    scored <- .thin(
        order(cells$group, cells$size),
        max(.scoredEntries %/% packed$nGenes, .leastScoredCells)
    )
    list(
        cells = cells, hidden = parts$hidden,
        molecules = molecules(parts$hidden),
        seen = list(
            blocks = list(list(columns = seq_along(chosen), data = parts$seen)),
            nGenes = packed$nGenes
        ),
        label = replace(integer(length(chosen)), scored, cells$group[scored])
    )
}

.holdOutKernel <- function(pages, piece, shared) {
    list(each = lapply(c(seen = FALSE, hidden = TRUE), function(hidden) {
        list(.Call(
            C_hold_out, pages, piece, shared$geneKey, hidden, shared$threads
        ))
    }))
}

# A function of a model and its cells that gives each cell's gain in log
# likelihood over the plain mean of its state.
.trialScorer <- function(trial, nStates, run) {
    baseline <- .pooledShare(
        .groupCounts(trial$seen, trial$cells, nStates, run)
    )
    function(model, cells) {
        .Call(
            C_score_holdout, model, cells, trial$seen$blocks[[1L]]$data,
            trial$hidden, baseline, trial$label, run$threads
        )
    }
}

# Whether sum(d) > sqrt(sum(d^2)), for the cells' leads d over the `incumbent`:
# a gain of one standard error.
.isBetter <- function(gain, incumbent) {
    lead <- gain - incumbent
    isTRUE(sum(lead) > sqrt(sum(lead^2)))
}

# Builds a model for each strength in turn, and keeps the first unless a later
# one is better. Returns its strength, model and gain.
.chooseStrength <- function(strengths, build, cells, score) {
    best <- NULL
    for (strength in strengths) {
        model <- build(strength)
        gain <- score(model, cells)
        if (is.null(best) || .isBetter(gain, best$gain)) {
            best <- list(strength = strength, model = model, gain = gain)
        }
    }
    best
}

# Raises the rank while that helps. `plain` has the model without factors and
# its gain. Returns the best model, its cells and gain, and the factor genes and
# factors, which are NULL if there are none.
.chooseRank <- function(plain, seen, cells, moments, geneKey, score, run) {
    genes <- .chooseFactorGenes(plain$model, moments, geneKey)
    basis <- .newBasis(plain$model, moments, genes)
    best <- list(model = plain$model, cells = cells, gain = plain$gain)
    earlier <- matrix(0, 0L, length(genes))
    # Beyond half of the genes or cells, factors would only copy the counts.
    most <- min(length(genes), sum(cells$group > 0L)) / 2
    for (rank in .triedRanks[.triedRanks <= most]) {
        start <- .startFactors(
            seen, plain$model, basis, cells, rank, earlier, geneKey, run
        )
        fitted <- .fitFactors(seen, plain$model, basis, cells, start, run)
        model <- .addFactors(plain$model, basis, fitted)
        gain <- score(model, fitted$cells)
        if (!.isBetter(gain, best$gain)) {
            break
        }
        best <- list(
            model = model, cells = fitted$cells, gain = gain, genes = genes,
            factors = fitted$factors
        )
        earlier <- start$loading
    }
    best
}

# The model of .chooseRank(), with links of its own if those are better.
.chooseLinks <- function(best, seen, score, run) {
    if (is.null(best$factors)) {
        return(best$model)
    }
    model <- .addLinks(best$model, seen, best$cells, run)
    if (.isBetter(score(model, best$cells), best$gain)) model else best$model
}

# Chooses the strengths of the families, which are the groups of `cells`, and
# of the conditions' `class`es. Returns the model with its gain, cells and
# moments, the families' strength, and conditionStrength.
.chooseGroups <- function(seen, cells, nFamilies, class, noise, score, run) {
    plainScore <- function(model, cells) {
        score(model, .revise(cells, donor = rep(1L, length(cells$donor))))
    }
    moments <- .groupMoments(seen, cells, nFamilies, run)
    evidence <- .groupEvidence(moments, noise, run$threads)
    best <- .chooseStrength(.triedStrengths$group, function(strength) {
        .groupModel(moments, evidence, strength, noise)
    }, cells, plainScore)
    strengths <- list(strength = best$strength, conditionStrength = 0)
    if (max(class) > 1L) {
        arms <- .divideGroups(
            best$model, seen, cells, .chooseArms(cells, nFamilies, class), run
        )
        cells <- arms$cells
        moments <- arms$moments
        best <- .chooseStrength(
            .triedStrengths$condition, arms$modelAt, cells, plainScore
        )
        strengths$conditionStrength <- best$strength
    }
    c(
        best[c("model", "gain")], list(cells = cells, moments = moments),
        strengths
    )
}

# Runs a trial. Returns what it chose: group (each state's family), class (each
# condition's), strength (group, donor and own), conditionStrength, genes and
# factors as from .chooseRank(), and links (whether to fit them); and `result`:
# the gain in nats for each hidden molecule, its standard error, and the numbers
# of molecules and cells that it rests on.
.runTrial <- function(packed, cells, nStates, nDonors, noise, geneKey, run) {
    # On all cells, since a sample could miss a change in a few genes or types.
    class <- .groupConditions(packed, cells, nStates, noise, geneKey, run)
    trial <- .newTrial(packed, cells, noise, geneKey, run)
    # The sample is small and in memory, so workers would only slow it.
    run <- .revise(run, BPPARAM = NULL)
    group <- .groupStates(trial, nStates, geneKey, run)
    score <- .trialScorer(trial, nStates, run)
    seen <- trial$seen
    cells <- trial$cells
    cells$group <- c(0L, group)[cells$group + 1L]
    byGroup <- .chooseGroups(seen, cells, max(group), class, noise, score, run)
    cells <- byGroup$cells
    moments <- byGroup$moments
    byDonor <- replace(byGroup, "strength", 0)
    if (nDonors > 1L) {
        donors <- .donorEvidence(seen, cells, byGroup$model, nDonors, run)
        byDonor <- .chooseStrength(.triedStrengths$donor, function(strength) {
            .addDonors(
                byGroup$model, seen, cells, moments, donors, strength, run
            )$model
        }, cells, score)
    }
    byGenes <- .chooseRank(byDonor, seen, cells, moments, geneKey, score, run)
    model <- .chooseLinks(byGenes, seen, score, run)
    own <- .triedStrengths[[if (noise > 0) "amplified" else "own"]]
    byOwn <- .chooseStrength(own, function(strength) {
        .scaleDispersions(model, strength)
    }, byGenes$cells, score)
    list(
        group = group, class = class, genes = byGenes$genes,
        factors = byGenes$factors, links = !is.null(model$link),
        strength = c(
            group = byGroup$strength, donor = byDonor$strength,
            own = byOwn$strength
        ),
        conditionStrength = byGroup$conditionStrength,
        result = .trialResult(byOwn$gain, trial)
    )
}

# A ratio of sums over cells, with its standard error. NA without molecules.
.trialResult <- function(gain, trial) {
    molecules <- trial$molecules * (trial$label > 0L)
    total <- if (any(molecules > 0)) sum(molecules) else NA
    mean <- sum(gain) / total
    c(
        gain = mean, se = sqrt(sum((gain - mean * molecules)^2)) / total,
        molecules = sum(molecules), cells = sum(trial$label > 0L)
    )
}
