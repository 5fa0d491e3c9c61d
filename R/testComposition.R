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
    groups <- .reportedAs(result$stateType, result$by)
    if (nlevels(groups) < 2L) {
        .abort("{.arg x} has one type, whose share cannot change.")
    }
    if (!is.null(reference)) {
        reference <- .checkReferenceTypes(reference, levels(groups))
    }
    table <- .joinTests(designs, function(design) {
        shares <- .newShareData(result, design, .markerCheck(x, design))
        .testShares(result, shares, groups, reference)
    })
    table$unit <- rep(result$unit, nrow(table))
    table
}

# The table of one design, whose `data` are from .newShareData().
.testShares <- function(result, data, groups, reference) {
    held <- .heldTypes(data, groups)
    steady <- .orElse(reference, .steadyTypes(data, groups, held))
    rows <- .chooseRows(result)
    tested <- .testedTypes(data, groups, held, steady)
    effects <- lapply(
        .typeEffects(data, groups, steady, tested), `[`,
        match(rows$rows, levels(groups))
    )
    tested <- rows$rows %in% tested
    list2DF(c(as.list(.rowLabels(result$stateType, rows)), effects, list(
        FDR = replace(
            effects$pValue, tested,
            stats::p.adjust(effects$pValue[tested], "BH")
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
}

# Each row's note joins those of its states.
.typeNotes <- function(check, members) {
    unname(apply(members > 0, 1L, function(member) {
        paste(setdiff(check$note[member], ""), collapse = "; ")
    }))
}

# Columns with a value for each type: the estimate and its limits in log2, or
# the estimates of a joint test, and the pValue. Nothing can be said of a type
# that is not `tested`.
.typeEffects <- function(data, groups, steady, tested) {
    types <- levels(groups)
    odds <- .oddsOfTypes(data, groups, types, steady)
    variables <- seq_len(ncol(data$design$x))
    estimates <- do.call(rbind, lapply(odds, function(x) {
        .orElse(x$estimate, NA * variables)
    }))
    changed <- stats::p.adjust(.ofEach(odds, "pValue"), "BH") < .changedFdr &
        types %in% setdiff(tested, steady)
    changes <- replace(estimates, !changed, 0)[groups, , drop = FALSE]
    tests <- vapply(seq_along(types), function(k) {
        if (is.null(odds[[k]])) {
            return(rep(NA_real_, 3L))
        }
        if (!types[k] %in% tested) {
            return(c(-Inf, Inf, 1))
        }
        .withSharedErrors(odds[[k]], lapply(variables, function(v) {
            .sharedEffectVariance(
                data, groups == types[k], groups %in% setdiff(steady, types[k]),
                changes[, v], v
            )
        }))
    }, numeric(3L))
    c(if (length(variables) > 1L) {
        .coefficientColumns(estimates / log(2), data$design, "estimate")
    } else {
        list(
            estimate = estimates[, 1L] / log(2), lower = tests[1L, ] / log(2),
            upper = tests[2L, ] / log(2)
        )
    }, list(pValue = tests[3L, ]))
}

# The limits of a type's `odds`, which a joint test lacks, and its p-value.
# `shared` has the .sharedEffectVariance() of each tested variable.
.withSharedErrors <- function(odds, shared) {
    atZero <- vapply(shared, function(variance) variance(0), 0)
    pValue <- .testOdds(odds, .widestCovariance(atZero))$pValue
    if (length(shared) > 1L) {
        return(c(NA, NA, pValue))
    }
    # At a true effect that is this part of the estimate.
    se <- function(part) {
        between <- (1 - part) * sqrt(odds$atZero[1L]) +
            part * sqrt(odds$variance[1L])
        sqrt(between^2 + shared[[1L]](part * odds$estimate))
    }
    c(.effectLimits(odds$estimate, se, odds$df), pValue)
}
