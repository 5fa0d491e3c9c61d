# The profiles under the robust model for cells: negative binomial counts, under
# the paper's dropout model if the data call for it. In the code, a `layer` is
# that law of the counts (see .layerOf()).

# The .newEstimate() from the cells, which may be NULL. A state without cells
# keeps its starting profile, with a relative error of one.
.fitRobustCells <- function(data, cells, run) {
    start <- .robustStart(data, cells, run$control)
    plain <- .plainProfiles(start$profile)
    profile <- profileSe <- plain$profile
    variance <- plain$variance
    if (is.null(cells)) {
        return(.newEstimate(
            profile, profileSe, list(), .joinStages(),
            variance = variance
        ))
    }
    # Left free, the dropout curve can become a step that differs from cell to
    # cell, and mimic any excess of zeros. These ranges prevent that.
    layer <- .revise(
        .layerOf(start, nrow(profile)),
        amplification = .amplification(cells$totals), lower = c(-4, 0, 1e-4),
        upper = c(6, 10, 100), widest = c(2, 1.5)
    )
    setUp <- function(cells) .cellModel(cells, start$profile, layer, run)
    whole <- setUp(cells)
    trial <- .dropoutTrial(cells, run)
    chosen <- if (is.null(trial)) {
        .chooseDropout(whole, layer, run)
    } else {
        .extendTrial(.chooseDropout(setUp(trial), layer, run), whole, run)
    }
    # The engine takes a gene that a study did not measure for a zero.
    complete <- all(cells$totals$measured == 1)
    corrected <- .correctedProfile(whole, if (complete) chosen$last)
    isFree <- "profile" %in% whole$problem$free
    present <- cells$totals$size > 0L
    profile[, present] <- (if (isFree) corrected else whole)$profile
    profileSe[, present] <- profile[, present] * sqrt(corrected$variance)
    variance[, present] <- whole$observed$variance
    parameters <- c(
        if (chosen$layer$dropout) .layerParameters(chosen$layer, nrow(profile)),
        chosen$layer[c("dispersion", "amplification")],
        list(dropoutEvidence = chosen$evidence)
    )
    .newEstimate(
        profile, pmin(profileSe, 1), parameters, chosen$convergence,
        theta = chosen$last$iterate$theta %||%
            matrix(NA_real_, 3L, length(cells$packed$type)),
        variance = variance, molecules = whole$molecules
    )
}

# The starting values. A state without cells starts flat, since it gets a prior
# of its own, and the unknown state needs no starting value from the user.
.robustStart <- function(data, cells, control) {
    given <- !.isUnknown(data)
    naive <- cells$totals$mean %||%
        matrix(1, length(data$genes$name), length(given))
    naive[is.na(naive)] <- 1
    data$stateType <- data$stateType[given]
    start <- .startParameters(naive[, given, drop = FALSE], data, control)
    if (!all(given)) {
        start$profile <- cbind(start$profile, 1 / nrow(naive))
    }
    start
}

# The model of some `cells` from .readCells(), over the states that have any:
#   problem    for .laplaceEngine(), with the dropout curve fixed;
#   profile    where its fit starts: the user's `start`, or else the observed;
#   observed   from .observedProfile();
#   molecules  from .measureMolecules().
#
# The profiles have a gamma prior, whose `anchor` is their observed mean. With r
# its reads and c = anchor + f (mean A - anchor) a gene's centre, its log is
# r (sum log A - states / f sum log(c / anchor)), and its slope in log A is
# r (1 - A / c).
#
# A fixed centre, f = 0, holds the weak genes at levels that dropout has
# lowered, and so flattens the dropout curve. A free one steepens it, to a step
# in shallow cells. At 0.75, simulated curves are recovered without bias.
.cellModel <- function(cells, start, layer, run) {
    molecules <- .measureMolecules(cells, layer$amplification, run)
    observed <- .observedProfile(cells$totals, layer$amplification)
    cells$packed$type <- molecules$cells$group
    free <- setdiff(c("profile", "dispersion"), run$control$fixed)
    anchor <- rowMeans(observed$profile)
    law <- list(anchor = anchor, reads = .priorReads, freedom = 0.75)
    prior <- function(a, terms) .Call(C_with_centred_prior, a, law, terms)
    list(
        problem = c(cells, list(free = free, prior = prior)),
        profile = if (is.null(run$control$start$profile)) {
            observed$profile
        } else {
            start[, cells$totals$size > 0L, drop = FALSE]
        },
        observed = observed, molecules = molecules
    )
}

