# Text is pasted and written as it is, so that names are never read as markup.

#' @rdname UrsmFit-class
#' @param object A `UrsmFit`.
#' @export
setMethod("show", "UrsmFit", function(object) {
    fit <- .checkFit(object, argument = "object")
    description <- .describeFit(fit)
    writeLines(c(
        description[1L], if (length(fit@bulk)) .shownVerdicts(fit),
        description[-1L], .describeConvergence(fit)
    ))
})

#' @rdname ursmReference
#' @param object A `UrsmReference`.
#' @export
setMethod("show", "UrsmReference", function(object) {
    fit <- .newFit(.checkReference(object, "object"))
    writeLines(c(.describeAsReference(fit), .describeConvergence(fit)))
})

#' @rdname deconvolution
#' @param object A `UrsmDeconvolution`.
#' @export
setMethod("show", "UrsmDeconvolution", function(object) {
    writeLines(.shownVerdicts(object))
    callNextMethod()
    about <- S4Vectors::metadata(object)
    writeLines(c(
        paste("unit:", .unitWords[about$unit], recycle0 = TRUE),
        if (identical(about$unit, "known")) {
            .describeCalibration(about$calibration)
        }
    ))
})

# An object that has lost what diagnose() needs is still shown.
.shownVerdicts <- function(x) {
    tryCatch(
        .bullets(.verdictLines(.diagnose(x)$checks)),
        ursm_error = function(e) character()
    )
}

.describeFit <- function(fit) {
    unlabelled <- sum(is.na(fit@cells$given))
    cells <- paste0(
        .counted(length(fit@cells$given), "cell"),
        if (unlabelled) paste0(" (", unlabelled, " without a label)")
    )
    bulk <- .counted(length(fit@bulk$depth), "bulk sample")
    c(
        paste("UrsmFit:", .describeModel(fit)),
        paste(
            .counted(nrow(fit@profile), "gene"),
            if (length(fit@cells)) cells else "no cells",
            if (length(fit@bulk)) bulk else "no bulk",
            sep = ", "
        ),
        .describeTypes(fit@stateType)
    )
}

.describeAsReference <- function(fit) {
    c(
        paste0(
            "UrsmReference, format ", fit@reference$version, ": ",
            .describeModel(fit)
        ),
        paste0(
            .counted(nrow(fit@profile), "gene"), ", learnt from ",
            .counted(sum(fit@reference$size), "cell")
        ),
        .describeTypes(fit@stateType)
    )
}

.describeModel <- function(fit) {
    paste0(
        c(robust = "robust model", paper = "the paper's model")[fit@model],
        ", by ",
        c(
            laplace = "Laplace approximation", gibbs = "Gibbs sampling"
        )[fit@method]
    )
}

.describeTypes <- function(stateType) {
    paste0(
        .counted(nlevels(stateType), "type"),
        if (.hasStates(stateType)) {
            paste(" in", .counted(length(stateType), "state"))
        },
        ": ", .examples(levels(stateType), 6L)
    )
}

.describeConvergence <- function(fit) {
    iterations <- .counted(nrow(fit@convergence$trace), "iteration")
    converged <- isTRUE(fit@convergence$converged)
    opening <- if (fit@method == "gibbs") {
        if (converged) "Converged, up to sampling noise," else "Still drifting"
    } else {
        if (converged) "Converged" else "Did not converge"
    }
    paste0(
        opening, " after ", iterations,
        if (converged) "." else ": raise maxIterations in ursmControl()."
    )
}
