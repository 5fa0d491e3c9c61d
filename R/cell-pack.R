# Reads the cells once, packs them into blocks (see src/packed.h), and takes the
# sums that no iteration changes.

# Subjects are merged into at most this many groups for each state. Variances
# between groups remain valid, and the sums stay small.
.subjectGroups <- 12L

# Returns blocks, depth, and type: each cell's state, or 0 if it has no label or
# no counts.
.packCells <- function(cells, nGenes, run, argument = "sc") {
    nCells <- ncol(cells$counts)
    blocks <- lapply(.cellBlocks(nCells, nGenes, run), function(columns) {
        .packBlock(cells, columns, nGenes, run, argument)
    })
    depth <- unlist(lapply(blocks, `[[`, "depth"))
    type <- as.integer(cells$state)
    type[is.na(type) | depth == 0] <- 0L
    list(
        blocks = lapply(blocks, `[[`, "block"), depth = depth, type = type,
        nGenes = nGenes
    )
}

.cellBlocks <- function(nCells, nGenes, run) {
    .splitEvenly(seq_len(nCells), run$control$blockSize)
}

.packBlock <- function(cells, columns, nGenes, run, argument) {
    fromDisk <- is(cells$counts, "DelayedArray")
    pageSize <- max(1, 2^25 %/% nrow(cells$counts))
    pages <- lapply(.splitEvenly(columns, pageSize), function(page) {
        counts <- cells$counts
        if (fromDisk) {
            counts <- .readColumns(counts, page, argument)
        }
        .Call(
            C_pack_page, counts, if (fromDisk) 1L else page[1L], length(page),
            cells$gene, nGenes, run$threads
        )
    })
    list(
        block = .storeBlock(columns, pages, fromDisk, run),
        depth = unlist(lapply(pages, `[[`, "depth"))
    )
}

# Returns, for the labelled cells:
#   mean       genes x states, the mean of the cells' shares (NA without cells);
#   pooled     genes x groups, the counts of each group of subjects in a state;
#   groupType  each group's state;
#   value, frequency   the histogram of the non-zero counts.
.sumCells <- function(packed, subject, nTypes, run) {
    type <- packed$type
    donor <- if (is.null(subject)) 0L else as.integer(addNA(subject))
    key <- pmax(type - 1L, 0L) * .subjectGroups + donor %% .subjectGroups
    keys <- sort(unique(key[type > 0L]))
    group <- match(key, keys, nomatch = 1L)
    sums <- .mapBlocks(
        packed$blocks, .sumKernel,
        function(columns) list(type = type[columns], group = group[columns]),
        list(
            dims = c(packed$nGenes, nTypes, max(length(keys), 1L)),
            threads = run$threads
        ),
        run
    )
    size <- tabulate(type, nTypes)
    frequency <- rowSums(sums$histogram)
    divisor <- rep(replace(size, size == 0L, NA), each = packed$nGenes)
    list(
        mean = sums$mean / divisor, size = size, pooled = sums$pooled,
        groupType = keys %/% .subjectGroups + 1L,
        value = sums$value[which(frequency > 0)],
        frequency = frequency[frequency > 0]
    )
}

.sumKernel <- function(pages, own, shared) {
    sums <- .Call(
        C_sum_cells, pages, own$type, own$group, shared$dims, shared$threads
    )
    list(sums = sums[c("pooled", "mean", "histogram")], each = sums["value"])
}
