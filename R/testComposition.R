#' Which types changed
#'
#' Tests the effect of a condition on each cell type's share of the bulk
#' samples.
#'
#' Shares sum to one, so when one type grows all others seem to shrink. An
#' effect is therefore a change in the *ratio* of a type to the sum of some
#' reference types, in log2: an estimate of 1 says that the type doubled
#' relative to them. The column `relativeTo` names them.
#'
#' By default they are all other types, less those that changed in number or
#' much in state. Types are taken out of the reference one at a time, the
#' clearest first, while more than half of them stay. This assumes that most
#' types keep their ratios. With two types it cannot be told which one changed.
#'
#' Samples are weighted by their own errors and the scatter between them. The
#' intervals also allow for the errors that a cohort shares, by which one
#' type's change can be understated or seen in a similar type (see
#' [deconvolution()]). The unit hardly matters, since a type's RNA content
#' cancels from a change of ratio. Where joined platforms go with the tested
#' variable, their errors widen the intervals: add the platform to `design` if
#' you can. `vignette("model", package = "ursm")` has the equations.
#'
#' @section What it can and cannot tell apart:
#' * **More cells from cells that express their markers more.** A change in
#'   number moves all of a type's markers alike. If they disagree, `note` names
#'   those that stand out. Where most of the type's other genes are unchanged,
#'   they correct the estimate, which then differs from the change in the
#'   [fractions()]. Where most genes respond, they cannot, and the interval
#'   widens. A response that moves half or more of a type's markers in one
#'   direction can still pass for a change in number.
#' * **A small type from the spill of a large one.** A type that no sample holds
#'   still gets a share of a percent or so, which follows the types that it
#'   resembles. A share that is within its error of zero is "not measurably
#'   present", with infinite limits and a p-value of 1. One over 2% is tested
#'   all the same if no other type changed.
#'
#' The check of the markers reads the bulk's counts, and takes a second or so.
#' Without them the shares are tested as they are, and `note` says so.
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
#' @param block String, vector or `NULL`. The column of donors, or each sample's
#'   donor. Donors get a random effect.
#'
#' @return A data frame with a row for each type:
#'   * `contrast`, if `coef` has several. Each has all rows, and its own `FDR`;
#'   * `cellType`, and `cellState` if `x` has states;
#'   * `estimate`, `lower`, `upper`: the change in the log2 ratio for one unit
#'     of the tested variable, and its 95% interval. A joint test has instead
#'     a column `estimate.` and its name for each coefficient;
#'   * `pValue`, and `FDR` by Benjamini and Hochberg;
#'   * `share`: the type's mean share;
#'   * `relativeTo`: its reference types. A type that is the only reference has
#'     none, and `NA` for its results;
#'   * `note`: as above, or empty;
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
    steady <- reference %||% .steadyTypes(data, present)
    odds <- lapply(types, .testType, data, steady)
    pValue <- vapply(odds, `[[`, 0, "pValue")
    passes <- function(p) stats::p.adjust(p, "BH") < .changedFdr
    mean <- rowMeans(data$reported)
    # A type that no sample holds is commonly given up to 2%. A larger one is
    # tested if no present type changed: spillover cannot change by itself.
    tested <- types %in% present
    if (!any(passes(pValue[tested]), na.rm = TRUE)) {
        tested <- tested | c(rowsum(mean, data$groups)) > 0.02
    }
    changed <- passes(pValue) & tested & !types %in% steady
    rows <- .chooseRows(result)
    shown <- match(rows$rows, types)
    effects <- .subsetRecord(.typeEffects(odds, data, tested, changed), shown)
    tested <- tested[shown]
    pValue <- effects$pValue
    # Each row's note joins those of its states.
    notes <- apply(rows$members > 0, 1L, function(member) {
        paste(setdiff(data$markers$note[member], ""), collapse = "; ")
    })
    list2DF(c(as.list(.rowLabels(result$stateType, rows)), effects, list(
        FDR = replace(pValue, tested, stats::p.adjust(pValue[tested], "BH")),
        share = c(rows$members %*% mean),
        relativeTo = vapply(rows$rows, function(type) {
            paste(setdiff(steady, type), collapse = " + ")
        }, "", USE.NAMES = FALSE),
        note = ifelse(tested, notes, "not measurably present")
    )))
}

# Columns from the `odds` of all types: the estimate and its limits in log2, or
# the estimates of a joint test, and the pValue. Nothing can be said of a type
# that is not `tested`. The effects of those that `changed` may show in others.
.typeEffects <- function(odds, data, tested, changed) {
    estimates <- do.call(rbind, lapply(odds, `[[`, "estimate"))
    changes <- replace(estimates, !changed, 0)[data$groups, , drop = FALSE]
    tests <- vapply(seq_along(odds), function(k) {
        if (is.null(odds[[k]]$reference)) {
            rep(NA_real_, 3L)
        } else if (tested[k]) {
            .withSystematicErrors(odds[[k]], data, changes)
        } else {
            c(-Inf, Inf, 1)
        }
    }, numeric(3L))
    effects <- if (ncol(estimates) > 1L) {
        .coefficientColumns(estimates, data$design, "estimate")
    } else {
        list(estimate = c(estimates), lower = tests[1L, ], upper = tests[2L, ])
    }
    c(lapply(effects, `/`, log(2)), list(pValue = tests[3L, ]))
}
