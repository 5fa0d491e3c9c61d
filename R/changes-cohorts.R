# The bulk that the model of changes takes from a result of one or more cohorts.

# For the `samples` of a result from .readWithCounts(). If `few`, it has only
# the markers and some well-expressed genes.
#   genes     the names of those that every cohort and its reference have;
#   counts    genes x samples;
#   profiles  see .newProfiles(). Where cohorts differ in them, as in those of a
#             missing type, their mean over the samples;
#   marker    genes x states: flags each state's markers;
#   foreign   whether some sample has much foreign RNA.
.testedBulk <- function(result, samples, threads, few = FALSE) {
    cohorts <- Filter(function(x) any(x$samples %in% samples), result$cohorts)
    genes <- Reduce(intersect, lapply(cohorts, function(cohort) {
        cohort$fit@genes$name[.sharedGenes(cohort$fit@bulk)]
    }))
    if (!length(genes)) {
        .abort("The joined cohorts have no gene's name in common.")
    }
    profiles <- .newProfiles(0, 0)
    for (cohort in cohorts) {
        rows <- match(genes, cohort$fit@genes$name)
        part <- mean(samples %in% cohort$samples)
        profiles <- Map(function(total, own) {
            total + own[rows, , drop = FALSE] * part
        }, profiles, cohort$fit@reference[names(profiles)])
    }
    marker <- .flagMarkers(profiles)
    kept <- if (few) .fewGenes(profiles, marker) else seq_along(genes)
    counts <- matrix(0, length(kept), length(samples))
    for (cohort in cohorts) {
        columns <- which(cohort$samples %in% samples)
        counts[, match(cohort$samples[columns], samples)] <- .testedCounts(
            cohort$fit@bulk, columns,
            match(genes[kept], cohort$fit@genes$name), threads
        )
    }
    list(
        genes = genes[kept], counts = counts,
        profiles = lapply(profiles, `[`, kept, , drop = FALSE),
        marker = marker[kept, , drop = FALSE],
        foreign = any(vapply(cohorts, function(x) any(x$fit@bulk$foreign), NA))
    )
}

.flagMarkers <- function(profiles) {
    profile <- profiles$profile
    markers <- .specificGenes(
        profile, profiles$variance, seq_len(ncol(profile)),
        .changeConstants$markers
    )
    do.call(cbind, lapply(markers, `%in%`, x = seq_len(nrow(profile))))
}

.fewGenes <- function(profiles, marker) {
    highest <- .largest(
        .rowMaxima(profiles$profile), rowMeans(profiles$profile),
        .changeConstants$checkedGenes
    )
    sort(union(which(rowSums(marker) > 0), highest))
}

# Each platform has its own factor on every gene, so the design gains a column
# for each one that it does not yet tell apart. Returns NULL if it cannot.
.adjustForPlatforms <- function(design, cohorts) {
    platforms <- vapply(.byPlatform(cohorts), function(platform) {
        1 * (design$samples %in% platform$samples)
    }, numeric(length(design$samples)))
    .addCovariates(design, platforms)
}
