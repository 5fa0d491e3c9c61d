#' How far to trust the proportions
#'
#' Gives verdicts in plain words, each with what to do: for the cohort, for each
#' type and for each sample. It needs no truth. `summary()` and `show()` lead
#' with the cohort's. In a result of [deconvolveSpots()] each spot is a sample.
#'
#' A type is judged twice. Its *differences* between samples are what a
#' comparison or a correlation uses. Its *level* errs alike in all samples, and
#' can be far off while the differences are right.
#'
#' The verdicts rest on the model's errors, and miss what the model cannot see,
#' such as a missing type that passes for a close relative.
#' `vignette("benchmarks", package = "ursm")` says how often they hold.
#'
#' @param x A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`, which
#'   is judged in its own unit and rows. For `print()`, the result.
#' @param ... Ignored.
#'
#' @return A list of class `UrsmDiagnosis`, with three data frames.
#'
#'   `checks` has a row for each `check` of the cohort, the gravest first, with
#'   its `verdict` (`"problem"`, `"caution"` or `"ok"`), the `finding` and the
#'   `advice`. The check `"likeness"` names the types that cannot be told apart,
#'   with the call of [mergeTypes()] that sums them.
#'
#'   `types` has `cellType`, any `cellState`, `advice`, and:
#'   * `meanFraction`: over the samples that the reference explains, or 200 of
#'     them, on which the other columns rest too;
#'   * `reliability`: from 0 to 1, the part of the variance between samples that
#'     is not error. It is `NA` with fewer than five samples;
#'   * `verdict`: `"reliable"` from 0.9 on, `"noisy"` below that, `"confounded"`
#'     if the type cannot be told from another, or `"untested"`. `reliable` is
#'     `TRUE` for the first;
#'   * `level`: `"firm"` if the shared error's 95% interval reaches less than
#'     half of the mean, `"rough"` if less than all of it, or else `"unknown"`;
#'   * `unit`: whether `meanFraction` is of RNA or of cells.
#'
#'   `samples` has `sample`, `advice`, and:
#'   * `verdict`: `"ok"`; `"foreign"` if a third or more of the RNA seems
#'     foreign to the reference; `"unexplained"` if it fits badly in another
#'     way; `"imprecise"` at three times its cohort's median own error; or
#'     `"empty"`;
#'   * `ownSe`: the root of the summed own variances of its shares of RNA.
#' @seealso [deconvolution()] for the intervals, [plotFit()], [calibrate()]
#' @examples
#' sim <- simulateUrsm(nSamples = 20, platformSd = 0.5, biologicalSd = 0.2)
#' result <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
#' diagnose(result)
#' diagnose(result)$types
#' @export
diagnose <- function(x) {
    if (missing(x)) {
        .abort("{.arg x} must be given.")
    }
    .diagnose(x)
}

#' @rdname diagnose
#' @export
print.UrsmDiagnosis <- function(x, ...) {
    checks <- x$checks
    fine <- checks$verdict == "ok"
    writeLines(c(
        .bullets(.verdictLines(checks)),
        .bullets(paste(checks$finding, checks$advice)[fine]), ""
    ))
    print(
        x$types[setdiff(names(x$types), c("reliable", "advice"))],
        digits = 2L, row.names = FALSE
    )
    flagged <- x$samples[x$samples$verdict != "ok", ]
    groups <- split(flagged$sample, flagged$verdict)
    writeLines(c(if (length(groups)) "", .bullets(sprintf(
        "%s: %s. %s", names(groups), vapply(groups, .examples, "", 10L),
        flagged$advice[match(names(groups), flagged$verdict)]
    ))))
    invisible(x)
}
