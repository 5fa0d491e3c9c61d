# Which types changed in number, against which reference types, allowing for
# changes of state and systematic errors: "Composition" in vignette("model").

# What the test needs of a result, for the `design`'s n samples:
#   fraction    states x n: the model's proportions of RNA;
#   reported    states x n: the proportions after their conversions;
#   corrected   those, without the bias that the `markers` show;
#   covariance  K^2 x n: of their sample-specific errors, or zeros if the object
#               does not hold it;
#   platforms   from .byPlatform(), with `samples` among the n;
#   groups      each state's type, or itself if states are tested;
#   markers     see .markerBias().
.compositionData <- function(result, design, markers) {
    converted <- .mapCohorts(result, function(cohort) {
        new <- .convertFractions(cohort$fraction, cohort$conversion)
        covariance <- .ownCovariance(result, cohort$samples) *
            .columnProducts(new$inShare)
        covariance <- .toFractions(new$share, covariance)$covariance
        list(
            fraction = cohort$fraction, reported = new$share,
            covariance = cohort$conversion$ownScale * covariance
        )
    })
    data <- .subsetRecord(converted, design$samples)
    data$covariance[is.na(data$covariance)] <- 0
    platforms <- lapply(.byPlatform(result$cohorts), function(platform) {
        .revise(platform, samples = which(design$samples %in% platform$samples))
    })
    shift <- exp(tcrossprod(markers$bias, design$adjusted))
    c(data, list(
        corrected = .normaliseColumns(data$reported * shift),
        platforms = Filter(function(x) length(x$samples), platforms),
        groups = .reportedAs(result$stateType, result$by), design = design,
        markers = markers
    ))
}

# How far a change of state is mistaken for one of number, by the model of
# changes. Where that cannot be fitted, nothing is corrected. For each state:
#   bias        states x tested variables: what must be added to the estimated
#               change of its log proportion, for a unit of the variable;
#   covariance  a list with that of each variable's bias;
#   note        what a user should know of its markers, or "".
.markerBias <- function(x, design, nStates) {
    model <- tryCatch(
        {
            result <- .readWithCounts(x, "x")
            threads <- .defaultThreads()
            design <- .adjustForPlatforms(design, result$cohorts) %||% design
            bulk <- .testedBulk(result, design$samples, threads, few = TRUE)
            .estimateChanges(result, design, bulk, threads)
        },
        ursm_no_counts = function(error) "saved without counts",
        ursm_too_few = function(error) "too few genes or samples",
        ursm_error = function(error) "the counts cannot be read"
    )
    if (is.character(model)) {
        return(list(
            bias = matrix(0, nStates, ncol(design$x)),
            covariance = rep(list(matrix(0, nStates, nStates)), ncol(design$x)),
            note = rep(paste("markers not checked:", model), nStates)
        ))
    }
    shifts <- model$shifts
    bias <- do.call(cbind, lapply(shifts, `[[`, "bias"))
    covariance <- lapply(shifts, `[[`, "covariance")
    markers <- .subsetRecord(bulk, model$markers, rows = TRUE)
    list(
        bias = .scaleColumns(bias, 1 / design$span),
        covariance = Map(`/`, covariance, design$span^2),
        note = vapply(seq_len(nStates), .markerNote, "", shifts, markers)
    )
}

# Names up to five of state k's `markers` that depart most, and beyond chance,
# for the first of the `shifts` in which that may bias its proportion by 5%. The
# variables of a joint test have no way up.
.markerNote <- function(k, shifts, markers) {
    own <- which(markers$marker[, k])
    for (found in lapply(shifts, `[[`, "markers")) {
        p <- stats::p.adjust(found$pValue[own], "holm") * ncol(markers$marker)
        sure <- own[p < .changedFdr]
        if (length(sure) && found$covariance[k, k] >= 0.05^2) {
            named <- utils::head(sure[order(-abs(found$departure[sure]))], 5L)
            way <- ifelse(found$departure[named] > 0, " up", " down")
            named <- paste0(markers$name[named], if (length(shifts) == 1L) way)
            return(paste("markers disagree:", toString(named)))
        }
    }
    ""
}

