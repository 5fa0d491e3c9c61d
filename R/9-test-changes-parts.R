# Each sample's expression in each state, as the posterior of the model of
# changes: equation 22 of vignette("model").

# The model of one cohort's samples:
#   study  see .newStudy(), with a row for every sample;
#   genes  see .newGenes(), for all genes of the fit and without counts. The
#          `centre` is their fitted log levels, and `priorScale` their sigma^2;
#   reads  the factor that turns each sample's values into the model's reads.
.newParts <- function(study, genes, reads) {
    list(study = study, genes = genes[names(genes) != "counts"], reads = reads)
}

# The model in which no state deviates from its `profile`, so that a count is
# split in proportion to profile times `fraction`.
.plainParts <- function(profile, fraction) {
    study <- .newStudy(
        unname(t(fraction)) + .Machine$double.eps, factor(seq_len(ncol(profile)))
    )
    study$noise[c("typed", "cells")] <- 0
    genes <- .newGenes(
        matrix(0, nrow(profile), 0L), .newProfiles(unname(profile), 0 * unname(profile))
    )
    .newParts(study, genes, rep(1, ncol(fraction)))
}

# Learns the model of a checked `fit`, whose shares are `fraction`. Returns NULL
# if it has too few samples or genes for that.
.learnParts <- function(fit, fraction, threads) {
    constants <- .changeConstants
    bulk <- fit@bulk
    samples <- which(!is.na(colSums(bulk$fraction)))
    if (length(samples) < constants$fewestVarying) {
        return(NULL)
    }
    profiles <- fit@reference[c("profile", "variance")]
    programmes <- fit@reference$programmes
    genes <- .newGenes(
        matrix(0, nrow(profiles$profile), 0L), profiles, do.call(cbind, programmes)
    )
    read <- function(places) {
        some <- .someGenes(genes, places)
        some$counts <- t(.denseBlock(bulk, samples, places, threads))
        some
    }
    shared <- .sharedGenes(bulk)
    few <- lapply(profiles, `[`, shared, , drop = FALSE)
    some <- read(shared[.fewGenes(few, .flagMarkers(few))])
    reads <- .readsPerValue(t(some$counts))
    some$counts <- some$counts * reads
    some <- .someGenes(some, which(colMeans(some$counts) >= constants$leastMean))
    if (ncol(some$counts) < constants$fewestGenes) {
        return(NULL)
    }
    whole <- .newStudy(
        unname(t(fraction)) + constants$leastShare, fit@stateType,
        programmeState = rep(seq_along(programmes), vapply(programmes, ncol, 0L))
    )
    whole$levelVariance <- 0
    study <- .someSamplesOf(whole, samples)
    study$amount <- study$amount * rowSums(some$counts)
    study$depth <- rowSums(some$counts) / mean(rowSums(some$counts))
    study <- .learnScores(study, some, threads)
    for (run in .splitEvenly(shared, .bulkBlockDoubles / length(samples))) {
        some <- read(run)
        some$counts <- some$counts * reads
        pilot <- .fitPilots(study, some, threads)
        fitted <- !is.na(pilot$df) & colSums(some$counts) > 0
        level <- pilot$level + .byColumn(pilot$intercept, nrow(pilot$level))
        genes$centre[, run[fitted]] <- level[, fitted]
        genes$priorScale[run[fitted]] <- pilot$scale[fitted]
    }
    whole$amount[samples, ] <- study$amount
    whole$score[samples, ] <- study$score
    whole$noise <- study$noise
    whole$depth[samples] <- study$depth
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

# For each gene, the part of equation 18's variance in the mean sample that is the
# `chosen` states' own: sum(s^2 T) over them, divided by V.
.ownVariation <- function(parts, chosen) {
    noise <- .studyForC(parts$study)
    reads <- exp(parts$genes$centre) * colMeans(parts$study$amount)
    typed <- .normaliseColumns(reads)^2 * colMeans(noise$typed)
    colSums(typed * chosen) / (mean(noise$counting) / colSums(reads) +
        mean(noise$common) + colSums(typed))
}
