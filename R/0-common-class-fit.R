# The layout of a saved fit or deconvolution. Changing it means raising this
# number and adding a step to 7-fit-migrate.R.
.fitFormat <- 3L

#' A fitted model
#'
#' [ursm()] returns a `UrsmFit`. It is plain data, so [saveRDS()] keeps it, and
#' later versions of the package open it. It holds the counts of cells and bulk,
#' unlike a [ursmReference()]. Counts that are on disk must stay where they are.
#'
#' Read it with [profiles()], [deconvolution()], [fractions()], [imputation()],
#' `coef()` and `summary()`, and subset it by `fit[, samples]`. The slots are
#' internal.
#'
#' @return [ursm()] returns an object of this class.
#' @examples
#' sim <- simulateUrsm()
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' fit
#' @name UrsmFit-class
#' @aliases UrsmFit
#' @exportClass UrsmFit
setClass("UrsmFit", slots = c(
    version = "integer",
    # As in its UrsmReference, whose other slots are in `reference`.
    model = "character",
    method = "character",
    stateType = "factor",
    genes = "list",
    reference = "list",
    # N x K: the paper's A and its standard errors, from cells and bulk.
    profile = "matrix",
    profileSe = "matrix",
    # alpha (K); muKappa, sigmaKappa, muTau, sigmaTau (tau on the paper's
    # scale); dispersion; amplification; dropoutEvidence; the bulk model's
    # variances. Only those that the fit has.
    parameters = "list",
    # Empty, or the records of .newCells() and of .newShares().
    cells = "list",
    bulk = "list",
    # From the Gibbs engine: fraction (draws x K x M); with keepDraws also
    # kappa and tau (draws x L).
    draws = "list",
    # See .newConvergence().
    convergence = "list",
    # What the input layer dropped or merged: argument, action, count, message.
    notes = "data.frame",
    control = "list"
))
