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

# Fits without the dropout layer and then with it, and keeps the layer if its
# evidence exceeds what the Bayesian information criterion asks for its four
# hyperparameters. `molecules` has the cells, their check and their noise.
.chooseLayer <- function(problem, state, molecules, run) {
    layer <- state$layer
    state$layer$dropout <- FALSE
    state$layer$dispersion <- 0.3
    plain <- .runEm(.laplaceEngine("no dropout", problem, state, run), run)
    needed <- 2 * log(max(sum(problem$packed$type > 0L), 20))

    layer$dispersion <- max(plain$state$layer$dispersion / 2, .leastDispersion)
    state$layer <- layer
    state$profile <- plain$state$profile
    problem$free <- setdiff(c(problem$free, "dropout"), run$control$fixed)
    engine <- .laplaceEngine("dropout", problem, state, run)
    insisted <- "dropout" %in% run$control$fixed
    secondLook <- function(state) {
        .evidenceOverGeneDispersions(state, problem$packed, molecules)
    }
    if (!insisted) {
        engine$step <- .unlessHopeless(
            engine$step, plain$objective + needed,
            function(state) secondLook(state) <= 0
        )
    }
    inflated <- .runEm(engine, run)
    evidence <- min(
        inflated$objective - plain$objective, secondLook(inflated$state)
    )
    kept <- if (insisted || evidence > needed) inflated else plain
    list(
        state = kept$state, information = kept$information, evidence = evidence,
        convergence = .joinStages(plain, inflated)
    )
}

# A layer that is really there settles within this many steps.
.stepsToSettle <- 15L

# Without dropout the layer fades away only in the limit. The fit is over once
# the objective, far from `goal`, has stopped climbing; or once a layer that has
# had its time to settle `isRefuted`.
.unlessHopeless <- function(step, goal, isRefuted) {
    force(step)
    function(state) {
        result <- step(state)
        steps <- sum(state$steps, 1L)
        refuted <- isTRUE(state$refuted) ||
            (steps %% .stepsToSettle == 0L && isRefuted(result$state))
        climb <- abs(result$objective - c(state$objective, -Inf)[1L])
        reach <- result$objective + 10 * (result$gain + climb)
        if (refuted || isTRUE(reach < goal)) {
            result$change <- 0
        }
        result$state[c("objective", "steps", "refuted")] <-
            list(result$objective, steps, refuted)
        result
    }
}

# Subtypes and donors make spare zeros too, which a layer takes up in part. A
# true layer explains them all, so it must at least halve their error: leave at
# most this share of its square. Simulated layers leave up to 0.2, and layers
# fitted to real UMI counts 0.5 and more.
.mostZeroMisfit <- 0.25

# The evidence of the zeros for the layer of `state`, in nats: with X from
# .zeroMisfit(), (.mostZeroMisfit X without the layer - X with it) / 2. Inf if
# the genes need no dispersions of their own, so that the engine's comparison
# stands.
.evidenceOverGeneDispersions <- function(state, packed, molecules) {
    cells <- molecules$cells
    check <- molecules$check
    cells$curve <- .cellCurves(
        .cellParameters(state$theta, state$layer, nrow(state$profile)),
        packed$depth, TRUE
    )
    escape <- .layerAverages(state$profile, cells)$escape
    predicted <- (1 + state$layer$dispersion) / escape - 1
    if (.oneDispersionServes(check, predicted)) {
        return(Inf)
    }
    # Amplified cells have spent their zeros on the count of their molecules.
    if (!is.null(molecules$gauge)) {
        return(0)
    }
    without <- .zeroMisfit(check, array(1, dim(escape)))
    (.mostZeroMisfit * without - .zeroMisfit(check, escape)) / 2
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

# Whether the genes' dispersions by moments are those `predicted`, up to their
# sampling variance. Like the engine, it allows amplification no noise.
.oneDispersionServes <- function(check, predicted) {
    phi <- predicted[check$entries]
    estimate <- .plainDispersions(check$moments, check$share, 0)
    squared <- check$cells * rowMeans(check$means^2)
    variance <- check$cells / squared^2 *
        rowMeans(.residualVariance(check$means, phi, 0))
    measured <- check$cells >= .measuredCells &
        squared * (1 + phi) > .measuredPairs
    misfit <- ((estimate[check$entries] - phi)^2 / variance)[measured]
    length(misfit) >= .leastMeasured && mean(misfit) < .mostVarianceMisfit
}
