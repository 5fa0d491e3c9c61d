# The layout of a saved reference. Changing it means raising this number and
# adding a step to 7-fit-migrate.R.
.referenceFormat <- 1L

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
    # For each state, N x programmes: see .learnProgrammes().
    programmes = "list",
    # Each state's number of labelled cells, and see .newContent().
    size = "integer",
    content = "list",
    # Whether the profiles are of samples, or of a table, and not of cells.
    ofSamples = "logical",
    # A "missing" state has no cells, and is measured in the bulk by its markers
    # (positions among the genes), or is the unknown one, which comes last. Its
    # column is a placeholder while it needs a profile from some bulk.
    markers = "list",
    unknown = "logical",
    needsProfile = "logical",
    # The setting of ursmControl() that later cohorts inherit.
    genesPerType = "integer",
    # As in a fit, for the cells alone.
    parameters = "list",
    convergence = "list",
    notes = "data.frame"
))

# A fit has these slots of its reference as its own, and the rest as a list.
.sharedSlots <- c("model", "method", "stateType", "genes")

# Some genes' profiles, as the model of bulk takes them. Both are genes x
# states, and the `variance` is that of log(profile).
.newProfiles <- function(profile, variance) {
    list(profile = profile, variance = variance)
}

.profilesOf <- function(reference) {
    .newProfiles(reference@profile, reference@variance)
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
