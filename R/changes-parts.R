# Each sample's expression in each state, as the posterior of the model of
# changes: equation 22 of vignette("model").

# The model of one cohort's samples:
#   study  see .newStudy(), with a row for every sample;
#   genes  see .partGenes(). The `centre` is their fitted log levels;
#   reads  the factor that turns each sample's values into the model's reads.
.newParts <- function(study, genes, reads) {
    list(study = study, genes = genes, reads = reads)
}

# The .newGenes() of all genes of a fit, without counts, and with a flag for
# those that were `fitted`.
.partGenes <- function(profiles, programmes = list()) {
    none <- matrix(0, nrow(profiles$profile), 0L)
    loading <- do.call(cbind, c(list(none), programmes))
    genes <- .newGenes(none, profiles, loading)
    c(genes[names(genes) != "counts"], list(fitted = logical(nrow(none))))
}

# The model in which no state deviates from its `profile`, so that a count is
# split in proportion to profile times `fraction`.
.plainParts <- function(profile, fraction) {
    study <- .newStudy(
        unname(t(fraction)) + .Machine$double.eps,
        factor(seq_len(ncol(profile)))
    )
    study$noise[c("typed", "cells")] <- 0
    profile <- unname(profile) + .Machine$double.eps^2
    genes <- .partGenes(.newProfiles(profile, 0 * profile))
    .newParts(study, genes, rep(1, ncol(fraction)))
}

# Learns the model of a checked `fit`, whose shares are `fraction`. Returns NULL
# if it has too few samples or genes for that.
.learnParts <- function(fit, fraction, threads) {
    constants <- .changeConstants
    samples <- which(!is.na(colSums(fit@bulk$fraction)))
    if (length(samples) < constants$fewestVarying) {
        return(NULL)
    }
    profiles <- fit@reference[c("profile", "variance")]
    programmes <- fit@reference$programmes
    genes <- .partGenes(profiles, programmes)
    read <- function(places, reads = 1) {
        counts <- .denseBlock(fit@bulk, samples, places, threads)
        c(.someGenes(genes, places), list(counts = t(counts) * reads))
    }
    shared <- .sharedGenes(fit@bulk)
    profiles <- lapply(profiles, `[`, shared, , drop = FALSE)
    few <- read(shared[.fewGenes(profiles, .flagMarkers(profiles))])
    reads <- .readsPerValue(t(few$counts))
    few$counts <- few$counts * reads
    few <- .someGenes(few, which(colMeans(few$counts) >= constants$leastMean))
    if (ncol(few$counts) < constants$fewestGenes) {
        return(NULL)
    }
    # A sample without such counts is taken to have one read.
    depth <- replace(numeric(ncol(fraction)), samples, rowSums(few$counts)) + 1
    counts <- vapply(programmes, ncol, 0L)
    whole <- .newStudy(
        (unname(t(fraction)) + constants$leastShare) * depth, fit@stateType,
        programmeState = rep(seq_along(programmes), counts)
    )
    whole$levelVariance <- 0
    study <- .learnScores(.someSamplesOf(whole, samples), few, threads)
    for (run in .splitEvenly(shared, .bulkBlockDoubles / length(samples))) {
        some <- read(run, reads)
        pilot <- .fitPilots(study, some, threads)
        fitted <- !is.na(pilot$df) & colSums(some$counts) > 0
        level <- pilot$level + .byColumn(pilot$intercept, nrow(pilot$level))
        genes$centre[, run[fitted]] <- level[, fitted]
        genes$fitted[run] <- fitted
    }
    whole$amount[samples, ] <- study$amount
    whole$score[samples, ] <- study$score
    whole$noise <- study$noise
    .newParts(whole, genes, replace(rep(1, ncol(fraction)), samples, reads))
}

# The `study`, with its noise, its scores and the errors of its amounts learnt
# from the `genes`.
.learnScores <- function(study, genes, threads) {
    constants <- .changeConstants
    states <- seq_len(ncol(study$amount))
    errors <- .startErrors(study)
    for (round in seq_len(constants$scoreRounds)) {
        pilot <- .fitPilots(study, genes, threads, detail = TRUE)
        usable <- which(!is.na(pilot$df))
        pilot <- .someGenes(pilot, usable)
        before <- errors$mean
        errors <- .sampleErrors(
            pilot, study, genes$loading[, usable, drop = FALSE],
            rep(constants$geneTrust, length(usable)), errors
        )
        study <- .revise(
            study,
            noise = .noiseTerms(pilot, study),
            amount = study$amount * exp((errors$mean - before)[, states]),
            score = errors$mean[, -states, drop = FALSE]
        )
    }
    study
}

# Genes x samples: the part of the `counts` of the model's `genes` in its
# `samples` that the `chosen` states give.
.splitCounts <- function(parts, counts, genes, samples, chosen) {
    genes <- .someGenes(parts$genes, genes)
    genes$counts <- t(counts) * parts$reads[samples]
    t(.Call(
        C_split_counts, .studyForC(.someSamplesOf(parts$study, samples)), genes,
        as.double(chosen), .defaultThreads()
    ))
}

# For each gene, the part of equation 17's variance in the mean sample that is
# the `chosen` states' own: sum(s^2 T) over them, divided by V.
.ownVariation <- function(parts, chosen) {
    noise <- .studyForC(parts$study)
    reads <- exp(parts$genes$centre) * colMeans(parts$study$amount)
    typed <- .normaliseColumns(reads)^2 * colMeans(noise$typed)
    total <- mean(noise$counting) / colSums(reads) + mean(noise$common) +
        colSums(typed)
    parts$genes$fitted * colSums(typed * chosen) / total
}
