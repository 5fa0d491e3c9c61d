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
#'   * `dispersion`: the one that serves all genes while the profiles are
#'     fitted. Imputation uses one for each gene and type;
#'   * `amplification`: the counts that one molecule gives, one for UMIs;
#'   * `dropoutEvidence`: the evidence for the dropout layer over none, in
#'     nats, allowing for each gene's own dispersion where they differ. In
#'     large data it comes from a trial on some of the cells;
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
    summary <- .summariseFit(fit)
    if (length(fit@bulk)) .withDiagnosis(summary, fit) else summary
}

# The findings then start with the verdicts on `x`.
.withDiagnosis <- function(summary, x) {
    summary$diagnosis <- .diagnose(x, "object")
    summary$findings <- c(
        .verdictLines(summary$diagnosis$checks), summary$findings
    )
    summary
}

# The summary of a checked fit, less what the verdicts on its bulk say.
.summariseFit <- function(fit) {
    states <- names(fit@stateType)
    cells <- stats::setNames(fit@reference$size, states)
    pairs <- fit@bulk$confounded
    result <- list(
        description = .describeFit(fit),
        converged = fit@convergence$converged,
        types = .typeTable(fit),
        smallTypes = states[cells < .fewCells],
        unexplained = if (length(fit@bulk)) {
            .namesOrNumbers(fit@bulk$fraction)[which(fit@bulk$unexplained)]
        },
        confounded = matrix(
            if (is.numeric(pairs)) states[pairs] else as.character(pairs),
            ncol = 2L
        ),
        notes = fit@notes, denoising = .denoisingSummary(fit),
        content = .contentTable(fit@reference$content, fit@stateType)
    )
    result$findings <- c(
        if (result$converged || !length(fit@bulk)) .describeConvergence(fit),
        .describeDropout(fit), .describeDenoising(fit, result$denoising),
        .describeReference(fit, cells), .describeBulk(fit)
    )
    structure(result, class = "UrsmSummary")
}

#' @rdname ursm-summary
#' @method summary UrsmReference
#' @export
summary.UrsmReference <- function(object, ...) {
    fit <- .newFit(.checkReference(object, "object"))
    summary <- summary.UrsmFit(fit)
    summary$description <- .describeAsReference(fit)
    summary
}

#' @rdname ursm-summary
#' @method summary UrsmDeconvolution
#' @export
summary.UrsmDeconvolution <- function(object, ...) {
    result <- .convertResult(.readResult(object, "object"))
    parts <- lapply(result$cohorts, .cohortSummary)
    gather <- function(name, f) unique(do.call(f, lapply(parts, `[[`, name)))
    findings <- lapply(parts, `[[`, "findings")
    if (length(parts) > 1L) {
        findings <- Map(sprintf, "Cohort %d: %s", seq_along(parts), findings)
    }
    share <- fractions(object, by = "type")
    types <- data.frame(
        cellType = .chooseRows(result, "type")$rows,
        cells = rep(NA_integer_, ncol(share)),
        meanFraction = unname(colMeans(share, na.rm = TRUE)),
        unit = rep(result$unit, ncol(share))
    )
    cells <- unique(lapply(parts, function(part) part$types[1:2]))
    if (length(cells) == 1L && length(cells[[1L]])) {
        rows <- match(types$cellType, cells[[1L]]$cellType)
        types$cells <- cells[[1L]]$cells[rows]
    }
    .withDiagnosis(structure(list(
        description = .describeResult(result),
        converged = all(gather("converged", c)), types = types,
        smallTypes = as.character(gather("smallTypes", c)),
        unexplained = .namesOrNumbers(object)[object$unexplained %in% TRUE],
        confounded = rbind(
            matrix(character(), 0L, 2L), gather("confounded", rbind)
        ),
        notes = .bindNotes(gather("notes", rbind)), denoising = NULL,
        content = .orElse(.usedContent(result), .contentTables(
            lapply(result$cohorts, `[[`, "content"), result$stateType
        )),
        findings = unlist(findings, use.names = FALSE)
    ), class = "UrsmSummary"), object)
}

