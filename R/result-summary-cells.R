# What summary() says of the dropout layer and of the denoising.

.describeDropout <- function(fit) {
    if (!any(fit@reference$size > 0L)) {
        return(NULL)
    }
    evidence <- fit@parameters[["dropoutEvidence"]]
    gain <- if (.isNumbers(evidence, 1L)) {
        sprintf(" (%+.1f nats)", evidence)
    }
    if (!.layerOf(fit@parameters, 1L)$dropout) {
        untrained <- !is.null(fit@cells$expression) && !.isTrained(fit)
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
    states <- unname(split(names(fit@stateType), expression$group))
    conditions <- unname(split(
        as.character(expression$conditions$names),
        as.integer(expression$conditions$class[-1L])
    ))
    c(as.list(expression$heldOut), list(
        ownCount = expression$strength[["own"]] > 0,
        conditions = anyDuplicated(expression$model$family) > 0L,
        donors = expression$strength[["donor"]] > 0,
        factors = nrow(expression$model$loading),
        pooled = states[lengths(states) > 1L],
        pooledConditions = conditions[lengths(conditions) > 1L]
    ))
}

.describeDenoising <- function(fit, denoising) {
    if (!.canImpute(fit)) {
        return("The cells were not denoised: imputation needs denoise = TRUE.")
    }
    if (is.null(denoising)) {
        return(if (fit@model == "robust" && length(fit@cells)) {
            paste(
                "The fit has format 1, whose dropouts leave out those of",
                "sampling. Fit it again before you impute or denoise."
            )
        })
    }
    sources <- c(
        "its type's mean", if (denoising$conditions) "its condition",
        if (denoising$donors) "its donor",
        if (denoising$factors) {
            paste(denoising$factors, "factors of genes that move together")
        },
        if (denoising$ownCount) "its own count"
    )
    c(
        paste0("A cell's denoised value draws on: ", toString(sources), "."),
        .describeHeldOut(denoising, fit@cells$expression$model$noise > 0),
        vapply(denoising$pooled, function(states) {
            paste0(
                "Held-out cells do not tell ", .examples(states, 10L),
                " apart, so they are denoised as one type."
            )
        }, ""),
        .describeConditions(fit@cells$expression$conditions, denoising)
    )
}

.describeConditions <- function(conditions, denoising) {
    c(
        vapply(denoising$pooledConditions, function(names) {
            paste0(
                "Held-out cells do not tell ", .examples(names, 10L),
                " apart, so they are denoised as one condition."
            )
        }, ""),
        if (isTRUE(conditions$crowded > 0L)) {
            paste0(
                "Conditions with too few cells in a type are denoised there ",
                "with others. That concerns ",
                .counted(conditions$crowded, "cell"), "."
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
            prettyNum(sprintf("%.0f", denoising$molecules), big.mark = ","),
            if (denoising$gain > 0) "better" else "worse", abs(denoising$gain),
            denoising$se
        ),
        if (amplified) {
            " That is rough: the counts are amplified, not molecules."
        }
    )
}
