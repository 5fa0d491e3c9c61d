# The bulk's part of a fit, with its diagnostics, for every model and method.

# Fits the samples to fixed profiles under the paper's model, or takes the
# `given` fractions and covariances, and measures how well they fit.
.paperSamplesFit <- function(bulk, reference, stateType, alpha, run,
                             given = NULL) {
    genes <- .sharedGenes(bulk)
    profile <- reference$profile[genes, , drop = FALSE]
    rows <- .informativeGenes(
        profile, reference$variance[genes, , drop = FALSE], stateType,
        run$control$genesPerType
    )$genes
    fit <- .mapBlocks(
        .storeSamples(bulk, genes, run, once = TRUE), .paperKernel,
        function(columns) {
            if (!is.null(given)) {
                list(
                    w = given$fraction[, columns, drop = FALSE],
                    covariance = matrix(
                        given$covariance[, , columns],
                        ncol = length(columns)
                    )
                )
            }
        },
        list(
            loss = .paperLoss(profile, alpha, 1e-3), rows = rows,
            threads = run$threads
        ),
        run
    )
    c(fit, list(genes = genes, platform = 1, used = genes))
}

.paperKernel <- function(data, fit, shared) {
    counts <- .sampleCounts(data)
    profile <- shared$loss$profile
    if (is.null(fit)) {
        start <- matrix(NA_real_, ncol(profile), ncol(counts))
        fit <- .Call(C_fit_samples, counts, shared$loss, start, shared$threads)
        scale <- rep(1, ncol(counts))
    } else {
        scale <- colSums(counts) / as.vector(colSums(profile) %*% fit$w)
    }
    mean <- .scaleColumns(profile[shared$rows, , drop = FALSE] %*% fit$w, scale)
    list(sums = list(), each = c(
        fit[c("w", "covariance")],
        .goodnessOfFit(counts[shared$rows, , drop = FALSE], mean, mean)
    ))
}

# On the informative genes. The correlation is with the reference's mixture
# before platform factors, which could absorb anything in a small cohort. The
# misfit is the mean size of the log residuals after them, and `surprise` is
# their variance beyond twice that of counting and the model's `noise`. It is
# taken from the median, since an absent type's markers always fit badly.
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
        signal = colMeans(expected^2) / colMeans(counting)
    )
}

# A sample is unexplained if it hardly correlates with any mixture although its
# counts could show it, or if it fits far worse than the cohort's typical one.
# Later samples are held against the cohort that taught their platform.
.unexplained <- function(fit) {
    unrelated <- fit$signal > 2 & !is.na(fit$correlation) &
        fit$correlation < 0.3
    usual <- .orElse(fit[["learnt"]]$surprise, stats::median(fit$surprise))
    unrelated | fit$surprise > max(5 * usual, usual + 0.15)
}

# Lays the fitted samples out as a fit's `bulk` slot. Empty ones get NA.
.bulkSlot <- function(fit, bulk, reference, states, geneNames) {
    nTypes <- length(states)
    place <- match(seq_along(bulk$total), which(bulk$total > 0))
    shares <- .toFractions(fit$w, fit$covariance)
    pairs <- .confoundedPairs(reference, fit$genes, shares)
    # A profile that is learnt from the bulk is too vague to be compared.
    pairs <- pairs[!pairs[, 1L] %in% fit$open & !pairs[, 2L] %in% fit$open, ,
        drop = FALSE
    ]
    covariance <- .widenConfounded(shares, pairs)
    platform <- rep(NA_real_, nrow(reference$profile))
    platform[.sharedGenes(bulk)] <- 0
    platform[fit$genes] <- fit$platform
    foreign <- .orElse(fit[["foreign"]], logical(ncol(fit$w)))
    fraction <- shares$fraction[, place, drop = FALSE]
    dimnames(fraction) <- list(states, colnames(bulk$counts))
    c(bulk[c("counts", "gene", "colData")], list(
        fraction = fraction, depth = unname(bulk$total),
        covariance = array(
            covariance[, place], c(nTypes, nTypes, length(place))
        ),
        correlation = fit$correlation[place], misfit = fit$misfit[place],
        unexplained = (.unexplained(fit) | foreign)[place] %in% TRUE,
        foreign = foreign[place] %in% TRUE,
        foreignGenes = geneNames[fit[["foreignGenes"]]], platform = platform,
        used = seq_along(platform) %in% fit$used,
        confounded = matrix(states[pairs], ncol = 2L),
        shared = .orElse(fit[["learnt"]]$shared, .noSharedError(nTypes)),
        learnt = fit[["learnt"]]
    ))
}

# Pairs of states whose profiles differ by no more than their errors, or whose
# shares of a typical sample can be swapped almost freely.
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

# Any split of a confounded pair's total is about as likely as another.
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
