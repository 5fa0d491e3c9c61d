# Blocks of cells or samples, the map over them that makes up an E-step, and the
# threads, workers and scratch files that it runs on.
#
# A block is a list of `columns` and either its `data` or the `file` that holds
# it. Blocks depend on the data and on `blockSize` alone, and their sums are
# added in order, so neither threads nor workers change a result.

# A run has the user's checked control, threads, verbose and BPPARAM (or NULL),
# and
#   store       an environment that tracks the scratch folder and the workers;
#   workspace   memory that the C kernels reuse from call to call;
#   checkpoint  NULL until ursm() opens one;
#   part        NULL, or a text that sets apart one cohort's stages from others.
.openRun <- function(control, threads, backend, verbose) {
    scratch <- control$scratch %||% tempdir(TRUE)
    if (!dir.exists(scratch)) {
        .abort("{.arg scratch} must be a folder: {.file {scratch}} is not.")
    }
    if (!is.null(backend) && !is(backend, "BiocParallelParam")) {
        .abort("{.arg BPPARAM} must be NULL or a BiocParallel back end.")
    }
    store <- rlang::new_environment(list(
        folder = tempfile("ursm", normalizePath(scratch)), bytes = 0,
        files = 0L, started = FALSE
    ))
    list(
        control = control, threads = .checkCount(threads, "threads", 1L, 4096L),
        verbose = .checkFlag(verbose, "verbose"),
        BPPARAM = if (!is(backend, "SerialParam")) backend,
        store = store, workspace = .Call(C_new_workspace), checkpoint = NULL,
        part = NULL
    )
}

# Starting workers once, and not in every iteration, keeps them loaded.
.startWorkers <- function(run) {
    if (!is.null(run$BPPARAM) && !BiocParallel::bpisup(run$BPPARAM)) {
        run$store$started <- TRUE
        BiocParallel::bpstart(run$BPPARAM)
    }
}

.closeRun <- function(run) {
    unlink(run$store$folder, recursive = TRUE)
    if (run$store$started) {
        # A dead worker cannot be stopped, and has been reported already.
        try(BiocParallel::bpstop(run$BPPARAM), silent = TRUE)
    }
}

# The file for a block's `data`, or NULL to keep it in memory. Workers read
# their blocks from files, so that counts never travel. Otherwise only data that
# came from disk goes back there, once `memory` is used up.
.blockFile <- function(data, fromDisk, run) {
    store <- run$store
    bytes <- if (fromDisk) as.double(utils::object.size(data)) else 0
    if (is.null(run$BPPARAM) && store$bytes + bytes <= run$control$memory) {
        store$bytes <- store$bytes + bytes
        return(NULL)
    }
    dir.create(store$folder, showWarnings = FALSE)
    store$files <- store$files + 1L
    file.path(store$folder, paste0("block", store$files))
}

.newBlock <- function(columns, data, file = NULL) {
    if (is.null(file)) {
        return(list(columns = columns, data = data))
    }
    .orAbortWrite(file, .serialiseTo(data, file), "scratch")
    list(columns = columns, file = file)
}

