#' Which types changed
#'
#' Tests whether a condition changes each cell type's proportion in the bulk
#' samples.
#'
#' Proportions sum to one, so when one type grows all others seem to shrink. The
#' test therefore looks at the *ratio* of a type to the sum of some reference
#' types, in log2. An estimate of 1 says that the type doubled relative to them.
#' The column `relativeTo` names them.
#'
#' By default the reference types are all others, except those that changed and
#' those that are too small to measure. Changed types are taken out one at a
#' time, the clearest first, as long as more than half of the types stay. This
#' assumes that most types keep their ratios. With only two types, nobody can
#' tell which one changed.
#'
#' Samples with less certain proportions count for less. The intervals also
#' allow for the errors that all samples share, by which a change can be
#' understated, or be seen in a similar type. It hardly matters whether the
#' proportions are of RNA or of cells. If you joined cohorts, add the cohort to
#' `design`. `vignette("model", package = "ursm")` has the equations.
#'
#' @section What the test can tell:
#' **More cells, or the same cells expressing their markers more?** A treatment
#' that switches on a type's markers makes its proportion look higher. The test
#' checks for this in the type's other genes, and corrects for it. You get both
#' results: `uncorrected` is the change in the [fractions()] as they are, and
#' `estimate` is the corrected one. A change is called only if both show it, and
#' the interval covers both. So the correction can remove a finding, but can
#' never make one. The column `note` names markers that disagree with the rest.
#' If half or more of a type's markers respond in one direction, that can still
#' be mistaken for a change in number.
#'
#' **A small type, or spillover from a large one?** A type that no sample holds
#' still gets a small proportion, which follows the types that it resembles. So
#' when a large type changes, a small one is called only if it changes by more
#' than spillover could explain. A type is not tested at all if its proportion
#' is under 2%, is within its error of zero, and varies no more than that error.
#' Its results are then `NA`, which does not mean that it is unchanged.
#'
#' The correction reads the bulk's counts, and it is an error if their file has
#' gone. A result that was saved without counts, or has very few genes, is
#' tested uncorrected, and `note` says so.
#'
#' @param x A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`. Pass
#'   `deconvolution(fit, "state")` to test states, or `x[, samples]` to test
#'   some of the samples.
#' @param design Formula or numeric matrix. Such as `~ age + group`, or
#'   `~ time + (1 | donor)` for repeated samples. [ursm-designs] has the rules
#'   of this argument, and of `coef`, `data` and `block`.
#' @param coef Character, numeric or `NULL`. What to test: a column of the
#'   design, a term or several columns jointly, or contrasts. `NULL` is the last
#'   column.
#' @param reference Character vector or `NULL`. The types that you take to be
#'   unchanged. Name all types to compare each with the sum of the others.
#' @param data Data frame, string or `NULL`. A sample sheet or its file, which
#'   is matched to the samples by name.
#' @param block String, vector, `NULL` or `FALSE`. The column of donors, or each
#'   sample's donor. Donors get a random effect. `NULL` uses a column with a
#'   name such as `donor` or `patient` if there is one. `FALSE` says that all
#'   samples are independent.
#'
#' @return A data frame with a row for each type:
#'   * `contrast`, if `coef` has several. Each has all rows, and its own `FDR`;
#'   * `cellType`, and `cellState` if `x` has states;
#'   * `estimate`, `lower`, `upper`: the change in the log2 ratio for one unit
#'     of the tested variable, and its 95% interval;
#'   * `uncorrected`: that change without the markers' correction. A joint test
#'     has no interval, and has both estimates for each coefficient, in columns
#'     that start with `estimate.` and `uncorrected.`;
#'   * `pValue`, and `FDR` by Benjamini and Hochberg among the tested types;
#'   * `share`: the type's mean proportion;
#'   * `relativeTo`: its reference types;
#'   * `note`: why the type was not tested, or which of its markers disagree;
#'   * `comparison`: what was compared with what, in words;
#'   * `unit`: whether `share` is of RNA or of cells (see [deconvolution()]).
#'
#'   The attribute `"coef"` names the coefficients or contrasts.
#' @seealso [ursm-designs], [testExpression()], [plotCompositionTest()]
#' @examples
#' set.seed(1)
#' sim <- simulateUrsm(nSamples = 30)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#'
#' # A score that goes with the first type's share.
#' score <- as.vector(scale(sim$truth$fraction[, 1])) + rnorm(30, sd = 0.5)
#' changes <- testComposition(fit, ~score)
#' changes
#' plotCompositionTest(changes)
#' @export
testComposition <- function(x, design, coef = NULL, reference = NULL,
                            data = NULL, block = NULL) {
    result <- .convertResult(.readResult(x))
    .refuseSpots(result, "x")
    designs <- .readDesigns(result, design, coef, data, block)
    # The states that a subset has dropped still serve as reference.
    types <- levels(.reportedAs(result$stateType, result$by))
    if (length(types) < 2L) {
        .abort("{.arg x} has one type, whose share cannot change.")
    }
    if (!is.null(reference)) {
        reference <- intersect(types, .checkSome(reference, "reference", types))
    }
    table <- .joinTests(designs, function(design) {
        markers <- .markerBias(x, design, length(result$stateType))
        .testTypes(result, .compositionData(result, design, markers), reference)
    })
    table$unit <- rep(result$unit, nrow(table))
    table
}

