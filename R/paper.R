# EM for the model of Zhu, Lei, Devlin and Roeder (2018), on cells and bulk
# together: by the Laplace engine, or by the Gibbs sampler of its section 3.

.fitPaper <- function(data, cells, run) {
    naive <- cells$totals$mean %||%
        matrix(NA_real_, length(data$genes$name), length(data$stateType))
    start <- .startParameters(naive, data, run$control)
    bulk <- if (!is.null(data$bulk)) {
        genes <- .sharedGenes(data$bulk)
        depth <- data$bulk$total
        # The Hessian takes one block's worth of samples, or ten for each type.
        most <- max(.bulkBlockDoubles %/% length(genes), 10 * ncol(naive))
        list(
            blocks = .storeSamples(data$bulk, genes, run), genes = genes,
            depth = depth,
            inHessian = seq_along(depth) %in% .representatives(depth, most)
        )
    }
    free <- setdiff(.informedGroups(cells, bulk), run$control$fixed)
    prior <- .markerPrior(start$profile, is.na(colSums(naive)), data)
    problem <- c(cells, list(free = free, prior = prior, bulkData = bulk))
    layer <- .layerOf(start, nrow(naive))
    em <- .runEm(.laplaceEngine(
        "paper", problem, start$profile, start$alpha, layer, run
    ), run)
    last <- em$iterate
    if ("profile" %in% free) {
        last$profile <- .floorProfile(last$profile)
    }
    # A standard error is A sqrt(v), with v the diagonal of the inverse of the
    # gene's K x K block of the information in log A.
    at <- .laplaceExpect(problem, last, run)
    system <- c(at$curvature, list(
        profile = last$profile, score = at$score,
        diagonal = pmax(at$information, 0) + last$profile * 1e-6
    ))
    variance <- .Call(C_invert_blocks, system, TRUE, run$threads)$variance
    .paperEstimate(
        c(last, .layerParameters(last$layer, nrow(naive))),
        pmin(last$profile * sqrt(variance), 1), cells, bulk, em$convergence,
        theta = at$iterate$theta
    )
}

# The groups of parameters, as `fixed` names them, that the data inform.
.informedGroups <- function(cells, bulk) {
    c("profile", if (!is.null(bulk)) "alpha", if (!is.null(cells)) "dropout")
}

.dropoutPriors <- c("muKappa", "sigmaKappa", "muTau", "sigmaTau")

# The estimate has only those of the `parameters`.
.paperEstimate <- function(parameters, profileSe, cells, bulk, ...) {
    known <- c(if (!is.null(bulk)) "alpha", if (!is.null(cells)) .dropoutPriors)
    .newEstimate(parameters$profile, profileSe, parameters[known], ...)
}

# Bulk alone cannot tell a profile from itself plus a little of another. So a
# `missing` state, which has no cells, is taken to have shown no reads of the
# other types' markers, in a sample that would have held `reads` of each from
# its own type. The log prior is -sum(reads A / the gene's highest A). That
# settles the ambiguity, and the bulk overrules it for a false marker.
.markerPrior <- function(profile, missing, data, reads = 30) {
    if (!any(missing)) {
        return(NULL)
    }
    marks <- .markerTable(data)
    others <- rowSums(marks) > 0 & !marks & .byColumn(missing, nrow(profile))
    highest <- matrixStats::rowMaxs(profile, useNames = FALSE)
    exposure <- others * reads / pmax(highest, 0.01 / nrow(profile))
    function(profile, terms) {
        expected <- exposure * profile
        list(
            value = -sum(expected), score = terms$score - expected,
            information = terms$information + expected
        )
    }
}

# By default Gibbs-EM takes the `least` iterations, and then goes on, a `window`
# at a time, until it has settled. The `most` keep the paper's own setting
# within a minute.
.gibbsIterations <- list(least = 50L, window = 10L, most = 180L)

.fitGibbs <- function(data, cells, run) {
    control <- run$control
    limits <- .gibbsIterations
    counts <- .gibbsCounts(data)
    start <- .gibbsStart(counts$naive, data, cells, run)
    # The test of convergence needs the standard errors of a whole estimate, so
    # that of the last test is kept.
    estimate <- NULL
    step <- function(iterate) {
        means <- .gibbsEStep(iterate, counts, run)
        old <- iterate$parameters
        new <- .gibbsMStep(old, means$cells, means$bulk, control$fixed)
        iterate <- .revise(
            iterate,
            iteration = iterate$iteration + 1L, parameters = new,
            recent = c(utils::tail(iterate$recent, limits$window), list(new)),
            cells = means$cells$chain, bulk = means$bulk$chain
        )
        due <- is.null(control$maxIterations) &&
            iterate$iteration >= limits$least &&
            iterate$iteration %% limits$window == 0L
        estimate <<- if (due) .gibbsEstimate(iterate, counts, data, run)
        .newStep(
            iterate, .gibbsElbo(new, means$cells, means$bulk),
            max(colSums(abs(new$profile - old$profile))),
            final = due && estimate$convergence$converged
        )
    }
    most <- control$maxIterations %||% limits$most
    em <- .runEm(.newEngine("gibbs", start, most, step), run)
    estimate <- estimate %||% .gibbsEstimate(em$iterate, counts, data, run)
    estimate$convergence$trace <- em$convergence$trace
    estimate
}

