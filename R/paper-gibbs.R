# The Gibbs sampler of the paper's section 3.1: its counts, its E-step, and the
# estimate from the last E-step.

# The last E-step keeps this many times `samples` draws: the 2.5% and 97.5%
# quantiles of 100 draws cover only 93%, even if the draws are independent.
.lastStepFactor <- 4L

# The `data` of .prepareInputs() as the sampler takes it. A job that is too
# large is refused from its dimensions alone: a draw takes some 50 nanoseconds,
# and the bytes count the copies that are alive at the peak, in the last E-step.
.prepareGibbs <- function(data, control) {
    nGenes <- as.double(length(data$genes$name))
    nStates <- as.double(length(data$stateType))
    nCells <- length(data$cells$state)
    nSamples <- length(data$bulk$total)
    entries <- as.double(nSamples) * length(.sharedGenes(data$bulk))
    sampled <- control$bulkUpdate == "sample"
    kept <- .lastStepFactor * as.double(control$samples)
    iterations <- as.double(control$maxIterations %||% .gibbsIterations$least)
    sweeps <- (iterations + 1) * control$burnIn +
        (iterations * control$samples + kept) * control$thin
    draws <- 1.5 * nGenes * sum(!is.na(data$cells$state)) +
        sampled * entries * nStates
    bytes <- 20 * nGenes * nCells + 8 * entries +
        32 * kept * (2 * nCells + sampled * nStates * nSamples) +
        8 * nGenes * nStates * (nStates + 4 * .gibbsIterations$window)
    hours <- 50e-9 * (sweeps * draws + iterations * entries * nStates) / 3600
    if (bytes > 8 * 2^30 || hours > 24) {
        .abort(c(
            "This job is too large for {.code method = \"gibbs\"}.",
            x = sprintf(
                "It needs about %.3g GiB of memory and %.3g hours of one core.",
                bytes / 2^30, hours
            ),
            i = "The limits are 8 GiB and 24 hours.",
            i = "Use {.code method = \"laplace\"}, which fits the same model
                without sampling, or fewer genes or sweeps."
        ), class = "ursm_too_large")
    }
    labelled <- which(!is.na(data$cells$state))
    data[c("cells", "bulk")] <- list(
        .checkRounding(data$cells, labelled, "sc", "cell"),
        .checkRounding(data$bulk, seq_len(nSamples), "bulk", "sample")
    )
    data
}

