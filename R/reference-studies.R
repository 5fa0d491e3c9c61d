# An atlas that is merged from studies. Each has its own chemistry, and may not
# list every gene, so that its cells have a block of zeros. `cells` is from
# .readCells(), with the .stateComponents().

# The `cells` with their `study`, which is the one given or that which their
# zeros show, and with genes x studies of what each has `listed`. `unlisted`
# counts the genes that some study lacks. One study is as good as none.
.withStudies <- function(cells, given, model, run) {
    study <- given %||% .studiesOfZeros(cells, run)
    study <- replace(as.integer(study), cells$packed$type == 0L, 0L)
    study <- match(study, setdiff(study, 0L), nomatch = 0L)
    if (!any(study > 1L)) {
        return(cells)
    }
    cells$study <- study
    cells$listed <- .listedGenes(cells, run)
    count <- sum(rowSums(!cells$listed) > 0)
    if (model == "paper" && count > 0L) {
        .warn(c(
            "Some cells have only zeros for {count} genes, as if they were from
            a study that does not list those.",
            i = "That biases the paper's {.arg model}. The robust one takes
                them as missing."
        ), class = "ursm_zero_block")
        return(cells)
    }
    .note(
        if (is.null(given)) "sc" else "study", "assumed", count,
        if (is.null(given)) {
            paste("found", max(study), "studies by their blocks of zeros, and ")
        },
        "took ", .counted(count, "gene"),
        " as missing, and not as zero, in the studies that show none"
    )
    c(cells, list(unlisted = count))
}

# Genes x studies: whether the study lists the gene. One that it shows is
# listed. Its zeros are true ones too, unless it lacks 3% of the genes, or of
# the counts, among those of which it should have ten even at their lowest level
# in any state. Studies of blood that list the same genes lack up to 2%.
.listedGenes <- function(cells, run) {
    counts <- .sumByStudy(cells$packed, cells$study, max(cells$study), run)
    pooled <- cells$totals$pooled
    lowest <- matrixStats::rowMins(
        replace(.normaliseColumns(pooled), pooled == 0, Inf)
    )
    expressed <- is.finite(lowest)
    sure <- outer(lowest, colSums(counts)) >= 10 & expressed
    weights <- cbind(1, replace(lowest, !expressed, 0))
    lacking <- rowSums(
        crossprod(sure & counts == 0, weights) > 0.03 * crossprod(sure, weights)
    ) > 0
    counts > 0 | !outer(expressed, lacking)
}

# Genes x studies: the counts of the cells whose `study` is not 0.
.sumByStudy <- function(packed, study, nStudies, run) {
    cells <- .newExpressionCells(study, 1 + 0 * study, packed$depth)
    .groupMoments(packed, cells, nStudies, run, all = FALSE)$count
}

# Genes x states: a gene's chance to be read in the state's studies, relative to
# its share. Study s reads gene i with a factor f, which is zero if it does not
# list it, and otherwise a gamma effect. The count in state k has the mean
# n_sk f_is a_ik, and n, a and f are fitted in turn. Only shared states tell f
# from a: those of which several studies have ten cells, since a few may be
# mislabelled.
.studyChances <- function(cells, amplification, run) {
    pooled <- cells$totals$pooled
    listed <- cells$listed
    pair <- list(cells$study, cells$packed$type)
    shape <- c(ncol(listed), ncol(pooled))
    reads <- .sumBy(cells$packed$depth, pair, shape)
    shared <- .sumBy(1 + 0 * cells$study, pair, shape) >= 10L
    shared <- .scaleColumns(shared, colSums(shared) > 1L) > 0
    inShared <- rbind(FALSE, cbind(FALSE, shared))[do.call(cbind, pair) + 1L]
    study <- cells$study * inShared
    observed <- .sumByStudy(cells$packed, study, shape[1L], run)
    # Where another state has over ten times as much of a gene, the shared ones
    # may have it as ambient RNA, which says nothing of chemistry. Their counts
    # are then worth that much less.
    own <- .groupProfiles(pooled)
    lead <- matrixStats::rowMaxs(own) / c(own %*% proportions(colSums(shared)))
    inflation <- pmax(lead / 10, 1) * (amplification +
        .dispersionPrior$typical * rowSums(observed) / sum(inShared))
    factor <- listed + 0
    size <- reads
    for (round in seq_len(10L)) {
        exposure <- factor %*% size
        level <- .geneLevels(
            list(count = rowSums(pooled), exposure = rowSums(exposure))
        )
        profile <- (pooled + .priorReads) / (exposure + .priorReads / level)
        profile <- .normaliseColumns(profile)
        size <- reads / crossprod(factor, profile)
        if (any(shared)) {
            expected <- listed * tcrossprod(profile, size * shared)
            evidence <- .effectEvidence(observed, expected, inflation, run)
            factor <- listed * .gammaEffects(evidence, 1)
        }
    }
    chance <- .scaleColumns(factor %*% size, 1 / pmax(colSums(reads), 1e-300))
    # A state may be left with no measure of a gene. If half of the measured
    # states lack it too, it is another type's marker, and the zero stays one.
    widely <- rowSums(pooled > 0) > rowSums(chance > 0) / 2
    replace(chance, chance == 0 & !widely, 1)
}

