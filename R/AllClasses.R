# The classes. Users save their objects, so the slots are file formats. To
# change the layout of a reference, or of a fit or deconvolution, raise its
# number here and add a step to migrate.R.
.referenceFormat <- 2L
.fitFormat <- 4L

#' @rdname ursmReference
#' @aliases UrsmReference
#' @exportClass UrsmReference
setClass("UrsmReference", slots = c(
    version = "integer",
    model = "character",
    method = "character",
    # The model's K columns are "states": the levels of cellState, or the types
    # themselves without it. stateType gives the type under which each is
    # reported, and is named by state. fittedType numbers the types that were
    # fitted, which mergeTypes() leaves as they are.
    stateType = "factor",
    fittedType = "integer",
    # name (N), data (DataFrame, N rows) and what matching new data needs.
    genes = "list",
    # N x K: the paper's A, its standard errors, and the variance of log A
    # between cells and subjects, by which the model of bulk weighs a gene.
    profile = "matrix",
    profileSe = "matrix",
    variance = "matrix",
    # What the profiles were shrunk from, or empty: the `level` of .typeMeans(),
    # and as `alike` the .alikeProfiles() of the pooled counts.
    level = "list",
    # For each state, N x programmes: see .stateComponents().
    programmes = "list",
    # Each state's number of labelled cells, and see .newContent().
    size = "integer",
    content = "list",
    # Whether the profiles are of samples, or of a table, and not of cells.
    ofSamples = "logical",
    # The publications that a public reference is from.
    citation = "character",
    # A "missing" state has no cells, and is measured in the bulk by its markers
    # (positions among the genes), or is the unknown one, which comes last. Its
    # column is a placeholder while it needs a profile from some bulk.
    markers = "list",
    unknown = "logical",
    needsProfile = "logical",
    # TRUE if a cohort's data called for the unknown type, which other cohorts
    # then do not inherit.
    unknownFound = "logical",
    # The setting of ursmControl() that later cohorts inherit.
    genesPerType = "integer",
    # What coef() gives, with tau on the paper's scale.
    parameters = "list",
    # `converged`, and the `trace` of the iterations.
    convergence = "list",
    # What the input layer dropped or merged: argument, action, count, message.
    notes = "data.frame"
))

# Some genes' profiles, as the model of bulk takes them. Both are genes x
# states, and the `variance` is that of log(profile).
.newProfiles <- function(profile, variance) {
    list(profile = profile, variance = variance)
}

.profilesOf <- function(reference) {
    .newProfiles(reference@profile, reference@variance)
}

.statesOf <- function(reference) {
    .newStates(reference@fittedType, reference@markers, reference@unknown)
}

# The states of a reference, for the model of bulk:
#   type, markers, unknown   its fittedType, markers and unknown;
#   profiled   flags the states that are not missing.
.newStates <- function(type, markers, unknown) {
    list(
        type = type, markers = markers, unknown = unknown,
        profiled = !unknown & lengths(markers) == 0L
    )
}

#' @rdname profiles
#' @aliases UrsmProfiles
#' @importClassesFrom SummarizedExperiment SummarizedExperiment
#' @exportClass UrsmProfiles
setClass("UrsmProfiles", contains = "SummarizedExperiment")

#' @rdname deconvolution
#' @aliases UrsmDeconvolution
#' @exportClass UrsmDeconvolution
setClass("UrsmDeconvolution", contains = "SummarizedExperiment")

#' @rdname imputation
#' @aliases UrsmImputation
#' @exportClass UrsmImputation
setClass("UrsmImputation", contains = "SummarizedExperiment")

setClassUnion("UrsmDeconvolutionOrNULL", c("UrsmDeconvolution", "NULL"))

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
    reference = "UrsmReference",
    # Empty, or the record of .newCells() with the `profile` that the cells were
    # fitted at. That is the reference's, unless the bulk has updated it.
    cells = "list",
    # The bulk samples, by type and as fractions of RNA, if there are any.
    deconvolution = "UrsmDeconvolutionOrNULL",
    # From the Gibbs engine: fraction (draws x K x M); with keepDraws also
    # kappa and tau (draws x L).
    draws = "list",
    notes = "data.frame",
    control = "list"
))

# Seeds of the lazy matrices. Each has the shape and names of `counts` and
# computes a block from the same block of counts. Users save them inside their
# own objects, so their slots are a file format too.
setClass("UrsmSeed", contains = "VIRTUAL", slots = c(
    counts = "ANY",
    # Row of counts -> row of profile, NA for a row outside the model.
    gene = "integer",
    profile = "matrix"
))

# The assays of the paper's dropout model alone.
setClass("UrsmCellSeed", contains = "UrsmSeed", slots = c(
    # "dropout" or "imputed".
    value = "character",
    threshold = "numeric",
    rowShare = "numeric",
    # For each cell. state is NA where nothing can be a dropout; scale takes a
    # profile to imputed counts.
    state = "integer",
    kappa = "numeric",
    tau = "numeric",
    rate = "numeric",
    scale = "numeric",
    dispersion = "numeric",
    # Sampled probabilities, which replace the formula. Empty without them.
    dropout = "matrix"
))

# The robust model's assays. `profile` is that of the model of expression.
setClass("UrsmExpressionSeed", contains = "UrsmSeed", slots = c(
    # "dropout", "imputed", "denoised" or "denoisedSe".
    value = "character",
    threshold = "numeric",
    capture = "numeric",
    rowShare = "numeric",
    # The records of moments.R.
    model = "list",
    cells = "list"
))

# Lets a matrix on disk that is no DelayedArray, such as one of BPCells, be read
# like one.
setClass("UrsmColumnSeed", slots = c(counts = "ANY"))

# Counts in an H5AD or 10x file: see files-seeds.R.
setClass("UrsmH5Seed", slots = c(
    filepath = "character",
    # The matrix's place in the file.
    name = "character",
    # "dense", "byCell" or "byGene".
    layout = "character",
    dim = "integer",
    dimnames = "list",
    # The entries before each cell or gene of a sparse layout, and their total.
    pointers = "numeric"
))

setClass("UrsmTypeSeed", contains = "UrsmSeed", slots = c(
    fraction = "matrix",
    # The states whose part is wanted.
    chosen = "logical"
))

# One whose states deviate from their profiles: see .estimateParts().
setClass("UrsmPartsSeed", contains = "UrsmTypeSeed", slots = c(parts = "list"))
