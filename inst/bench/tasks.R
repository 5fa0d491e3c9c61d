# The tasks that the robust model for bulk is there for, made from the data
# sets. constants.R sources this file into the environment of common.R.
#
# A task has its `kind`, its `study`, the arguments of deconvolve() as `call`,
# the `unit`, and the `truth` as samples x types.

common <- environment()

newTask <- function(kind, set, reference, bulk, truth, unit = "rna", ...) {
    list(list(
        kind = kind, study = set$study, truth = truth, unit = unit,
        call = list(reference, bulk, ...)
    ))
}

referenceOf <- function(set, cells = TRUE, genes = TRUE) {
    common$quietly(ursmReference(
        set$sc[genes, cells], as.character(set$cell_type[cells]),
        set$subject[cells]
    ))
}

sameShare <- function(bulk, share, type = "unknown") {
    matrix(share, ncol(bulk), 1L, dimnames = list(colnames(bulk), type))
}

# The cohort, and two of its samples alone.
cohortTasks <- function(set) {
    unit <- common$truthUnit(set)
    lone <- lapply(rownames(set$truth)[c(1L, 4L)], function(j) {
        newTask(
            "lone", set, set$reference, set$bulk[, j, drop = FALSE],
            set$truth[j, , drop = FALSE], unit
        )
    })
    c(
        newTask("cohort", set, set$reference, set$bulk, set$truth, unit),
        do.call(c, lone)
    )
}

# The cohort, from a table of its cells' means, with the zeros of those.
tableTasks <- function(set) {
    table <- common$sampleMean(set$sc, set$cell_type)
    newTask("table", set, table, set$bulk, set$truth, signature = FALSE)
}

# The cohort with a background like that of GeoMx, and its negative probes.
probeTasks <- function(set) {
    bulk <- 20 * nrow(set$bulk) * prop.table(as.matrix(set$bulk), 2L)
    level <- stats::runif(ncol(bulk), 4, 10)
    bulk[] <- stats::rpois(
        length(bulk), bulk + outer(stats::rlnorm(nrow(bulk), 0, 0.2), level)
    )
    newTask(
        "probes", set, set$reference, rbind(bulk, NegProbe = level), set$truth,
        common$truthUnit(set)
    )
}

# The whole reference, on all genes and on a panel of 300, leaves no unknown.
completeTasks <- function(set) {
    genes <- intersect(rownames(set$sc), rownames(set$bulk))
    genes <- genes[order(-Matrix::rowSums(set$sc[genes, ]))]
    panel <- sample(utils::head(genes, 3000L), 300L)
    references <- list(set$reference, referenceOf(set, genes = panel))
    do.call(c, lapply(references, foreignTasks, set, set$bulk, 0))
}

foreignTasks <- function(reference, set, bulk, share, kind = "unknown") {
    truth <- sameShare(bulk, share)
    c(
        newTask(kind, set, reference, bulk, truth, unknown = TRUE),
        newTask("default", set, reference, bulk, truth)
    )
}

# Each of the two largest types is left out. The second gets a false marker.
missingTasks <- function(set) {
    genes <- markerGenes(set$reference, 50L)
    genes <- genes[genes$gene %in% rownames(set$bulk), ]
    types <- names(sort(-colMeans(set$truth)))[1:2]
    do.call(c, lapply(types, function(type) {
        markers <- utils::head(genes$gene[genes$cellType == type], 5L)
        if (type == types[2L]) {
            markers[5L] <- sample(genes$gene[genes$cellType != type], 1L)
        }
        rest <- referenceOf(set, set$cell_type != type)
        truth <- set$truth[colnames(set$bulk), type, drop = FALSE]
        c(foreignTasks(rest, set, set$bulk, truth), newTask(
            "markers", set, rest, set$bulk, truth,
            markers = stats::setNames(list(markers), type)
        ))
    }))
}

# 70% of every sample is replaced by the mean of `other` bulk.
constantTasks <- function(set, other) {
    genes <- Reduce(intersect, lapply(list(set$sc, set$bulk, other), rownames))
    share <- function(x) prop.table(as.matrix(x[genes, ]), 2L)
    bulk <- 1e6 * (0.3 * share(set$bulk) + 0.7 * rowMeans(share(other)))
    foreignTasks(set$reference, set, bulk, 0.7, "constant")
}

# Real islets, against a reference without acinar cells. Their markers stand in
# for the truth.
acinarTasks <- function(set) {
    markers <- list(acinar = c("PRSS1", "CPA1", "CTRB1", "CELA3A", "PNLIP"))
    marked <- common$quietly(
        deconvolve(set$reference, set$bulk, markers = markers)
    )
    foreignTasks(set$reference, set, set$bulk, fractions(marked)[, "acinar"])
}

# Samples of the given `shares` of RNA. pools(j, type) gives the cells that
# sample j draws 200 of that type from.
sumCells <- function(counts, shares, pools) {
    bulk <- vapply(seq_len(nrow(shares)), function(j) {
        level <- vapply(colnames(shares), function(type) {
            cells <- pools(j, type)
            drawn <- cells[sample.int(length(cells), 200L, TRUE)]
            prop.table(Matrix::rowSums(counts[, drawn]))
        }, numeric(nrow(counts)))
        stats::rpois(nrow(counts), 2e6 * level %*% shares[j, ])
    }, numeric(nrow(counts)))
    `dimnames<-`(bulk, list(rownames(counts), rownames(shares)))
}

drawShares <- function(n, types) {
    x <- matrix(stats::rgamma(n * length(types), 4), n)
    `dimnames<-`(prop.table(x, 1L), list(paste0("s", seq_len(n)), types))
}

# Half of the cells are the reference, and the rest make bulk that lacks the
# third commonest type.
absentTasks <- function(set) {
    type <- as.character(set$cell_type)
    held <- stats::runif(length(type)) < 0.5
    absent <- names(sort(-table(type)))[3L]
    shares <- drawShares(20L, setdiff(type[held], absent))
    bulk <- sumCells(set$sc, shares, function(j, k) which(held & type == k))
    newTask(
        "absent", set, referenceOf(set, !held), bulk, sameShare(bulk, 0, absent)
    )
}

# Every other sample is of the stimulated cells of `set$arms`.
treatedTasks <- function(set) {
    arms <- set$arms
    shares <- drawShares(40L, unique(as.character(set$cell_type)))
    treated <- arms$condition == "stim"
    bulk <- sumCells(arms$sc, shares, function(j, k) {
        which(arms$cell_type == k & treated == (j %% 2L == 0L))
    })
    c(
        newTask("cohort", set, set$reference, bulk, shares),
        newTask("default", set, set$reference, bulk, sameShare(bulk, 0))
    )
}