# Each cell's study, by which of the .zeroBlocks() it lacks, or NULL. A cell
# lacks a block if it has under a fiftieth of what a typical state has there. If
# that is fewer than ten counts, the cell goes with most others of its kind.
.studiesOfZeros <- function(cells, run) {
    blocks <- .zeroBlocks(cells)
    if (!length(blocks)) {
        return(NULL)
    }
    packed <- cells$packed
    labelled <- packed$type > 0L
    inBlock <- vapply(blocks, tabulate, numeric(packed$nGenes), packed$nGenes)
    found <- .weightedSums(
        packed, list(unit = 1 + 0 * labelled), labelled, inBlock, run
    )
    part <- crossprod(.normaliseColumns(cells$totals$pooled), inBlock)
    study <- integer(sum(labelled))
    for (b in seq_along(blocks)) {
        expected <- packed$depth[labelled] *
            stats::median(part[which(part[, b] > 0), b])
        lacks <- found[b, ] < expected / 50
        usual <- stats::ave(lacks + 0, study, packed$type[labelled]) > 0.5
        study <- 2L * study + (lacks & (usual | expected >= 10))
        study <- match(study, unique(study))
    }
    replace(packed$type, labelled, study)
}

# Up to twenty sets of genes that some cells lack altogether. Each state's
# highest genes are sought in the other states, and at the ends of its own
# components.
#
# A gene is sure to be seen if ten cells should show it: none does once in
# 20,000 times. Another type lacks such genes too, but then has more that are
# merely low, in under half of those cells. So a block has 25 sure genes, and
# twice as many as are low. Types that have exact markers, as in a simulation,
# all lack some of each other's, and a block is also thrice the least of that.
.zeroBlocks <- function(cells) {
    states <- which(lengths(cells$components) > 0L)
    if (!length(states)) {
        return(list())
    }
    tried <- .joinColumns(lapply(states, .lackedGenes, cells))
    size <- lengths(tried$genes)
    part <- size / tried$sure
    usual <- part[tried$ofState & tried$sure >= 50L]
    usual <- if (length(usual)) min(usual) * tried$ofState else 0
    isBlock <- size >= pmax(25L, 2L * tried$low) & part > 3 * usual
    blocks <- list()
    for (genes in tried$genes[order(-size)[isBlock[order(-size)]]]) {
        same <- vapply(blocks, function(x) mean(x %in% genes) > 0.5, NA)
        if (!any(same) && length(blocks) < 20L) {
            blocks <- c(blocks, list(genes))
        }
    }
    blocks
}

# The `genes` of state `k` that each such set of cells lacks, the numbers that
# are `sure` and `low` there, and whether the set is `ofState`. The low ones are
# divided by the root of the number of states that lack those genes, since each
# would have to lack every trace of a marker.
.lackedGenes <- function(k, cells) {
    totals <- cells$totals
    own <- cells$components[[k]]
    inStates <- totals$detected[own$genes, , drop = FALSE]
    found <- cbind(own$ends, inStates[, -k, drop = FALSE])
    size <- c(rep(own$perEnd, ncol(own$ends)), totals$size[-k])
    ofState <- seq_along(size) > ncol(own$ends)
    expected <- outer(totals$rate[own$genes, k], size)
    # Shallow cells show fewer of all genes.
    seen <- colSums(found) / (colSums(expected * (found > 0)) + 1)
    expected <- .scaleColumns(expected, pmin(seen, 1))
    sure <- expected >= 10
    lacked <- sure & found == 0
    # A state that has a tenth of the rate in those genes would be of the same
    # study. What it shows of them is a trace of a marker, and is not unlisted.
    rate <- crossprod(totals$rate[own$genes, , drop = FALSE], lacked)
    alike <- rate < .byColumn(rate[k, ] / 10, nrow(rate))
    lacked <- lacked & inStates %*% alike == 0
    list(
        genes = lapply(seq_along(size), function(j) own$genes[lacked[, j]]),
        sure = colSums(sure), ofState = ofState,
        low = colSums(sure & found < expected / 2 & !lacked) /
            sqrt(pmax(colSums(alike & totals$size > 0L), 1))
    )
}
