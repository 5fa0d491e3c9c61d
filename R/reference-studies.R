# An atlas that is merged from studies. Each has its own chemistry, and may not
# list every gene, so that its cells have a block of zeros. `cells` is from
# .readCells(), with the .stateComponents().

# The `cells` with their `study`, which is the one given or that which their
# zeros show, and with genes x studies of what each has `listed`. `unlisted`
# counts the genes that some study lacks. One study is as good as none.
.withStudies <- function(cells, study, model, run) {
    argument <- if (is.null(study)) "sc" else "study"
    study <- study %||% .studiesOfZeros(cells, run)
    study <- replace(as.integer(study), cells$packed$type == 0L, 0L)
    study <- match(study, setdiff(study, 0L), nomatch = 0L)
    if (!any(study > 1L)) {
        return(cells)
    }
    cells$study <- study
    cells$listed <- .sumByStudy(cells$packed, study, max(study), run) > 0
    count <- sum(!rowSums(cells$listed) %in% c(0L, max(study)))
    if (model == "paper") {
        .warn(c(
            "Some cells have only zeros for {count} genes, as if they were from
            a study that does not list those.",
            i = "That biases the paper's {.arg model}. The robust one takes
                them as missing."
        ), class = "ursm_zero_block")
        return(cells)
    }
    .note(
        argument, "assumed", count,
        if (argument == "sc") {
            paste("found", max(study), "studies by their blocks of zeros, and ")
        },
        "took ", .counted(count, "gene"),
        " as missing, and not as zero, in the studies that show none"
    )
    c(cells, list(unlisted = count))
}

# Genes x studies: the counts of the cells whose `study` is not 0.
.sumByStudy <- function(packed, study, nStudies, run) {
    cells <- .newExpressionCells(study, 1 + 0 * study, packed$depth)
    .groupMoments(packed, cells, nStudies, run, all = FALSE)$count
}

# Genes x states: a gene's chance to be read in the state's studies, relative to
# its share. Study s reads gene i with a factor f, which is zero if it does not
# list it, and otherwise an effect of means.R. The count in state k has the mean
# n_sk f_is a_ik, and n, a and f are fitted in turn. Only the states that several
# studies share tell f from a.
.studyChances <- function(cells, amplification, run) {
    packed <- cells$packed
    pooled <- cells$totals$pooled
    listed <- cells$listed
    reads <- .sumBy(
        packed$depth, list(cells$study, packed$type), c(ncol(listed), ncol(pooled))
    )
    shared <- colSums(reads > 0) > 1L
    inShared <- c(FALSE, shared)[packed$type + 1L]
    observed <- .sumByStudy(packed, cells$study * inShared, ncol(listed), run)
    perCell <- rowSums(observed) / max(sum(inShared), 1L)
    inflation <- amplification + .dispersionPrior$typical * perCell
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
            expected <- listed * tcrossprod(profile, .scaleColumns(size, shared))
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
# lacks a block if it has under a tenth of the counts that it should have there,
# and those are at least ten.
.studiesOfZeros <- function(cells, run) {
    blocks <- .zeroBlocks(cells)
    if (!length(blocks)) {
        return(NULL)
    }
    packed <- cells$packed
    inBlock <- vapply(blocks, tabulate, integer(packed$nGenes), packed$nGenes)
    labelled <- packed$type > 0L
    found <- .weightedSums(
        packed, list(group = packed$type, unit = 1 + 0 * labelled), labelled,
        inBlock + 0, run
    )
    part <- crossprod(inBlock, cells$totals$pooled) /
        .byColumn(pmax(cells$totals$reads, 1e-300), length(blocks))
    expected <- outer(matrixStats::rowMaxs(part), packed$depth[labelled])
    study <- rep(1L, sum(labelled))
    for (b in seq_along(blocks)) {
        study <- 2L * study + (found[b, ] < expected[b, ] / 10)
        study <- match(study, unique(study))
    }
    replace(packed$type, labelled, study)
}

# The sets of genes that some cells lack altogether. Each state's highest genes
# are sought in the other states, and at the ends of its own components.
#
# A gene is sure to be seen if ten cells should show it: none does once in
# 20,000 times. Other types lack such genes too, but they have more that are
# merely rare, in under a fifth of those cells. So a block has 25 sure genes,
# and twice as many as are rare. Types that have exact markers, as in a
# simulation, all lack some of each other's. A block is thrice the least of that.
.zeroBlocks <- function(cells) {
    totals <- cells$totals
    tried <- lapply(which(lengths(cells$components) > 0L), function(k) {
        own <- cells$components[[k]]
        found <- cbind(own$ends, totals$detected[own$genes, -k, drop = FALSE])
        size <- c(rep(own$perEnd, ncol(own$ends)), totals$size[-k])
        expected <- outer(totals$rate[own$genes, k], size)
        # Shallow cells show fewer of all genes.
        seen <- colSums(found) / (colSums(expected * (found > 0)) + 1)
        expected <- .scaleColumns(expected, pmin(seen, 1))
        sure <- expected >= 10
        lacked <- sure & found == 0
        list(
            genes = lapply(seq_along(size), function(j) own$genes[lacked[, j]]),
            part = colSums(lacked) / colSums(sure), sure = colSums(sure),
            rare = colSums(sure & found > 0 & found < expected / 5),
            ofState = seq_along(size) > ncol(own$ends)
        )
    })
    if (!length(tried)) {
        return(list())
    }
    tried <- .joinColumns(tried)
    if (!is.null(getOption("dbg"))) assign("tried", tried, globalenv())
    usual <- min(tried$part[tried$ofState & tried$sure >= 50L], 1)
    usual <- if (usual < 1) usual * tried$ofState else 0
    isBlock <- lengths(tried$genes) >= pmax(25L, 2L * tried$rare) &
        tried$part > 3 * usual
    tried$genes[which(isBlock)]
}