# The table of one design, whose `data` are from .compositionData().
.testTypes <- function(result, data, reference) {
    types <- levels(data$groups)
    present <- .presentTypes(data)
    reported <- data$members %*% data$reported
    # A type that no sample holds is commonly given up to 2%. A smaller one is
    # tested too if it varies by more than its sample-specific error.
    large <- types %in% present | rowMeans(reported) > 0.02
    steady <- reference %||% .steadyTypes(data, types[large])
    odds <- lapply(types, .testType, data, steady)
    tested <- large | matrixStats::rowVars(reported) > rowMeans(data$variance)
    pValue <- replace(vapply(odds, `[[`, 0, "pValue"), !tested, NA)
    changed <- (stats::p.adjust(pValue, "BH") < .changedFdr) %in% TRUE &
        !types %in% steady
    rows <- .chooseRows(result)
    shown <- match(rows$rows, types)
    effects <- .typeEffects(odds, data, tested, changed, types %in% present)
    effects <- .subsetRecord(effects, shown)
    # Each row's note joins those of its states.
    notes <- apply(rows$members > 0, 1L, function(member) {
        paste(setdiff(data$markers$note[member], ""), collapse = "; ")
    })
    notes[!tested[shown]] <-
        "not tested: it is small, and varies no more than its error"
    notes[lengths(lapply(odds[shown], `[[`, "reference")) == 0L] <-
        "not tested: it is the only reference type"
    list2DF(c(as.list(.rowLabels(result$stateType, rows)), effects, list(
        FDR = stats::p.adjust(effects$pValue, "BH"),
        share = c(rows$members %*% rowMeans(data$reported)),
        relativeTo = vapply(rows$rows, function(type) {
            paste(setdiff(steady, type), collapse = " + ")
        }, "", USE.NAMES = FALSE),
        note = unname(notes)
    )))
}

# Columns from the `odds` of all types, in log2: the corrected and uncorrected
# estimates, their limits unless the test is joint, and the pValue. All are NA
# for a type that is not `tested`. The effects of the types that `changed` may
# show in others, above all in those that are not measurably `present`.
.typeEffects <- function(odds, data, tested, changed, present) {
    estimatesOf <- function(kind) {
        estimates <- lapply(odds, function(x) x$fits[[kind]]$estimate)
        replace(do.call(rbind, estimates), !tested, NA) / log(2)
    }
    estimates <- lapply(c(estimate = 1L, uncorrected = 2L), estimatesOf)
    changes <- log(2) * replace(estimates$uncorrected, !changed, 0)
    tests <- vapply(seq_along(odds), function(k) {
        if (!tested[k] || is.null(odds[[k]]$reference)) {
            return(rep(NA_real_, 3L))
        }
        followed <- if (!present[k]) .followedVariance(data, k, changes)
        .withSystematicErrors(
            odds[[k]], data, changes[data$groups, , drop = FALSE], followed
        )
    }, numeric(3L))
    effects <- if (ncol(changes) > 1L) {
        columns <- Map(
            .coefficientColumns, unname(estimates), list(data$design),
            names(estimates)
        )
        do.call(c, columns)
    } else {
        list(
            estimate = c(estimates$estimate), lower = tests[1L, ] / log(2),
            upper = tests[2L, ] / log(2), uncorrected = c(estimates$uncorrected)
        )
    }
    c(effects, list(pValue = tests[3L, ]))
}
