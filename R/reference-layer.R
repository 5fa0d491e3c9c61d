# Whether the robust model has the paper's dropout layer.
#
# The Laplace engine fits the layer with one dispersion for all genes. Where
# genes differ in their dispersions, as in real cells, the layer mimics that and
# wins for no good reason. So it is then weighed again, on top of a dispersion
# for each gene.

# A variance is well measured in this many cells, if this many ordered pairs of
# molecules are expected to share a cell. It takes this many such entries to say
# that one dispersion serves.
.measuredCells <- 10L
.measuredPairs <- 20
.leastMeasured <- 10L

# One dispersion serves while the variances' squared errors average less than
# this many times what sampling gives. Simulations of one dispersion give 0.6 to
# 1.2, and real UMI counts 7 and more.
.mostVarianceMisfit <- 1.5

# The dispersion that the fit without dropout starts from.
.startDispersion <- 0.3

# The layer is weighed on a trial of at least this many `cells` and `nonZeros`,
# if there are twice as many. A tenth of the cells show the layer of the paper's
# simulation, but shallow ones tell it from dispersion only with this many
# non-zeros. They come from about this many `states`, so that a profile's own
# error is too small to pass for dispersion.
.layerTrialSizes <- list(cells = 1000L, nonZeros = 2e6, states = 4L)