# With y a gene's pooled count, R the state's reads, c the gene's mean
# proportion and r the prior's reads, the profile is (y + r) / (R + r / c). The
# variance of y is the largest of those between cells, between subjects, and the
# Poisson's. Where studies did not measure a gene, y and R are completed for
# them, and the variance rests on the counts that there are.
.observedProfile <- function(totals, amplification) {
    size <- totals$size
    scatter <- .scaleColumns(totals$scatter, size / pmax(size - 1, 1))
    # The cluster-robust variance: with w_d a subject's part of the reads,
    # sum (y_d - w_d y)^2 / (1 - sum w_d^2).
    for (k in which(tabulate(totals$groupType) > 1L)) {
        counts <- totals$grouped[, totals$groupType == k, drop = FALSE]
        weight <- colSums(counts) / sum(counts)
        residual <- counts - outer(rowSums(counts), weight)
        between <- rowSums(residual^2) / max(1 - sum(weight^2), 0.05)
        scatter[, k] <- pmax(scatter[, k], between)
    }
    present <- size > 0L
    completed <- pooled <- totals$pooled[, present, drop = FALSE]
    scatter <- pmax(scatter[, present, drop = FALSE], pooled * amplification)
    if (!is.null(totals$measured)) {
        measured <- totals$measured[, present, drop = FALSE]
        completed <- .completedCounts(pooled, measured)
    }
    prior <- .priorReads * amplification
    centre <- rowMeans(.normaliseColumns(completed))
    exposure <- .byColumn(colSums(completed), nrow(pooled)) +
        prior / pmax(centre, .profileFloor(nrow(pooled)))
    .newProfiles(
        profile = .ontoSimplex((completed + prior) / exposure),
        variance = (scatter + prior * amplification) / (pooled + prior)^2
    )
}

# The pooled counts that the states would have if every study had measured every
# gene: pooled / measured. A state that has no measure of a gene takes the level
# of the most similar state that has one, by the genes that all have.
.completedCounts <- function(pooled, measured) {
    counts <- pooled / ifelse(measured > 0, measured, NA)
    common <- rowSums(measured == 0) == 0
    reads <- colSums(counts[common, , drop = FALSE]) + 1
    level <- .scaleColumns(counts, 1 / reads)
    likeness <- crossprod(sqrt(level[common, , drop = FALSE]))
    for (k in seq_len(ncol(counts))) {
        for (other in order(-likeness[, k])) {
            open <- is.na(counts[, k])
            counts[open, k] <- level[open, other] * reads[k]
        }
    }
    counts
}

# Maximum likelihood, A of the engine's `last` step, is the most precise
# estimate for Poisson counts. With overdispersion it rests on one dispersion
# serving all genes, and lets odd cells inflate weak genes. The observed profile
# over the chance of escaping dropout assumes nothing about the variance. So it
# and its variance get the weight phi / (phi + 0.1), or 1 without a step.
.correctedProfile <- function(model, last) {
    if (is.null(last)) {
        return(model$observed)
    }
    packed <- model$problem$packed
    fitted <- last$iterate
    moment <- model$observed$profile
    nGenes <- nrow(moment)
    # Solves observed = a pi(a) / sum(A pi(A)) for a, where pi is the mean
    # chance in 200 of the state's cells, on a grid of log(N a).
    grid <- seq(-10, log(nGenes) + 0.5, by = 0.1)
    for (k in seq_len(ncol(moment))[fitted$layer$dropout]) {
        theta <- fitted$theta[, .representatives(
            packed$depth * (packed$type == k), 200L,
            packed$depth + fitted$theta[1L, ] * 1e-3
        ), drop = FALSE]
        rate <- exp(theta[3L, ])
        chance <- c(.escapeChances(exp(grid), theta) %*% rate) / sum(rate)
        chance <- pmax(cummax(chance), .leastEscape)
        chanceAt <- function(grid, a) {
            stats::approx(grid, chance, log(a * nGenes), rule = 2L)$y
        }
        kept <- sum(fitted$profile[, k] * chanceAt(grid, fitted$profile[, k]))
        moment[, k] <- moment[, k] /
            chanceAt(grid + log(chance), moment[, k] * kept)
    }
    weight <- fitted$layer$dispersion / (fitted$layer$dispersion + 0.1)
    .newProfiles(
        .ontoSimplex(
            weight * .normaliseColumns(moment) + (1 - weight) * fitted$profile
        ),
        weight * model$observed$variance +
            (1 - weight) / pmax(last$information, .priorReads)
    )
}