# The first iterate:
#   seed        two integers, from which every random stream derives;
#   iteration   the steps taken;
#   parameters  as from .startParameters(), and the `recent` ones, oldest first;
#   cells, bulk   each block's chain, once it has run.
# With bulk it starts at the Laplace engine's optimum. Plain EM steps crawl
# along the ridge between the profiles and the proportions, and the more slowly
# the deeper the bulk is.
.gibbsStart <- function(naive, data, cells, run) {
    control <- run$control
    if (!is.null(data$bulk) && is.null(control$start$profile) &&
        !"profile" %in% control$fixed) {
        run$control$maxIterations <- NULL
        laplace <- .fitPaper(data, cells, .revise(run, checkpoint = NULL))
        found <- laplace$parameters
        control$start <- list(
            profile = unname(laplace$profile), alpha = unname(found$alpha),
            kappa = c(found$muKappa, found$sigmaKappa),
            tau = c(found$muTau, found$sigmaTau)
        )
    }
    parameters <- .startParameters(naive, data, control)
    list(
        seed = sample.int(.Machine$integer.max, 2L, replace = TRUE),
        iteration = 0L, parameters = parameters, recent = list(parameters),
        cells = NULL, bulk = NULL
    )
}

# The bound in the paper's supplement, from the two halves of the E-step. Like
# it, this leaves out the terms that do not involve the parameters, the entropy
# of the draws among them, so it rises in each M-step but need not from one
# iteration to the next.
.gibbsElbo <- function(parameters, cells, bulk) {
    profile <- parameters$profile
    alpha <- parameters$alpha
    logPrior <- function(draws, mean, sd) {
        sd <- max(sd, .leastGibbsSd)
        -ncol(draws) * (log(sd) + mean((draws - mean)^2) / (2 * sd^2))
    }
    elbo <- 0
    if (!is.null(cells)) {
        elbo <- cells$constant + sum(cells$counts * log(profile)) +
            sum(profile * (cells$linear - cells$quadratic * profile / 2)) +
            logPrior(cells$kappa, parameters$muKappa, parameters$sigmaKappa) +
            logPrior(cells$tau, parameters$muTau, parameters$sigmaTau)
    }
    if (!is.null(bulk)) {
        shared <- .normaliseColumns(profile[bulk$genes, , drop = FALSE])
        elbo <- elbo + bulk$constant + sum(bulk$reads * log(shared)) +
            bulk$size * (lgamma(sum(alpha)) - sum(lgamma(alpha))) +
            sum((alpha - 1) * bulk$logSum)
    }
    elbo
}

# The samplers need priors of some width.
.leastGibbsSd <- 1e-10

# Maximises .gibbsElbo(), as in the paper's section 3.2.
.gibbsMStep <- function(parameters, cells, bulk, fixed) {
    free <- setdiff(.informedGroups(cells, bulk), fixed)
    if ("profile" %in% free) {
        for (k in seq_len(ncol(parameters$profile))) {
            column <- parameters$profile[, k]
            parameters$profile[, k] <- .maximiseProfile(column, k, cells, bulk)
        }
    }
    if ("alpha" %in% free) {
        meanLog <- bulk$logSum / bulk$size
        parameters$alpha <- .fitDirichlet(meanLog, parameters$alpha)
    }
    if ("dropout" %in% free) {
        spread <- function(x) max(sqrt(mean((x - mean(x))^2)), .leastGibbsSd)
        parameters[.dropoutPriors] <- list(
            mean(cells$kappa), spread(cells$kappa),
            mean(cells$tau), spread(cells$tau)
        )
    }
    parameters
}

