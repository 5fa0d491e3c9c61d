#' Calibrate proportions on a few measured samples
#'
#' Most of a deconvolution's error is shared by all samples: each type's RNA
#' content, the platform's effect on its markers, and what it takes from similar
#' types. Samples whose proportions were measured, by flow cytometry, imaging or
#' single cells of the same tissue, reveal that error. `calibrate()` takes it
#' out of the whole cohort.
#'
#' One sample is enough to start, and three give most of the gain. Choose
#' samples in which every type is present, from different batches and groups. An
#' error that only the known samples share is put into all the others, and
#' leaving one out does not show that.
#'
#' The known values are weighed as noisy, so a known sample's result is not its
#' known value, and among several a wrong one has little effect. The result has
#' any bias that the measuring method has.
#'
#' To calibrate later samples of the same platform, pass the result to
#' [deconvolve()]. Calibrating a calibrated result starts afresh. Joined cohorts
#' are each calibrated on their own known samples.
#'
#' @inheritParams fractions
#' @param known Numeric matrix or data frame, samples x types or samples x
#'   states. Rows are matched to the samples by name (see [ursm-inputs]).
#'   Types may be left out, and `NA` marks what was not measured. Values are
#'   shares of all the reference's types together, or percentages if any is over
#'   1.05. A row that has every type is scaled to sum to one.
#'
#' @return A `UrsmDeconvolution` of all samples, as from [deconvolution()], in
#'   the unit of `known`, with shares that sum to one. `metadata()$calibration`
#'   is a list of:
#'   * `heldOut`: a data frame of each `known` value, by `sample` and
#'     `cellType`, with the estimate that the other known samples give it
#'     (`calibrated`) and the `uncalibrated` one. That is of cells, or of RNA if
#'     the known values are nearer to those. More than 20 samples are left out
#'     in 20 groups;
#'   * `rmse`: the root mean squared errors of the two, and that of a `constant`
#'     guess, the mean of the other known samples. If the guess is the best, the
#'     bulk tells little about how these samples differ. With one known sample
#'     nothing can be left out, and only the uncalibrated error is given.
#' @seealso [fractions()] for shares of cells without known samples.
#' @examples
#' sim <- simulateUrsm(nSamples = 20, platformSd = 0.5)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#'
#' # Counts of cells, where those of type 3 hold four times the RNA
#' cells <- proportions(t(t(sim$truth$fraction) / c(1, 1, 4)), 1)
#' calibrated <- calibrate(fit, 100 * cells[1:3, ])
#' calibrated
#' round(cbind(fractions(calibrated), cells)[4:8, ], 2)
#' @export
calibrate <- function(x, known) {
    result <- .readResult(x)
    .refuseSpots(result, "x")
    if (missing(known)) {
        .abort("{.arg known} must be given.")
    }
    known <- .readKnown(known, result)
    result$cohorts <- lapply(result$cohorts, function(cohort) {
        .revise(cohort, conversion = .priorConversion(
            cohort$shared, cohort$conversion$content
        ))
    })
    platforms <- lapply(
        .byPlatform(result$cohorts), .calibratePlatform, result, known
    )
    # A platform without known samples keeps its priors, weighted by the
    # evidence of the others.
    evidence <- Reduce(`+`, lapply(platforms, `[[`, "evidence"))
    result$cohorts <- Map(function(cohort, platform) {
        .revise(cohort, conversion = platform$conversion %||%
            .averageConversion(platform$priors, evidence))
    }, result$cohorts, platforms[.platformNumbers(result$cohorts)])
    about <- result$metadata
    result$metadata <- about[names(about) != "calibration"]
    x <- .restate(.convertResult(result))

    table <- do.call(rbind, lapply(platforms, `[[`, "heldOut"))
    table <- table[order(table$place), ]
    table <- `rownames<-`(table[!is.na(table$known), ], NULL)
    estimates <- table[c("calibrated", "uncalibrated", "constant")]
    S4Vectors::metadata(x)$calibration <- list(
        heldOut = table[setdiff(names(table), c("constant", "place"))],
        rmse = vapply(estimates, .rmse, 0, table$known)
    )
    x
}

