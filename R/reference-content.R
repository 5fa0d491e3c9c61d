# The RNA in one cell of each state, which turns shares of RNA into shares of
# cells: equations 11 and 12 of vignette("model").

# Standard deviations of a log content.
.contentConstants <- list(
    # Of one published table around the truth. The tables differ by about this
    # much for monocytes and NK cells, and it stands in for one more table.
    table = 0.3,
    # Of a blood type around its lineage, as of memory against naive cells.
    subset = 0.2,
    # Of any other type around the typical cell of its tissue: 95% lie within a
    # factor of five.
    type = 0.8,
    # Of a state around its type, unless that is of blood.
    state = 0.3,
    # Of the scale of the depths, which is arbitrary.
    scale = 100
)

# A record of content, for K states:
#   value       on any scale, and `covariance`, that of its logarithm;
#   source      in words, or NA where nothing but the typical cell speaks;
#   lineage     a row of .publishedContent;
#   depth       the mean count of the state's cells, or NA;
#   weight      of that depth in the value, from 0 to 1.
.newContent <- function(value, covariance, source, lineage, depth, weight) {
    list(
        value = value, covariance = covariance, source = source,
        lineage = lineage, depth = depth, weight = weight
    )
}

# The default content, for the arguments of .newReference(). A profile that is
# learnt from the bulk is too vague to show a lineage.
.referenceContent <- function(estimate, data, cells) {
    stateType <- data$stateType
    if (is.null(cells)) {
        return(.estimateContent(stateType, rep("other", length(stateType))))
    }
    scores <- .geneSetScores(estimate$profile, data$genes)
    size <- cells$totals$size
    molecules <- estimate$molecules
    .estimateContent(
        stateType, replace(.recogniseLineages(scores), size == 0L, "other"),
        cells$totals$reads / replace(size, size == 0L, NA),
        if (!.areSamples(cells)) {
            .measureDepths(
                cells$packed$type, cells$packed$depth, data$cells$subject,
                scores, !is.null(molecules$detection), molecules$cells$size
            )
        }
    )
}

# The content of the states `index`, where NA stands for a new state that
# nothing measures. Given the others x, its log content is normal around m + B
# (x - mean) as the prior says. `type` numbers the types of the old states and
# then of the new ones.
.someContent <- function(content, index, type) {
    old <- seq_along(content$value)
    nNew <- sum(is.na(index))
    lineage <- c(content$lineage, rep("other", nNew))
    prior <- .contentPrior(type, lineage)
    slope <- t(solve(
        prior$covariance[old, old], prior$covariance[old, , drop = FALSE]
    ))
    mean <- prior$mean + slope %*% (log(content$value) - prior$mean[old])
    covariance <- prior$covariance + slope %*% tcrossprod(
        content$covariance - prior$covariance[old, old], slope
    )
    at <- replace(index, is.na(index), length(old) + seq_len(nNew))
    .newContent(
        exp(mean[at]), covariance[at, at, drop = FALSE], content$source[index],
        lineage[at], content$depth[index], c(content$weight, numeric(nNew))[at]
    )
}

# Equation 11: the mean and covariance of the log contents.
.contentPrior <- function(stateType, lineage) {
    constants <- .contentConstants
    published <- log(.publishedContent)
    centre <- rowMeans(published, na.rm = TRUE)
    tables <- rowSums(!is.na(published))
    spread <- (rowSums((published - centre)^2, na.rm = TRUE) +
        constants$table^2) / tables
    other <- lineage == "other"
    same <- function(x) outer(x, x, "==")
    own <- ifelse(other, constants$state, constants$subset)^2
    list(
        mean = unname(centre[lineage]),
        covariance = same(lineage) * unname(spread / tables)[
            match(lineage, names(centre))
        ] + constants$type^2 * same(stateType) * outer(other, other) +
            diag(own, length(own))
    )
}

# The posterior of the log contents, given `measured` from .measureDepths().
.estimateContent <- function(stateType, lineage,
                             depth = rep(NA_real_, length(lineage)),
                             measured = NULL) {
    posterior <- .contentPrior(stateType, lineage)
    weight <- numeric(length(lineage))
    source <- ifelse(lineage == "other", NA_character_, "published")
    if (!is.null(measured)) {
        posterior <- .weighDepths(posterior, measured)
        states <- measured$states
        weight[states] <- posterior$weight
        source[states] <- paste0(
            measured$kind, ifelse(is.na(source[states]), "", " and published")
        )
    }
    .newContent(
        exp(posterior$mean), posterior$covariance, source, lineage, depth,
        weight
    )
}

# Equation 12, by reweighted least squares. The errors are Student-t, so a type
# whose depth contradicts its lineage, as when it comes from another batch, is
# left to the prior. `weight` is each depth's leverage on its own fitted value.
.weighDepths <- function(prior, measured) {
    states <- measured$states
    error <- .depthError[[measured$kind]]^2
    toStates <- prior$covariance[, states, drop = FALSE]
    noiseOf <- function(variance) {
        measured$variance + diag(variance, length(states))
    }
    precisionOf <- function(variance) {
        solve(toStates[states, , drop = FALSE] + .contentConstants$scale^2 +
            noiseOf(variance))
    }
    gap <- measured$logSize - prior$mean[states]
    gap <- gap - mean(gap)
    variance <- rep(error, length(states))
    for (round in seq_len(200L)) {
        precision <- precisionOf(variance)
        pull <- as.vector(precision %*% gap)
        # The posterior mean of each squared error.
        square <- (variance * pull)^2 + variance - variance^2 * diag(precision)
        before <- variance
        variance <- error / .tailWeight(square / error)
        if (max(abs(log(variance / before))) < 1e-6) {
            break
        }
    }
    list(
        mean = prior$mean + as.vector(toStates %*% pull),
        covariance = prior$covariance -
            toStates %*% precisionOf(.variancePerScale * variance) %*%
            t(toStates),
        weight = .clamp(1 - rowSums(noiseOf(variance) * precision), 0, 1)
    )
}
