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
#' @param design A formula without a left side, such as `~ age + group`, or
#'   `~ subject + group` for paired samples. Its variables are columns of the
#'   bulk's `colData`, or else your own, with a value for each sample in order.
#'   Or a numeric design matrix with a row for each sample; rows that are named
#'   after the samples can be in any order. Samples without counts are left out.
#' @param coef What to test: the name or number of a column of the design, the
#'   name of a term that has one column, or a numeric contrast such as
#'   `c(groupB = 1, groupA = -1)`. `NULL` is the last column.
#' @param reference Character vector or `NULL`. The types that you take to be
#'   unchanged. Name all types to compare each with the sum of the others.
#'
#' @return A data frame with a row for each type:
#'   * `cellType`, and `cellState` if `x` has states;
#'   * `estimate`, `lower`, `upper`: the change in the log2 ratio for one unit
#'     of the tested variable, and its 95% interval;
#'   * `pValue`, and `FDR` by Benjamini and Hochberg;
#'   * `share`: the type's mean share;
#'   * `relativeTo`: its reference types. A type that is the only reference has
#'     none, and `NA` for its results;
#'   * `note`: as above, or empty.
#'
#'   The attribute `"coef"` names what was tested.
#' @seealso [testExpression()], [plotCompositionTest()]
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
testComposition <- function(x, design, coef = NULL, reference = NULL) {
    result <- .convertResult(.readResult(x))
    design <- .readDesign(design, coef, result$colData, result$share)
    # The states that a subset has dropped still serve as reference.
    groups <- .reportedAs(result$stateType, result$by)
    if (nlevels(groups) < 2L) {
        .abort("{.arg x} has one type, whose share cannot change.")
    }
    if (!is.null(reference)) {
        reference <- .checkReferenceTypes(reference, levels(groups))
    }
    data <- .newShareData(result, design, .markerCheck(x, design))
    held <- .heldTypes(data, groups)
    steady <- .orElse(reference, .steadyTypes(data, groups, held))
    rows <- .chooseRows(result)
    tested <- .testedTypes(data, groups, held, steady)
    effects <- .typeEffects(data, groups, steady, tested)
    effects <- unname(effects[, rows$rows, drop = FALSE])
    tested <- rows$rows %in% tested
    table <- list2DF(c(as.list(.rowLabels(result$stateType, rows)), list(
        estimate = effects[1L, ], lower = effects[2L, ], upper = effects[3L, ],
        pValue = effects[4L, ],
        FDR = replace(
            effects[4L, ], tested, stats::p.adjust(effects[4L, tested], "BH")
        ),
        share = as.vector(rows$members %*% rowMeans(data$reported)),
        relativeTo = vapply(rows$rows, function(type) {
            paste(setdiff(steady, type), collapse = " + ")
        }, "", USE.NAMES = FALSE),
        note = ifelse(
            tested, .typeNotes(data$check, rows$members),
            "not measurably present"
        )
    )))
    structure(table, coef = design$name)
}

# Each row's note joins those of its states.
.typeNotes <- function(check, members) {
    unname(apply(members > 0, 1L, function(member) {
        paste(setdiff(check$note[member], ""), collapse = "; ")
    }))
}

# A column for each type: the estimate and its limits in log2, and the p-value.
# Nothing can be said of a type that is not `tested`.
.typeEffects <- function(data, groups, steady, tested) {
    types <- levels(groups)
    table <- .oddsTable(data, groups, types, steady)
    changed <- stats::p.adjust(table$pValue, "BH") < .changedFdr &
        types %in% setdiff(tested, steady)
    changes <- ifelse(changed, table$estimate, 0)[groups]
    df <- data$design$df
    vapply(stats::setNames(seq_along(types), types), function(k) {
        estimate <- table$estimate[k]
        if (is.na(estimate)) {
            return(rep(NA_real_, 4L))
        }
        if (!types[k] %in% tested) {
            return(c(estimate / log(2), -Inf, Inf, 1))
        }
        shared <- .sharedEffectVariance(
            data, groups == types[k], groups %in% setdiff(steady, types[k]),
            changes
        )
        # At a true effect that is this part of the estimate.
        se <- function(part) {
            between <- (1 - part) * sqrt(table$atZero[k]) +
                part * sqrt(table$variance[k])
            sqrt(between^2 + shared(part * estimate))
        }
        c(
            c(estimate, .effectLimits(estimate, se, df)) / log(2),
            .twoSided(estimate / se(0), df)
        )
    }, numeric(4L))
}
