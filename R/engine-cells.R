# Reads the cells once, packs them into blocks (see src/input_packed.h), and
# takes the sums that no iteration changes.

# Subjects are merged into at most this many groups for each state. Variances
# between groups remain valid, and the sums stay small.
.subjectGroups <- 12L

# DelayedArray copies what it reads many times. Beyond this many entries the
# copies outlive R's quick collections, and the full ones double the time.
.entriesPerDiskPage <- 2^22

# Returns blocks, nGenes, and for each cell depth, detected (its number of
# non-zeros) and type: its state, or 0 if it has no label or no counts.
.packCells <- function(cells, nGenes, run, argument = "sc") {
    nCells <- ncol(cells$counts)
    runs <- .splitEvenly(seq_len(nCells), run$control$blockSize)
    source <- list(
        counts = cells$counts, gene = cells$gene, nGenes = nGenes,
        argument = argument, threads = run$threads
    )
    blocks <- .packOnWorkers(runs, source, run)
    for (b in which(lengths(blocks) == 0L)) {
        blocks[[b]] <- .packBlock(runs[[b]], source, function(pages) {
            .storeBlock(runs[[b]], pages, .isDelayed(cells$counts), run)
        })
    }
    depth <- unlist(lapply(blocks, `[[`, "depth"))
    type <- if (is.null(cells$state)) integer(nCells) else unclass(cells$state)
    type <- as.integer(type)
    type[is.na(type) | depth == 0] <- 0L
    list(
        blocks = lapply(blocks, `[[`, "block"), depth = depth, type = type,
        detected = unlist(lapply(blocks, `[[`, "detected")), nGenes = nGenes
    )
}

# `source` has the counts and their rows' genes, with nGenes, argument and
# threads. `store(pages)` returns the block.
.packBlock <- function(columns, source, store) {
    fromDisk <- .isDelayed(source$counts)
    entries <- if (fromDisk) .entriesPerDiskPage else .entriesPerScan
    pageSize <- entries / nrow(source$counts)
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
        block = store(pages), depth = unlist(lapply(pages, `[[`, "depth")),
        detected = colSums(matrix(unlist(lapply(pages, `[[`, "size")), 2L))
    )
}

# Counts that are all in files are read by the workers, each block by one.
# Returns .packBlock()'s result for each block, or an empty one for a block that
# is left to this process.
.packOnWorkers <- function(runs, source, run) {
    if (is.null(run$BPPARAM) || length(runs) < 2L ||
        anyNA(.countFiles(source$counts))) {
        return(vector("list", length(runs)))
    }
    jobs <- lapply(runs, function(columns) {
        list(block = list(data = columns), own = .newBlockFile(run))
    })
    results <- .runJobs(jobs, .packKernel, source, run$BPPARAM)
    lapply(results, `[[`, "each")
}

# A worker may not see the file. A block that it cannot read for any reason is
# read again by the main process, which reports what is wrong with it.
.packKernel <- function(columns, file, source) {
    store <- function(pages) {
        .writeBlock(pages, file)
        list(columns = columns, file = file)
    }
    list(each = tryCatch(
        .packBlock(columns, source, store),
        ursm_error = function(e) list()
    ))
}

# Returns, for the labelled cells:
#   size, reads  each state's number of cells and total depth;
#   pooled, square, detected, mean, scatter   genes x states: the sums of the
#       counts and of their squares, the number of cells with any, the mean
#       share (NA without cells), and the sum of squared residuals about the
#       pooled share;
#   measured     NULL, until .screenCells() sets it to .measuredShare();
#   grouped, groupType   the counts of each group of subjects within a state;
#   value, frequency     the histogram of the non-zero counts.
.sumCells <- function(packed, subject, nTypes, run) {
    type <- packed$type
    groups <- .groupCells(type, subject)
    sums <- .mapBlocks(
        packed$blocks, .sumKernel,
        function(columns) {
            list(type = type[columns], group = groups$group[columns])
        },
        list(
            dims = c(packed$nGenes, nTypes, length(groups$type)),
            threads = run$threads
        ),
        run
    )
    moment <- function(which) {
        sums$moments[5L * seq_len(packed$nGenes) - 5L + which, , drop = FALSE]
    }
    byType <- function(x) {
        vapply(split(x, factor(type, seq_len(nTypes))), sum, 0)
    }
    size <- tabulate(type, nTypes)
    reads <- unname(byType(packed$depth))
    pooled <- moment(1L)
    share <- .scaleColumns(pooled, 1 / reads)
    frequency <- rowSums(sums$histogram)
    list(
        size = size, reads = reads, pooled = pooled, square = moment(4L),
        detected = moment(5L), measured = NULL,
        mean = .scaleColumns(moment(2L), 1 / replace(size, size == 0L, NA)),
        scatter = moment(4L) + share *
            (.scaleColumns(share, byType(packed$depth^2)) - 2 * moment(3L)),
        grouped = sums$grouped, groupType = groups$type,
        value = sums$value[which(frequency > 0)],
        frequency = frequency[frequency > 0]
    )
}

# Each cell's group (0 for none), and each group's state.
.groupCells <- function(type, subject) {
    if (is.null(subject)) {
        return(list(group = integer(length(type)), type = integer()))
    }
    donor <- as.integer(addNA(subject)) %% .subjectGroups
    key <- (type - 1L) * .subjectGroups + donor
    keys <- sort(unique(key[type > 0L]))
    list(
        group = match(key, keys, nomatch = 0L),
        type = keys %/% .subjectGroups + 1L
    )
}

.sumKernel <- function(pages, own, shared) {
    sums <- .Call(
        C_sum_cells, pages, own$type, own$group, shared$dims, shared$threads
    )
    list(sums = sums[names(sums) != "value"], each = sums["value"])
}
