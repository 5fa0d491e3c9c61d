# The layout of a saved fit. Changing it means raising this number and adding
# a step to .migrateFit(): fits saved by a release must always open.
.fitFormat <- 2L

#' A fitted model
#'
#' [ursm()] returns a `UrsmFit`. It is plain data, so [saveRDS()] keeps it, and
#' later versions of the package open it. It refers to the input counts without
#' copying them; counts that are on disk must stay where they are for
#' [imputation()] and [typeExpression()] to work.
#'
#' Read it with [profiles()], [deconvolution()], [fractions()],
#' [imputation()], `coef()` and `summary()`. The slots are internal.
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
    model = "character",
    method = "character",
    # The model's K columns are "states": the levels of cellState, or the types
    # themselves without it. stateType gives each one's type, named by state.
    stateType = "factor",
    # name (N), data (DataFrame, N rows) and what matching new data needs.
    genes = "list",
    # N x K: the paper's A, and its standard errors.
    profile = "matrix",
    profileSe = "matrix",
    # alpha (K); muKappa, sigmaKappa, muTau, sigmaTau (tau on the paper's
    # scale); dispersion; amplification; dropoutEvidence; the bulk model's
    # variances. Only those that the fit has.
    parameters = "list",
    # Empty without cells. From the input layer: counts, gene, rowData, colData,
    # subject. Of length L: given and state (factors: the label passed and the
    # one used), depth, kappa, tau, rate (u). hasDropout: FALSE if the dropout
    # layer is off. rowShare: each row's share of its gene's counts.
    # probability: unlabelled cells x K. dropout: N x L probabilities, from the
    # Gibbs engine only. size (K): labelled cells. content (K): their mean
    # depth, NA for a state without cells. expression: under the robust model,
    # the record of .newExpression().
    cells = "list",
    # Empty without bulk. From the input layer: counts, gene, colData.
    # fraction (K x M), covariance (K x K x M: each sample's own error), depth
    # (M), correlation and misfit (M), unexplained (logical M), foreign (those
    # of them with much foreign RNA), foreignGenes (names), platform (N: the
    # factor from a profile to the bulk's scale), used (logical N), confounded
    # (two-column matrix of states that the bulk cannot tell apart). Except from
    # format 1: shared (see .newSharedError()), and under the robust model
    # learnt (see .newLearnt()).
    bulk = "list",
    # What deconvolve() needs under the robust model: profile and variance
    # (N x K), from the cells alone. With states that have no cells, also
    # markers and unknown (see .newStates()).
    reference = "list",
    # From the Gibbs engine: fraction (draws x K x M); with keepDraws also
    # kappa and tau (draws x L).
    draws = "list",
    # converged (logical) and trace (stage, iteration, objective, change).
    convergence = "list",
    # What the input layer dropped or merged: argument, action, count, message.
    notes = "data.frame",
    control = "list"
))
