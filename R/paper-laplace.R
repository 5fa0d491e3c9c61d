# The paper's model by the Laplace engine.

.fitPaper <- function(data, cells, run) {
    control <- run$control
    nGenes <- length(data$genes$name)
    naive <- .naiveProfile(data, cells)
    start <- .startParameters(naive, data, control)
    hasBulk <- !is.null(data$bulk)
    free <- c("profile", if (hasBulk) "alpha", if (!is.null(cells)) "dropout")
    problem <- .newProblem(
        cells, setdiff(free, control$fixed),
        .markerPrior(start$profile, is.na(colSums(naive)), data),
        if (hasBulk) .newBulkData(data$bulk, ncol(naive), run)
    )
    first <- .newLaplaceIterate(
        start$profile, start$alpha, .layerOf(start, nGenes),
        length(cells$packed$type), length(data$bulk$total)
    )
    em <- .runEm(.laplaceEngine("paper", problem, first, run), run)
    last <- em$iterate
    if ("profile" %in% problem$free) {
        last <- .revise(last, profile = .floorProfile(last$profile))
    }
    at <- .laplaceExpect(problem, last, run)
    profileSe <- .paperSe(at, problem, run)
    .newEstimate(
        last$profile, profileSe,
        parameters = c(
            if (hasBulk) list(alpha = last$alpha),
            if (!is.null(cells)) .layerParameters(last$layer, nGenes)
        ),
        convergence = em$convergence, theta = at$iterate$theta
    )
}

# Bulk alone cannot tell a profile from itself plus a little of another. So a
# `missing` state, which has no cells, is taken to have shown no reads of the
# other types' markers, in a sample that would have held `reads` of each from
# its own type. The log prior is -sum(reads A / the gene's highest level). That
# settles the ambiguity, and the bulk overrules it for a false marker.
.markerPrior <- function(profile, missing, data, reads = 30) {
    if (!any(missing)) {
        return(NULL)
    }
    marks <- .markerTable(data)
    foreign <- rowSums(marks) > 0 & !marks & .byColumn(missing, nrow(profile))
    exposure <- foreign * reads /
        pmax(.rowMaxima(profile), 0.01 / nrow(profile))
    function(profile, terms) {
        expected <- exposure * profile
        list(
            value = -sum(expected), score = terms$score - expected,
            information = terms$information + expected
        )
    }
}

# A sqrt(v), with v the diagonal of the inverse of each gene's K x K block of
# the information in log A.
.paperSe <- function(at, problem, run) {
    profile <- at$iterate$profile
    system <- c(
        list(
            profile = profile, score = at$score,
            diagonal = pmax(at$information, 0) + profile * 1e-6
        ),
        if (!is.null(at$modes)) {
            .sampleCurvature(at$modes, problem$bulkData, nrow(profile))
        }
    )
    variance <- .Call(C_invert_blocks, system, TRUE, run$threads)$variance
    pmin(profile * sqrt(variance), 1)
}
