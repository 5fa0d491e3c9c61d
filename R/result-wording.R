# The words of the verdicts, which differ between bulk samples and spots.

#   one, counts   what a column is called, and its data;
#   samples, types   the advice for each verdict on one;
#   misfit, noisy, level, platforms, few   the advice of those checks.
.bulkWording <- list(
    one = "sample", counts = "The bulk",
    samples = c(
        ok = "",
        empty = "It has no counts in the model's genes: leave it out.",
        foreign = paste(
            "A third or more of its RNA is foreign to the reference. Add the",
            "missing type's cells or markers, or pass unknown = TRUE."
        ),
        unexplained = paste(
            "It fits badly. See plotFit(), check its tissue and quality, and",
            "leave it out of comparisons."
        ),
        imprecise = "Its own error is large for its cohort: check its depth."
    ),
    types = c(
        reliable = "Compare it between samples.",
        noisy = paste(
            "Much of its variation may be error. Compare groups with",
            "testComposition(), and do not rank single samples."
        ),
        confounded = "Sum it with the types that it is like, by mergeTypes().",
        untested = "Too few explained samples, or no errors, to judge it by."
    ),
    misfit = "See plotFit(), and check that the tissues match.",
    noisy = "For those, compare groups with testComposition().",
    level = "Report differences, or calibrate() on a few measured samples.",
    platforms = "Compare samples within a platform, as testComposition() does.",
    few = "Deconvolve all samples of a platform in one call."
)

.spotWording <- list(
    one = "spot", counts = "The counts",
    samples = c(
        .bulkWording$samples[c("ok", "empty", "foreign")],
        unexplained = "The spots like it fit badly: a type may be missing.",
        imprecise = "Its own error is large for its section: check its depth."
    ),
    types = c(
        reliable = "Compare it between spots.",
        noisy = paste(
            "Much of its variation may be error. Read its map by regions, not",
            "by single spots."
        ),
        .bulkWording$types["confounded"],
        untested = "Too few explained spots to judge it by."
    ),
    misfit = "See where they lie, and check that the tissues match.",
    noisy = "Read their maps by regions, not by single spots.",
    level = "Report where those types lie, rather than how much there is.",
    platforms = "To compare sections, deconvolve them in one call.",
    few = "Deconvolve all spots of an experiment in one call."
)

.wordingOf <- function(result) {
    if (.hasSpots(result)) .spotWording else .bulkWording
}

.unitWords <- c(
    rna = "shares of RNA", cells = "shares of cells",
    known = "calibrated shares"
)
