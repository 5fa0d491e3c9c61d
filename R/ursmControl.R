#' Settings of the fitting algorithms
#'
#' The defaults suit most data.
#'
#' @param maxIterations Integer or `NULL`. The most EM iterations in each stage
#'   of a fit. `NULL` means 300 for `method = "laplace"`. With
#'   `method = "gibbs"` a number is run in full, and `NULL` runs 50 and then
#'   goes on until the fit has settled, up to 180.
#' @param tolerance Number. The Laplace engine stops when a full Newton step
#'   would move no profile by more than this (in L1 distance), and the other
#'   parameters as little, twice in a row. The step accounts for the directions
#'   in which plain EM crawls, so it estimates the distance to the optimum.
#' @param burnIn,samples,thin Integers, for `method = "gibbs"`. Each iteration
#'   discards `burnIn` sweeps, then keeps `samples` draws, `thin` sweeps apart.
#' @param bulkUpdate String, for `method = "gibbs"`. `"sample"` draws the
#'   proportions; `"map"` uses the maximum a posteriori update of the paper's
#'   supplement.
#' @param keepDraws Logical, for `method = "gibbs"`. Whether to keep the last
#'   iteration's draws for [posteriorDraws()].
#' @param start Named list of starting values, any of: `profile` (genes x types
#'   matrix), `alpha` (one value, or one for each type), `kappa` and `tau`
#'   (the mean and then, optionally, the standard deviation of their priors).
#'   With bulk and no `profile`, `method = "gibbs"` starts where the Laplace
#'   engine ends.
#' @param fixed Character vector. Parameters to hold at their starting values:
#'   any of `"profile"`, `"alpha"` and `"dropout"` (the priors of `kappa` and
#'   `tau`).
#' @param genesPerType Integer. How many of its most specific genes each type
#'   contributes to the deconvolution under `model = "robust"`. A type whose
#'   genes disagree between the samples gets up to four times as many. Unless it
#'   is given, [deconvolve()] takes the value that the reference was made with.
#' @param blockSize Integer. The most cells or samples in one block, the unit
#'   of work for a worker of `BPPARAM`. It changes results only by rounding.
#' @param memory Number. Bytes of packed counts to keep in memory when an input
#'   is on disk. The rest goes to files in `scratch`.
#' @param scratch String or `NULL`. An existing folder for temporary files, by
#'   default [tempdir()]. The workers of a cluster must be able to read it.
#' @param onePlatform Logical. `TRUE` says that all bulk samples were prepared
#'   and quantified alike. By default, groups of samples that differ in most
#'   genes are taken for different platforms, and are fitted apart.
#'
#' @return A list of class `UrsmControl`, for the `control` argument of
#'   [ursm()], [ursmReference()] and [deconvolve()].
#' @examples
#' ursmControl(tolerance = 1e-4)
#' ursmControl(start = list(alpha = c(2, 1, 7)), fixed = "alpha")
#' @export
ursmControl <- function(maxIterations = NULL, tolerance = 1e-3, burnIn = 50L,
                        samples = 100L, thin = 1L,
                        bulkUpdate = c("sample", "map"), keepDraws = FALSE,
                        start = list(), fixed = character(),
                        genesPerType = 50L, blockSize = 16384L,
                        memory = 2^30, scratch = NULL, onePlatform = FALSE) {
    known <- c("profile", "alpha", "dropout")
    if (length(fixed) && (!is.character(fixed) || !all(fixed %in% known))) {
        .abort("{.arg fixed} may only name {(.examples(known))}.")
    }
    control <- list(
        maxIterations = if (!is.null(maxIterations)) {
            .checkCount(maxIterations, "maxIterations", 1L, 100000L)
        },
        tolerance = .checkNumber(tolerance, "tolerance", 1e-12, 1),
        burnIn = .checkCount(burnIn, "burnIn", 0L, 1000000L),
        samples = .checkCount(samples, "samples", 2L, 1000000L),
        thin = .checkCount(thin, "thin", 1L, 1000L),
        bulkUpdate = .checkChoice(bulkUpdate, "bulkUpdate", c("sample", "map")),
        keepDraws = .checkFlag(keepDraws, "keepDraws"),
        start = .checkStart(start),
        fixed = intersect(known, fixed),
        genesPerType = .checkCount(genesPerType, "genesPerType", 2L),
        blockSize = .checkCount(blockSize, "blockSize"),
        memory = .checkNumber(memory, "memory", 0),
        scratch = if (!is.null(scratch)) .checkString(scratch, "scratch"),
        onePlatform = .checkFlag(onePlatform, "onePlatform")
    )
    structure(
        control,
        class = "UrsmControl",
        unset = if (missing(genesPerType)) control["genesPerType"]
    )
}

# A user's `control`, checked, with the reference's genesPerType unless it sets
# its own.
.inheritControl <- function(control, reference) {
    checked <- .checkControl(control)
    given <- control[["genesPerType"]]
    if (is.null(given) || identical(given, attr(control, "unset")[[1L]])) {
        checked$genesPerType <- reference@genesPerType
    }
    checked
}

# Checks again, because a list can be edited after ursmControl() made it.
.checkControl <- function(control) {
    if (!is.list(control) || !rlang::is_named2(control)) {
        .abort("{.arg control} must be made by {.fn ursmControl}.")
    }
    unknown <- setdiff(names(control), names(formals(ursmControl)))
    if (length(unknown)) {
        .abort("{.arg control} has unknown settings: {(.examples(unknown))}.")
    }
    do.call(ursmControl, unclass(control), quote = TRUE)
}

.checkStart <- function(start) {
    known <- c("profile", "alpha", "kappa", "tau")
    if (!is.list(start) || sum(names(start) %in% known) < length(start)) {
        .abort("{.arg start} must be a list of any of {(.examples(known))}.")
    }
    for (name in names(start)) {
        .checkStartValue(start[[name]], name)
    }
    start
}

.checkStartValue <- function(value, name) {
    if (!is.numeric(value) || !length(value) || !all(is.finite(value))) {
        .abort("{.code start${name}} must hold finite numbers.")
    }
    need <- switch(name,
        profile = if (!is.matrix(value) || any(value < 0)) {
            "a genes x types matrix with no negative value"
        },
        alpha = if (any(value < 1e-3 | value > 1e8)) "between 0.001 and 1e8",
        if (length(value) > 2L || any(value[-1L] <= 0, abs(value) > 1e9)) {
            "a mean and, optionally, a positive standard deviation, below 1e9"
        }
    )
    if (!is.null(need)) {
        .abort("{.code start${name}} must be {need}.")
    }
}
