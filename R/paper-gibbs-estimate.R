# From the Gibbs engine's last E-step to the parts of a fit.

# What the sampler found, from its `last` E-step:
#   profile, profileSe, parameters, draws   as in a fit;
#   cells        kappa, tau and rate of each, and dropout (genes x cells). They
#                are NA for a cell without a label or counts;
#   bulk         fraction (states x samples), and covariance (K x K x samples);
#   convergence  which the caller fills in.
.newSampled <- function(parameters, last, parts, data, control) {
    profile <- parameters$profile
    cells <- list()
    bulk <- list()
    draws <- list()
    if (!is.null(data$cells)) {
        nCells <- length(data$cells$state)
        cells <- .sampledCells(
            last$cells, parts$cells, nrow(profile), nCells
        )
        if (control$keepDraws && !is.null(last$cells)) {
            at <- match(seq_len(nCells), .gather(parts$cells$blocks, "unit"))
            draws$kappa <- last$cells$kappa[, at, drop = FALSE]
            draws$tau <- last$cells$tau[, at, drop = FALSE]
        }
    }
    if (!is.null(data$bulk)) {
        bulk <- .sampledBulk(
            last$bulk, parts$bulk, profile, length(data$bulk$total), control
        )
        draws$fraction <- bulk$draws
        bulk$draws <- NULL
    }
    has <- c(
        if (!is.null(parts$bulk)) "alpha",
        if (!is.null(parts$cells)) {
            c("muKappa", "sigmaKappa", "muTau", "sigmaTau")
        }
    )
    list(
        profile = profile,
        profileSe = .gibbsProfileSe(profile, parts, cells, bulk),
        parameters = parameters[has], cells = cells, bulk = bulk, draws = draws,
        convergence = NULL
    )
}

.sampledCells <- function(last, cells, nGenes, nCells) {
    blank <- rep(NA_real_, nCells)
    dropout <- matrix(NA_real_, nGenes, nCells)
    if (is.null(last)) {
        return(list(
            kappa = blank, tau = blank, rate = blank, dropout = dropout
        ))
    }
    for (b in seq_along(cells$blocks)) {
        dropout[, cells$blocks[[b]]$unit] <- last$dropout[[b]]
    }
    unit <- .gather(cells$blocks, "unit")
    list(
        kappa = replace(blank, unit, colMeans(last$kappa)),
        tau = replace(blank, unit, colMeans(last$tau)),
        rate = replace(blank, unit, last$rate), dropout = dropout
    )
}

# The chains hold shares of the shared genes' reads. Dividing by each profile's
# mass on those genes turns them into shares of all the RNA.
.sampledBulk <- function(last, bulk, profile, nSamples, control) {
    nStates <- ncol(profile)
    fraction <- matrix(NA_real_, nStates, nSamples)
    covariance <- array(NA_real_, c(nStates, nStates, nSamples))
    unit <- .gather(bulk$blocks, "unit")
    if (!length(unit)) {
        return(list(fraction = fraction, covariance = covariance))
    }
    mass <- colSums(profile[bulk$genes, , drop = FALSE])
    nDraws <- length(last$fraction) / (nStates * length(unit))
    shares <- array(last$fraction, c(nDraws, nStates, length(unit)))
    sampled <- control$bulkUpdate == "sample"
    if (sampled) {
        draws <- array(NA_real_, c(nDraws, nStates, nSamples))
    } else {
        axes <- array(last$axes, c(nStates, nStates - 1L, length(unit)))
    }
    for (j in seq_along(unit)) {
        scaled <- matrix(shares[, , j], nDraws) / rep(mass, each = nDraws)
        whole <- scaled / rowSums(scaled)
        fraction[, unit[j]] <- colMeans(whole)
        if (sampled) {
            draws[, , unit[j]] <- whole
            covariance[, , unit[j]] <- stats::cov(whole)
        } else {
            moves <- matrix(axes[, , j], nStates) / (mass * sum(scaled))
            moves <- moves - outer(whole[1L, ], colSums(moves))
            covariance[, , unit[j]] <- tcrossprod(moves)
        }
    }
    list(
        fraction = fraction, covariance = covariance, draws = if (sampled) draws
    )
}

# Standard errors of the profile from each gene's K x K Fisher information, with
# kappa, tau and W held at their estimates. NA where the data say nothing.
.gibbsProfileSe <- function(profile, parts, cells, bulk) {
    nStates <- ncol(profile)
    own <- 0 * profile
    if (!is.null(parts$cells)) {
        own <- .gibbsCellInformation(profile, parts$cells, cells)
    }
    variance <- ifelse(own > 0, 1 / (own + 1), NA_real_)
    if (!is.null(parts$bulk)) {
        genes <- parts$bulk$genes
        joint <- .gibbsBulkInformation(profile, parts$bulk, bulk$fraction)
        variance[genes, ] <- t(vapply(seq_along(genes), function(i) {
            information <- matrix(joint[i, ], nStates)
            # The 1 is what is known without data: a share is below one.
            diag(information) <- diag(information) * (1 + 1e-10) +
                own[genes[i], ] + 1
            diag(chol2inv(chol(information)))
        }, numeric(nStates)))
    }
    # Conditioning on the column's sum.
    total <- rep(colSums(variance, na.rm = TRUE), each = nrow(profile))
    sqrt(variance * (1 - variance / total))
}

# N x K. Given its rate u, a cell's count is 0 with probability 1 - pi and
# otherwise Poisson(u a), where pi = plogis(kappa + tau a).
.gibbsCellInformation <- function(profile, cells, estimates) {
    nGenes <- nrow(profile)
    reads <- colSums(cells$counts)
    each <- lapply(cells$blocks, function(block) {
        # At the floor the information is huge, though half a read is all that
        # tells the value from zero.
        a <- pmax(profile[, block$state], 0.5 / reads[block$state])
        byCell <- function(x) rep(x[block$unit], each = nGenes)
        tau <- byCell(estimates$tau)
        rate <- byCell(estimates$rate)
        psi <- byCell(estimates$kappa) + tau * a
        present <- stats::plogis(psi)
        absent <- stats::plogis(-psi)
        missed <- exp(-rate * a)
        slope <- absent * tau
        atZero <- (present * (slope * (1 - missed) + rate * missed))^2 /
            (absent + present * missed + 1e-300)
        atCounts <- present * (slope^2 + rate / a - missed * (slope - rate)^2)
        rowSums(matrix(atZero + atCounts, nGenes))
    })
    .sumByState(cells$blocks, each, ncol(profile))
}

# Shared genes x K^2: the sum over samples of e e' / m, for a Poisson count
# whose mean m = A e is linear in the gene's row of A.
.gibbsBulkInformation <- function(profile, bulk, fraction) {
    shared <- profile[bulk$genes, , drop = FALSE]
    first <- rep(seq_len(ncol(profile)), ncol(profile))
    second <- rep(seq_len(ncol(profile)), each = ncol(profile))
    information <- 0
    for (block in bulk$blocks) {
        w <- t(fraction[, block$unit, drop = FALSE])
        exposure <- w * block$depth / as.vector(w %*% colSums(shared))
        expected <- pmax(tcrossprod(shared, exposure), 0.5 / ncol(fraction))
        information <- information + (1 / expected) %*%
            (exposure[, first, drop = FALSE] * exposure[, second, drop = FALSE])
    }
    information
}