# The best column k on the floored simplex. The paper climbs to it by projected
# gradients; since the ELBO is a sum over genes, it can be solved for instead.
#
# If the bulk has only some of the genes, the ELBO also has -reads x log(mass),
# where mass is the sum over those. At the best mass, their Lagrange multiplier
# and that of the other genes differ by reads / mass.
.maximiseProfile <- function(column, k, cells, bulk) {
    least <- .profileFloor(length(column))
    shared <- bulk$genes
    reads <- bulk$reads[, k]
    if (!any(cells$counts[, k] > 0)) {
        # The bulk alone says nothing of the other genes, or of their total.
        if (any(reads > 0)) {
            mass <- sum(column[shared])
            column[shared] <- mass *
                .floorProfile(cbind(reads), (1 - 1e-12) * least / mass)
        }
        return(pmax(column, least))
    }
    counts <- cells$counts[, k]
    counts[shared] <- counts[shared] + reads
    solveOn <- function(i, total) {
        .solveSimplex(
            counts[i], cells$linear[i, k], cells$quadratic[i, k], total, least
        )
    }
    sizes <- c(length(shared), length(column) - length(shared))
    if (any(sizes == 0L)) {
        return(solveOn(seq_along(column), 1)$value)
    }
    splitAt <- function(logOdds) {
        mass <- least * sizes +
            (1 - least * length(column)) * stats::plogis(c(logOdds, -logOdds))
        inside <- solveOn(shared, mass[1L])
        outside <- solveOn(-shared, mass[2L])
        column[shared] <- inside$value
        column[-shared] <- outside$value
        slope <- inside$multiplier - sum(reads) / mass[1L] - outside$multiplier
        list(column = column, slope = slope)
    }
    low <- splitAt(-25)
    high <- splitAt(25)
    if (high$slope >= 0 || low$slope <= 0) {
        return(if (high$slope >= 0) high$column else low$column)
    }
    splitAt(stats::uniroot(
        function(logOdds) splitAt(logOdds)$slope, c(-25, 25),
        f.lower = low$slope, f.upper = high$slope, tol = 1e-10
    )$root)$column
}

# Maximises sum(counts log a + linear a - quadratic a^2 / 2) over a >= least
# with sum(a) = total. Given the Lagrange multiplier of the sum, each gene's
# value is the positive root of a quadratic, and falls as the multiplier rises.
.solveSimplex <- function(counts, linear, quadratic, total, least) {
    quadratic <- pmax(quadratic, 1e-100)
    valueAt <- function(multiplier) {
        slope <- multiplier - linear
        root <- sqrt(slope^2 + 4 * quadratic * counts)
        value <- (root - slope) / (2 * quadratic)
        # The same root, in the form that does not cancel.
        falling <- slope > 0
        value[falling] <- (2 * counts / (root + slope))[falling]
        pmax.int(value, least)
    }
    # At the first one gene takes the whole total; at the second all fit in it.
    ends <- c(
        max(counts / total + linear - quadratic * total),
        max(linear) + sum(counts) / (total - least * length(counts))
    )
    margin <- 1e-9 * (1 + max(abs(ends)))
    multiplier <- stats::uniroot(
        function(x) total / sum(valueAt(x)) - 1, ends + c(-margin, margin),
        tol = 1e-12
    )$root
    value <- total * .floorProfile(cbind(valueAt(multiplier)), least / total)
    list(value = pmax(as.vector(value), least), multiplier = multiplier)
}

# Monte Carlo EM never stands still, so the test is on its drift over the
# `recent` parameters. In each group of them it must be below half a yardstick.
# That is the standard error for a profile or a mean proportion, and the spread
# between cells for the priors of kappa and tau. A slower crawl passes.
.gibbsSettled <- function(recent, counts, profileSe, fixed) {
    now <- recent[[length(recent)]]
    driftOf <- function(read, yardstick) {
        path <- do.call(cbind, lapply(recent, function(p) c(read(p))))
        .netDrift(t(path / c(yardstick)))
    }
    p <- proportions(now$alpha)
    se <- sqrt(p * (1 - p) / (sum(now$alpha) + 1) / length(counts$bulk$unit))
    spread <- pmax(c(now$sigmaKappa, now$sigmaTau), 0.1 * c(1, nrow(profileSe)))
    drift <- c(
        profile = driftOf(function(x) x$profile, profileSe),
        alpha = driftOf(function(x) proportions(x$alpha), pmax(se, 0.005)),
        dropout = driftOf(
            function(x) unlist(x[.dropoutPriors]), rep(spread, each = 2L)
        )
    )
    free <- setdiff(.informedGroups(counts$cells, counts$bulk), fixed)
    all(drift[free] < 0.5 & length(recent) > .gibbsIterations$window)
}

# With d a column's n steps, sqrt(mean(sum(d)^2 - sum(d^2)) n / (n - 1)) over
# the columns of `path`: their whole move, less what steps of random sign would
# give.
.netDrift <- function(path) {
    steps <- diff(path[, is.finite(colSums(path)), drop = FALSE])
    if (nrow(steps) < 2L || !ncol(steps)) {
        return(0)
    }
    excess <- mean(colSums(steps)^2 - colSums(steps^2))
    sqrt(max(excess, 0) * nrow(steps) / (nrow(steps) - 1))
}
