# The counts as the Gibbs engine holds them: whole, dense and in blocks. How
# they are cut does not depend on the threads, so neither does the result.

# The largest job to start: bytes, and hours of one core.
.gibbsLimit <- c(bytes = 8 * 2^30, hours = 24)

.checkGibbsSize <- function(data, control) {
    need <- .gibbsNeed(data, control)
    if (all(need <= .gibbsLimit)) {
        return(invisible(need))
    }
    .abort(c(
        "This job is too large for {.code method = \"gibbs\"}.",
        x = sprintf(
            "It needs about %.3g GiB of memory and %.3g hours of one core.",
            need[["bytes"]] / 2^30, need[["hours"]]
        ),
        i = sprintf(
            "The limits are %g GiB and %g hours.",
            .gibbsLimit[["bytes"]] / 2^30, .gibbsLimit[["hours"]]
        ),
        i = paste(
            "Use {.code method = \"laplace\"}, which fits the same model",
            "without sampling, or fewer genes or sweeps."
        )
    ), class = "ursm_too_large")
}

# An estimate from the dimensions alone. A draw takes some 50 nanoseconds, and
# the bytes count the copies that are alive at the peak, in the last E-step.
.gibbsNeed <- function(data, control) {
    nGenes <- as.double(length(data$genes$name))
    nStates <- as.double(length(data$stateType))
    nCells <- length(data$cells$state)
    nSamples <- length(data$bulk$total)
    entries <- if (nSamples) as.double(length(.sharedGenes(data$bulk))) else 0
    entries <- entries * nSamples
    sampled <- control$bulkUpdate == "sample"
    kept <- .lastStepFactor * as.double(control$samples)
    iterations <- .orElse(control$maxIterations, .gibbsRange[["least"]])
    sweeps <- (iterations + 1) * control$burnIn +
        (as.double(iterations) * control$samples + kept) * control$thin
    draws <- 1.5 * nGenes * sum(!is.na(data$cells$state)) +
        sampled * entries * nStates
    c(
        bytes = 20 * nGenes * nCells + 8 * entries +
            32 * kept * (2 * nCells + sampled * nStates * nSamples) +
            8 * nGenes * nStates * (nStates + 4 * .settleWindow),
        hours = 50e-9 * (sweeps * draws + iterations * entries * nStates) / 3600
    )
}

# Returns cells and bulk, each NULL if it has no counts to use.
.gibbsData <- function(data) {
    parts <- list(
        cells = if (!is.null(data$cells)) .gibbsCellData(data),
        bulk = if (!is.null(data$bulk)) .gibbsBulkData(data)
    )
    if (is.null(parts$cells) && is.null(parts$bulk)) {
        .abort("No labelled cell and no bulk sample has any counts.")
    }
    parts
}

# Blocks of cells of one state, each with unit (the cells' columns), depth,
# state, and status: 2 at a count and 0 at a zero, as in src/gibbs_cells.h.
# counts and naive are N x K: the sum of the counts and the mean of the shares.
.gibbsCellData <- function(data) {
    genes <- seq_along(data$genes$name)
    state <- as.integer(data$cells$state)
    size <- .clamp(2^20 %/% length(genes), 8L, 256L)
    columns <- lapply(split(seq_along(state), state), .splitEvenly, size)
    blocks <- lapply(unlist(unname(columns), FALSE), function(unit) {
        block <- .wholeBlock(data$cells, unit, genes)
        counts <- block$counts
        block$state <- state[unit[1L]]
        block$status <- matrix(as.raw(2L * (counts > 0)), length(genes))
        block$shares <- rowSums(.normaliseColumns(counts))
        block$counts <- rowSums(counts)
        block
    })
    blocks <- .usableBlocks(blocks, "sc", "cell")
    if (!length(blocks)) {
        return(NULL)
    }
    total <- function(name) {
        .sumByState(blocks, lapply(blocks, `[[`, name), length(data$stateType))
    }
    list(
        blocks = lapply(blocks, `[`, c("unit", "depth", "state", "status")),
        counts = total("counts"), naive = .normaliseColumns(total("shares"))
    )
}

# genes (the shared ones), and blocks of samples with unit, depth and counts.
.gibbsBulkData <- function(data) {
    genes <- .sharedGenes(data$bulk)
    work <- length(genes) * length(data$stateType)^2
    columns <- .splitEvenly(
        seq_along(data$bulk$total), .clamp(2e7 %/% work, 4L, 256L)
    )
    blocks <- lapply(columns, .wholeBlock, part = data$bulk, genes = genes)
    blocks <- .usableBlocks(blocks, "bulk", "sample")
    if (length(blocks)) list(genes = genes, blocks = blocks)
}

# The rounded counts of the columns that have any. `moved` is, for each column
# that was not empty to begin with, the share of its total that rounding moved.
.wholeBlock <- function(part, unit, genes) {
    given <- unname(.denseBlock(part, unit, genes))
    counts <- round(given)
    depth <- colSums(counts)
    before <- colSums(given)
    list(
        unit = unit[depth > 0], depth = depth[depth > 0],
        counts = counts[, depth > 0, drop = FALSE],
        moved = (colSums(abs(given - counts)) / before)[before > 0]
    )
}

# Drops the empty blocks, and refuses values that cannot stand for counts.
.usableBlocks <- function(blocks, argument, what) {
    moved <- .gather(blocks, "moved")
    depth <- .gather(blocks, "depth")
    laplace <- "Give counts, or use {.code method = \"laplace\"}."
    if (length(moved) && stats::median(moved) > 0.25) {
        .abort(c(paste(
            "The Gibbs sampler rounds {.arg {argument}} to counts, but its",
            "values are so small that rounding would change a typical {what}",
            "by {round(100 * stats::median(moved))}%."
        ), i = laplace))
    }
    if (any(depth > 2^53)) {
        .abort(c(
            "{.arg {argument}} has a {what} of more than 2^53 reads.",
            i = laplace
        ))
    }
    lost <- length(moved) - length(depth)
    if (lost) {
        .warn(paste(
            "Rounding to counts leaves nothing of {lost} {what}(s) of",
            "{.arg {argument}}, which are treated as empty."
        ))
    }
    Filter(function(block) length(block$unit) > 0L, blocks)
}

# One member of each list, end to end.
.gather <- function(lists, name) {
    unlist(lapply(lists, `[[`, name), use.names = FALSE)
}

# The N x K sums of one vector for each block of cells.
.sumByState <- function(blocks, values, nStates) {
    total <- matrix(0, length(values[[1L]]), nStates)
    for (b in seq_along(blocks)) {
        k <- blocks[[b]]$state
        total[, k] <- total[, k] + values[[b]]
    }
    total
}