# Bioconductor's S4 generic would choose its method for any Vector.
#' @importMethodsFrom S4Vectors summary
setMethod("summary", "UrsmDeconvolution", summary.UrsmDeconvolution)

.cohortSummary <- function(cohort) {
    if (.hasCounts(cohort)) {
        return(.summariseFit(.checkFit(cohort$fit, argument = "object")))
    }
    list(findings = paste(
        "The samples were saved without their counts or their reference's",
        "cell numbers. Deconvolve them again for the other findings."
    ))
}

.describeResult <- function(result) {
    cohorts <- length(result$cohorts)
    c(
        paste0(
            "UrsmDeconvolution: ", .unitWords[[result$unit]], " in ",
            .counted(ncol(result$share), .wordingOf(result)$one),
            if (cohorts > 1L) paste(" of", cohorts, "cohorts")
        ),
        .describeTypes(result$stateType)
    )
}

#' @rdname ursm-summary
#' @export
print.UrsmSummary <- function(x, ...) {
    isVerdict <- seq_along(x$findings) <= if (is.null(x$diagnosis)) {
        0L
    } else {
        length(.verdictLines(x$diagnosis$checks))
    }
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
    .fitOf(object, "object")@parameters
}

#' @rdname ursm-summary
#' @export
coef.UrsmReference <- coef.UrsmFit

#' @rdname ursm-summary
#' @export
coef.UrsmDeconvolution <- coef.UrsmFit

.typeTable <- function(fit) {
    byType <- function(x) as.vector(.sumStates(as.matrix(x), fit@stateType))
    table <- data.frame(
        cellType = levels(fit@stateType), cells = byType(fit@reference$size)
    )
    if (length(fit@bulk)) {
        table$meanFraction <- byType(rowMeans(fit@bulk$fraction, na.rm = TRUE))
        table$unit <- "rna"
    }
    table
}

.describeReference <- function(fit, cells) {
    few <- names(cells)[cells > 0L & cells < .fewCells]
    none <- names(cells)[cells == 0L]
    typed <- .labelProbability(fit, "type")
    typed <- typed[!is.na(typed)]
    empty <- sum(fit@cells$depth == 0)
    c(
        if (!length(fit@bulk)) .describeFewCells(few),
        if (length(none)) {
            paste0(
                "No cells support the profiles of ", .examples(none, 10L), "."
            )
        },
        if (length(typed)) {
            paste0(
                "The model typed ", .counted(length(typed), "unlabelled cell"),
                ", ", sum(typed < 0.9), " with a probability below 0.9."
            )
        },
        if (empty) paste0("Found ", .counted(empty, "cell"), " without counts.")
    )
}

.describeBulk <- function(fit) {
    if (!length(fit@bulk)) {
        return(NULL)
    }
    empty <- sum(is.na(fit@bulk$fraction[1L, ]))
    correlation <- stats::median(fit@bulk$correlation, na.rm = TRUE)
    c(
        if (!is.na(correlation)) {
            sprintf(paste(
                "The samples and their mixtures of the profiles have a median",
                "correlation of %.2f on the log scale."
            ), correlation)
        },
        if (any(fit@reference[["unknown"]])) .describeUnknown(fit),
        if (empty) {
            paste0(
                "Proportions are NA for ",
                .counted(empty, if (.areSpots(fit@bulk)) "spot" else "sample"),
                " without counts."
            )
        }
    )
}

.describeUnknown <- function(fit) {
    genes <- fit@bulk$foreignGenes
    paste0(
        sprintf(
            "RNA of no known type makes up %.0f%% of a sample on average.",
            100 * mean(fit@bulk$fraction[ncol(fit@profile), ], na.rm = TRUE)
        ),
        if (length(genes)) {
            paste0(" It shows most in ", .examples(genes, 10L), ".")
        }
    )
}