# Returns a platform's `priors` and the log `evidence` of each. If some of its
# samples are `known`, it also has a `conversion` and their .heldOutEstimates().
.calibratePlatform <- function(platform, result, known) {
    # The known values may be proportions of RNA, of cells, or of cells from a
    # method with large biases.
    shared <- platform$shared
    content <- platform$conversion$content %||% platform$reference@content
    priors <- list(
        .priorConversion(shared),
        .priorConversion(shared, content, .calibrationConstants$methodSd^2),
        .priorConversion(shared, content, .calibrationConstants$lossSd^2)
    )
    places <- which(known$samples %in% platform$samples)
    if (!length(places)) {
        .warn(c(
            "No sample is known in the cohort of
            {(.examples(.namesOrNumbers(result$fraction)[platform$samples]))},
            so its shares are only put into the unit of {.arg known}.",
            i = "A cohort's errors are its own. Samples of one platform share
                them if they are passed to {.fn deconvolve} in one call."
        ), class = "ursm_cohorts")
        return(list(priors = priors, evidence = 0))
    }
    known <- .subsetRecord(known, places, c("samples", "value", "complete"))
    measured <- .newMeasured(result, known, shared)
    posteriors <- lapply(priors, .fitConversion, measured)
    list(
        priors = priors, evidence = vapply(posteriors, `[[`, 0, "evidence"),
        conversion = .averageConversion(posteriors),
        heldOut = .heldOutEstimates(measured, priors, places)
    )
}

.rmse <- function(x, known) {
    square <- stats::na.omit(as.vector(x - known)^2)
    if (length(square)) sqrt(mean(square)) else NA_real_
}

# A row for each known value: the `calibrated` estimate and the `constant` guess
# that the other samples give, the `uncalibrated` one, and its sample's `place`
# among all that are known.
.heldOutEstimates <- function(measured, priors, places) {
    known <- measured$value
    estimate <- function(conversion) {
        measured$members %*% .convertFractions(measured$p, conversion)$fraction
    }
    calibrated <- constant <- NA * known
    # Twenty folds bound the number of refits. One sample leaves no other.
    fold <- seq_len(ncol(known)) %% 20L
    for (left in if (ncol(known) > 1L) split(seq_along(fold), fold)) {
        others <- measured
        others$value[, left] <- NA
        posteriors <- lapply(priors, .fitConversion, others)
        calibrated[, left] <- estimate(.averageConversion(posteriors))[, left]
        constant[, left] <- rowMeans(others$value, na.rm = TRUE)
    }
    plain <- lapply(priors, estimate)
    data.frame(
        sample = colnames(known)[col(known)],
        cellType = rownames(known)[row(known)], known = c(known),
        calibrated = c(calibrated),
        uncalibrated = c(plain[[which.min(vapply(plain, .rmse, 0, known))]]),
        constant = c(constant), place = places[col(known)]
    )
}

## The argument `known`

# Rounded proportions may sum to this much.
.mostTotal <- 1.05

# Returns, for the samples that have a value and an estimate,
#   samples   their places in the result;
#   members   groups x states: the states that each column of `known` sums;
#   value     groups x samples: proportions, or NA;
#   complete  flags the samples with a value for every state. Those are scaled
#             to sum to one.
.readKnown <- function(known, result) {
    stateType <- result$stateType
    labels <- union(levels(stateType), names(stateType))
    known <- .knownValues(known, labels, .namesOrNumbers(result$fraction))
    members <- .knownMembers(rownames(known$value), stateType)
    usable <- colSums(!is.na(known$value)) > 0L &
        !is.na(result$fraction[1L, known$samples])
    if (!any(usable)) {
        .abort("{.arg known} has no value for any sample that has counts.")
    }
    samples <- known$samples[usable]
    value <- known$value[, usable, drop = FALSE]
    complete <- !is.na(colSums(value)) & all(colSums(members) == 1)

    # The table is in percent if any value is too large for a proportion. Those
    # of a rare type can all be below one, and show by their `ratio` to the
    # estimates: 30 is nearer to 100 than any content or platform comes.
    largest <- max(value, na.rm = TRUE)
    estimate <- members %*% result$fraction[, samples]
    ratio <- sum(value, na.rm = TRUE) / sum(estimate[!is.na(value)])
    if (largest > .mostTotal) {
        value <- value / 100
    } else if (!any(complete) && ratio > 30 && 100 * largest > .mostTotal) {
        .abort(c(
            "{.arg known} is {round(ratio)} times as large as the estimates, and
            may be in percent.",
            i = "If the values are percentages, divide them by 100. If they are
                proportions, multiply them by 100: values over 1.05 are always
                read as percentages."
        ), class = "ursm_known_scale")
    }
    total <- colSums(value, na.rm = TRUE)
    bad <- ifelse(complete, total == 0, total > .mostTotal)
    if (any(bad)) {
        .abort(c(
            "The values in {.arg known} sum to zero, or to more than the whole,
            for {(.examples(colnames(value)[bad]))}.",
            i = "Give shares or percentages of all cells, and {.code NA} for
                what was not measured."
        ))
    }
    list(
        samples = samples, members = members, complete = unname(complete),
        value = pmin(.scaleColumns(value, 1 / ifelse(complete, total, 1)), 1)
    )
}

