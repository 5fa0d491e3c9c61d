#' Draws from the Gibbs sampler
#'
#' Returns the posterior draws of the proportions and of each cell's dropout
#' curve, given the estimated profiles and priors. The fit must have been made
#' with `method = "gibbs"` and `ursmControl(keepDraws = TRUE)`.
#'
#' The draws are one chain, from an E-step that follows the last iteration and
#' keeps four times `samples` draws. Empty samples, and empty or unlabelled
#' cells, are not sampled and have no columns. Under `bulkUpdate = "map"` the
#' same goes for all the proportions.
#'
#' The draws leave out the uncertainty of the profiles, so they are too narrow
#' when the profiles are poorly known, as for types that have no cells.
#'
#' @param fit A [UrsmFit-class] object.
#'
#' @return A numeric matrix, draws x variables, that `posterior::as_draws()` and
#'   `coda::mcmc()` read. Its columns are `W[type,sample]`, the type's share of
#'   the sample's RNA, then `kappa[cell]` and `tau[cell]`. Samples and cells go
#'   by their names if these are unique, and otherwise by their positions.
#' @examples
#' sim <- simulateUrsm(nCells = c(10, 10), nSamples = 5)
#' control <- ursmControl(
#'     maxIterations = 40, burnIn = 10, samples = 25, keepDraws = TRUE
#' )
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType,
#'     method = "gibbs", control = control
#' )
#' draws <- posteriorDraws(fit)
#' quantile(draws[, "W[type1,sample1]"], c(0.025, 0.5, 0.975))
#' @export
posteriorDraws <- function(fit) {
    fit <- .checkFit(fit)
    if (fit@reference@method != "gibbs" || !isTRUE(fit@control$keepDraws)) {
        .abort(c(
            "{.arg fit} has kept no draws.",
            i = "Fit with {.code method = \"gibbs\"} and
                {.code control = ursmControl(keepDraws = TRUE)}."
        ))
    }
    labelsOf <- function(x) {
        if (anyDuplicated(colnames(x))) seq_len(ncol(x)) else .namesOrNumbers(x)
    }
    draws <- fit@draws[["fraction"]]
    if (!is.null(draws)) {
        # A type's fraction is the sum of its states'.
        type <- fit@reference@stateType
        byDraw <- apply(draws, 1L, rowsum, as.integer(type))
        samples <- rep(labelsOf(fit@deconvolution), each = nlevels(type))
        draws <- matrix(byDraw, nrow(draws), byrow = TRUE)
        colnames(draws) <- paste0("W[", levels(type), ",", samples, "]")
    }
    for (name in names(Filter(length, fit@draws[c("kappa", "tau")]))) {
        labels <- list(NULL, paste0(name, "[", labelsOf(fit@cells$counts), "]"))
        draws <- cbind(draws, `dimnames<-`(fit@draws[[name]], labels))
    }
    if (is.null(draws)) {
        .abort(
            "{.arg fit} has no draws: it has no cells, and
            {.code bulkUpdate = \"map\"} does not sample the proportions."
        )
    }
    draws[, !is.na(draws[1L, ]), drop = FALSE]
}
