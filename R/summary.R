#' Parameters and diagnostics
#'
#' `summary()` says in plain words how far a fit, a reference or a deconvolution
#' can be trusted. `coef()` gives the parameters that all cells or all samples
#' share.
#'
#' @param object A [UrsmFit-class], a `UrsmReference` or a `UrsmDeconvolution`.
#'   Joined cohorts are numbered in the order of their first samples. `coef()`
#'   needs one platform.
#' @param x The result of `summary()`.
#' @param ... Ignored.
#'
#' @return `summary()` returns a list of class `UrsmSummary`, which prints as a
#'   report:
#'   * `description`: lines that say what was fitted;
#'   * `converged`: logical;
#'   * `types`: a data frame of each type's labelled `cells`, and its
#'     `meanFraction` in the bulk. `unit` says if that is of RNA or of cells;
#'   * `smallTypes`: the types, or states, with fewer than 10 cells;
#'   * `unexplained`: the samples that the reference does not explain;
#'   * `confounded`: a two-column matrix of types, or states, that the bulk
#'     cannot tell apart (see [mergeTypes()]);
#'   * `diagnosis`: with bulk samples, the result of [diagnose()];
#'   * `findings`: the sentences of the report, its verdicts first;
#'   * `notes`: a data frame of what was dropped or merged in the input;
#'   * `denoising`: for a robust fit that denoised, a list. `gain` is how much
#'     better than their type's mean the denoising predicted held-out molecules,
#'     in nats a molecule: 0.1 makes each a tenth more probable. `se` is its
#'     standard error, and `molecules` and `cells` say what it rests on.
#'     `ownCount`, `conditions` and `donors` say whether those are drawn on,
#'     `parts` whether groups were found among the cells of a type,
#'     `factors` is the number of factors, `pooled` lists the sets of types, or
#'     states, that are denoised as one, and `pooledConditions` those of
#'     conditions;
#'   * `content`: a data frame of each type's or state's RNA content, which
#'     gives the shares of cells (see [fractions()]).
#'
#'   `coef()` returns a named list with those of these that the fit has:
#'   * `alpha`: the Dirichlet parameter of the proportions;
#'   * `muKappa`, `sigmaKappa`, `muTau`, `sigmaTau`: the means and standard
#'     deviations of the cells' dropout parameters;
#'   * `dispersion`: the one that serves all genes when cells are typed.
#'     Imputation uses one for each gene and type;
#'   * `amplification`: the counts that one molecule gives, one for UMIs;
#'   * `dropoutEvidence`: the evidence of the cells' zeros for the dropout
#'     layer, in nats. The layer is kept if it is positive;
#'   * `platformVariance`, `typeVariance`, `biologicalVariance`: the squared
#'     scales of the bulk's Student-t laws in the robust model.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' summary(fit)
#' coef(fit)
#' @name ursm-summary
#' @method summary UrsmFit
#' @export
summary.UrsmFit <- function(object, ...) {
    fit <- .checkFit(object, argument = "object")
    summary <- if (is.null(fit@deconvolution)) {
        .summariseReference(fit@reference, fit)
    } else {
        .summariseResult(fit, fit)
    }
    .revise(
        summary,
        description = .describeFit(fit), notes = fit@notes,
        denoising = .denoisingSummary(fit)
    )
}

#' @rdname ursm-summary
#' @method summary UrsmReference
#' @export
summary.UrsmReference <- function(object, ...) {
    .summariseReference(.checkReference(object, "object"))
}

#' @rdname ursm-summary
#' @method summary UrsmDeconvolution
#' @export
summary.UrsmDeconvolution <- function(object, ...) {
    .summariseResult(object)
}

# Bioconductor's S4 generic would choose its method for any Vector.
#' @importMethodsFrom S4Vectors summary
setMethod("summary", "UrsmDeconvolution", summary.UrsmDeconvolution)

# The summary of a reference, alone or with the cells of a `fit` and a `cohort`.
.summariseReference <- function(reference, fit = NULL, cohort = NULL) {
    stateType <- reference@stateType
    structure(list(
        description = .describeReference(reference),
        converged = reference@convergence$converged,
        types = data.frame(
            cellType = levels(stateType),
            cells = as.vector(.sumStates(as.matrix(reference@size), stateType))
        ),
        smallTypes = names(stateType)[reference@size < .fewCells],
        unexplained = NULL,
        confounded = rbind(matrix(character(), 0L, 2L), cohort$confounded),
        notes = cohort$notes %||% reference@notes, denoising = NULL,
        content = .contentTable(reference@content, stateType),
        findings = .describeFindings(reference, fit, cohort)
    ), class = "UrsmSummary")
}