# The types that are measurably present. At one end of a tested variable or the
# other, on some platform, their mean proportion is beyond the 95% reach of the
# spillover from other types and of the sample-specific error.
.presentTypes <- function(data) {
    groups <- data$groups
    members <- 1 * outer(seq_len(nlevels(groups)), as.integer(groups), "==")
    variance <- crossprod(.columnProducts(t(members)), data$covariance)
    # A group that a contrast leaves out lies at neither end.
    side <- sign(zapsmall(data$design$adjusted))
    ends <- cbind(side > 0, side < 0)
    present <- logical(nlevels(groups))
    for (platform in data$platforms) {
        conversion <- platform$conversion
        spillover <- sqrt(diag(conversion$covariance)[-seq_along(groups)]) *
            conversion$background * outer(groups, groups, "!=")
        atEnd <- ends & seq_len(nrow(ends)) %in% platform$samples
        for (end in which(colSums(atEnd) > 0)) {
            average <- function(x) rowMeans(x[, atEnd[, end], drop = FALSE])
            fraction <- average(data$fraction)
            reported <- members %*% average(data$reported)
            # Both errors are relative to the proportion, whatever its unit.
            error <- members %*% (spillover %*% fraction)^2 /
                (members %*% fraction + .leastPart)^2 +
                average(variance) / (reported + .leastPart)^2
            present <- present | (reported > .leastPart & error < .reach95^-2)
        }
    }
    levels(groups)[present]
}

# The default reference, from the K types that are `present`, if they are
# several. The r-th type to leave has changed, with p < 0.05 r / K. Failing
# that, it is the one whose variance comes most from a change of state, if that
# is over half.
.steadyTypes <- function(data, present) {
    count <- length(present)
    steady <- if (count > 1L) present else levels(data$groups)
    for (rank in seq_len(max(count - 1L, 0L) %/% 2L)) {
        odds <- lapply(steady, .testType, data, steady)
        of <- function(name) vapply(odds, `[[`, 0, name)
        clearest <- order(of("pValue"), -of("statistic"))[1L]
        if (of("pValue")[clearest] <= .changedFdr * rank / count) {
            steady <- steady[-clearest]
        } else if (max(of("ofState")) > 0.5) {
            steady <- steady[-which.max(of("ofState"))]
        } else {
            break
        }
    }
    steady
}

# The .fitOdds() of a `type` against the other `steady` ones, with its
# .testOdds() and the flags of both sets of states. The covariances include what
# a change of state leaves unsure, which is the part `ofState` of that at zero.
# A type without a reference has only a missing estimate and pValue.
.testType <- function(type, data, steady) {
    member <- data$groups == type
    reference <- data$groups %in% setdiff(steady, type)
    if (!any(reference)) {
        return(list(estimate = NA * data$design$span, pValue = NA_real_))
    }
    odds <- .fitOdds(data, member, reference)
    mean <- rowMeans(data$reported) + .leastPart
    slope <- proportions(mean * member) - proportions(mean * reference)
    ofState <- .widestCovariance(vapply(data$markers$covariance, function(x) {
        max(sum(slope * (x %*% slope)), 0)
    }, 0))
    odds$variance <- odds$variance + ofState
    odds$atZero <- odds$atZero + ofState
    c(odds, .testOdds(odds), list(
        member = member, reference = reference,
        ofState = sum(ofState) / sum(diag(odds$atZero))
    ))
}

# A covariance that is no less than any with these `variances`, whatever the
# correlations: diag(s sum(s)), with s their roots.
.widestCovariance <- function(variances) {
    diag(sqrt(variances) * sum(sqrt(variances)), length(variances))
}

# The F `statistic` and `pValue` of the `odds`, with a further `covariance`.
.testOdds <- function(odds, covariance = 0) {
    q <- length(odds$estimate)
    scaled <- solve(odds$atZero + covariance, odds$estimate, tol = 0)
    f <- sum(odds$estimate * scaled) / q
    list(statistic = f, pValue = stats::pf(f, q, odds$df, lower.tail = FALSE))
}