## Whether there is dropout

# Dropout is weighed on a trial of at least this many `cells` and `nonZeros`, if
# there are twice as many. A tenth of the cells show the dropout of the paper's
# simulation, but shallow ones tell it from dispersion only with this many
# non-zeros. They come from about this many `states`, so that a profile's own
# error is too small to be mistaken for dispersion.
.dropoutTrialSizes <- list(cells = 1000L, nonZeros = 2e6, states = 4L)

# The `cells` of .readCells() with the labels of a trial alone, or NULL if they
# are few. It takes the largest states, and cells of every depth.
.dropoutTrial <- function(cells, run) {
    sizes <- .dropoutTrialSizes
    packed <- cells$packed
    size <- cells$totals$size
    perCell <- mean(packed$detected[packed$type > 0L])
    wanted <- max(sizes$cells, sizes$nonZeros / perCell)
    if (!isTRUE(sum(size) > 2 * wanted)) {
        return(NULL)
    }
    perState <- ceiling(wanted / min(sizes$states, sum(size > 0L)))
    largest <- order(size, decreasing = TRUE)
    taken <- pmin(size[largest], perState)
    chosen <- .checkpointed(run$checkpoint, "layer's trial", unlist(lapply(
        largest[cumsum(taken) - taken < wanted], function(k) {
            .representatives(packed$depth * (packed$type == k), perState)
        }
    )))
    if (length(chosen) == sum(size)) {
        return(NULL)
    }
    packed$type[-chosen] <- 0L
    list(packed = packed, totals = .sumCells(packed, NULL, length(size), run))
}

# Runs EM on a .cellModel(), from `profile` and `layer`.
#
# Where there is no dropout, its curve fades away only in the limit. So with a
# `goal`, a step is made the final one once
#
#     objective + 10 (the predicted gain + the last climb) < goal,
#
# or once the `zeroEvidence` is against it. That is consulted at every sixth
# step: in simulations, a curve that it supports in the end has won it by five.
.fitCellModel <- function(stage, model, profile, layer, run, goal = NULL,
                          zeroEvidence = NULL) {
    problem <- model$problem
    if (layer$dropout) {
        problem$free <- setdiff(c(problem$free, "dropout"), run$control$fixed)
    }
    engine <- .laplaceEngine(stage, problem, profile, 1, layer, run)
    stopIfCannotWin <- function(iterate) {
        step <- engine$step(iterate)
        steps <- iterate$steps + 1L
        climb <- abs(step$objective - (iterate$objective %||% -Inf))
        reach <- step$objective + 10 * (step$gain + climb)
        step$final <- isTRUE(reach < goal) ||
            (steps %% 6L == 0L && zeroEvidence(step$iterate) <= 0)
        step$iterate[c("objective", "steps")] <- list(step$objective, steps)
        step
    }
    watched <- .revise(engine, step = stopIfCannotWin)
    .runEm(if (is.null(goal)) engine else watched, run)
}

# Fits a .cellModel() without dropout and then with it, from `layer`. Dropout is
# kept if its `evidence`, in nats, exceeds 2 log(cells), which the Bayesian
# information criterion asks of its four hyperparameters. Also returns the
# chosen fit's `layer` and `last` step, the `plain` layer without dropout, and
# the `convergence` of both.
.chooseDropout <- function(model, layer, run) {
    plain <- .fitCellModel(
        "no dropout", model, model$profile,
        .revise(layer, dropout = FALSE, dispersion = 0.3), run
    )
    needed <- 2 * log(max(sum(model$problem$packed$type > 0L), 20))
    insisted <- "dropout" %in% run$control$fixed
    zeroEvidence <- .zeroEvidence(model)
    phi <- max(plain$iterate$layer$dispersion / 2, .leastDispersion)
    inflated <- .fitCellModel(
        "dropout", model, plain$iterate$profile,
        .revise(layer, dispersion = phi), run,
        if (!insisted) plain$last$objective + needed, zeroEvidence
    )
    evidence <- min(
        inflated$last$objective - plain$last$objective,
        zeroEvidence(inflated$iterate)
    )
    last <- if (insisted || evidence > needed) inflated$last else plain$last
    list(
        evidence = evidence, layer = last$iterate$layer, last = last,
        plain = plain$iterate$layer,
        convergence = .joinStages(plain$convergence, inflated$convergence)
    )
}

