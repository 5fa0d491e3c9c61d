# The Gibbs engine's M-step, and the ELBO that it maximises. `cells` and `bulk`
# are the two halves of the E-step (see paper-gibbs-estep.R); either may be
# NULL.

.gibbsMStep <- function(parameters, cells, bulk, fixed) {
    if (!"profile" %in% fixed) {
        for (k in seq_len(ncol(parameters$profile))) {
            parameters$profile[, k] <- .maximiseProfile(
                parameters$profile[, k], k, cells, bulk
            )
        }
    }
    if (!is.null(bulk) && !"alpha" %in% fixed) {
        parameters$alpha <- .fitDirichlet(bulk$meanLog, parameters$alpha)
    }
    if (!is.null(cells) && !"dropout" %in% fixed) {
        spread <- function(x) sqrt(mean((x - mean(x))^2))
        parameters$muKappa <- mean(cells$kappa)
        parameters$sigmaKappa <- max(spread(cells$kappa), 1e-10)
        parameters$muTau <- mean(cells$tau)
        parameters$sigmaTau <- max(spread(cells$tau), 1e-10)
    }
    parameters
}

# The bound in the paper's supplement. Like it, this leaves out the terms that
# do not involve the parameters, the entropy of the draws among them, so it
# rises in each M-step but need not from one iteration to the next.
.gibbsElbo <- function(parameters, cells, bulk) {
    profile <- parameters$profile
    elbo <- 0
    if (!is.null(cells)) {
        logPrior <- function(draws, mean, sd) {
            sd <- max(sd, 1e-10)
            -ncol(draws) * (log(sd) + mean((draws - mean)^2) / (2 * sd^2))
        }
        elbo <- cells$constant + sum(cells$counts * log(profile)) +
            sum(profile * (cells$linear - cells$quadratic * profile / 2)) +
            logPrior(cells$kappa, parameters$muKappa, parameters$sigmaKappa) +
            logPrior(cells$tau, parameters$muTau, parameters$sigmaTau)
    }
    if (!is.null(bulk)) {
        shared <- .normaliseColumns(profile[bulk$genes, , drop = FALSE])
        elbo <- elbo + bulk$constant + sum(bulk$reads * log(shared)) +
            bulk$size * .dirichletLogDensity(parameters$alpha, bulk$meanLog)
    }
    elbo
}

# The best column k on the floored simplex. The paper climbs to it by projected
# gradients; since the ELBO is a sum over genes, it can be solved for instead.
.maximiseProfile <- function(column, k, cells, bulk) {
    least <- .profileFloor(length(column))
    reads <- if (is.null(bulk)) 0 else bulk$reads[, k]
    if (is.null(cells) || !any(cells$counts[, k] > 0)) {
        # The bulk alone says nothing of the other genes, or of their total.
        if (any(reads > 0)) {
            mass <- sum(column[bulk$genes])
            column[bulk$genes] <- mass *
                .floorProfile(cbind(reads), (1 - 1e-12) * least / mass)
        }
        return(pmax(column, least))
    }
    terms <- cbind(
        counts = cells$counts[, k], linear = cells$linear[, k],
        quadratic = cells$quadratic[, k]
    )
    terms[bulk$genes, "counts"] <- terms[bulk$genes, "counts"] + reads
    if (is.null(bulk) || length(bulk$genes) == length(column)) {
        return(.solveSimplex(terms, 1, least)$value)
    }
    .solveSplitSimplex(terms, bulk$genes, sum(reads), least)
}

# Maximises sum(counts log a + linear a - quadratic a^2 / 2) over a >= least
# with sum(a) = total. Given the Lagrange multiplier of the sum, each gene's
# value is the positive root of a quadratic, and falls as the multiplier rises.
.solveSimplex <- function(terms, total, least) {
    counts <- terms[, "counts"]
    linear <- terms[, "linear"]
    quadratic <- pmax(terms[, "quadratic"], 1e-100)
    valueAt <- function(multiplier) {
        slope <- multiplier - linear
        root <- sqrt(slope^2 + 4 * quadratic * counts)
        value <- (root - slope) / (2 * quadratic)
        # The same root, in the form that does not cancel.
        falling <- slope > 0
        value[falling] <- (2 * counts / (root + slope))[falling]
        pmax.int(value, least)
    }
    # At the first one gene takes the whole total; at the second all fit in it.
    ends <- c(
        max(counts / total + linear - quadratic * total),
        max(linear) + sum(counts) / (total - least * length(counts))
    )
    margin <- 1e-9 * (1 + max(abs(ends)))
    multiplier <- stats::uniroot(
        function(x) total / sum(valueAt(x)) - 1, ends + c(-margin, margin),
        tol = 1e-12
    )$root
    value <- total * .floorProfile(cbind(valueAt(multiplier)), least / total)
    list(value = pmax(as.vector(value), least), multiplier = multiplier)
}

# As .solveSimplex(), less reads x log(mass), where mass is the sum over the
# `shared` genes. At the best mass, the multipliers of the shared genes and of
# the others differ by reads / mass.
.solveSplitSimplex <- function(terms, shared, reads, least) {
    inside <- terms[shared, , drop = FALSE]
    outside <- terms[-shared, , drop = FALSE]
    solveAt <- function(logOdds) {
        share <- stats::plogis(c(logOdds, -logOdds))
        mass <- least * c(nrow(inside), nrow(outside)) +
            (1 - least * nrow(terms)) * share
        first <- .solveSimplex(inside, mass[1L], least)
        second <- .solveSimplex(outside, mass[2L], least)
        list(
            inside = first$value, outside = second$value,
            slope = first$multiplier - reads / mass[1L] - second$multiplier
        )
    }
    slopeAt <- function(logOdds) solveAt(logOdds)$slope
    ends <- c(-25, 25)
    slopes <- vapply(ends, slopeAt, 0)
    best <- solveAt(if (slopes[2L] >= 0) {
        ends[2L]
    } else if (slopes[1L] <= 0) {
        ends[1L]
    } else {
        stats::uniroot(
            slopeAt, ends,
            f.lower = slopes[1L], f.upper = slopes[2L], tol = 1e-10
        )$root
    })
    column <- numeric(nrow(terms))
    column[shared] <- best$inside
    column[-shared] <- best$outside
    column
}
