# Blocks of cells or samples, and the map over them that makes up an E-step.
#
# A block is a list of `columns` and either its `data` or the `file` that holds
# it. Blocks depend on the data and on `blockSize` alone, and their sums are
# added in order, so neither threads nor workers change a result.

# Workers read their blocks from files, so that counts never travel. Otherwise
# only data that came from disk goes back there, once `memory` is used up.
.storeBlock <- function(columns, data, fromDisk, run) {
    store <- run$store
    bytes <- if (fromDisk) as.double(utils::object.size(data)) else 0
    if (is.null(run$BPPARAM) && store$bytes + bytes <= run$control$memory) {
        store$bytes <- store$bytes + bytes
        return(list(columns = columns, data = data))
    }
    file <- .newBlockFile(run)
    .writeBlock(data, file)
    list(columns = columns, file = file)
}

.newBlockFile <- function(run) {
    store <- run$store
    dir.create(store$folder, showWarnings = FALSE)
    store$files <- store$files + 1L
    file.path(store$folder, paste0("block", store$files))
}

.writeBlock <- function(data, file) {
    .orAbortWrite(file, .serialiseTo(data, file), "scratch")
}

.blockData <- function(block) {
    if (is.null(block$file)) {
        return(block$data)
    }
    if (!file.exists(block$file)) {
        .abort(c(
            "Cannot find the block of counts {.file {block$file}}.",
            i = "{.arg scratch} must be a folder that every worker can read."
        ))
    }
    connection <- file(block$file, "rb")
    on.exit(close(connection))
    unserialize(connection)
}

# What a worker runs: `kernel(data, own, shared)`, where `own` is the block's
# part of the parameters.
.runBlock <- function(job, kernel, shared) {
    kernel(.blockData(job$block), job$own, shared)
}

# Maps `kernel` over the blocks. It returns a list of `sums`, which are added
# up, and of `each`, whose members have a column or an entry for each of the
# block's columns and are joined. `own(columns)` gives a block's parameters.
.mapBlocks <- function(blocks, kernel, own, shared, run) {
    wave <- if (is.null(run$BPPARAM)) {
        1L
    } else {
        8L * BiocParallel::bpnworkers(run$BPPARAM)
    }
    sums <- NULL
    each <- vector("list", length(blocks))
    for (members in .splitEvenly(seq_along(blocks), wave)) {
        jobs <- lapply(blocks[members], function(block) {
            list(block = block, own = own(block$columns))
        })
        results <- .runJobs(jobs, kernel, shared, run$BPPARAM)
        for (result in results) {
            sums <- if (is.null(sums)) {
                result$sums
            } else {
                Map(`+`, sums, result$sums)
            }
        }
        each[members] <- lapply(results, `[[`, "each")
    }
    c(sums, .joinColumns(each))
}

.joinColumns <- function(parts) {
    if (length(parts) == 1L) {
        return(parts[[1L]])
    }
    lapply(stats::setNames(nm = names(parts[[1L]])), function(name) {
        pieces <- lapply(parts, `[[`, name)
        do.call(if (is.matrix(pieces[[1L]])) cbind else c, pieces)
    })
}

.runJobs <- function(jobs, kernel, shared, backend) {
    if (is.null(backend)) {
        return(lapply(jobs, .runBlock, kernel, shared))
    }
    lost <- function(parent = NULL) {
        .abort(
            "A worker of {.arg BPPARAM} failed or died, so the fit stopped.",
            class = "ursm_worker_error", parent = parent
        )
    }
    results <- tryCatch(
        BiocParallel::bplapply(
            jobs, .runBlock, kernel, shared,
            BPPARAM = backend
        ),
        error = lost
    )
    whole <- vapply(results, function(x) is.list(x) && is.list(x$each), TRUE)
    if (length(results) != length(jobs) || !all(whole)) {
        lost()
    }
    results
}

# Doubles in one dense block of samples.
.bulkBlockDoubles <- 2^22

# Blocks of the samples that have counts, over `genes`.
.sampleBlocks <- function(bulk, genes, run) {
    size <- min(.bulkBlockDoubles %/% length(genes), run$control$blockSize)
    .splitEvenly(which(bulk$total > 0), size)
}

# Blocks are cut from the input when they are needed, so that it stays as it is:
# perhaps sparse, or on disk. They are stored only for workers, or for a step
# that is repeated and would otherwise read the disk again.
.storeSamples <- function(bulk, genes, run, once = FALSE) {
    runs <- .sampleBlocks(bulk, genes, run)
    fromDisk <- is(bulk$counts, "DelayedArray")
    recut <- is.null(run$BPPARAM) &&
        (once || (!fromDisk && length(runs) > 1L))
    lapply(runs, function(columns) {
        if (recut) {
            view <- list(bulk = bulk, columns = columns, genes = genes)
            return(list(columns = columns, data = view))
        }
        .storeBlock(columns, .denseBlock(bulk, columns, genes), fromDisk, run)
    })
}

.sampleCounts <- function(data) {
    if (is.matrix(data)) {
        return(data)
    }
    .denseBlock(data$bulk, data$columns, data$genes)
}
