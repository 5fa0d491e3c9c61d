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
    measured <- Filter(length, lapply(platforms, `[[`, "posteriors"))
    evidence <- Reduce(`+`, lapply(measured, .evidenceOf))
    conversions <- lapply(platforms, function(platform) {
        background <- platform$priors[[1L]]$background
        if (is.null(platform$columns)) {
            unmoved <- lapply(platform$priors, c, noise = 1 / .variancePerScale)
            .averageConversion(unmoved, background, evidence)
        } else {
            .averageConversion(platform$posteriors, background)
        }
    })
    result$cohorts <- Map(
        function(cohort, own) .revise(cohort, conversion = conversions[[own]]),
        result$cohorts, .platformNumbers(result$cohorts)
    )
    about <- result$metadata
    result$metadata <- about[names(about) != "calibration"]
    x <- .restate(.convertResult(result))
    S4Vectors::metadata(x)$calibration <- .heldOutErrors(platforms, known)
    x
}

# Returns a platform's `priors`, and if some of its samples are `known`, their
# places among those as `columns`, the `posteriors`, and .heldOutShares().
.calibratePlatform <- function(platform, result, known) {
    priors <- .calibrationPriors(
        platform$shared,
        platform$conversion$content %||% platform$reference@content
    )
    columns <- which(known$samples %in% platform$samples)
    if (!length(columns)) {
        .warn(c(
            "No sample is known in the cohort of
            {(.examples(.namesOrNumbers(result$fraction)[platform$samples]))}, so
            its shares are only put into the unit of {.arg known}.",
            i = "A cohort's errors are its own. Samples of one platform share
                them if they are passed to {.fn deconvolve} in one call."
        ), class = "ursm_cohorts")
        return(list(priors = priors))
    }
    measured <- .someMeasured(
        .newMeasured(result, known, platform$shared), columns
    )
    posteriors <- lapply(priors, .fitConversion, measured)
    list(
        priors = priors, columns = columns, posteriors = posteriors,
        heldOut = .heldOutShares(measured, priors)
    )
}

.rmse <- function(x, known) {
    square <- stats::na.omit(as.vector(x - known)^2)
    if (length(square)) sqrt(mean(square)) else NA_real_
}

# Groups x known samples: the `calibrated` share and the `constant` guess that
# the other samples give, and the `uncalibrated` share.
.heldOutShares <- function(measured, priors) {
    known <- measured$value
    estimate <- function(conversion) {
        measured$members %*% .convertFractions(measured$share, conversion)$share
    }
    calibrated <- constant <- NA * known
    # Twenty folds bound the number of refits.
    fold <- seq_len(ncol(known)) %% 20L
    # One sample leaves no other to learn from.
    folds <- if (ncol(known) > 1L) split(seq_along(fold), fold) else list()
    for (left in folds) {
        others <- .someMeasured(measured, -left)
        calibrated[, left] <- estimate(.averageConversion(
            lapply(priors, .fitConversion, others), priors[[1L]]$background
        ))[, left]
        constant[, left] <- rowMeans(others$value, na.rm = TRUE)
    }
    plain <- lapply(priors, estimate)
    list(
        calibrated = calibrated,
        uncalibrated = plain[[which.min(vapply(plain, .rmse, 0, known))]],
        constant = constant
    )
}

.heldOutErrors <- function(platforms, known) {
    place <- order(unlist(lapply(platforms, `[[`, "columns")))
    shares <- lapply(
        .joinColumns(Filter(length, lapply(platforms, `[[`, "heldOut"))),
        function(x) x[, place, drop = FALSE]
    )
    value <- known$value
    table <- data.frame(
        sample = colnames(value)[col(value)],
        cellType = rownames(value)[row(value)], known = c(value),
        calibrated = c(shares$calibrated), uncalibrated = c(shares$uncalibrated)
    )
    list(
        heldOut = `rownames<-`(table[!is.na(table$known), ], NULL),
        rmse = vapply(shares, .rmse, 0, value)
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
    known <- .knownMatrix(known, labels, .namesOrNumbers(result$fraction))
    members <- .knownMembers(colnames(known), stateType)
    samples <- attr(known, "samples")
    usable <- rowSums(!is.na(known)) > 0L & !is.na(result$fraction[1L, samples])
    if (!any(usable)) {
        .abort("{.arg known} has no value for any sample that has counts.")
    }
    samples <- samples[usable]
    value <- t(known[usable, , drop = FALSE])
    colnames(value) <- .namesOrNumbers(result$fraction)[samples]
    complete <- !is.na(colSums(value)) & all(colSums(members) == 1)
    # The table is in percent if any value is too large for a proportion.
    if (any(value > .mostTotal, na.rm = TRUE)) {
        value <- value / 100
    } else {
        .checkNotPercent(value, complete, members %*% result$fraction[, samples])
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

# Samples x types or states, which have these `labels`. Its attribute "samples"
# has the rows' places among the samples, which have these `names`.
.knownMatrix <- function(known, labels, names) {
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
    colnames(known) <- ifelse(is.na(type), names(table), type)
    structure(known, samples = samples)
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
    members <- 1 * outer(columns, as.character(group), "==")
    rownames(members) <- columns
    members
}

# Percentages of a rare type can all be below one, and would be mistaken for
# proportions.
.checkNotPercent <- function(value, complete, estimate) {
    # Nearer to a factor of 100 than any content or platform comes.
    suspect <- 30
    ratio <- sum(value, na.rm = TRUE) / sum(estimate[!is.na(value)])
    if (!any(complete) && ratio > suspect &&
        100 * max(value, na.rm = TRUE) > .mostTotal) {
        .abort(c(
            "{.arg known} is {round(ratio)} times as large as the estimates, and
            may be in percent.",
            i = "If the values are percentages, divide them by 100. If they are
                proportions, multiply them by 100: values over 1.05 are always
                read as percentages."
        ), class = "ursm_known_scale")
    }
}
