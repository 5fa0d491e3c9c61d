# What both tests do with repeated samples: equation 23 of vignette("model").
# Values are split into each sample's departure from its donor's mean, and the
# donors' means. These rows are independent, and each kind has its own scatter.

# The degrees of freedom that a design's `columns` leave between the donors.
.donorDf <- function(columns, donor) {
    within <- .donorRows(columns, donor)[seq_along(donor), , drop = FALSE]
    # Against the columns' own sizes, rounding errors are no differences.
    size <- sqrt(colSums(columns^2))
    singular <- svd(.scaleColumns(within, 1 / size), 0L, 0L)$d
    max(donor) + sum(singular > 1e-7) - ncol(columns)
}

# A design whose donors are too few for a variance gives each a fixed level, if
# what is tested also differs within them.
.withTestableDonors <- function(designs) {
    first <- designs[[1L]]
    donor <- first$donor
    if (is.null(donor) || !anyDuplicated(donor)) {
        return(lapply(designs, .revise, donor = NULL))
    }
    if (.donorDf(cbind(first$nuisance, first$x), donor) >= .fewestResidualDf) {
        return(designs)
    }
    levels <- 1 * outer(donor, seq_len(max(donor)), "==")
    fixed <- lapply(designs, function(design) {
        .orElse(.addCovariates(.revise(design, donor = NULL), levels), .abort(c(
            "There are too few donors to test {.val {design$name}}:
            {max(donor)}.",
            i = "What differs between donors needs {(.fewestResidualDf)} more of
                them than coefficients, however many samples each gave."
        )))
    })
    .inform("The design leaves too few donors for a random effect, so each has
        a level of its own.")
    fixed
}

# The design, with those of the `columns` as covariates that it does not yet
# span. NULL if it can then not be tested.
.addCovariates <- function(design, columns) {
    columns <- cbind(design$nuisance, columns)
    decomposition <- qr(columns)
    rank <- decomposition$rank
    if (rank == ncol(design$nuisance)) {
        return(design)
    }
    columns <- columns[, decomposition$pivot[seq_len(rank)], drop = FALSE]
    wider <- .newDesign(
        design$samples, design$x, columns, design$donor, design$toCoef,
        design$name, design$comparison
    )
    all <- cbind(columns, design$x)
    possible <- wider$df >= .fewestResidualDf && qr(all)$rank == ncol(all) &&
        (is.null(design$donor) || .donorDf(all, design$donor) > 0L)
    if (possible) wider
}

# The rows of a matrix of `values`: each sample's departure from its donor's
# weighted mean, and then those means. Without donors, the values.
.donorRows <- function(values, donor, weight = rep(1, NROW(values))) {
    values <- as.matrix(values)
    if (is.null(donor)) {
        return(values)
    }
    means <- unname(rowsum(weight * values, donor)) /
        as.vector(rowsum(weight, donor))
    rbind(values - means[donor, , drop = FALSE], means)
}

# The weights of those rows, where a donor's effect has `ratio` times the
# variance of a sample of weight one: W / (1 + ratio W) for a mean whose samples
# weigh W.
.rowWeights <- function(weight, donor, ratio) {
    if (is.null(donor)) {
        return(weight)
    }
    total <- as.vector(rowsum(weight, donor))
    c(weight, total / (1 + ratio * total))
}

# No donor's effect is taken to have more than this times the variance within
# donors. What is beyond it still shows in the scatter between them.
.mostDonorRatio <- 1000

# The next `ratio`, if the rows of the donors, whose samples weigh `total`,
# scatter `excess` times as much as those within them. It solves
# 1 + next W = excess (1 + ratio W), at the harmonic mean of W.
.nextDonorRatio <- function(ratio, excess, total) {
    .clamp(
        excess * ratio + (excess - 1) * mean(1 / total), 0, .mostDonorRatio
    )
}

# The variance of an effect, in units of its weights, is
# (1 - part) s_within + part s_between, where `part` of its influence lies
# between donors. `within` and `between` each have that `scale` s and its `df`.
# Returns the same, with Satterthwaite's degrees of freedom.
.combineScatters <- function(within, between, part) {
    term <- function(scatter, part) {
        scale <- part * scatter$scale
        # A kind of row that has no part may have no degrees of freedom either.
        list(scale = scale, square = scale^2 / pmax(scatter$df, 1e-8))
    }
    sums <- Map(`+`, term(within, 1 - part), term(between, part))
    list(scale = sums$scale, df = sums$scale^2 / sums$square)
}
