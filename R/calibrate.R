#' Calibrate proportions on what was measured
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
#' You need not have measured every type. A blood count gives the sum of the
#' lymphocytes, for example, and `types` says which types make up that sum. The
#' sum is then calibrated, but hardly the types within it.
#'
#' If you know only the cohort's mean composition, pass it as `mean`. The result
#' then has that mean, so do not take it from a different population.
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
#' @param types Named list of character vectors, or `NULL`. For each column of
#'   `known` or entry of `mean` that is not one type, the types or states that
#'   it sums, as in `list(T = c("CD4 T cell", "CD8 T cell"))`.
#' @param mean Named numeric vector, in place of `known`: the mean proportions
#'   or percentages over all samples of `x`. Types may be left out.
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
#'
#'   After a calibration on `mean`, the list has only `mean`: a data frame of
#'   each `cellType`, with its `known` and its `calibrated` mean.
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
#'
#' # From a count that does not tell two types apart, or from the mean alone
#' count <- cbind(small = rowSums(cells[1:3, 1:2]), type3 = cells[1:3, 3])
#' calibrate(fit, count, types = list(small = c("type1", "type2")))
#' colMeans(fractions(calibrate(fit, mean = colMeans(cells))))
#' @export
calibrate <- function(x, known, types = NULL, mean = NULL) {
    result <- .readResult(x)
    .refuseSpots(result, "x")
    if (missing(known) == is.null(mean)) {
        .abort("Either {.arg known} or {.arg mean} must be given, not both.")
    }
    groups <- .knownGroups(types, result$stateType)
    result$cohorts <- lapply(result$cohorts, function(cohort) {
        .revise(cohort, conversion = .priorConversion(
            cohort$shared, cohort$conversion$content
        ))
    })
    about <- result$metadata
    result$metadata <- about[names(about) != "calibration"]
    if (!is.null(mean)) {
        return(.calibrateOnMean(result, mean, groups))
    }
    known <- .readKnown(known, result$fraction, groups, "known")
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

# The result, calibrated on the `mean` of its samples.
.calibrateOnMean <- function(result, mean, groups) {
    platforms <- .byPlatform(result$cohorts)
    if (length(platforms) > 1L) {
        .abort(c(
            "{.arg x} joins {length(platforms)} cohorts, whose errors differ.",
            i = "Calibrate each on its own {.arg mean}, and join them after."
        ))
    }
    if (length(dim(mean)) == 2L && nrow(mean) == 1L) {
        mean <- unlist(as.data.frame(mean, optional = TRUE))
    }
    if (!is.numeric(mean) || !rlang::is_named(mean)) {
        .abort("{.arg mean} must be a vector of numbers, named by type.")
    }
    known <- .readKnown(
        rbind(mean = c(mean)),
        cbind(mean = rowMeans(result$fraction, na.rm = TRUE)), groups, "mean"
    )
    measured <- .newMeasuredMean(result, known)
    priors <- .calibrationPriors(platforms[[1L]])
    conversion <- .averageConversion(lapply(priors, .fitConversion, measured))
    result$cohorts <- lapply(result$cohorts, .revise, conversion = conversion)
    x <- .restate(.convertResult(result))
    found <- .answerFor(measured$p, conversion, known$members)
    S4Vectors::metadata(x)$calibration <- list(mean = data.frame(
        cellType = rownames(known$value), known = c(known$value),
        calibrated = unname(rowMeans(found))
    ))
    x
}

# The known values may be proportions of RNA, of cells, or of cells from a
# method with large biases.
.calibrationPriors <- function(platform) {
    shared <- platform$shared
    content <- platform$conversion$content %||% platform$reference@content
    list(
        .priorConversion(shared),
        .priorConversion(shared, content, .calibrationConstants$methodSd^2),
        .priorConversion(shared, content, .calibrationConstants$lossSd^2)
    )
}

# Returns a platform's `priors` and the log `evidence` of each. If some of its
# samples are `known`, it also has a `conversion` and their .heldOutEstimates().
.calibratePlatform <- function(platform, result, known) {
    priors <- .calibrationPriors(platform)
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
    measured <- .newMeasured(result, known, platform$shared)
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

## The arguments `known`, `mean` and `types`

# Rounded proportions may sum to this much.
.mostTotal <- 1.05

# Labels x states: the states that each label of a known value would sum. A name
# stands for an entry of `types`, or else for a type, or else for a state.
.knownGroups <- function(types, stateType) {
    labels <- union(levels(stateType), names(stateType))
    given <- if (!is.null(types)) .checkMerges(types)
    sums <- c(given, as.list(stats::setNames(nm = labels)))
    sums <- sums[!duplicated(names(sums))]
    1 * do.call(rbind, lapply(sums, .statesNamed, stateType))
}

# For the samples of the estimates `fraction` that have a value, returns
#   samples   their places in the result;
#   members   the rows of the `groups` that the columns of `known` stand for;
#   value     members x samples: proportions, or NA;
#   complete  flags the samples with just one value for every state. Those are
#             scaled to sum to one.
.readKnown <- function(known, fraction, groups, argument) {
    known <- .knownValues(
        known, rownames(groups), .namesOrNumbers(fraction), argument
    )
    members <- .knownMembers(rownames(known$value), groups, argument)
    usable <- colSums(!is.na(known$value)) > 0L &
        !is.na(fraction[1L, known$samples])
    if (!any(usable)) {
        .abort("{.arg {argument}} has no value for any sample that has counts.")
    }
    samples <- known$samples[usable]
    value <- known$value[, usable, drop = FALSE]
    times <- crossprod(members, !is.na(value))
    complete <- colSums(times != 1) == 0

    # The table is in percent if any value is too large for a proportion. Those
    # of a rare type can all be below one, and show by their `ratio` to the
    # estimates: 30 is nearer to 100 than any content or platform comes.
    largest <- max(value, na.rm = TRUE)
    estimate <- members %*% fraction[, samples]
    ratio <- sum(value, na.rm = TRUE) / sum(estimate[!is.na(value)])
    if (largest > .mostTotal) {
        value <- value / 100
    } else if (!any(complete) && ratio > 30 && 100 * largest > .mostTotal) {
        .abort(c(
            "{.arg {argument}} is {round(ratio)} times as large as the
            estimates, and may be in percent.",
            i = "If the values are percentages, divide them by 100. If they are
                proportions, multiply them by 100: values over 1.05 are always
                read as percentages."
        ), class = "ursm_known_scale")
    }
    total <- colSums(value, na.rm = TRUE)
    most <- .mostTotal * matrixStats::colMaxs(times)
    bad <- ifelse(complete, total == 0, total > most) |
        colSums(value > .mostTotal, na.rm = TRUE) > 0 & !complete
    if (any(bad)) {
        .abort(c(
            "The values in {.arg {argument}} sum to zero, or to more than the
            whole, for {(.examples(colnames(value)[bad]))}.",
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
.knownValues <- function(known, labels, names, argument) {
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
            "{.arg {argument}} has negative or infinite values:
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

.knownMembers <- function(columns, groups, argument) {
    strange <- setdiff(columns, rownames(groups))
    if (is.null(columns) || anyDuplicated(columns) || length(strange)) {
        .abort(c(
            "The values of {.arg {argument}} must name different types or
            states: {(.examples(rownames(groups), 10L))}.",
            x = if (length(strange)) "Not among them: {(.examples(strange))}.",
            i = "Say in {.arg types} which types such a name sums, and drop the
                cells that the reference lacks."
        ))
    }
    groups[columns, , drop = FALSE]
}