# The table's `value`s, with a row for each of the `labels` that it has, and the
# places of its `samples` among their `names`.
.knownValues <- function(known, labels, names) {
    if (!(is.matrix(known) || .isFrame(known)) || !length(known)) {
        .abortNotKnown()
    }
    among <- function(x) !is.na(.matchNames(x, labels))
    table <- .frameOfTable(.tableOfFrame(known, "known", "proportions"))
    if (!any(among(names(table)))) {
        table <- .turnKnown(table, among)
    }
    roster <- .newRoster(.asText(names), logical(length(names)))
    match <- .matchRows(table, roster, "`known`", which(among(names(table))))
    if (anyNA(match$owner)) {
        .abort(c(
            "Each row of {.arg known} must name a sample of {.arg x}, unlike
            {(.examples(match$names[is.na(match$owner)]))}.",
            i = "The samples are {(.examples(names))}."
        ), class = "ursm_names")
    }
    table <- table[setdiff(seq_along(table), match$key)]
    if (!all(vapply(table, function(x) is.numeric(x) || all(is.na(x)), NA))) {
        .abortNotKnown()
    }
    samples <- unique(match$owner)
    known <- .takeMatched(data.matrix(table, FALSE), match, roster, "`known`")
    known <- known[samples, , drop = FALSE]
    bad <- !is.na(known) & (known < 0 | !is.finite(known))
    if (any(bad)) {
        .abort(
            "{.arg known} has negative or infinite values:
            {(.examples(known[bad]))}."
        )
    }
    type <- labels[.matchNames(names(table), labels)]
    type <- ifelse(is.na(type), names(table), type)
    dimnames(known) <- list(names[samples], type)
    list(value = t(known), samples = samples)
}

.abortNotKnown <- function() {
    .abort(c(
        "{.arg known} must be a numeric matrix or data frame, with a row for
        each sample and a column for each type. One column may name the
        samples.",
        i = "To take one row of a matrix, use {.code drop = FALSE}."
    ))
}

# A `table` whose rows are `among` the types, with those as its columns.
.turnKnown <- function(table, among) {
    candidates <- .namingColumns(table)
    key <- Position(function(x) any(among(x)), candidates)
    if (is.na(key)) {
        return(table)
    }
    values <- table[seq_along(table) != attr(candidates, "column")[[key]]]
    .frameOfTable(list(
        columns = stats::setNames(
            lapply(seq_len(nrow(values)), function(k) {
                unlist(values[k, ], use.names = FALSE)
            }), candidates[[key]]
        ),
        rowNames = if (any(nzchar(names(values)))) names(values)
    ))
}

.knownMembers <- function(columns, stateType) {
    byType <- all(columns %in% levels(stateType))
    group <- .reportedAs(stateType, if (byType) "type" else "state")
    if (is.null(columns) || anyDuplicated(columns) ||
        !all(columns %in% levels(group))) {
        strange <- setdiff(columns, c(levels(stateType), names(stateType)))
        .abort(c(
            "The columns of {.arg known} must name different types, or
            different states: {(.examples(levels(stateType), 10L))}.",
            x = if (length(strange)) "Not among them: {(.examples(strange))}.",
            i = "Rename or sum columns to match, and drop the cells that the
                reference lacks."
        ))
    }
    1 * outer(stats::setNames(nm = columns), as.character(group), "==")
}

