# The background that arrays and probes add to every gene: the term beta c_j of
# equation 1 in vignette("model"). Controls give its level c in each sample, up
# to the factor beta, which is fitted with the signals.

# A cohort's controls, from its `counts` and any `probes`:
#   genes     rows of the lowest tenth, where a background is most of the reads;
#   perProbe  the mean count of those genes over that of the probes, or NULL.
.newControls <- function(counts, probes) {
    level <- as.vector(counts %*% (1 / colSums(counts)))
    lowest <- order(level)[seq_len(ceiling(length(level) / 10))]
    genes <- .thin(lowest, .bulkLimits$followedGenes)
    perProbe <- if (sum(probes) > 0) mean(counts[genes, ]) / mean(probes)
    list(genes = genes, perProbe = perProbe)
}

# c: the samples' mean count of the control genes, as their `probes` predict it
# if they have any. `counts` has these `rows` of the platform, and a control
# gene that it lacks counts as zero.
.controlLevels <- function(controls, counts, probes,
                           rows = seq_len(nrow(counts))) {
    if (length(probes) && length(controls$perProbe)) {
        return(controls$perProbe * probes)
    }
    colSums(counts[rows %in% controls$genes, , drop = FALSE]) /
        max(length(controls$genes), 1L)
}

# beta where no type is profiled, and so nothing can fit it. Only probes show a
# background then. It cannot exceed the control genes, from which the user may
# have taken it already.
.probedBackground <- function(controls) {
    if (length(controls$perProbe)) min(1 / controls$perProbe, 1) else 0
}

# The `samples`, with their `counts` and `total` less the platform's background
# at their `control` level. They keep the `gross` counts, and gain each net
# count over the total, as `observed`.
.lessBackground <- function(samples, platform) {
    level <- platform$background * samples$control
    gross <- samples$counts
    counts <- pmax(gross - .byColumn(level, nrow(gross)), 0)
    # A sample that is all background keeps a tenth of its total.
    total <- samples$total - length(platform$genes) * level
    total <- pmax(total, samples$total / 10)
    c(.revise(samples, counts = counts, total = total), list(
        gross = gross, observed = .scaleColumns(counts, 1 / total)
    ))
}