# The cohorts' summaries as one, whose findings start with the verdicts on `x`.
.summariseResult <- function(x, fit = NULL) {
    result <- .convertResult(.readResult(x, "object"))
    parts <- lapply(result$cohorts, function(cohort) {
        if (!nrow(cohort$counts)) {
            return(list(findings = paste(
                "The samples were saved without their counts or their",
                "reference's cell numbers. Deconvolve them again for the other",
                "findings."
            )))
        }
        reference <- .withEstimate(cohort$reference, cohort$estimate)
        .summariseReference(reference, fit, cohort)
    })
    gather <- function(name, f) unique(do.call(f, lapply(parts, `[[`, name)))
    findings <- lapply(parts, `[[`, "findings")
    if (length(parts) > 1L) {
        findings <- Map(sprintf, "Cohort %d: %s", seq_along(parts), findings)
    }
    mean <- colMeans(fractions(x, by = "type"), na.rm = TRUE)
    types <- .chooseRows(result, "type")$rows
    sizes <- gather("types", list)
    sizes <- if (length(sizes) == 1L) sizes[[1L]]
    diagnosis <- .diagnose(x, "object")
    flagged <- result$colData[["unexplained"]] %in% TRUE
    contents <- lapply(result$cohorts, function(x) x$reference@content)
    structure(list(
        description = .describeResult(result),
        converged = all(gather("converged", c)), types = data.frame(
            cellType = types,
            cells = as.integer(sizes$cells)[match(types, sizes$cellType)],
            meanFraction = unname(mean), unit = rep(result$unit, length(types))
        ),
        smallTypes = as.character(gather("smallTypes", c)),
        unexplained = .namesOrNumbers(result$fraction)[flagged],
        confounded = gather("confounded", rbind) %||% matrix("", 0L, 2L),
        notes = .bindNotes(gather("notes", rbind)), denoising = NULL,
        content = .usedContent(result) %||%
            .contentTables(contents, result$stateType),
        findings = unname(c(.verdictLines(diagnosis$checks), unlist(findings))),
        diagnosis = diagnosis
    ), class = "UrsmSummary")
}

#' @rdname ursm-summary
#' @export
print.UrsmSummary <- function(x, ...) {
    verdicts <- if (!is.null(x$diagnosis)) .verdictLines(x$diagnosis$checks)
    isVerdict <- seq_along(x$findings) <= length(verdicts)
    types <- x$types
    judged <- x$diagnosis$types
    if (identical(judged$cellType, types$cellType)) {
        types <- cbind(types, judged[c("reliability", "level")])
    }
    writeLines(c(x$description, .bullets(x$findings[isVerdict]), ""))
    print(types, digits = 3L, row.names = FALSE)
    writeLines(c("", .bullets(x$findings[!isVerdict])))
    if (nrow(x$notes)) {
        writeLines(c("", "Notes on the input:", .bullets(x$notes$message)))
    }
    invisible(x)
}

#' @rdname ursm-summary
#' @importFrom stats coef
#' @export
coef.UrsmFit <- function(object, ...) {
    .finalReference(object, "object")@parameters
}

#' @rdname ursm-summary
#' @export
coef.UrsmReference <- coef.UrsmFit

#' @rdname ursm-summary
#' @export
coef.UrsmDeconvolution <- coef.UrsmFit

#' @rdname UrsmFit-class
#' @param object A `UrsmFit`.
#' @export
setMethod("show", "UrsmFit", function(object) {
    fit <- .checkFit(object, argument = "object")
    description <- .describeFit(fit)
    writeLines(c(
        description[1L], .shownVerdicts(fit), description[-1L],
        .describeConvergence(.finalReference(fit))
    ))
})

#' @rdname ursmReference
#' @param object A `UrsmReference`.
#' @export
setMethod("show", "UrsmReference", function(object) {
    .checkReference(object, "object")
    writeLines(c(.describeReference(object), .describeConvergence(object)))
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

# An object that lacks what diagnose() needs is still shown.
.shownVerdicts <- function(x) {
    tryCatch(
        .bullets(.verdictLines(.diagnose(x)$checks)),
        ursm_error = function(e) character()
    )
}

## The first lines of a summary

.describeFit <- function(fit) {
    reference <- fit@reference
    unlabelled <- sum(is.na(fit@cells$given))
    cells <- paste0(
        .counted(length(fit@cells$given), "cell"),
        if (unlabelled) paste0(" (", unlabelled, " without a label)")
    )
    samples <- ncol(fit@deconvolution)
    c(
        paste("UrsmFit:", .describeModel(reference)),
        toString(c(
            .counted(nrow(reference@profile), "gene"),
            if (length(fit@cells)) cells else "no cells",
            if (length(samples)) .counted(samples, "bulk sample") else "no bulk"
        )),
        .describeTypes(reference@stateType)
    )
}

.describeReference <- function(reference) {
    size <- sum(reference@size)
    one <- if (reference@ofSamples) "sample" else "cell"
    origin <- paste("learnt from", .counted(size, one))
    if (size == 0L && reference@ofSamples) {
        origin <- "from a table of profiles"
    }
    c(
        paste0(
            "UrsmReference, format ", reference@version, ": ",
            .describeModel(reference)
        ),
        paste0(.counted(nrow(reference@profile), "gene"), ", ", origin),
        .describeTypes(reference@stateType), strwrap(reference@citation)
    )
}

.describeResult <- function(result) {
    cohorts <- length(result$cohorts)
    c(
        paste0(
            "UrsmDeconvolution: ", .unitWords[[result$unit]], " in ",
            .counted(ncol(result$fraction), .wordingOf(result)$one),
            if (cohorts > 1L) paste(" of", cohorts, "cohorts")
        ),
        .describeTypes(result$stateType)
    )
}