## The systematic errors (b, s): equation 15 of vignette("model")

.calibrationConstants <- list(
    # A known proportion is as noisy as a count of this many cells, and has this
    # further standard deviation on the logit scale, from gating or sampling.
    countedCells = 500, gatingSd = 0.1,
    # The standard deviation of a type's log bias in a method that counts cells,
    # and in one that loses whole types, as dissociation can.
    methodSd = 0.2, lossSd = 0.6,
    # The stated noise counts for this many residuals when its scale is
    # estimated. Real noise runs from a tenth of it to ten times.
    priorResiduals = 1,
    # The fit stops at a step this small, in prior standard deviations.
    tolerance = 1e-3, iterations = 100L,
    # The curvature takes time in K^3, so it serves until the steps since it was
    # made add up to this. Proportions then lie within 0.001 of the exact mode.
    staleAfter = 0.2
)

# The known samples of a result, for G groups of states:
#   members   G x states, and `value`, G x samples with NA: from .readKnown();
#   p         states x samples: the model's proportions of RNA;
#   variance  G x samples: of a value on the arcsine scale, from the
#             sample-specific error and the measurement's;
#   weight    G x samples: 0 for a missing value, and (G - 1) / G where the
#             values must sum to one.
.newMeasured <- function(result, known, shared) {
    constants <- .calibrationConstants
    p <- result$fraction[, known$samples, drop = FALSE]
    own <- .ownCovariance(result, known$samples)
    converted <- .convertFractions(p, .priorConversion(shared))
    own <- .ownVariance(replace(own, is.na(own), 0), converted, known$members)
    q <- pmin(known$members %*% p, 1)
    y <- known$value
    variance <- own / (q * (1 - q) + sqrt(own) + 1e-150) +
        1 / constants$countedCells + constants$gatingSd^2 * y * (1 - y)
    list(
        members = known$members, value = y, p = p, variance = variance / 4,
        weight = .scaleColumns(!is.na(y), 1 - known$complete / nrow(y))
    )
}

# At (b, s) = `mean`, the residuals asin(sqrt(y')) - asin(sqrt(w)) of the known
# values, group by group, and with `slopes` minus their Jacobian. w is the
# estimate after spillover alone, and y' the known value with the scales undone:
# logit y' = logit y - logit q + logit w. So a type that is known to be absent
# tells about the spillover, and nothing about its scale.
.calibrationResiduals <- function(measured, conversion, mean, slopes = FALSE) {
    members <- measured$members
    y <- t(measured$value)
    seen <- which(!is.na(y))
    logitsAt <- function(mean) {
        conversion$mean <- mean
        converted <- .convertFractions(measured$p, conversion)
        q <- .clamp(t(members %*% converted$fraction)[seen], 1e-12, 1 - 1e-12)
        jacobian <- if (slopes) {
            gradient <- .fractionGradient(measured$p, conversion, converted)
            byGroup <- matrix(apply(members, 1L, gradient), length(mean))
            t(byGroup[, seen, drop = FALSE]) / (q * (1 - q))
        }
        list(logit = stats::qlogis(q), jacobian = jacobian)
    }
    b <- seq_len(ncol(members))
    q <- logitsAt(mean)
    w <- logitsAt(replace(mean, b, 0))
    undone <- stats::qlogis(y[seen]) - q$logit + w$logit
    arcsine <- function(logit) atan(exp(logit / 2))
    slope <- function(logit) 1 / (4 * cosh(logit / 2))
    result <- list(residual = arcsine(undone) - arcsine(w$logit), mean = mean)
    if (slopes) {
        w$jacobian[, b] <- 0
        result$jacobian <- slope(w$logit) * w$jacobian -
            slope(undone) * (w$jacobian - q$jacobian)
    }
    result
}

# The prior's (b, s) is its mean + R z, for standard normal z. This is R. The
# spillovers are standard already.
.priorRoot <- function(prior) {
    b <- seq_len(nrow(prior$background))
    parts <- eigen(prior$covariance[b, b], symmetric = TRUE)
    root <- diag(length(prior$mean))
    root[b, b] <- .scaleColumns(parts$vectors, sqrt(pmax(parts$values, 0)))
    root
}

