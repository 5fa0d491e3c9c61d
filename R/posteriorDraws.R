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
    if (!identical(fit@method, "gibbs") || !isTRUE(fit@control$keepDraws)) {
        .abort(c(
            "{.arg fit} has kept no draws.",
            i = paste(
                "Fit with {.code method = \"gibbs\"} and",
                "{.code control = ursmControl(keepDraws = TRUE)}."
            )
        ))
    }
    draws <- cbind(
        .fractionDraws(fit), .cellDraws(fit, "kappa"), .cellDraws(fit, "tau")
    )
    if (is.null(draws)) {
        .abort(paste(
            "{.arg fit} has no draws: it has no cells, and",
            "{.code bulkUpdate = \"map\"} does not sample the proportions."
        ))
    }
    draws[, !is.na(draws[1L, ]), drop = FALSE]
}

# A type's share is the sum of its states' shares.
.fractionDraws <- function(fit) {
    draws <- fit@draws$fraction
    if (is.null(draws)) {
        return(NULL)
    }
    size <- dim(draws)
    types <- levels(fit@stateType)
    byState <- matrix(aperm(draws, c(2L, 1L, 3L)), size[2L])
    byType <- array(
        rowsum(byState, as.integer(fit@stateType)),
        c(length(types), size[-2L])
    )
    samples <- .drawLabels(fit@bulk$counts)
    labels <- paste0("W[", types, ",", rep(samples, each = length(types)), "]")
    matrix(
        aperm(byType, c(2L, 1L, 3L)), size[1L],
        dimnames = list(NULL, labels)
    )
}

.cellDraws <- function(fit, name) {
    draws <- fit@draws[[name]]
    if (!is.null(draws)) {
        cells <- .drawLabels(fit@cells$counts)
        dimnames(draws) <- list(NULL, paste0(name, "[", cells, "]"))
    }
    draws
}

.drawLabels <- function(counts) {
    labels <- colnames(counts)
    if (is.null(labels) || anyDuplicated(labels)) {
        return(seq_len(ncol(counts)))
    }
    labels
}
