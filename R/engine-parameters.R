# The parameters of the paper's model: the profiles A, the Dirichlet's alpha and
# the dropout curve. Their limits, scales and starting values.

# The least entry of a profile: a fixed part of the mean entry, 1 / N.
.profileFloor <- function(nGenes) {
    1e-4 / nGenes
}

# Each entry of a profile has a gamma prior worth this many molecules, centred
# on the gene's mean over the types.
.priorReads <- 0.5

# Normalises, and lifts what falls below the floor.
.ontoSimplex <- function(profile) {
    least <- .profileFloor(nrow(profile))
    profile[] <- pmax.int(.normaliseColumns(profile), least)
    profile
}

# Scales each column to sum to one, with the entries that would fall below the
# floor held at it. A column of zeros becomes flat.
.floorProfile <- function(profile, least = .profileFloor(nrow(profile))) {
    for (k in seq_len(ncol(profile))) {
        column <- profile[, k]
        column <- if (any(column > 0)) column / max(column) else column + 1
        held <- logical(length(column))
        repeat {
            column <- column * (1 - least * sum(held)) / sum(column[!held])
            if (all(held | column >= least)) {
                break
            }
            held <- held | column < least
        }
        profile[, k] <- replace(column, held, least)
    }
    profile
}

.leastDispersion <- 1e-4

# The law of the cells' counts given the profiles, which the kernels call the
# `layer`, from a fit's parameters or from .startParameters():
#   dropout        whether there is any;
#   mean, sd       of the priors of kappa and tau / N;
#   dispersion     of the counts, which are divided by `amplification` first;
#   lower, upper   the ranges of the two means and the dispersion;
#   widest         the limits of sd.
# These ranges only keep the arithmetic finite.
.layerOf <- function(parameters, nGenes) {
    value <- function(name, absent) parameters[[name]] %||% absent
    list(
        dropout = !is.null(parameters[["muKappa"]]),
        mean = c(value("muKappa", 0), value("muTau", 0) / nGenes),
        sd = c(value("sigmaKappa", 1), value("sigmaTau", nGenes) / nGenes),
        dispersion = value("dispersion", 0),
        amplification = value("amplification", 1),
        lower = c(-30, -100, .leastDispersion), upper = c(30, 1000, 100),
        widest = c(30, 300)
    )
}

# The reverse: the hyperparameters on the paper's scale.
.layerParameters <- function(layer, nGenes) {
    list(
        muKappa = layer$mean[1L], sigmaKappa = layer$sd[1L],
        muTau = layer$mean[2L] * nGenes, sigmaTau = layer$sd[2L] * nGenes
    )
}

# kappa, tau and rate on the paper's scale, and on that of the counts.
.cellParameters <- function(theta, layer, nGenes) {
    if (!layer$dropout) {
        theta[1:2, ] <- NA
    }
    rate <- exp(theta[3L, ]) * nGenes * layer$amplification
    list(
        kappa = theta[1L, ], tau = theta[2L, ] * nGenes,
        rate = replace(rate, is.na(rate), 0)
    )
}

# The paper's parameters, from `control$start` or else from the `naive` profile:
# the mean of the cells' proportions (its equation 4.2), and NA without cells.
.startParameters <- function(naive, data, control) {
    start <- control$start
    states <- names(data$stateType)
    profile <- start$profile
    if (is.null(profile)) {
        profile <- .completeProfile(unname(naive), data)
    } else {
        rows <- .matchStart(
            rownames(profile), nrow(profile), data$genes$name, "profile", "gene"
        )
        columns <- .matchStart(
            colnames(profile), ncol(profile), states, "profile", "type"
        )
        profile <- unname(profile[rows, columns, drop = FALSE]) + 0
        if (any(colSums(profile) == 0)) {
            .abort("{.code start$profile} must not have a column of zeros.")
        }
    }
    # The supplement's dropout rates: 60% at zero and 30% at the mean entry.
    kappa <- c(stats::qlogis(0.4), 1)
    kappa[seq_along(start$kappa)] <- start$kappa
    tau <- c(stats::qlogis(0.7) - stats::qlogis(0.4), 0.5) * nrow(naive)
    tau[seq_along(start$tau)] <- start$tau
    list(
        profile = .floorProfile(profile),
        alpha = .givenAlpha(start$alpha, states), muKappa = kappa[1L],
        sigmaKappa = kappa[2L], muTau = tau[1L], sigmaTau = tau[2L]
    )
}

.givenAlpha <- function(alpha, states) {
    if (length(alpha) < 2L && is.null(names(alpha))) {
        return(rep(as.double(alpha %||% 1), length(states)))
    }
    at <- .matchStart(names(alpha), length(alpha), states, "alpha", "type")
    as.double(alpha[at])
}