# Refuses `columns` of the cells or the bulk whose values cannot stand for
# counts. Returns that `part` with zeros in the columns that round to nothing,
# so that every later stage sees them as empty.
.checkRounding <- function(part, columns, argument, what) {
    genes <- .sharedGenes(part)
    depth <- moved <- numeric()
    for (j in .splitEvenly(columns, .bulkBlockDoubles / length(genes))) {
        given <- .denseBlock(part, j, genes)
        depth <- c(depth, colSums(round(given)))
        moved <- c(moved, colSums(abs(given - round(given))) / colSums(given))
    }
    typical <- stats::median(moved, na.rm = TRUE)
    hint <- c(i = "Give counts, or use {.code method = \"laplace\"}.")
    if (isTRUE(typical > 0.25)) {
        .abort(c("The Gibbs sampler rounds {.arg {argument}} to counts, but its
            values are so small that rounding would change a typical {what} by
            {round(100 * typical)}%.", hint))
    }
    if (any(depth > 2^53)) {
        .abort(c(
            "{.arg {argument}} has a {what} of more than 2^53 reads.", hint
        ))
    }
    lost <- columns[which(depth == 0 & moved > 0)]
    if (length(lost)) {
        .warn("Rounding to counts leaves nothing of {length(lost)} {what}(s) of
            {.arg {argument}}, which are treated as empty.")
        part$counts[, lost] <- 0
        part$total <- if (!is.null(part$total)) replace(part$total, lost, 0)
    }
    part
}

# The `cells` and the `bulk` as .roundedBlocks(), or NULL, and the `naive`
# profile of the rounded counts. A block of cells is of one `state`, and has the
# `status` of its entries (2 at a count and 0 at a zero, see src/gibbs_cells.h)
# and the sum of its `counts`.
.gibbsCounts <- function(data) {
    genes <- seq_along(data$genes$name)
    nStates <- length(data$stateType)
    state <- as.integer(data$cells$state)
    # The sizes of the blocks bound the memory and the time of one call to C.
    size <- .clamp(2^20 %/% length(genes), 8L, 256L)
    runs <- lapply(split(seq_along(state), state), .splitEvenly, size)
    naive <- matrix(0, length(genes), nStates)
    summarise <- function(counts, unit) {
        k <- state[unit[1L]]
        naive[, k] <<- naive[, k] + rowSums(.normaliseColumns(counts))
        status <- matrix(as.raw(2L * (counts > 0)), length(genes))
        list(state = k, status = status, counts = rowSums(counts))
    }
    runs <- unlist(unname(runs), recursive = FALSE)
    cells <- .roundedBlocks(data$cells, runs, genes, summarise)
    shared <- .sharedGenes(data$bulk)
    size <- .clamp(2e7 %/% (length(shared) * nStates^2), 4L, 256L)
    bulk <- .roundedBlocks(
        data$bulk, .splitEvenly(seq_along(data$bulk$total), size), shared,
        function(counts, unit) list(counts = counts)
    )
    list(cells = cells, bulk = bulk, naive = .normaliseColumns(naive))
}

# Rounds the `runs` of columns to counts. Returns the `genes`, the columns that
# have any counts (`unit`), and `blocks` for .mapBlocks(), which are numbered in
# place of their columns. Each has its unit, depth and `keep(counts, unit)`.
.roundedBlocks <- function(part, runs, genes, keep) {
    blocks <- list()
    for (unit in runs) {
        counts <- round(unname(.denseBlock(part, unit, genes)))
        depth <- colSums(counts)
        filled <- depth > 0
        if (any(filled)) {
            b <- length(blocks) + 1L
            blocks[[b]] <- .newBlock(b, c(
                list(unit = unit[filled], depth = depth[filled]),
                keep(counts[, filled, drop = FALSE], unit)
            ))
        }
    }
    unit <- unlist(lapply(blocks, function(block) block$data$unit))
    if (length(unit)) list(blocks = blocks, genes = genes, unit = unit)
}

# The cells and the bulk are independent given the parameters. Each returns its
# blocks' `chain`s, and the means that .gibbsElbo() needs. The kernels share a
# `plan`: the parameters, the settings, and a `key` to the random streams.
.gibbsEStep <- function(iterate, counts, run, last = FALSE) {
    plan <- c(iterate$parameters, run$control, run["threads"], last = last)
    plan$samples <- plan$samples * if (last) .lastStepFactor else 1L
    half <- function(name, kernel, stream) {
        plan$key <- c(iterate$seed, iterate$iteration, stream)
        chainOf <- function(b) iterate[[name]][[b]]
        .mapBlocks(counts[[name]]$blocks, kernel, chainOf, plan, run)
    }
    cells <- if (!is.null(counts$cells)) half("cells", .sampleCells, 1L)
    # The bulk sees the profiles on the shared genes, each scaled to sum to one.
    bulk <- if (!is.null(counts$bulk)) {
        shared <- plan$profile[counts$bulk$genes, , drop = FALSE]
        plan$profile <- t(.normaliseColumns(shared))
        c(half("bulk", .sampleBulk, 2L), counts$bulk["genes"])
    }
    list(cells = cells, bulk = bulk)
}

# Runs one block's chain through the plan, in calls of about `budget` draws so
# that R can be interrupted. `sweep` is function(chain, sweeps); the members of
# its result named in `draws` are stacked, and the others are averaged.
.runChain <- function(sweep, chain, plan, drawsPerSweep, draws, budget = 3e6) {
    total <- plan$burnIn + as.double(plan$samples) * plan$thin
    if (total >= .Machine$integer.max) {
        .abort("{.arg samples} times {.arg thin} is too many sweeps.")
    }
    size <- max(1, budget %/% drawsPerSweep)
    pieces <- list()
    for (first in seq(0, total - 1, by = size)) {
        plan$first <- as.integer(first)
        plan$count <- as.integer(min(size, total - first))
        result <- sweep(chain, plan)
        chain <- result$chain
        pieces[[length(pieces) + 1L]] <- result[draws]
        added <- result[setdiff(names(result), c("chain", draws))]
        sums <- if (first == 0) added else Map(`+`, sums, added)
    }
    stacked <- do.call(Map, c(list(rbind), pieces))
    c(list(chain = chain), lapply(sums, `/`, plan$samples), stacked)
}

# Samples S, kappa and tau (draws x cells). The cells' part of the ELBO is, with
# all but `constant` N x K,
#
#     constant + sum(counts log A + linear A - quadratic A^2 / 2),
#
# plus the log priors of kappa and tau. As in the paper, it bounds
# -R log sum(A S) by its tangent at u = E sum(A S), and R / u is the `rate`.
.sampleCells <- function(block, chain, plan) {
    profile <- plan$profile[, block$state]
    model <- list(
        profile = profile, depth = block$depth, unit = block$unit,
        kappa = c(plan$muKappa, max(plan$sigmaKappa, .leastGibbsSd)),
        tau = c(plan$muTau, max(plan$sigmaTau, .leastGibbsSd))
    )
    chain <- chain %||% list(
        status = block$status, kappa = rep(plan$muKappa, length(block$unit)),
        tau = rep(plan$muTau, length(block$unit))
    )
    sweep <- function(chain, sweeps) {
        .Call(C_gibbs_cells, model, chain, sweeps, plan$threads)
    }
    draws <- c("kappa", "tau")
    found <- .runChain(sweep, chain, plan, length(block$status), draws)
    present <- 1 - found$dropout
    mass <- colSums(present * profile)
    rate <- block$depth / mass
    inState <- seq_along(plan$alpha) == block$state
    list(
        sums = list(
            constant = found$constant + sum(block$depth * (1 - log(mass))),
            counts = block$counts %o% inState,
            linear = (found$linear - drop(present %*% rate)) %o% inState,
            quadratic = found$quadratic %o% inState
        ),
        each = c(
            list(chain = list(found$chain), rate = rate),
            found[c(draws, if (plan$last) "dropout")]
        )
    )
}

# Each sample's posterior mode in log ratios, which maximises
# sum X log(A w) + sum alpha log w on the simplex, as .toFractions() gives it.
# The search begins at the proportions `start`, or afresh.
.bulkPeak <- function(model, threads, start = NA) {
    reads <- colSums(model$counts) + sum(model$alpha)
    w <- .scaleColumns(matrix(start, length(model$alpha), length(reads)), reads)
    loss <- .paperLoss(t(model$profile), model$alpha, 1e-9)
    modes <- .Call(C_fit_samples, model$counts, loss, w, threads)
    .toFractions(modes$w, modes$covariance)
}

# For sample j of a .bulkPeak(), a K x (K - 1) matrix D with D D' = its
# covariance. Column d moves only the d + 1 largest types, so that a type near
# zero does not block the others' moves.
.sampleAxes <- function(j, peak) {
    ranked <- order(-peak$fraction[, j])
    free <- rev(ranked[-1L])
    axes <- matrix(0, length(ranked), length(free))
    if (length(free)) {
        rows <- .blockRows(free, length(ranked))
        covariance <- matrix(peak$covariance[rows, j], length(free))
        # Types of one profile make it singular, up to rounding.
        diag(covariance) <- diag(covariance) * (1 + 1e-9)
        axes[free, rev(seq_along(free))] <- t(chol(covariance))
        axes[ranked[1L], ] <- -colSums(axes)
    }
    axes
}

# Samples the proportions W and the reads' types. The bulk's part of the ELBO
# is, in the profile B on the shared genes,
#
#     constant + sum(reads log B) + the Dirichlet's log density,
#
# which needs the number of samples (`size`) and the sum of E log W (`logSum`).
# A chain is the `fraction`s of the shared genes' reads, and the posterior's
# `mode` when it last ran.
.sampleBulk <- function(block, chain, plan) {
    model <- c(block, plan[c("profile", "alpha")])
    if (is.null(chain)) {
        mode <- .bulkPeak(model, plan$threads)$fraction
        chain <- list(fraction = mode, mode = mode)
    }
    if (plan$bulkUpdate == "map") {
        found <- .maximiseBulk(model, chain, plan)
    } else {
        peak <- .bulkPeak(model, plan$threads, chain$mode)
        model$axes <- unlist(lapply(seq_along(block$unit), .sampleAxes, peak))
        # The M-step needs only means, but intervals need draws that are close
        # to independent.
        nStates <- length(model$alpha)
        model$moves <- if (plan$last) 3 * (nStates - 1) else (nStates - 1) / 8
        # In deep samples an M-step shifts the posterior by many times its
        # width, so the chain is carried along with the peak.
        w <- .normaliseColumns(chain$fraction * peak$fraction / chain$mode)
        sweep <- function(chain, sweeps) {
            .Call(C_gibbs_bulk, model, chain, sweeps, plan$threads)
        }
        work <- length(block$counts) * nStates * (1 + model$moves / 10)
        found <- .runChain(sweep, list(fraction = w), plan, work, "fraction")
        found$chain$mode <- peak$fraction
    }
    list(
        sums = list(
            constant = found$constant, reads = t(found$reads),
            logSum = found$logSum, size = length(block$unit)
        ),
        each = list(
            chain = list(found$chain), covariance = found$covariance,
            fraction = if (plan$last) found$fraction
        )
    )
}

# One step of the supplement's maximum a posteriori update, W ~ allocated reads
# + alpha - 1. Below alpha = 1 that can turn negative, so a type keeps the
# `least` reads. The last E-step goes straight to the fixed point.
.maximiseBulk <- function(model, chain, plan, least = 0.01) {
    ratioAt <- function(w) model$counts / crossprod(model$profile, w)
    peak <- if (plan$last) .bulkPeak(model, plan$threads, chain$mode)
    if (plan$last) {
        model$alpha <- pmax(model$alpha - 1, least)
        w <- .bulkPeak(model, plan$threads, peak$fraction)$fraction
    } else {
        allocated <- chain$fraction * model$profile %*% ratioAt(chain$fraction)
        w <- .normaliseColumns(pmax(allocated + model$alpha - 1, least))
    }
    ratio <- ratioAt(w)
    list(
        chain = list(fraction = w, mode = w), fraction = w,
        covariance = peak$covariance, logSum = rowSums(log(w)),
        reads = model$profile * t(tcrossprod(ratio, w)),
        constant = sum(w * (model$profile %*% ratio) * log(w))
    )
}

# The estimate, without its trace, from a last E-step. Its `sampled` has
#   cells  kappa, tau and rate of each, and dropout (genes x cells);
#   bulk   fraction (states x samples), and covariance (K x K x samples).
# They are NA for a cell without a label, and for a column without counts.
.gibbsEstimate <- function(iterate, counts, data, run) {
    profile <- iterate$parameters$profile
    last <- .gibbsEStep(iterate, counts, run, last = TRUE)
    cells <- bulk <- NULL
    draws <- list()
    if (!is.null(last$cells)) {
        at <- match(seq_along(data$cells$state), counts$cells$unit)
        cells <- last$cells[c("kappa", "tau", "rate", "dropout")]
        cells <- .subsetRecord(cells, at)
        draws <- if (run$control$keepDraws) cells[c("kappa", "tau")] else list()
        cells[c("kappa", "tau")] <- lapply(cells[c("kappa", "tau")], colMeans)
    }
    if (!is.null(last$bulk)) {
        at <- match(seq_along(data$bulk$total), counts$bulk$unit)
        bulk <- .subsetRecord(.sampledFractions(last$bulk, profile), at)
        draws$fraction <- bulk$draws
    }
    se <- .gibbsProfileSe(profile, counts, last$cells$counts, cells, bulk)
    settled <- .gibbsSettled(iterate$recent, counts, se, run$control$fixed)
    .paperEstimate(
        iterate$parameters, se, counts$cells, counts$bulk,
        list(converged = settled, trace = NULL),
        draws = draws, sampled = list(cells = cells, bulk = bulk)
    )
}

# The chains hold proportions of the shared genes' reads. Dividing by each
# profile's mass on those genes turns them into proportions of all the RNA.
.sampledFractions <- function(last, profile) {
    mass <- colSums(profile[last$genes, , drop = FALSE])
    shape <- c(length(mass), last$size)
    if (is.null(last$covariance)) {
        draws <- array(last$fraction, c(nrow(last$fraction), shape))
        for (j in seq_len(last$size)) {
            scaled <- .scaleColumns(matrix(draws[, , j], nrow(draws)), 1 / mass)
            draws[, , j] <- scaled / rowSums(scaled)
        }
        found <- list(
            fraction = colMeans(draws), draws = draws,
            covariance = apply(draws, 3L, stats::cov)
        )
    } else {
        modes <- list(w = last$fraction, covariance = last$covariance)
        found <- do.call(.toFractions, .rescaleTypes(modes, 1 / mass))
    }
    dim(found$covariance) <- c(length(mass), shape)
    found
}

# Standard errors of the profile from each gene's K x K Fisher information, with
# kappa, tau and W held at their estimates. NA where the data say nothing.
#
# Given its rate u, a cell's count is 0 with probability 1 - pi and otherwise
# Poisson(u a), where pi is the dropout curve. A sample adds e e' / m, for a
# Poisson count whose mean m = A e is linear in the gene's row of A.
.gibbsProfileSe <- function(profile, counts, pooled, cells, bulk) {
    nGenes <- nrow(profile)
    ofCells <- 0 * profile
    for (block in lapply(counts$cells$blocks, `[[`, "data")) {
        k <- block$state
        # At the floor the information is huge, though half a read is all that
        # tells the value from zero.
        a <- pmax(profile[, k], 0.5 / sum(pooled[, k]))
        kappa <- .byColumn(cells$kappa[block$unit], nGenes)
        tau <- .byColumn(cells$tau[block$unit], nGenes)
        rate <- .byColumn(cells$rate[block$unit], nGenes)
        present <- .dropoutCurve(a, kappa, tau)
        absent <- .dropoutCurve(a, kappa, tau, dropped = TRUE)
        missed <- exp(-rate * a)
        slope <- absent * tau
        atZero <- (present * (slope * (1 - missed) + rate * missed))^2 /
            (absent + present * missed + 1e-300)
        atCount <- present * (slope^2 + rate / a - missed * (slope - rate)^2)
        ofCells[, k] <- ofCells[, k] + rowSums(matrix(atZero + atCount, nGenes))
    }
    genes <- counts$bulk$genes
    shared <- profile[genes, , drop = FALSE]
    ofBulk <- 0
    for (block in lapply(counts$bulk$blocks, `[[`, "data")) {
        w <- bulk$fraction[, block$unit, drop = FALSE]
        exposure <- .scaleColumns(w, block$depth / colSums(w * colSums(shared)))
        expected <- pmax(shared %*% exposure, 0.5 / ncol(bulk$fraction))
        ofBulk <- ofBulk + tcrossprod(1 / expected, .columnProducts(exposure))
    }
    # The 1 is what is known without data: an entry is below one.
    variance <- ifelse(ofCells > 0, 1 / (ofCells + 1), NA_real_)
    for (i in seq_along(genes)) {
        joint <- matrix(ofBulk[i, ], ncol(profile))
        diag(joint) <- diag(joint) * (1 + 1e-10) + ofCells[genes[i], ] + 1
        variance[genes[i], ] <- diag(chol2inv(chol(joint)))
    }
    # Conditioning on the column's sum.
    total <- .byColumn(colSums(variance, na.rm = TRUE), nGenes)
    sqrt(variance * (1 - variance / total))
}
