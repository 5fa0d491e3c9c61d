# The bulk's part of a fit, with its diagnostics, for every model and method.

# What a model finds for the samples that have counts:
#   w           states x samples, on any scale, and its K^2 x samples
#               `covariance`;
#   goodness    see .goodnessOfFit();
#   foreign     flags the samples that hold much RNA which w leaves out;
#   open        the states whose profiles are learnt from the bulk.
.newShares <- function(w, covariance, goodness, foreign = logical(ncol(w)),
                       open = integer()) {
    list(
        w = w, covariance = covariance, goodness = goodness, foreign = foreign,
        open = open
    )
}

# The `shares`, with what they were found by. Genes are positions in the model.
#   reference     see .newReference();
#   genes         those that the samples express, and each one's `platform`
#                 factor from the profiles to the bulk;
#   used          those that the shares rest on;
#   foreignGenes  those that show foreign RNA;
#   learnt        under the robust model, see .newLearnt().
.newSamples <- function(shares, reference, genes, platform, used,
                        foreignGenes = integer(), learnt = NULL) {
    list(
        shares = shares, reference = reference, genes = genes,
        platform = platform, used = used, foreignGenes = foreignGenes,
        learnt = learnt
    )
}

.goodnessMeasures <- c("correlation", "misfit", "surprise", "contrast")

# For each sample, on the informative genes. With y, a and m the log1p() of the
# counts, of the `plain` mixture, and of the mixture `fitted` with the platform
# factors, and with c the variance of y from counting:
#   correlation  cor(y, a). The factors could absorb anything in a small cohort;
#   misfit       mean |y - m|;
#   surprise     the median of (y - m)^2 / qchisq(0.5, 1) - 2 (c + the variance
#                that `noise` stands for). An absent type's markers always fit
#                badly, and would set a mean;
#   contrast     var(a) / mean(c): whether the counts could show a correlation.
.goodnessOfFit <- function(counts, plain, fitted, noise = 0) {
    observed <- log1p(counts)
    residual <- observed - log1p(fitted)
    centre <- function(x) x - .byColumn(colMeans(x), nrow(x))
    observed <- centre(observed)
    expected <- centre(log1p(plain))
    correlation <- colSums(observed * expected) /
        sqrt(colSums(observed^2) * colSums(expected^2))
    counting <- fitted / (1 + fitted)^2
    unexpected <- residual^2 / stats::qchisq(0.5, 1) -
        2 * (counting + .variancePerScale * noise)
    list(
        correlation = replace(correlation, !is.finite(correlation), NA),
        misfit = colMeans(abs(residual)),
        surprise = pmax(.rowQuantiles(t(unexpected), 0.5), 0),
        contrast = colMeans(expected^2) / colMeans(counting)
    )
}

# A sample is unexplained if it hardly correlates with any mixture although its
# counts could show it, or if it fits far worse than the cohort's typical one.
# Later samples are held against the cohort that taught their platform.
.unexplained <- function(samples) {
    goodness <- samples$shares$goodness
    unrelated <- goodness$contrast > 2 & !is.na(goodness$correlation) &
        goodness$correlation < 0.3
    usual <- .orElse(samples$learnt$surprise, stats::median(goodness$surprise))
    unrelated | goodness$surprise > max(5 * usual, usual + 0.15)
}

# Lays a .newSamples() out as a fit's `bulk` slot. Empty samples get NA.
.bulkSlot <- function(samples, bulk, states, geneNames) {
    nTypes <- length(states)
    place <- match(seq_along(bulk$total), which(bulk$total > 0))
    shares <- samples$shares
    fractions <- .toFractions(shares$w, shares$covariance)
    pairs <- .confoundedPairs(samples$reference, samples$genes, fractions)
    # A profile that is learnt from the bulk is too vague to be compared.
    vague <- pairs[, 1L] %in% shares$open | pairs[, 2L] %in% shares$open
    pairs <- pairs[!vague, , drop = FALSE]
    covariance <- .widenConfounded(fractions, pairs)
    platform <- rep(NA_real_, length(geneNames))
    platform[.sharedGenes(bulk)] <- 0
    platform[samples$genes] <- samples$platform
    fraction <- fractions$fraction[, place, drop = FALSE]
    dimnames(fraction) <- list(states, colnames(bulk$counts))
    c(bulk[c("counts", "gene", "colData")], list(
        fraction = fraction, depth = unname(bulk$total),
        covariance = array(
            covariance[, place], c(nTypes, nTypes, length(place))
        ),
        correlation = shares$goodness$correlation[place],
        misfit = shares$goodness$misfit[place],
        unexplained = (.unexplained(samples) | shares$foreign)[place] %in% TRUE,
        foreign = shares$foreign[place] %in% TRUE,
        foreignGenes = geneNames[samples$foreignGenes], platform = platform,
        used = seq_along(platform) %in% samples$used,
        confounded = matrix(states[pairs], ncol = 2L),
        shared = .orElse(samples$learnt$shared, .noSharedError(nTypes)),
        learnt = samples$learnt
    ))
}