# The 95% limits of a type's `odds` from .testType(), which a joint test lacks,
# and its p-value, with the systematic errors added. `changes` are the effects
# on all states, as states x tested variables.
.withSystematicErrors <- function(odds, data, changes) {
    variances <- lapply(seq_len(ncol(changes)), function(k) {
        .systematicVariance(data, odds$member, odds$reference, changes[, k], k)
    })
    atZero <- vapply(variances, function(variance) variance(0), 0)
    pValue <- .testOdds(odds, .widestCovariance(atZero))$pValue
    if (length(variances) > 1L) {
        return(c(NA, NA, pValue))
    }
    # The reach at a true effect that is this part of the estimate. It is held
    # constant beyond 0 and 1, so the limits are finite and leave out zero just
    # when the test rejects it.
    reach <- function(part) {
        se <- sum(c(1 - part, part) * sqrt(c(odds$atZero, odds$variance)))
        stats::qt(0.975, odds$df) *
            sqrt(se^2 + variances[[1L]](part * odds$estimate))
    }
    size <- abs(odds$estimate)
    near <- size - reach(0)
    if (near > 0) {
        excess <- function(part) size * (1 - part) - reach(part)
        near <- size * stats::uniroot(excess, c(0, 1), tol = 1e-8)$root
    }
    limits <- c(near, size + reach(1))
    c(if (odds$estimate < 0) -rev(limits) else limits, pValue)
}

# A function of the true effect on the `member` states: the variance that the
# systematic errors give its estimate against the `reference` states. Within a
# platform they cannot make an effect from nothing: they stretch a type's own
# change, and pass on the `changes` of other states. With x the `k`-th adjusted
# variable, that counts by the platform's part of sum(x^2). Between platforms
# they can: an offset counts by the square of its sum(x) over sum(x^2), which is
# zero if the design is balanced over platforms or adjusts for them.
.systematicVariance <- function(data, member, reference, changes, k = 1L) {
    x <- data$design$adjusted[, k]
    span <- data$design$span[k]
    terms <- lapply(data$platforms, function(platform) {
        here <- x[platform$samples]
        mean <- rowMeans(data$fraction[, platform$samples, drop = FALSE])
        variance <- function(...) .logOddsVariance(..., mean, member, reference)
        # The error of the RNA content is the same on every platform.
        ofOffset <- platform$conversion
        if (ofOffset$unit == "cells") {
            ofOffset <- .priorConversion(platform$shared)
        }
        offset <- (sum(here) / sum(x^2))^2 * variance(ofOffset, cbind(mean), 1)
        # Two samples are compared, half a `step` to either side of the mean.
        function(step) {
            ends <- mean / cosh(step / 2) * exp(cbind(-step, step) / 2)
            offset + sum(here^2) / sum(x^2) / span^2 *
                variance(platform$conversion, .normaliseColumns(ends), c(-1, 1))
        }
    })
    function(effect) {
        # The limit keeps the exponentials finite.
        limit <- -2 * log(.leastPart)
        step <- .clamp(replace(changes, member, effect) * span, -limit, limit)
        sum(vapply(terms, function(term) term(step), 0)) +
            (.changeConstants$stretchSd * effect)^2
    }
}

# By the delta method in (b, s) of equation 13, the variance of a sum with these
# `weights` of the log odds in the columns of `fraction`. Spillover is at most
# a state's `mean` proportion, and a uniform part of that has the variance 1/12.
# So a spillover of r times the mean is narrowed by sqrt(1 + 12 r^2).
.logOddsVariance <- function(conversion, fraction, weights, mean, member,
                             reference) {
    converted <- .convertFractions(fraction, conversion)
    gradient <- .fractionGradient(fraction, conversion, converted)
    logSlopes <- function(states) {
        total <- colSums(converted$share * states) + .leastPart
        .scaleColumns(gradient(states), 1 / total)
    }
    r <- sqrt(diag(conversion$covariance)[-seq_along(mean)]) *
        c(conversion$background %*% mean) / (mean + .leastPart)
    slope <- (logSlopes(member) - logSlopes(reference)) %*% weights /
        sqrt(1 + 12 * c(0 * r, r^2))
    max(sum(slope * (conversion$covariance %*% slope)), 0)
}
