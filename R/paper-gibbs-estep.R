# The Gibbs engine's E-step. The cells and the bulk are independent given the
# parameters, and each returns its chains and the means that the M-step needs.
#
# A `plan` holds key (integers that name the E-step's random streams), burnIn,
# samples, thin, threads, and last: whether this E-step gives the results.

# Runs one block's chain through the plan, in calls of about `budget` draws so
# that R can be interrupted. `sweep` is function(chain, sweeps); the members of
# its result named in `draws` are stacked, and the others are averaged.
.runChain <- function(sweep, chain, plan, drawsPerSweep, draws, budget = 3e6) {
    total <- plan$burnIn + as.double(plan$samples) * plan$thin
    if (total >= .Machine$integer.max) {
        .abort("{.arg samples} times {.arg thin} is too many sweeps.")
    }
    size <- max(1, budget %/% drawsPerSweep)
    firsts <- seq(0, total - 1, by = size)
    pieces <- vector("list", length(firsts))
    for (call in seq_along(firsts)) {
        result <- sweep(chain, list(
            key = plan$key, burnIn = plan$burnIn, thin = plan$thin,
            first = as.integer(firsts[call]),
            count = as.integer(min(size, total - firsts[call]))
        ))
        chain <- result$chain
        pieces[[call]] <- result[draws]
        added <- result[setdiff(names(result), c("chain", draws))]
        sums <- if (call == 1L) added else Map(`+`, sums, added)
    }
    stacked <- lapply(stats::setNames(nm = draws), function(name) {
        do.call(rbind, lapply(pieces, `[[`, name))
    })
    c(list(chain = chain), lapply(sums, `/`, plan$samples), stacked)
}

.startCellChains <- function(cells, parameters) {
    lapply(cells$blocks, function(block) {
        list(
            status = block$status,
            kappa = rep(parameters$muKappa, length(block$unit)),
            tau = rep(parameters$muTau, length(block$unit))
        )
    })
}

# The cells' part of the ELBO is, in the profile A (all N x K but `constant`),
#   constant + sum(counts log A + linear A - quadratic A^2 / 2),
# plus the log priors of the draws kappa and tau (draws x cells).
.sampleCells <- function(cells, chains, parameters, plan) {
    plan$key <- c(plan$key, 1L)
    done <- Map(
        .sampleCellBlock, cells$blocks, chains,
        MoreArgs = list(parameters = parameters, plan = plan)
    )
    each <- function(name) lapply(done, `[[`, name)
    nStates <- ncol(parameters$profile)
    list(
        chains = each("chain"), counts = cells$counts,
        linear = .sumByState(cells$blocks, each("linear"), nStates),
        quadratic = .sumByState(cells$blocks, each("quadratic"), nStates),
        constant = sum(.gather(done, "constant")), rate = .gather(done, "rate"),
        kappa = do.call(cbind, each("kappa")),
        tau = do.call(cbind, each("tau")), dropout = each("dropout")
    )
}

.sampleCellBlock <- function(block, chain, parameters, plan) {
    profile <- parameters$profile[, block$state]
    model <- list(
        profile = profile, depth = block$depth, unit = block$unit,
        kappa = c(parameters$muKappa, max(parameters$sigmaKappa, 1e-10)),
        tau = c(parameters$muTau, max(parameters$sigmaTau, 1e-10))
    )
    result <- .runChain(
        function(chain, sweeps) {
            .Call(C_gibbs_cells, model, chain, sweeps, plan$threads)
        },
        chain, plan, length(block$status), c("kappa", "tau")
    )
    # The paper bounds -R log sum(A S) by its tangent at u = E sum(A S).
    present <- 1 - result$dropout
    mass <- colSums(present * profile)
    result$rate <- block$depth / mass
    result$linear <- result$linear - as.vector(present %*% result$rate)
    result$constant <- result$constant + sum(block$depth * (1 - log(mass)))
    if (!plan$last) {
        result$dropout <- NULL
    }
    result
}

# The bulk sees the profiles on the shared genes, each scaled to sum to one, so
# its chains hold the types' shares of the shared genes' reads.
.bulkModel <- function(bulk, parameters) {
    shared <- parameters$profile[bulk$genes, , drop = FALSE]
    list(profile = t(.normaliseColumns(shared)), alpha = parameters$alpha)
}

# Each sample's posterior `mode` in log ratios, which maximises
# sum X log(A w) + sum alpha log w on the simplex. The search begins at the
# fractions `start`, or afresh. `axes` has each sample's .sampleAxes().
.bulkPeak <- function(model, threads, start = NA) {
    nStates <- length(model$alpha)
    reads <- colSums(model$counts) + sum(model$alpha)
    found <- .Call(
        C_fit_samples, model$counts,
        .paperLoss(t(model$profile), model$alpha, 1e-9),
        .scaleColumns(matrix(start, nStates, length(reads)), reads), threads
    )
    shares <- .toFractions(found$w, found$covariance)
    axes <- lapply(seq_along(reads), function(j) {
        .sampleAxes(shares$fraction[, j], shares$covariance[, j])
    })
    list(mode = shares$fraction, axes = unlist(axes))
}