# The choice of a `trial`, for the `whole` of the cells. Without dropout their
# pooled counts are their profiles, and there is no last step. With it they are
# all fitted, and their zeros must support it too.
.extendTrial <- function(trial, whole, run) {
    if (!trial$layer$dropout) {
        return(.revise(trial, last = NULL))
    }
    fitted <- .fitCellModel("all cells", whole, whole$profile, trial$layer, run)
    zeros <- .zeroEvidence(whole)(fitted$iterate)
    last <- if (zeros > 0 || "dropout" %in% run$control$fixed) fitted$last
    list(
        evidence = min(trial$evidence, zeros),
        layer = last$iterate$layer %||% trial$plain, last = last,
        convergence = .joinStages(trial$convergence, fitted$convergence)
    )
}

# The engine has one dispersion for all genes. Where theirs differ, as in real
# cells, dropout mimics that and wins for no good reason. So it is weighed again
# by the zeros, on top of a dispersion for each gene. This returns a function of
# an iterate that gives their evidence in nats,
#
#     (X without dropout / 4 - X with it) / 2,
#
# or Inf if one dispersion serves, so that the engine's comparison stands. X is
# sum (observed - expected)^2 / variance, of the non-zeros in each unit of
# log(mean count). Single entries would not do: each has helped to fit its own
# dispersion, which favours the model whose dispersions are larger.
#
# Subtypes and donors make spare zeros too, which dropout takes up in part. True
# dropout explains them all, so it must at least halve their error. Simulated
# dropout leaves up to 0.2 of X, and that fitted to real UMIs 0.5 and more.
.zeroEvidence <- function(model) {
    check <- model$molecules
    # Binomial, with half a cell added to each side.
    rate <- (check$detected + 0.5) / (check$n + 1)
    band <- floor(log(check$mean))
    misfit <- function(escape) {
        kept <- escape[check$entries]
        phi <- .shrunkDispersions(check$moments, check$profile, 0, escape)
        expected <- check$n * kept *
            .chanceOfAny(check$means / kept, phi[check$entries])
        check$weight * sum(rowsum(expected - check$detected, band)^2 /
            rowsum(check$n * rate * (1 - rate), band))
    }
    delayedAssign("without", misfit(array(1, dim(check$profile))))
    function(iterate) {
        layer <- iterate$layer
        cells <- .revise(check$cells, curve = .cellCurves(
            .cellParameters(iterate$theta, layer, nrow(iterate$profile)),
            model$problem$packed$depth, TRUE
        ))
        escape <- .dropoutAverages(iterate$profile, cells)$escape
        if (.oneDispersionServes(check, (1 + layer$dispersion) / escape - 1)) {
            return(Inf)
        }
        # Amplified cells' molecules were counted from their zeros, which so
        # cannot also test dropout.
        if (!is.null(check$detection)) {
            return(0)
        }
        (without / 4 - misfit(escape)) / 2
    }
}

# Whether the dispersions by moments are as `predicted`: the mean of their
# squared errors over their variances is below 1.5. Simulations of one
# dispersion give 0.6 to 1.2, and real UMIs 7 and more. The variance is that of
# .shrunkDispersions() at c = 0, since the engine allows amplification no noise.
.oneDispersionServes <- function(check, predicted) {
    phi <- predicted[check$entries]
    m <- check$means
    estimate <- .momentDispersions(check$moments, check$profile, 0)
    squared <- check$n * rowMeans(m^2)
    variance <- check$n / squared^2 *
        rowMeans(2 * m^2 * (1 + phi) * (1 + phi * m)^2)
    # It takes ten entries that are well measured: in ten cells, and with 20
    # ordered pairs of molecules expected in the same cell.
    measured <- check$n >= 10L & squared * (1 + phi) > 20
    misfit <- ((estimate[check$entries] - phi)^2 / variance)[measured]
    length(misfit) >= 10L && mean(misfit) < 1.5
}
