# How far each reported type can be trusted, in numbers: "Reliability" in
# vignette("model"). diagnose.R puts them into words.

.trustConstants <- list(
    # Differences are reliable from this part of true variance on. It is higher
    # than the usual 0.8, since real errors exceed the model's.
    reliable = 0.9,
    # The RNA in a type's cells differs between samples, which no gene shows. On
    # real cohorts that moves the log odds of its cells by about contentSd. It
    # moves less where the cells' state varies little: beside the variance of
    # the fractions, by at most contentPerScatter times that of the markers.
    contentSd = 0.3, contentPerScatter = 2,
    # A mean proportion is "firm" if its systematic error reaches at most this
    # part of it, and "unknown" if it reaches all of it.
    firm = 0.5,
    # Two types cannot be told apart if this part of their sum may belong to
    # either.
    swapped = 0.25,
    # A sample is imprecise at this many times its cohort's median error.
    imprecise = 3
)

# For the rows of `members`, over the samples that the reference explains:
#   mean         the mean fraction;
#   reliability  1 - (error variance) / (variance between samples), both pooled
#                within platforms. It is NA with too few samples;
#   reach        of the systematic error's 95% interval;
#   alike        lists the sets of rows that cannot be told apart.
# `flagged` marks the unexplained samples.
.typeTrust <- function(result, members, flagged) {
    filled <- !is.na(result$fraction[1L, ])
    used <- filled & !flagged
    parts <- lapply(.byPlatform(result$cohorts), function(platform) {
        explained <- any(used[platform$samples])
        samples <- intersect(
            platform$samples, which(if (explained) used else filled)
        )
        samples <- .thin(samples, .bulkLimits$cohortSamples)
        sums <- .platformTrust(
            result$fraction[, samples, drop = FALSE],
            .ownCovariance(result, samples), platform$conversion, members,
            explained && .hasFairErrors(platform)
        )
        .withAgreement(sums, result, samples, platform, members)
    })
    total <- function(name) Reduce(`+`, lapply(parts, `[[`, name))

    # Two rows are linked if they are swapped, or if a cohort's errors were
    # widened for a pair of their states (see .confoundedPairs()).
    states <- names(result$cohorts[[1L]]$reference@stateType)
    pairs <- do.call(rbind, lapply(result$cohorts, `[[`, "confounded"))
    rowsOf <- function(k) members[, match(pairs[, k], states), drop = FALSE]
    linked <- total("swapped") | tcrossprod(rowsOf(1L), rowsOf(2L))
    links <- which(linked, arr.ind = TRUE)
    set <- seq_len(nrow(members))
    for (p in seq_len(nrow(links))) {
        set[set %in% set[links[p, ]]] <- min(set[links[p, ]])
    }
    sets <- unname(split(seq_along(set), set))
    list(
        mean = total("sum") / total("n"),
        reliability = ifelse(
            total("variance") > 0,
            pmax(1 - total("error") / total("variance"), 0), NA_real_
        ),
        reach = .reach95 * sqrt(total("shared") / total("n")),
        alike = sets[lengths(sets) > 1L]
    )
}

# The paper's model allows for counting alone. Its errors are fair only where
# the samples scatter no more than that. Plain normal intervals lack the
# systematic error.
.hasFairErrors <- function(cohort) {
    if (cohort$reference@model == "robust") {
        !cohort$symmetric
    } else {
        cohort$overdispersion <= .robustConstants$smallVariance
    }
}

# Sums over the n samples of one platform, for each row of `members`: of the
# fractions (`sum`), of their systematic variances (`shared`), of their squared
# deviations (`variance`), and of the part of those that is `error`. The last
# two are zero unless the errors are `fair` and the samples enough.
#
# The error is the sample-specific one, and the part of the systematic one that
# does not cancel between samples. That is the trace of G C G', with C the
# covariance of (b, s), and G the fractions' gradient in (b, s) less its
# regression on the fraction.
.platformTrust <- function(p, own, conversion, members, fair) {
    n <- ncol(p)
    none <- numeric(nrow(members))
    if (n == 0L || !nrow(members)) {
        return(list(
            n = 0, sum = none, shared = none, variance = none, error = none,
            swapped = outer(none, none)
        ))
    }
    converted <- .convertFractions(p, conversion)
    fraction <- members %*% converted$fraction
    gradientOf <- .fractionGradient(p, conversion, converted)
    square <- function(x) sum(x * (x %*% conversion$covariance))
    rows <- vapply(seq_len(nrow(members)), function(k) {
        gradient <- t(gradientOf(members[k, ]))
        left <- qr.resid(qr(cbind(1, fraction[k, ])), gradient)
        c(square(gradient), square(left), colMeans(gradient))
    }, numeric(2L + 2L * nrow(p)))
    ownVariance <- conversion$ownScale * .ownVariance(own, converted, members)
    judged <- fair && .enoughSamples(n)
    list(
        n = n, sum = rowSums(fraction), shared = if (fair) rows[1L, ] else NA,
        variance = judged * rowSums((fraction - rowMeans(fraction))^2),
        error = if (judged) (n - 1) * rowMeans(ownVariance) + rows[2L, ] else 0,
        swapped = .swappedPairs(
            rows[-(1:2), , drop = FALSE], conversion, rowMeans(fraction),
            members
        )
    )
}

