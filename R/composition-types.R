# Which types can be tested, and which serve as their reference.

# At this false discovery rate a type leaves the default reference, and its
# change may show in other types. Genes and markers count as changed at it too.
.changedFdr <- 0.05

# The types that the samples measurably hold. At one end of the tested variable
# or the other, on some platform, their mean share is beyond the 95% reach of
# what other types may spill into them and of a sample's own error.
.heldTypes <- function(data, groups) {
    members <- 1 * outer(seq_len(nlevels(groups)), as.integer(groups), "==")
    own <- crossprod(.columnProducts(t(members)), data$own)
    held <- logical(nlevels(groups))
    for (platform in data$platforms) {
        conversion <- platform$conversion
        spill <- sqrt(diag(conversion$covariance)[-seq_along(groups)]) *
            conversion$background * outer(groups, groups, "!=")
        samples <- platform$samples
        for (end in .endsOf(data$design$adjusted, samples)) {
            average <- function(x) rowMeans(x[, end, drop = FALSE])
            share <- average(data$share)
            reported <- members %*% average(data$reported)
            # Both errors are taken as parts of the share, whatever its unit.
            error <- members %*% (spill %*% share)^2 /
                (members %*% share + .leastPart)^2 +
                average(own) / (reported + .leastPart)^2
            held <- held | (reported > .leastPart & error < .reach95^-2)
        }
    }
    levels(groups)[held]
}

# A list of those of the `samples` that lie at each end of each column of `x`. A
# group that a contrast leaves out lies at neither.
.endsOf <- function(x, samples) {
    side <- sign(zapsmall(x))[samples, , drop = FALSE]
    flags <- cbind(side > 0, side < 0)
    ends <- apply(flags, 2L, function(at) samples[at], simplify = FALSE)
    Filter(length, ends)
}

# Types that no sample holds are commonly given up to this mean share.
.strayShare <- 0.02

# The types that are tested: those `held`, and other ones that are not small if
# no held type has changed. A spill follows its source, so it cannot change
# alone.
.testedTypes <- function(data, groups, held, steady) {
    pValue <- .ofEach(.oddsOfTypes(data, groups, held, steady), "pValue")
    if (any(stats::p.adjust(pValue, "BH") < .changedFdr, na.rm = TRUE)) {
        return(held)
    }
    share <- tapply(rowMeans(data$reported), groups, sum)
    levels(groups)[levels(groups) %in% held | share > .strayShare]
}

# The default reference, from the K types that are `held`, if they are several.
# The r-th type to leave has changed, with p < 0.05 r / K. Failing that, it is
# the one whose variance comes most from a change of state, if that is over
# half.
.steadyTypes <- function(data, groups, held) {
    steady <- if (length(held) > 1L) held else levels(groups)
    count <- length(held)
    for (rank in seq_len(max(count - 1L, 0L) %/% 2L)) {
        odds <- .oddsOfTypes(data, groups, steady, steady)
        ofState <- .ofEach(odds, "ofState")
        pValue <- .ofEach(odds, "pValue")
        clearest <- order(pValue, -.ofEach(odds, "statistic"))[1L]
        if (pValue[clearest] <= .changedFdr * rank / count) {
            steady <- steady[-clearest]
        } else if (max(ofState) > 0.5) {
            steady <- steady[-which.max(ofState)]
        } else {
            break
        }
    }
    steady
}

.checkReferenceTypes <- function(reference, types) {
    named <- is.character(reference) || is.factor(reference)
    if (!named || !length(reference) || !all(reference %in% types)) {
        .abort(
            "{.arg reference} must name some of {(.examples(types, 10L))}."
        )
    }
    intersect(types, reference)
}
