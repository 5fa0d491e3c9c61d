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

# The default content of a fit. A profile that was learnt from the bulk is too
# vague to show a lineage.
.fitContent <- function(fit) {
    scores <- .geneSetScores(fit@profile, fit@genes)
    depth <- rep_len(
        as.double(.orElse(fit@cells[["content"]], NA)), ncol(fit@profile)
    )
    lineage <- replace(.recogniseLineages(scores), is.na(depth), "other")
    .estimateContent(
        fit@stateType, lineage, depth,
        if (length(fit@cells)) .measureDepths(fit, scores)
    )
}

# The same for profiles without cells.
.profileContent <- function(profile, genes, stateType) {
    .estimateContent(
        stateType, .recogniseLineages(.geneSetScores(profile, genes)),
        rep(NA_real_, ncol(profile)), NULL
    )
}

# The content of the `kept` states, and then of one more that nothing measures,
# if it is `wanted`.
.someContent <- function(content, kept, wanted) {
    index <- c(kept, if (wanted) NA)
    new <- is.na(index)
    typical <- .contentPrior("unknown", "other")
    covariance <- content$covariance[index, index, drop = FALSE]
    covariance[is.na(covariance)] <- 0
    covariance[new, new] <- typical$covariance
    .newContent(
        replace(content$value[index], new, exp(typical$mean)), covariance,
        content$source[index], replace(content$lineage[index], new, "other"),
        content$depth[index], replace(content$weight[index], new, 0)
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
.estimateContent <- function(stateType, lineage, depth, measured) {
    posterior <- .contentPrior(stateType, lineage)
    weight <- numeric(length(lineage))
    source <- ifelse(lineage == "other", NA, "published")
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
