# The simulations of the paper's section 4. `peer` is the environment of
# baselines.R and ../common.R.

fitUrsm <- function(sc, bulk, cellType, engine, settings, ...) {
    fit <- ursm::ursm(
        sc, bulk, cellType, ...,
        model = "paper", method = engine, threads = settings$threads,
        verbose = FALSE
    )
    list(
        fit = fit,
        profile = SummarizedExperiment::assay(ursm::profiles(fit), "profile"),
        fraction = if (!is.null(bulk)) ursm::fractions(fit)
    )
}

# L1 losses over the types that were estimated. Proportions that were estimated
# for the first samples only are scaled up to all of them.
losses <- function(estimate, truth) {
    loss <- function(name) {
        value <- estimate[[name]]
        if (is.null(value)) {
            return(NA_real_)
        }
        wanted <- truth[[name]][seq_len(nrow(value)), colnames(value)]
        sum(abs(value - wanted)) * nrow(truth[[name]]) / nrow(value)
    }
    data.frame(profile = loss("profile"), fraction = loss("fraction"))
}

lossTable <- function(estimates, truth) {
    rows <- do.call(rbind, lapply(estimates, losses, truth))
    data.frame(method = names(estimates), rows, row.names = NULL)
}

# Sections 4.2 to 4.4, on one data set as in the paper.
mainExperiment <- function(peer, settings) {
    sim <- ursm::simulateUrsm()
    fit <- function(bulk) {
        fitUrsm(sim$sc, bulk, sim$cellType, settings$engine, settings)
    }
    joint <- fit(sim$bulk)
    ranks <- c(2L, 3L, 5L, 10L)
    lowRank <- lapply(ranks, peer$lowRank, sc = sim$sc)
    names(lowRank) <- paste("NMF, rank", ranks)
    profiles <- list(
        "sample mean" = peer$sampleMean(sim$sc, sim$cellType),
        "NMF mean" = peer$sampleMean(lowRank[["NMF, rank 3"]], sim$cellType),
        "cells only" = fit(NULL)$profile, "joint" = joint$profile
    )
    dropout <- SummarizedExperiment::assay(
        ursm::imputation(joint$fit), "dropout"
    )
    list(
        sim = sim, profiles = profiles,
        profileLoss = vapply(profiles, function(profile) {
            sum(abs(profile - sim$truth$profile))
        }, 0),
        roc = rocCurves(c(list(URSM = as.matrix(dropout)), lowRank), sim),
        deconvolution = compareDeconvolution(sim, joint, peer)
    )
}

rocCurves <- function(scores, sim) {
    zero <- as.matrix(sim$sc) == 0
    dropped <- as.matrix(sim$truth$dropout)[zero]
    do.call(rbind, lapply(names(scores), function(method) {
        score <- scores[[method]][zero]
        hit <- dropped[order(-score)]
        data.frame(
            method,
            falseRate = cumsum(!hit) / sum(!hit),
            trueRate = cumsum(hit) / sum(hit),
            auc = (mean(rank(score)[dropped]) - (sum(hit) + 1) / 2) / sum(!hit)
        )
    }))
}

# A threshold that leaves a type without a marker has only its counts.
compareDeconvolution <- function(sim, joint, peer) {
    test <- peer$abbasTest(sim$sc, sim$cellType)
    sets <- lapply(10^(-8:-3), peer$abbasMarkers, test = test)
    sets <- c(stats::setNames(sets, -8:-3), list(true = sim$truth$markers))
    usable <- Filter(function(markers) all(lengths(markers) > 0L), sets)
    byMarkers <- lapply(names(usable), function(name) {
        markers <- usable[[name]]
        cbind(markers = name, lossTable(list(
            DSA = peer$dsa(sim$bulk, markers),
            ssNMF = peer$ssNmf(sim$bulk, markers),
            "nu-SVR" = peer$nuSvr(sim$bulk, joint$profile[unlist(markers), ])
        ), sim$truth))
    })
    whole <- list(
        URSM = joint, "nu-SVR, all genes" = peer$nuSvr(sim$bulk, joint$profile)
    )
    list(
        counts = vapply(sets, lengths, integer(3L)),
        byMarkers = do.call(rbind, byMarkers),
        whole = lossTable(whole, sim$truth)
    )
}

# For each type, the three genes other than markers that it leads by the most.
imperfectMarkers <- function(truth) {
    profile <- truth$profile
    profile <- profile[!rownames(profile) %in% unlist(truth$markers), ]
    lapply(seq_len(ncol(profile)), function(k) {
        lead <- profile[, k] - apply(profile[, -k], 1L, max)
        names(sort(lead, decreasing = TRUE))[1:3]
    })
}

# Section 4.5: one data set, with losses for the average type.
gridCase <- function(nGenes, inCells, inBulk, peer, settings) {
    types <- seq_len(max(inCells, inBulk))
    sim <- ursm::simulateUrsm(
        nGenes,
        nCells = ifelse(types == 1L, 40L, 30L) * (types <= inCells),
        alpha = types * (types <= inBulk)
    )
    true <- lapply(sim$truth$markers, utils::head, 5L)
    mixed <- Map(c, true, imperfectMarkers(sim$truth))
    joint <- fitUrsm(
        sim$sc, sim$bulk, droplevels(sim$cellType), settings$gridEngine,
        settings,
        markers = if (inCells < inBulk) mixed,
        control = ursm::ursmControl(bulkUpdate = "map")
    )
    some <- sim$bulk[, seq_len(min(settings$svrSamples, ncol(sim$bulk)))]
    present <- seq_len(inBulk)
    table <- lossTable(list(
        URSM = joint, "nu-SVR" = peer$nuSvr(some, joint$profile),
        DSA = peer$dsa(sim$bulk, mixed[present]),
        ssNMF = peer$ssNmf(sim$bulk, mixed[present]),
        "DSA, true markers" = peer$dsa(sim$bulk, true[present]),
        "ssNMF, true markers" = peer$ssNmf(sim$bulk, true[present])
    ), sim$truth)
    estimated <- rep(c(length(types), inBulk), c(2L, 4L))
    table[-1L] <- table[-1L] / estimated
    cbind(nGenes, inCells, inBulk, table)
}

gridExperiment <- function(peer, settings) {
    cases <- rbind(
        expand.grid(nGenes = 200L, inCells = 3:5, inBulk = 3:5),
        data.frame(nGenes = c(500L, 1000L), inCells = 3L, inBulk = 3L)
    )
    do.call(rbind, lapply(seq_len(settings$repetitions), function(repetition) {
        message("Repetition ", repetition, " of ", settings$repetitions)
        tables <- Map(
            gridCase, cases$nGenes, cases$inCells, cases$inBulk,
            MoreArgs = list(peer = peer, settings = settings)
        )
        cbind(repetition, do.call(rbind, tables))
    }))
}