# A K x (K - 1) matrix D with D D' = the `covariance` of the `fraction`s. Its
# column d moves only the d + 1 largest types, so that a type near zero does not
# block the others' moves.
.sampleAxes <- function(fraction, covariance) {
    axes <- matrix(0, length(fraction), length(fraction) - 1L)
    if (length(axes)) {
        ranked <- order(-fraction)
        free <- rev(ranked[-1L])
        covariance <- matrix(covariance, nrow(axes))[free, free, drop = FALSE]
        # Types of one profile make it singular, up to rounding.
        diag(covariance) <- diag(covariance) * (1 + 1e-9)
        axes[free, rev(seq_along(free))] <- t(chol(covariance))
        axes[ranked[1L], ] <- -colSums(axes)
    }
    axes
}

# A chain is fraction, and mode: the posterior's peak when it last ran.
.startBulkChains <- function(bulk, parameters, threads) {
    model <- .bulkModel(bulk, parameters)
    lapply(bulk$blocks, function(block) {
        mode <- .bulkPeak(c(model, block["counts"]), threads)$mode
        list(fraction = mode, mode = mode)
    })
}

# The bulk's part of the ELBO is, in the profile B on the shared genes,
#   constant + sum(reads log B) + size x the Dirichlet's density at meanLog.
# `update` is .sampleBulkBlock or .maximiseBulkBlock.
.updateBulk <- function(bulk, chains, parameters, plan, update) {
    plan$key <- c(plan$key, 2L)
    model <- .bulkModel(bulk, parameters)
    done <- vector("list", length(chains))
    reads <- logSum <- 0
    for (b in seq_along(chains)) {
        model[c("counts", "unit")] <- bulk$blocks[[b]][c("counts", "unit")]
        result <- update(model, chains[[b]], plan)
        reads <- reads + result$reads
        logSum <- logSum + result$logSum
        result[c("reads", if (!plan$last) "fraction")] <- NULL
        done[[b]] <- result
    }
    size <- length(.gather(bulk$blocks, "unit"))
    list(
        chains = lapply(done, `[[`, "chain"), genes = bulk$genes,
        reads = t(reads), meanLog = logSum / size, size = size,
        constant = sum(.gather(done, "constant")),
        fraction = .gather(done, "fraction"), axes = .gather(done, "axes")
    )
}

.sampleBulkBlock <- function(model, chain, plan) {
    peak <- .bulkPeak(model, plan$threads, chain$mode)
    nStates <- length(model$alpha)
    model$axes <- peak$axes
    # The M-step needs only means, but intervals need draws that are close to
    # independent.
    model$moves <- if (plan$last) 3 * (nStates - 1) else (nStates - 1) / 8
    # In deep samples an M-step shifts the posterior by many times its width,
    # so the chain is carried along with the peak.
    carried <- .normaliseColumns(chain$fraction * peak$mode / chain$mode)
    result <- .runChain(
        function(chain, sweeps) {
            .Call(C_gibbs_bulk, model, chain, sweeps, plan$threads)
        },
        list(fraction = carried), plan,
        length(model$counts) * nStates * (1 + model$moves / 10), "fraction"
    )
    result$chain$mode <- peak$mode
    result
}

# The least weight, in reads, that the maximum a posteriori update leaves a
# type. Below alpha = 1 the supplement's update can turn negative.
.leastReads <- 0.01

# One step of the supplement's update, W ~ allocated reads + alpha - 1. The last
# E-step goes straight to its fixed point, and adds the curvature.
.maximiseBulkBlock <- function(model, chain, plan) {
    ratioAt <- function(w) model$counts / crossprod(model$profile, w)
    result <- list()
    if (plan$last) {
        peak <- .bulkPeak(model, plan$threads, chain$mode)
        result$axes <- peak$axes
        model$alpha <- pmax(model$alpha - 1, .leastReads)
        w <- .bulkPeak(model, plan$threads, peak$mode)$mode
    } else {
        w <- chain$fraction
        allocated <- w * (model$profile %*% ratioAt(w))
        w <- .normaliseColumns(pmax(allocated + model$alpha - 1, .leastReads))
    }
    ratio <- ratioAt(w)
    c(result, list(
        chain = list(fraction = w, mode = w), fraction = w,
        reads = model$profile * t(tcrossprod(ratio, w)),
        logSum = rowSums(log(w)),
        constant = sum(w * (model$profile %*% ratio) * log(w))
    ))
}