# The `cells` of .readCells() with the labels of a trial alone, or NULL if they
# are few. It takes the largest states, and cells of every depth.
.layerTrial <- function(cells, run) {
    sizes <- .layerTrialSizes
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

# What was decided:
#   layer        the law of the counts, with or without dropout;
#   last         its fit's last step, or NULL if only a trial was fitted;
#   evidence     for dropout, in nats;
#   plain        the layer of the fit without dropout;
#   convergence  of all the fits.
.newLayerChoice <- function(last, evidence, plain, convergence) {
    list(
        layer = last$iterate$layer, last = last, evidence = evidence,
        plain = plain, convergence = convergence
    )
}

# The engine of a .newCellModel(), from `profile` and `layer`.
.layerEngine <- function(stage, model, profile, layer, run) {
    problem <- model$problem
    if (layer$dropout) {
        problem$free <- setdiff(c(problem$free, "dropout"), run$control$fixed)
    }
    start <- .newLaplaceIterate(profile, 1, layer, length(problem$packed$type))
    .laplaceEngine(stage, problem, start, run)
}

# Fits a .newCellModel() without dropout and then with it, from `layer`. Dropout
# is kept if its evidence exceeds 2 log(cells), which the Bayesian information
# criterion asks of its four hyperparameters. Returns a .newLayerChoice().
.chooseLayer <- function(model, layer, run) {
    packed <- model$problem$packed
    plain <- .runEm(.layerEngine(
        "no dropout", model, model$profile,
        .revise(layer, dropout = FALSE, dispersion = .startDispersion), run
    ), run)
    needed <- 2 * log(max(sum(packed$type > 0L), 20))

    dispersion <- max(plain$iterate$layer$dispersion / 2, .leastDispersion)
    engine <- .layerEngine(
        "dropout", model, plain$iterate$profile,
        .revise(layer, dispersion = dispersion), run
    )
    insisted <- "dropout" %in% run$control$fixed
    secondLook <- .zeroEvidence(packed, model$molecules)
    if (!insisted) {
        engine <- .revise(engine, step = .unlessHopeless(
            engine$step, plain$last$objective + needed,
            function(iterate) secondLook(iterate) <= 0
        ))
    }
    inflated <- .runEm(engine, run)
    evidence <- min(
        inflated$last$objective - plain$last$objective,
        secondLook(inflated$iterate)
    )
    .newLayerChoice(
        if (insisted || evidence > needed) inflated$last else plain$last,
        evidence, plain$iterate$layer,
        .joinStages(plain$convergence, inflated$convergence)
    )
}

# The choice of a `trial`, for the `whole` of the cells. Without dropout their
# pooled counts are their profiles, and nothing more is fitted. A layer is
# fitted to them all, and must then pass the check of their zeros too.
.extendTrial <- function(trial, whole, run) {
    if (!trial$layer$dropout) {
        return(.revise(trial, last = NULL))
    }
    fitted <- .runEm(
        .layerEngine("all cells", whole, whole$profile, trial$layer, run), run
    )
    zeros <- .zeroEvidence(whole$problem$packed, whole$molecules)(
        fitted$iterate
    )
    choice <- .newLayerChoice(
        fitted$last, min(trial$evidence, zeros), trial$plain,
        .joinStages(trial$convergence, fitted$convergence)
    )
    if (zeros > 0 || "dropout" %in% run$control$fixed) {
        return(choice)
    }
    .revise(choice, layer = trial$plain, last = NULL)
}

# The zeros are consulted after every so many steps. In simulations, a layer
# that they bear out in the end has won them over within five.
.stepsToSettle <- 6L

# Without dropout the layer fades away only in the limit. So a step of
# `takeStep` is made the final one once
#
#     objective + 10 (the predicted gain + the last climb) < goal,
#
# or once a layer that has had its time to settle `isRefuted`.
.unlessHopeless <- function(takeStep, goal, isRefuted) {
    force(takeStep)
    function(iterate) {
        step <- takeStep(iterate)
        steps <- iterate$steps + 1L
        climb <- abs(step$objective - .orElse(iterate$objective, -Inf))
        hopeless <- isTRUE(step$objective + 10 * (step$gain + climb) < goal) ||
            (steps %% .stepsToSettle == 0L && isRefuted(step$iterate))
        watched <- .revise(
            step$iterate,
            objective = step$objective, steps = steps
        )
        .revise(step, iterate = watched, final = hopeless)
    }
}

# Subtypes and donors make spare zeros too, which a layer takes up in part. A
# true layer explains them all, so it must at least halve their error: leave at
# most this share of its square. Simulated layers leave up to 0.2, and layers
# fitted to real UMI counts 0.5 and more.
.mostZeroMisfit <- 0.25

# A function of an iterate: the evidence of the zeros for its layer, in nats.
# With X from .zeroMisfit(), that is
#
#     (.mostZeroMisfit X without the layer - X with it) / 2,
#
# or Inf if the genes need no dispersions of their own, so that the engine's
# comparison stands.
.zeroEvidence <- function(packed, molecules) {
    check <- molecules$check
    delayedAssign("without", .zeroMisfit(check, array(1, dim(check$share))))
    function(iterate) {
        layer <- iterate$layer
        cells <- .revise(molecules$cells, curve = .cellCurves(
            .cellParameters(iterate$theta, layer, nrow(iterate$profile)),
            packed$depth, TRUE
        ))
        escape <- .layerAverages(iterate$profile, cells)$escape
        if (.oneDispersionServes(check, (1 + layer$dispersion) / escape - 1)) {
            return(Inf)
        }
        # Amplified cells' molecules were counted from their zeros, which so
        # cannot also test a layer.
        if (!is.null(molecules$detection)) {
            return(0)
        }
        (.mostZeroMisfit * without - .zeroMisfit(check, escape)) / 2
    }
}

# X = sum (observed - expected)^2 / variance, of the non-zeros in each unit of
# log(mean count), if genes escape dropout with the probabilities `escape`.
# Single entries would not do: each has helped to fit its own dispersion, which
# favours the model whose dispersions are larger.
.zeroMisfit <- function(check, escape) {
    kept <- escape[check$entries]
    expected <- check$cells * kept * .chanceOfAny(
        check$means / kept, .checkedDispersions(check, 0, escape)
    )
    # Binomial, with half a cell added to each side.
    seen <- (check$detected + 0.5) / (check$cells + 1)
    variance <- check$cells * seen * (1 - seen)
    band <- floor(log(check$mean[check$entries]))
    check$weight *
        sum(rowsum(expected - check$detected, band)^2 / rowsum(variance, band))
}

# Whether the mean of (estimate - predicted)^2 / variance, over the
# well-measured dispersions by moments, is below .mostVarianceMisfit. Like the
# engine, it allows amplification no noise.
.oneDispersionServes <- function(check, predicted) {
    phi <- predicted[check$entries]
    estimate <- .momentDispersions(check$moments, check$share, 0)
    squared <- check$cells * rowMeans(check$means^2)
    variance <- check$cells / squared^2 *
        rowMeans(.residualVariance(check$means, phi, 0))
    measured <- check$cells >= .measuredCells &
        squared * (1 + phi) > .measuredPairs
    misfit <- ((estimate[check$entries] - phi)^2 / variance)[measured]
    length(misfit) >= .leastMeasured && mean(misfit) < .mostVarianceMisfit
}