# The pairs of states that the bulk cannot tell apart, as rows. Either their
# profiles differ by no more than their errors: over the 1,000 strongest genes,
# the mean of (A_k - A_l)^2 / variance is below 1.1 plus four standard errors.
# Or their shares can be swapped almost freely: in a typical sample var(p_k -
# p_l) exceeds both 0.1 and 20 var(p_k + p_l).
.confoundedPairs <- function(reference, genes, shares) {
    nTypes <- nrow(shares$fraction)
    pairs <- which(upper.tri(diag(nTypes)), arr.ind = TRUE)
    profile <- reference$profile[genes, , drop = FALSE]
    strong <- .largest(rowSums(profile), rowSums(profile), 1000L)
    profile <- profile[strong, , drop = FALSE]
    noise <- profile^2 * reference$variance[genes[strong], , drop = FALSE]
    covariance <- matrix(rowMeans(shares$covariance), nTypes)
    alike <- vapply(seq_len(nrow(pairs)), function(p) {
        k <- pairs[p, 1L]
        l <- pairs[p, 2L]
        square <- (profile[, k] - profile[, l])^2 /
            (noise[, k] + noise[, l] + 1e-300)
        apart <- covariance[k, k] + covariance[l, l] - 2 * covariance[k, l]
        together <- apart + 4 * covariance[k, l]
        mean(square) < 1.1 + 4 * sqrt(2 / length(square)) ||
            (apart > 0.1 && apart > 20 * together && nTypes > 2L)
    }, TRUE)
    unname(pairs[alike, , drop = FALSE])
}

# Any split of a confounded pair's total t is about as likely as another, which
# adds the variance t^2 / 12 along (1, -1).
.widenConfounded <- function(shares, pairs) {
    nTypes <- nrow(shares$fraction)
    covariance <- shares$covariance
    for (p in seq_len(nrow(pairs))) {
        swap <- replace(numeric(nTypes), pairs[p, ], c(1, -1))
        total <- colSums(shares$fraction[pairs[p, ], , drop = FALSE])
        covariance <- covariance +
            outer(as.vector(outer(swap, swap)), total^2 / 12)
    }
    covariance
}

.warnAboutBulk <- function(bulk) {
    if (!length(bulk)) {
        return(invisible())
    }
    samples <- .namesOrNumbers(bulk$fraction)
    foreign <- samples[which(bulk$foreign)]
    odd <- samples[which(bulk$unexplained & !bulk$foreign)]
    if (length(foreign)) {
        .warn(c(
            paste(
                "Much of the RNA of {length(foreign)} bulk sample{?s} is",
                "foreign to the reference: {(.examples(foreign))}."
            ),
            "*" = if (length(bulk$foreignGenes)) {
                "It shows in {(.examples(bulk$foreignGenes, 10L))}."
            },
            "*" = "The proportions leave it out, or give it to a similar type.",
            i = "Add the missing type's cells, name it in {.arg markers}, or
                pass {.code unknown = TRUE}. Check that the tissues match."
        ), class = c("ursm_foreign", "ursm_unexplained"))
    }
    if (length(odd)) {
        .warn(c(
            paste(
                "The reference does not explain {length(odd)} bulk sample{?s}:",
                "{(.examples(odd))}."
            ),
            i = "A cell type may be missing, or the tissue or genes may differ.
                See {.fn plotFit}."
        ), class = "ursm_unexplained")
    }
    pairs <- bulk$confounded
    if (length(pairs)) {
        .warn(c(
            paste(
                "Some types are too alike to tell apart:",
                "{(.examples(paste(pairs[, 1L], '/', pairs[, 2L])))}."
            ),
            i = "Trust their sum only. Merge them, or nest them in one type
                with {.arg cellState}."
        ), class = "ursm_confounded")
    }
}