# Maps `kernel(data, own(columns), shared)` over the blocks, where `own` gives a
# block's part of the parameters. The kernel returns a list of `sums`, which are
# added up, and of `each`, whose members have a column or an entry for each of
# the block's columns and are joined.
.mapBlocks <- function(blocks, kernel, own, shared, run) {
    backend <- run$BPPARAM
    wave <- if (is.null(backend)) 1L else 8L * BiocParallel::bpnworkers(backend)
    sums <- NULL
    each <- vector("list", length(blocks))
    for (members in .splitEvenly(seq_along(blocks), wave)) {
        jobs <- lapply(blocks[members], function(block) {
            c(block, list(own = own(block$columns)))
        })
        results <- .runJobs(jobs, kernel, shared, backend)
        for (added in lapply(results, `[[`, "sums")) {
            sums <- if (is.null(sums)) added else Map(`+`, sums, added)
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

# A job is a block with its `own` parameters.
.runJobs <- function(jobs, kernel, shared, backend) {
    if (is.null(backend)) {
        return(lapply(jobs, .runJob, kernel, shared))
    }
    results <- tryCatch(
        BiocParallel::bplapply(
            jobs, .runJob, kernel, shared,
            BPPARAM = backend
        ),
        error = identity
    )
    failure <- if (inherits(results, "error")) results
    whole <- vapply(results, function(x) is.list(x) && is.list(x$each), TRUE)
    if (!is.null(failure) || length(results) != length(jobs) || !all(whole)) {
        .abort(
            "A worker of {.arg BPPARAM} failed or died, so the fit stopped.",
            class = "ursm_worker_error", parent = failure
        )
    }
    results
}

# This and the kernels stand alone, because a closure would carry its caller's
# data to the workers.
.runJob <- function(job, kernel, shared) {
    if (is.null(job$file)) {
        return(kernel(job$data, job$own, shared))
    }
    if (!file.exists(job$file)) {
        .abort(c(
            "Cannot find the block of counts {.file {job$file}}.",
            i = "{.arg scratch} must be a folder that every worker can read."
        ))
    }
    connection <- file(job$file, "rb")
    on.exit(close(connection))
    kernel(unserialize(connection), job$own, shared)
}

# Doubles in one dense block of samples.
.bulkBlockDoubles <- 2^22

# The columns of each block of the samples that have counts, over `genes`.
.sampleBlocks <- function(bulk, genes, run) {
    size <- min(.bulkBlockDoubles %/% length(genes), run$control$blockSize)
    .splitEvenly(which(bulk$total > 0), size)
}

# Blocks are cut from the input when they are needed, so that it stays as it is:
# perhaps sparse, or on disk. They are stored only for workers, or for a step
# that is repeated and would otherwise read the disk again.
.storeSamples <- function(bulk, genes, run, once = FALSE) {
    runs <- .sampleBlocks(bulk, genes, run)
    fromDisk <- .isDelayed(bulk$counts)
    recut <- is.null(run$BPPARAM) && (once || (!fromDisk && length(runs) > 1L))
    lapply(runs, function(columns) {
        if (recut) {
            view <- list(bulk = bulk, columns = columns, genes = genes)
            return(.newBlock(columns, view))
        }
        counts <- .denseBlock(bulk, columns, genes)
        .newBlock(columns, counts, .blockFile(counts, fromDisk, run))
    })
}

.sampleCounts <- function(data) {
    if (is.matrix(data)) {
        return(data)
    }
    .denseBlock(data$bulk, data$columns, data$genes)
}

# Reads the cells once, and packs them into blocks (see src/input_packed.h).
# Returns blocks; nGenes, and which of the model's `genes` those are; and for
# each cell depth, detected (its number of non-zeros) and type: its state, or 0
# if it has no label or no counts.
.packCells <- function(cells, nGenes, run, argument = "sc") {
    nCells <- ncol(cells$counts)
    runs <- .splitEvenly(seq_len(nCells), run$control$blockSize)
    source <- list(
        counts = cells$counts, gene = cells$gene, nGenes = nGenes,
        argument = argument, threads = run$threads
    )
    fileFor <- function(pages) .blockFile(pages, .isDelayed(cells$counts), run)
    parts <- vector("list", length(runs))
    # Counts that are all in files are read by the workers, each block by one.
    if (!is.null(run$BPPARAM) && length(runs) > 1L &&
        !anyNA(.countFiles(cells$counts))) {
        jobs <- lapply(runs, function(j) list(data = j, own = fileFor(NULL)))
        results <- .runJobs(jobs, .packKernel, source, run$BPPARAM)
        parts <- lapply(results, `[[`, "each")
    }
    left <- lengths(parts) == 0L
    parts[left] <- lapply(runs[left], .packBlock, fileFor, source)
    packed <- .joinColumns(parts)
    type <- as.integer(cells$state %||% integer(nCells))
    type[is.na(type) | packed$depth == 0] <- 0L
    c(packed, list(type = type, nGenes = nGenes, genes = seq_len(nGenes)))
}

# `fileFor(pages)` says where the block goes. A page from disk has 2^22 entries:
# DelayedArray copies what it reads many times, larger copies outlive R's quick
# collections, and the full ones double the time.
.packBlock <- function(columns, fileFor, source) {
    fromDisk <- .isDelayed(source$counts)
    pageSize <- (if (fromDisk) 2^22 else .entriesPerScan) / nrow(source$counts)
    pages <- lapply(.splitEvenly(columns, pageSize), function(page) {
        counts <- source$counts
        if (fromDisk) {
            counts <- .readColumns(counts, page, source$argument)
        }
        .Call(
            C_pack_page, counts, if (fromDisk) 1L else page[1L], length(page),
            source$gene, source$nGenes, source$threads
        )
    })
    list(
        blocks = list(.newBlock(columns, pages, fileFor(pages))),
        depth = unlist(lapply(pages, `[[`, "depth")),
        detected = colSums(matrix(unlist(lapply(pages, `[[`, "size")), 2L))
    )
}

# A worker may not see the file. A block that it cannot read for any reason is
# read again by the main process, which reports what is wrong with it.
.packKernel <- function(columns, file, source) {
    list(each = tryCatch(
        .packBlock(columns, function(pages) file, source),
        ursm_error = function(e) list()
    ))
}

# The sums over the labelled cells that no iteration changes:
#   size, reads, squaredReads   each state's number of cells, and the sums of
#       their depths and of the squares of those;
#   pooled, square, byDepth, detected, rate, mean, scatter   genes x states: the
#       sums of the counts, of their squares and of their products with the
#       depth, the number and the proportion of cells with any, the mean
#       proportion (NA without cells), and the sum of squared residuals about
#       the pooled proportion;
#   grouped, groupType   the counts of each of .subjectGroups(), and its state;
#   value, frequency     the histogram of the non-zero counts.
.sumCells <- function(packed, subject, nTypes, run) {
    type <- packed$type
    group <- .subjectGroups(packed, subject)
    dims <- c(packed$nGenes, nTypes, max(group))
    sums <- .mapBlocks(
        packed$blocks, .sumKernel,
        function(columns) list(type = type[columns], group = group[columns]),
        list(dims = dims, threads = run$threads), run
    )
    moment <- function(which) {
        sums$moments[5L * seq_len(packed$nGenes) - 5L + which, , drop = FALSE]
    }
    size <- tabulate(type, nTypes)
    reads <- c(.sumBy(packed$depth, list(type), nTypes))
    squaredReads <- c(.sumBy(packed$depth^2, list(type), nTypes))
    pooled <- moment(1L)
    fraction <- .scaleColumns(pooled, 1 / reads)
    frequency <- rowSums(sums$histogram)
    list(
        size = size, reads = reads, squaredReads = squaredReads,
        pooled = pooled, square = moment(4L), byDepth = moment(3L),
        detected = moment(5L),
        rate = .scaleColumns(moment(5L), 1 / pmax(size, 1L)),
        mean = .scaleColumns(moment(2L), 1 / replace(size, size == 0L, NA)),
        scatter = moment(4L) + fraction *
            (.scaleColumns(fraction, squaredReads) - 2 * moment(3L)),
        grouped = sums$grouped,
        groupType = type[match(seq_len(dims[3L]), group)],
        value = sums$value[which(frequency > 0)],
        frequency = frequency[frequency > 0]
    )
}

# Numbers the subjects of each state, with 0 for a cell that has no state or no
# subject. So that their sums stay small, a state's subjects are dealt into at
# most twelve groups, between which variances remain valid. They are dealt in
# the order of their counts and non-zeros, and so whatever their names.
.subjectGroups <- function(packed, subject) {
    group <- integer(length(packed$type))
    cells <- which(packed$type > 0L)
    if (is.null(subject) || !length(cells)) {
        return(group)
    }
    type <- packed$type[cells]
    pair <- type + max(type) * as.double(addNA(subject))[cells]
    pair <- match(pair, unique(pair))
    state <- type[!duplicated(pair)]
    sums <- rowsum(cbind(packed$depth[cells], packed$detected[cells]), pair)
    ranked <- order(state, -sums[, 1L], -sums[, 2L])
    key <- state * 12L
    key[ranked] <- key[ranked] + (sequence(tabulate(state)) - 1L) %% 12L
    replace(group, cells, match(key, sort(unique(key)))[pair])
}

.sumKernel <- function(pages, own, shared) {
    sums <- .Call(
        C_sum_cells, pages, own$type, own$group, shared$dims, shared$threads
    )
    list(sums = sums[names(sums) != "value"], each = sums["value"])
}

# The sums of `x` by a list of integer codes, as an array of dimensions `dim`.
# A code of 0 is left out.
.sumBy <- function(x, codes, dim) {
    index <- Map(factor, codes, lapply(dim, seq_len))
    unname(tapply(x, index, sum, default = 0))
}

# The `packed` record of the `chosen` cells alone, as one block in memory.
.takeCells <- function(packed, chosen, run) {
    wanted <- list(wanted = tabulate(chosen, length(packed$type)))
    pages <- .passOverCells("take", packed, wanted, run)$taken
    packed$blocks <- list(list(columns = seq_along(chosen), data = pages))
    .subsetRecord(packed, sort(chosen), c("depth", "detected", "type"))
}

# The counts of some `genes` in the `members` of .takeCells(), as a matrix.
.denseCells <- function(taken, genes, members = taken$depth >= 0) {
    row <- match(seq_len(taken$nGenes), genes, nomatch = 0L)
    .Call(C_dense_cells, taken$blocks[[1L]]$data, as.integer(members), row)
}

# One pass of a C kernel over the packed cells. `cells` has an entry or a column
# for each cell in every field, and `...` are the kernel's other arguments. A
# `table` has each gene's `row` in the others (or 0), the `loading` u, and the
# `weight` t in each group.
#   modes, moments, take, holdOut, links   see .cellStep(), .groupMoments(),
#            .takeCells(), .holdOut() and .addLinks();
#   project  gives `projection`, each cell's sum of t y u;
#   cross    gives `cross`, each gene's sum of t y z, and `agreement`, its sum
#            of t y u'z in each group.
.passOverCells <- function(pass, packed, cells, run, ...) {
    .mapBlocks(
        packed$blocks, .passKernel,
        function(columns) .subsetRecord(cells, columns),
        list(pass = pass, threads = run$threads, ...), run
    )
}

.passKernel <- function(pages, cells, shared) {
    threads <- shared$threads
    found <- switch(shared$pass,
        modes = .Call(
            C_step_cells, pages, cells$type, cells$theta, shared$profile,
            shared$layer, shared$sums, threads
        ),
        moments = .Call(
            C_sum_molecules, pages, cells, shared$groups, shared$effect,
            shared$all, threads
        ),
        take = list(taken = list(.Call(C_take_cells, pages, cells$wanted))),
        holdOut = lapply(c(seen = FALSE, hidden = TRUE), function(h) {
            list(.Call(C_hold_out, pages, cells$piece, shared$key, h, threads))
        }),
        project = .Call(C_project_cells, pages, cells, shared$table, threads),
        cross = .Call(C_cross_cells, pages, cells, shared$table, threads),
        links = .Call(C_sum_links, pages, cells, shared$model, threads)
    )
    ofCells <- names(found) %in% c(
        "theta", "variance", "peak", "volume", "taken", "seen", "hidden",
        "projection"
    )
    list(each = found[ofCells], sums = found[!ofCells & lengths(found) > 0L])
}