# Where each of the model's genes or types is among the `count` values of a
# starting value: by name if they have names, otherwise by position.
.matchStart <- function(given, count, wanted, setting, what) {
    if (is.null(given)) {
        if (count != length(wanted)) {
            .abort("{.code start${setting}} has values for {count} {what}(s),
                but the model has {length(wanted)}.")
        }
        return(seq_len(count))
    }
    faults <- list(
        lacks = setdiff(wanted, given),
        repeats = intersect(given[duplicated(given)], wanted)
    )
    for (fault in names(which(lengths(faults) > 0L))) {
        .abort("{.code start${setting}} {fault} the {what}
            {(.examples(faults[[fault]]))}.")
    }
    match(wanted, given)
}

# Genes x states: TRUE where the gene is a marker of the state's type.
.markerTable <- function(data) {
    genes <- seq_along(data$genes$name)
    marks <- lapply(as.character(data$stateType), function(type) {
        genes %in% data$markers[[type]]
    })
    do.call(cbind, marks)
}

# Fills in the columns of the states without cells. They start as the mean of
# the others. On the bulk's genes, some of its normalised samples are then
# factorised as profile x fraction by multiplicative updates of those columns.
#
# There each starts as the mean of the samples with the weights s^4, where s is
# a sample's mean expression of the state's markers, each relative to its own
# mean. It starts, and so stays, at zero on the other states' markers.
.completeProfile <- function(naive, data) {
    missing <- is.na(colSums(naive))
    known <- naive[, !missing, drop = FALSE]
    naive[, missing] <- if (all(missing)) 1 / nrow(naive) else rowMeans(known)
    samples <- .thin(which(data$bulk$total > 0), 300L)
    if (!any(missing) || !length(samples)) {
        return(naive)
    }
    genes <- .sharedGenes(data$bulk)
    bulk <- .normaliseColumns(.denseBlock(data$bulk, samples, genes))
    profile <- .floorProfile(naive[genes, , drop = FALSE])
    marks <- .markerTable(data)[genes, , drop = FALSE]
    average <- rowMeans(bulk)
    for (k in which(missing)) {
        marked <- marks[, k] & average > 0
        profile[, k] <- average
        if (any(marked)) {
            signal <- colMeans(bulk[marked, , drop = FALSE] / average[marked])
            weight <- (signal / max(signal))^4
            profile[, k] <- bulk %*% weight / sum(weight)
        }
        profile[rowSums(marks) > 0 & !marks[, k], k] <- 0
    }
    fraction <- matrix(1 / ncol(profile), ncol(profile), ncol(bulk))
    work <- as.double(length(bulk)) * ncol(profile)
    for (step in seq_len(.clamp(2e8 / work, 5, 200))) {
        ratio <- bulk / (profile %*% fraction + 1e-300)
        moved <- profile[, missing, drop = FALSE] *
            tcrossprod(ratio, fraction[missing, , drop = FALSE])
        fraction <- .normaliseColumns(
            fraction * crossprod(profile, ratio) + 1e-12
        )
        profile[, missing] <- sweep(moved, 2L, colSums(moved) + 1e-300, "/")
    }
    mass <- sum(naive[genes, which(missing)[1L]])
    naive[genes, missing] <- profile[, missing] * if (mass > 0) mass else 1
    naive
}

.alphaRange <- c(1e-3, 1e8)

# The M-step for alpha: within .alphaRange, it maximises the Dirichlet's mean
# log density of proportions whose mean logarithm is `meanLog`. Input that says
# nothing about alpha (one type, or NA) returns `start`.
#
# The density is concave. At its maximum the digamma of each alpha is meanLog
# plus the digamma of their total, as far as the range allows. That is one
# equation in the total, solved by Newton steps on its logarithm inside a
# shrinking bracket.
.fitDirichlet <- function(meanLog, start) {
    start <- .clamp(start, .alphaRange[1L], .alphaRange[2L])
    if (length(meanLog) < 2L || anyNA(meanLog)) {
        return(start)
    }
    meanLog <- pmin.int(as.vector(meanLog), 0)
    bracket <- log(length(meanLog) * .alphaRange)
    logTotal <- log(sum(start))
    for (step in seq_len(100L)) {
        total <- exp(logTotal)
        alpha <- .inverseDigamma(meanLog + digamma(total))
        free <- alpha > .alphaRange[1L] & alpha < .alphaRange[2L]
        excess <- sum(alpha) / total - 1
        slope <- trigamma(total) * sum(1 / trigamma(alpha[free])) -
            sum(alpha) / total
        bracket[if (excess > 0) 1L else 2L] <- logTotal
        move <- -excess / slope
        left <- c(1e4 * excess, diff(bracket), move)
        if (min(abs(left), na.rm = TRUE) < 1e-11) {
            break
        }
        logTotal <- logTotal + move
        if (!isTRUE(prod(logTotal - bracket) < 0)) {
            logTotal <- mean(bracket)
        }
    }
    alpha
}

# The x in .alphaRange whose digamma is nearest to y. Newton's method from the
# two asymptotes of digamma reaches full precision in five steps.
.inverseDigamma <- function(y) {
    ends <- digamma(.alphaRange)
    y <- .clamp(y, ends[1L], ends[2L])
    x <- exp(y) + 0.5
    small <- y < -2.22
    x[small] <- -1 / (y[small] - digamma(1))
    for (step in seq_len(5L)) {
        x <- x - (digamma(x) - y) / trigamma(x)
    }
    x[y == ends[1L]] <- .alphaRange[1L]
    x[y == ends[2L]] <- .alphaRange[2L]
    x
}
