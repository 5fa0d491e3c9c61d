#' Proportions of the cell types in bulk samples
#'
#' The proportions are shares of RNA, the matrix `W` of Zhu et al. (2018).
#' [fractions()] gives them as a plain matrix, or as shares of cells.
#'
#' The 95% intervals are quantiles of the draws for a fit by Gibbs sampling.
#' Otherwise they reach 1.96 standard errors to either side, cut off at zero
#' and one. The interval of a type with several states is that of their sum,
#' which can be narrow even where the states cannot be told apart.
#'
#' @inheritParams profiles
#'
#' @return A `UrsmDeconvolution`: a types x samples
#'   [SummarizedExperiment::SummarizedExperiment] with the assays `"fraction"`,
#'   `"lower"` and `"upper"`, all `NA` for a sample without counts. `rowData`
#'   has `cellType`, and `cellState` with `by = "state"`. `colData` is the
#'   input's, and:
#'   * `depth`: the sample's counts in the model's genes;
#'   * `correlation`: of observed and fitted counts, on the log scale;
#'   * `misfit`: the typical size of a log residual;
#'   * `unexplained`: `TRUE` if a third or more of the sample's RNA seems
#'     foreign to the reference, or if it fits badly in another way;
#'   * `composition`: a matrix with the proportion of every state, which lets
#'     [fractions()] work on any subset.
#'
#'   An input column that has one of these names and other values is kept with
#'   the prefix `input.`. `metadata()` has `foreignGenes`: up to 20 genes with
#'   the most reads that no type explains. They tell what the type `"unknown"`
#'   is, or why samples are unexplained. Every real cohort has a few.
#' @seealso [deconvolve()] for new samples, [plotFractions()], [ursm-tables]
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' mixture <- deconvolution(fit)
#' mixture
#' SummarizedExperiment::assay(mixture, "lower")[, 1:3]
#' @export
deconvolution <- function(fit, by = c("type", "state")) {
    fit <- .checkFit(fit, "bulk")
    .newDeconvolution(
        fit@bulk, fit@stateType, fit@cells$content, .checkBy(by), fit@draws
    )
}

# `bulk` and `draws` are laid out as a fit's slots. `content` has a value for
# each state, NA where it is unknown, or is NULL.
.newDeconvolution <- function(bulk, stateType, content, by = "type",
                              draws = NULL) {
    group <- .reportedAs(stateType, by)
    fraction <- pmin(.sumStates(bulk$fraction, group), 1)
    limits <- if (length(draws[["fraction"]])) {
        .drawnLimits(draws[["fraction"]], group)
    } else {
        .normalLimits(fraction, bulk$covariance, group)
    }
    assays <- list(
        fraction = fraction,
        lower = pmax(pmin(fraction, limits$lower), 0),
        upper = pmin(pmax(fraction, limits$upper), 1)
    )
    composition <- t(bulk$fraction)
    dimnames(composition) <- list(NULL, names(stateType))
    measures <- bulk[c("depth", "correlation", "misfit", "unexplained")]
    colData <- .addColumns(
        .annotation(bulk$colData, ncol(fraction)),
        c(lapply(measures, as.vector), list(composition = composition))
    )
    .newResult(
        "UrsmDeconvolution", assays,
        S4Vectors::DataFrame(.labelColumns(stateType, by)), colData,
        list(
            stateType = stateType, by = by, content = unname(content),
            foreignGenes = bulk[["foreignGenes"]]
        )
    )
}

.normalLimits <- function(fraction, covariance, group) {
    variance <- lapply(split(seq_along(group), group), function(states) {
        colSums(covariance[states, states, , drop = FALSE], dims = 2L)
    })
    reach <- 1.96 * sqrt(pmax(do.call(rbind, unname(variance)), 0))
    list(lower = fraction - reach, upper = fraction + reach)
}

# draws is draws x states x samples.
.drawnLimits <- function(draws, group) {
    limits <- vapply(seq_len(dim(draws)[3L]), function(j) {
        sums <- .sumStates(t(matrix(draws[, , j], nrow(draws))), group)
        apply(sums, 1L, stats::quantile, c(0.025, 0.975),
            na.rm = TRUE, names = FALSE
        )
    }, matrix(0, 2L, nlevels(group)))
    list(
        lower = matrix(limits[1L, , ], nlevels(group)),
        upper = matrix(limits[2L, , ], nlevels(group))
    )
}
