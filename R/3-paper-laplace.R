# The paper's model by the Laplace engine.

.fitPaper <- function(data, cells, run) {
    control <- run$control
    nGenes <- length(data$genes$name)
    nTypes <- length(data$stateType)
    naive <- .naiveProfile(data, cells)
    start <- .startParameters(naive, data, control)
    free <- c(
        "profile", if (!is.null(data$bulk)) "alpha",
        if (!is.null(cells)) "dropout"
    )
    problem <- c(cells, list(
        samples = .paperSamples(data$bulk, nTypes, run),
        prior = .markerPrior(start$profile, is.na(colSums(naive)), data),
        free = setdiff(free, control$fixed)
    ))
    state <- .startState(start, cells, data$bulk)
    em <- .runEm(.laplaceEngine("paper", problem, state, run), run)
    state <- em$state
    if ("profile" %in% problem$free) {
        state$profile <- .floorProfile(state$profile)
    }
    at <- .laplaceExpect(problem, state, run)
    list(
        profile = state$profile, profileSe = .paperSe(at, problem, run),
        parameters = c(
            if (!is.null(data$bulk)) list(alpha = state$alpha),
            if (!is.null(cells)) .layerParameters(state$layer, nGenes)
        ),
        theta = at$state$theta,
        convergence = em[c("converged", "trace")]
    )
}

.naiveProfile <- function(data, cells) {
    if (is.null(cells)) {
        nGenes <- length(data$genes$name)
        return(matrix(NA_real_, nGenes, length(data$stateType)))
    }
    cells$totals$mean
}

.startState <- function(start, cells, bulk = NULL) {
    nGenes <- nrow(start$profile)
    list(
        profile = start$profile, alpha = start$alpha,
        layer = list(
            dropout = TRUE, dispersion = 0, amplification = 1,
            mean = c(start$muKappa, start$muTau / nGenes),
            sd = c(start$sigmaKappa, start$sigmaTau / nGenes),
            lower = c(-30, -100, .leastDispersion), upper = c(30, 1000, 100),
            widest = c(30, 300)
        ),
        theta = matrix(NA_real_, 3L, length(cells$packed$type)),
        w = matrix(NA_real_, length(start$alpha), length(bulk$total))
    )
}

# The hyperparameters on the paper's scale.
.layerParameters <- function(layer, nGenes) {
    list(
        muKappa = layer$mean[1L], sigmaKappa = layer$sd[1L],
        muTau = layer$mean[2L] * nGenes, sigmaTau = layer$sd[2L] * nGenes
    )
}

.paperSamples <- function(bulk, nTypes, run) {
    if (is.null(bulk)) {
        return(NULL)
    }
    genes <- .sharedGenes(bulk)
    filled <- which(bulk$total > 0)
    most <- max(.bulkBlockDoubles %/% length(genes), 10 * nTypes)
    bending <- logical(length(bulk$total))
    bending[.representatives(bulk$total, most)] <- TRUE
    list(
        blocks = .storeSamples(bulk, genes, run), genes = genes,
        filled = filled, depth = bulk$total[filled], bending = bending
    )
}

# At most `most` of the samples with counts, spread evenly over their ranks in
# `key`, so that the choice does not depend on the order of the samples.
.representatives <- function(total, most, key = total) {
    filled <- which(total > 0)
    ranked <- filled[order(key[filled])]
    picks <- seq(1, length(ranked), length.out = min(most, length(ranked)))
    sort(ranked[round(picks)])
}

# Bulk alone cannot tell a profile from itself plus a little of another. So a
# state without cells is taken to have shown no reads of the other types'
# markers, in a sample that would have held `reads` of each from its own type.
# That settles the ambiguity, and the bulk overrules it for a false marker.
.markerPrior <- function(profile, open, data, reads = 30) {
    if (!any(open)) {
        return(NULL)
    }
    exposure <- .foreignMarkers(data) * rep(open, each = nrow(profile)) *
        reads / pmax(.rowMaxima(profile), 0.01 / nrow(profile))
    function(profile) {
        expected <- exposure * profile
        list(value = -sum(expected), score = -expected, information = expected)
    }
}

# Genes x states: TRUE where the gene marks some type, but not the state's.
.foreignMarkers <- function(data) {
    genes <- seq_along(data$genes$name)
    marks <- vapply(as.character(data$stateType), function(type) {
        genes %in% data$markers[[type]]
    }, logical(length(genes)), USE.NAMES = FALSE)
    marks <- matrix(marks, length(genes))
    rowSums(marks) > 0 & !marks
}

# Standard errors from each gene's own block of the information.
.paperSe <- function(at, problem, run) {
    profile <- at$state$profile
    system <- list(
        profile = profile, score = at$score,
        diagonal = pmax(at$information, 0) + profile * 1e-6
    )
    if (!is.null(at$bulk)) {
        system <- c(
            system, .sampleCurvature(at$bulk, problem$samples, nrow(profile))
        )
    }
    variance <- .Call(C_invert_blocks, system, TRUE, run$threads)$variance
    pmin(profile * sqrt(variance), 1)
}