# The `sums` of a platform, with the error that the disagreement of other
# answers shows, in place of the model's. The model's stays for the rows with a
# missing type, whose markers are not halved, and where there are no halves: for
# spots, the paper's model and old results. After a calibration it has been
# measured, and the larger of the two counts.
.withAgreement <- function(sums, result, samples, platform, members) {
    held <- Filter(function(x) any(x$samples %in% samples), result$cohorts)
    place <- match(samples, unlist(lapply(held, `[[`, "samples")))
    conversion <- platform$conversion
    answersOf <- function(name) {
        each <- do.call(Map, c(cbind, lapply(held, `[[`, name)))
        lapply(each, function(p) {
            .answerFor(p[, place, drop = FALSE], conversion, members)
        })
    }
    if (!any(sums$variance > 0) ||
        !all(lengths(lapply(held, `[[`, "halves")) > 0L)) {
        return(sums)
    }
    real <- .agreement(answersOf("halves"))$r
    if (length(platform[["separate"]])) {
        # The mean of n answers errs less than each (Spearman and Brown).
        among <- .agreement(answersOf("separate"))
        real <- real * among$n * among$r / (1 + (among$n - 1) * among$r)
    }
    if (conversion$unit == "cells") {
        constants <- .trustConstants
        p <- result$fraction[, samples, drop = FALSE]
        q <- .answerFor(p, conversion, members)
        content <- rowSums((constants$contentSd * q * (1 - q))^2)
        scatter <- members %*% (.stateScatter(platform) * rowMeans(p)) /
            members %*% rowMeans(p)
        most <- constants$contentPerScatter * as.vector(scatter)
        real <- real / (1 + pmin(content / sums$variance, most))
    }
    error <- pmax(
        (1 - real) * sums$variance, (conversion$unit == "known") * sums$error
    )
    missing <- !.statesOf(platform$reference)$profiled
    halved <- as.vector(members %*% missing) == 0
    .revise(sums, error = ifelse(halved, error, sums$error))
}

# psi of each state of a cohort, or the mean of its references'.
.stateScatter <- function(cohort) {
    if (is.null(cohort[["members"]])) {
        return(cohort$platform$scatter[.stateColumns(cohort$platform$states)])
    }
    each <- lapply(cohort$members, function(member) {
        member$weights %*% .stateScatter(member$cohort)
    })
    as.vector(Reduce(`+`, each)) / rowSums(.hasStatesOf(cohort$members))
}

# Rows x samples: the reported fractions for the fractions of RNA `p`, in which
# the states that a reference lacks are NA. So is a row that has only such.
.answerFor <- function(p, conversion, members) {
    has <- !is.na(p)
    q <- .convertFractions(replace(p, !has, 0), conversion)$fraction
    replace(members %*% (q * has), members %*% has == 0, NA)
}

# For each row, the mean correlation `r` between the `n` answers that have it,
# but at least zero. It is one for a lone answer. With z the standardised rows,
# the correlations of all pairs sum to |sum(z)|^2 - sum(|z|^2).
.agreement <- function(answers) {
    n <- Reduce(`+`, lapply(answers, function(x) !is.na(x[, 1L])))
    z <- lapply(answers, function(x) {
        x <- x - rowMeans(x)
        x <- x / sqrt(rowSums(x^2))
        replace(x, is.na(x), 0)
    })
    pairs <- rowSums(Reduce(`+`, z)^2) - rowSums(do.call(cbind, z)^2)
    list(n = n, r = ifelse(n > 1L, pmax(pairs / (n * (n - 1)), 0), 1))
}

# Flags the pairs between which spillover can move much of their sum, and which
# gain from being summed: their systematic errors correlate below -1/2, and each
# is the type most like the other. A rare type beside a common one trades with
# it too, as it does with any other. `gradient` is that of the `mean` fractions,
# (b, s) x rows. The variance that two types trade is minus their covariance.
.swappedPairs <- function(gradient, conversion, mean, members) {
    covarianceOf <- function(x) crossprod(x, conversion$covariance %*% x)
    whole <- covarianceOf(gradient)
    opposed <- -whole / sqrt(abs(tcrossprod(diag(whole))) + 1e-300)
    isSpillover <- seq_len(nrow(gradient)) > nrow(gradient) / 2
    traded <- pmax(-covarianceOf(gradient * isSpillover), 0)
    swapped <- .reach95 * sqrt(traded) >
        .trustConstants$swapped * outer(mean, mean, "+")
    like <- members %*% conversion$background %*% t(members / rowSums(members))
    diag(like) <- 0
    closest <- swapped & opposed > 1 / 2 & like == matrixStats::rowMaxs(like)
    closest & t(closest)
}