# For the Jacobian J in z, the curvature is H = J' W J + I. Returns H^-1,
# log det(H) / 2, and the variance of each `fitted` value, diag(J H^-1 J').
# `jacobian` is that in (b, s), and only its columns of b need the `root`.
.conversionCurvature <- function(jacobian, root, weight) {
    b <- seq_len(ncol(root) / 2)
    jacobian[, b] <- jacobian[, b, drop = FALSE] %*% root[b, b]
    factor <- chol(crossprod(jacobian * sqrt(weight)) + diag(ncol(jacobian)))
    list(
        inverse = chol2inv(factor), volume = sum(log(diag(factor))),
        fitted = colSums(backsolve(factor, t(jacobian), transpose = TRUE)^2)
    )
}

# The posterior mode under one prior, by Gauss-Newton steps in z, each halved
# until it gains. The residuals are Student-t, with a factor `noise` on their
# variances that is estimated too. Their weights allow for the fitted value's
# own uncertainty, so that a surprising first sample is believed. Returns the
# conversion's mean, covariance, background and ownScale, and the log evidence.
.fitConversion <- function(prior, measured) {
    constants <- .calibrationConstants
    seen <- t(!is.na(measured$value))
    variance <- t(measured$variance)[seen]
    count <- t(measured$weight)[seen]
    root <- .priorRoot(prior)
    at <- function(z, slopes = FALSE) {
        mean <- prior$mean + as.vector(root %*% z)
        .calibrationResiduals(measured, prior, mean, slopes)
    }
    loss <- function(z, x = at(z)) sum(weight * x$residual^2) + sum(z^2)
    z <- numeric(length(prior$mean))
    noise <- 1
    weight <- count / variance
    here <- at(z, slopes = TRUE)
    moved <- Inf
    for (iteration in seq_len(constants$iterations)) {
        if (moved > constants$staleAfter) {
            curvature <- .conversionCurvature(here$jacobian, root, weight)
            moved <- 0
        }
        score <- crossprod(here$jacobian, weight * here$residual)
        step <- as.vector(curvature$inverse %*% (crossprod(root, score) - z))
        isBetter <- function(x) isTRUE(loss(z + x * step) <= loss(z, here))
        step <- step * (Find(isBetter, 2^-(0:10)) %||% 0)
        z <- z + step
        here <- at(z, slopes = TRUE)
        square <- (here$residual^2 + curvature$fitted) / variance
        tail <- count * .tailWeight(square / noise)
        before <- noise
        noise <- (sum(tail * square) + constants$priorResiduals) /
            (sum(count) + constants$priorResiduals)
        weight <- tail / (noise * variance)
        change <- max(abs(step), abs(log(noise / before)))
        moved <- moved + change
        if (change < constants$tolerance) {
            break
        }
    }
    curvature <- .conversionCurvature(here$jacobian, root, weight)
    misfit <- .tailLoss(here$residual^2 / (noise * variance)) + log(noise) / 2
    penalty <- sum(z^2) + constants$priorResiduals * (log(noise) + 1 / noise)
    list(
        mean = here$mean, ownScale = .variancePerScale * noise,
        background = prior$background,
        covariance = root %*% tcrossprod(curvature$inverse, root),
        evidence = -sum(count * misfit) - curvature$volume - penalty / 2
    )
}

# The conversion with the mean and covariance of the priors' `posteriors`, each
# weighted by its log `evidence`.
.averageConversion <- function(posteriors, evidence = NULL) {
    evidence <- evidence %||% vapply(posteriors, `[[`, 0, "evidence")
    weight <- proportions(exp(evidence - max(evidence)))
    average <- function(f) {
        Reduce(`+`, Map(function(x, w) w * f(x), posteriors, weight))
    }
    mean <- average(function(x) x$mean)
    covariance <- average(function(x) x$covariance + tcrossprod(x$mean - mean))
    list(
        unit = "known", mean = mean, covariance = covariance,
        background = posteriors[[1L]]$background,
        ownScale = average(function(x) x$ownScale), content = NULL
    )
}
