# The sentences of summary() and show(). Text is pasted and written as it is, so
# that names are never read as markup.

# What there is to say of a `reference` with its final estimate, of the `cells`
# of a fit and of a `cohort`, beyond the verdicts of diagnose().
.describeFindings <- function(reference, fit = NULL, cohort = NULL) {
    none <- names(reference@stateType)[reference@size == 0L]
    c(
        if (reference@convergence$converged || is.null(cohort)) {
            .describeConvergence(reference)
        },
        if (any(reference@size > 0L)) .describeDropout(reference, fit),
        if (!is.null(fit)) .describeDenoising(fit),
        if (is.null(cohort)) .describeFewCells(reference),
        if (length(none) && !reference@ofSamples) {
            paste0(
                "No cells support the profiles of ", .examples(none, 10L), "."
            )
        },
        if (!is.null(fit)) .describeCells(fit),
        if (!is.null(cohort)) .describeCohort(cohort)
    )
}

.describeModel <- function(reference) {
    models <- c(robust = "robust model", paper = "the paper's model")
    methods <- c(laplace = "Laplace approximation", gibbs = "Gibbs sampling")
    paste0(models[reference@model], ", by ", methods[reference@method])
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

.describeConvergence <- function(reference) {
    if (!nrow(reference@convergence$trace)) {
        return(NULL)
    }
    iterations <- .counted(nrow(reference@convergence$trace), "iteration")
    converged <- isTRUE(reference@convergence$converged)
    opening <- if (reference@method == "gibbs") {
        if (converged) "Converged, up to sampling noise," else "Still drifting"
    } else {
        if (converged) "Converged" else "Did not converge"
    }
    paste0(
        opening, " after ", iterations,
        if (converged) "." else ": raise maxIterations in ursmControl()."
    )
}

.fewCells <- 10L

.describeFewCells <- function(reference) {
    size <- reference@size
    few <- names(reference@stateType)[size > 0L & size < .fewCells]
    if (length(few)) {
        paste0(
            "Profiles that rest on fewer than ", .fewCells,
            " cells are uncertain: ", .examples(few, 10L), "."
        )
    }
}

.describeDropout <- function(reference, fit) {
    evidence <- reference@parameters[["dropoutEvidence"]]
    gain <- if (.isNumbers(evidence, 1L)) sprintf(" (%+.1f nats)", evidence)
    if (!.layerOf(reference@parameters, 1L)$dropout) {
        untrained <- !is.null(fit) && !is.null(fit@cells$expression) &&
            !.isTrained(fit)
        paste0(
            "The cells show too little evidence", gain,
            " of dropout beyond the sampling of molecules",
            if (untrained) ", so no zero is imputed." else "."
        )
    } else if (is.null(gain)) {
        "Dropout is assumed: this fit does not weigh the evidence for it."
    } else {
        paste0("The cells show evidence of dropout", gain, ".")
    }
}

# NULL unless held-out molecules chose the model of expression.
.denoisingSummary <- function(fit) {
    if (!.isTrained(fit)) {
        return(NULL)
    }
    expression <- fit@cells$expression
    states <- names(fit@reference@stateType)
    states <- unname(split(states, expression$group))
    conditions <- unname(split(
        as.character(expression$conditions$names),
        as.integer(expression$conditions$class[-1L])
    ))
    family <- expression$model$family
    whole <- expression$whole %||% seq_along(family)
    c(as.list(expression$heldOut), list(
        ownCount = expression$strength[["own"]] > 0,
        conditions = anyDuplicated(family[unique(whole)]) > 0L,
        parts = anyDuplicated(whole) > 0L,
        donors = expression$strength[["donor"]] > 0,
        factors = nrow(expression$model$loading),
        pooled = states[lengths(states) > 1L],
        pooledConditions = conditions[lengths(conditions) > 1L]
    ))
}

.describeDenoising <- function(fit) {
    expression <- fit@cells$expression
    if (!.isTrained(fit)) {
        return(if (!.canImpute(fit)) {
            "The cells were not denoised: imputation needs denoise = TRUE."
        } else if (!is.null(expression)) {
            paste(
                "An earlier ursm made this fit, whose dropouts leave out those",
                "of sampling. Fit it again before you impute or denoise."
            )
        })
    }
    denoising <- .denoisingSummary(fit)
    sources <- c(
        "its type's mean", "its condition"[denoising$conditions],
        "the group of like cells that it falls in"[denoising$parts],
        "its donor"[denoising$donors],
        paste(denoising$factors, "factors of genes that move together")[
            denoising$factors > 0L
        ], "its own count"[denoising$ownCount]
    )
    pooled <- function(sets, noun) {
        sprintf(
            "Held-out cells do not tell %s apart, so they are denoised as %s.",
            vapply(sets, .examples, "", 10L), noun
        )
    }
    c(
        paste0("A cell's denoised value draws on: ", toString(sources), "."),
        .describeHeldOut(denoising, expression$model$noise > 0),
        pooled(denoising$pooled, "one type"),
        pooled(denoising$pooledConditions, "one condition"),
        if (isTRUE(expression$conditions$crowded > 0L)) {
            paste0(
                "Conditions with too few cells in a type are denoised there ",
                "with others. That concerns ",
                .counted(expression$conditions$crowded, "cell"), "."
            )
        }
    )
}

.describeHeldOut <- function(denoising, amplified) {
    if (is.na(denoising$gain)) {
        return("The cells have too few molecules to check the denoising on.")
    }
    paste0(
        sprintf(
            paste(
                "Denoising predicts %s held-out molecules %s than the type's",
                "mean, by %.3f nats a molecule (standard error %.3f)."
            ),
            .thousands(denoising$molecules),
            if (denoising$gain > 0) "better" else "worse", abs(denoising$gain),
            denoising$se
        ),
        if (amplified) {
            " That is rough: the counts are amplified, not molecules."
        }
    )
}

.describeCells <- function(fit) {
    typed <- stats::na.omit(.labelProbability(fit, "type"))
    empty <- sum(fit@cells$depth == 0)
    c(
        if (length(typed)) {
            paste0(
                "The model typed ", .counted(length(typed), "unlabelled cell"),
                ", ", sum(typed < 0.9), " with a probability below 0.9."
            )
        },
        if (empty) paste0("Found ", .counted(empty, "cell"), " without counts.")
    )
}

# For each cell that had no label, the probability of the one that it got.
.labelProbability <- function(fit, by) {
    cells <- fit@cells
    result <- rep(NA_real_, length(cells$given))
    typed <- which(is.na(cells$given))
    if (length(typed)) {
        group <- .reportedAs(fit@reference@stateType, by)
        label <- as.integer(group)[as.integer(cells$state[typed])]
        probability <- .sumStates(t(cells$probability), group)
        result[typed] <- pmin(probability[cbind(label, seq_along(typed))], 1)
    }
    result
}

.describeCohort <- function(cohort) {
    fraction <- cohort$fraction
    empty <- sum(is.na(fraction[1L, ]))
    correlation <- stats::median(cohort$correlation, na.rm = TRUE)
    one <- .wordingOf(list(cohorts = list(cohort)))$one
    c(
        if (!is.na(correlation)) {
            sprintf(paste(
                "The samples and their mixtures of the profiles have a median",
                "correlation of %.2f on the log scale."
            ), correlation)
        },
        if (any(cohort$reference@unknown)) {
            paste0(sprintf(
                "RNA of no known type makes up %.0f%% of a sample on average.",
                100 * mean(fraction[nrow(fraction), ], na.rm = TRUE)
            ), .describeGenes(cohort$foreignGenes))
        },
        if (empty) {
            counted <- .counted(empty, one)
            paste("Proportions are NA for", counted, "without counts.")
        }
    )
}

.describeGenes <- function(genes) {
    if (length(genes)) paste0(" It shows most in ", .examples(genes, 10L), ".")
}

# The lines that show() adds for a calibration.
.describeCalibration <- function(calibration) {
    if (!is.null(calibration[["mean"]])) {
        return("calibrated on the cohort's known mean")
    }
    rmse <- calibration$rmse
    samples <- length(unique(calibration$heldOut$sample))
    c(
        paste("calibrated on", .counted(samples, "known sample")),
        if (!is.na(rmse[["calibrated"]])) {
            sprintf(
                "leave-one-out RMSE: %.3f (uncalibrated %.3f, constant %.3f)",
                rmse[["calibrated"]], rmse[["uncalibrated"]], rmse[["constant"]]
            )
        },
        if (isTRUE(rmse[["calibrated"]] > rmse[["uncalibrated"]])) {
            "the known samples show no gain: their errors are not shared"
        }
    )
}
