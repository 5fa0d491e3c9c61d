# Twelve samples, "a" to "l", as far as a design needs them.
designPlan <- function() {
    data.frame(
        group = rep(c("a", "b", "c"), 4L),
        age = c(3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8),
        litter = factor(rep(1:4, each = 3L))
    )
}

designFractions <- function(names = letters[1:12]) {
    first <- plogis(sin(seq_along(names)))
    matrix(rbind(first, 1 - first), 2L, dimnames = list(NULL, names))
}

# All designs of these arguments, for samples with the colData `table`. Twins
# compare them with lm().
readDesigns <- function(design, coef = NULL, table = designPlan(),
                        share = designFractions(), ...) {
    result <- list(fraction = share, colData = table)
    suppressMessages(.readDesigns(result, design, coef, ...))
}

readDesign <- function(...) {
    readDesigns(...)[[1L]]
}

# The user's coefficients in the least-squares fit of `y`.
slopeOf <- function(design, y) {
    slopes <- qr.coef(qr(design$adjusted), y[design$samples])
    as.vector(design$toCoef %*% slopes)
}

# A result with these fractions (states x samples), known without error. It has
# too few counts for a check of the markers.
exactResult <- function(fraction) {
    x <- cachedCase(paste0("exact", ncol(fraction)), function() {
        x <- withErrors(doubledCase()$fit, numeric(60L))
        x$group <- NULL
        x[, seq_len(ncol(fraction))]
    })()
    x$composition[] <- t(proportions(fraction, 2L))
    x
}

# The deconvolution of a fit, with the given variance of each sample's error and
# no systematic error. The counts are too few to check the markers. No export
# sets errors, so this writes into the result.
withErrors <- function(fit, variance) {
    x <- deconvolution(fit)
    x$compositionCovariance[] <- outer(variance, c(diag(4L) - 1 / 4))
    cohort <- .readResult(x)$cohorts[[1L]]
    cohort$shared <- .noSharedError(4L)
    cohort$conversion <- .priorConversion(cohort$shared)
    cohort$counts[21:600, ] <- 0L
    .storeCohorts(x, list(cohort))
}

# Three groups of eight. In the second, type B triples in number, and fifteen
# genes triple in type A.
threeGroupCase <- function() {
    cachedCase("threeGroups", function() {
        x <- rep(c(0, 1, 0), each = 8L)
        changeStudy(
            data.frame(group = rep(c("control", "drugA", "drugB"), each = 8L)),
            changeIn(1L, genesOf(1L), x, log(3)), rbind(1, 3^x, 1, 1),
            shape = 20
        )
    })()
}

# A deconvolution of twelve samples with these `names` and the columns of
# `table`. The `empty` ones have no counts. It has too few genes for a check of
# the markers, which keeps a test of it quick.
designResult <- function(table = designPlan(), names = letters[1:12],
                         empty = NULL) {
    result <- cachedCase(paste0("designResult", empty), function() {
        sim <- simulateUrsm(nSamples = 12L)
        sim$bulk[, empty] <- 0L
        suppressWarnings(suppressMessages(deconvolution(ursm(
            sim$sc[1:30, ], sim$bulk[1:30, ], sim$cellType,
            denoise = FALSE, verbose = FALSE
        ))))
    })()
    cachedCase(rlang::hash(list(table, names, empty)), function() {
        x <- `colnames<-`(result, names)
        for (name in names(table)) {
            x[[name]] <- table[[name]]
        }
        x
    })()
}

# The table of testComposition() for those samples, without its messages.
testDesign <- function(design, ..., x = designResult()) {
    suppressMessages(testComposition(x, design, ...))
}

# Its estimates and p-values, which do not depend on what anything is called.
designNumbers <- function(...) {
    table <- testDesign(...)
    cbind(table$estimate, table$pValue)
}
