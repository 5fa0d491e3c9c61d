# Studies with known changes. Four types have 600 genes, and each gene has 15%
# of noise in each sample and type. The bulk has platform factors.
changeWorld <- function() {
    cachedCase("changeWorld", function() {
        profile <- matrix(rlnorm(2400L, 0, 1.3), 600L) * rlnorm(600L)
        dimnames(profile) <- list(paste0("g", 1:600), LETTERS[1:4])
        profile <- proportions(profile, 2L)
        type <- rep(colnames(profile), each = 50L)
        sc <- profile[, type] * 4000
        sc[] <- rpois(length(sc), sc)
        colnames(sc) <- NULL
        list(
            profile = profile, sc = sc, type = type,
            platform = rlnorm(600L, 0, 0.4),
            part = proportions(profile, 1L)
        )
    })()
}

# `effect(k)` gives genes x samples of log changes in type k, and `abundance` is
# types x samples of factors on the cell numbers, which are gamma with `shape`.
changeStudy <- function(plan, effect = function(k) 0, abundance = 1, shape = 5,
                        denoise = FALSE) {
    world <- changeWorld()
    n <- nrow(plan)
    withr::with_seed(1L, {
        cells <- matrix(rgamma(4L * n, shape), 4L) * abundance
        fraction <- proportions(cells, 2L)
        mean <- world$platform * Reduce(`+`, lapply(1:4, function(k) {
            outer(world$profile[, k], fraction[k, ]) *
                exp(effect(k) + rnorm(600L * n, 0, 0.15))
        }))
        bulk <- matrix(rpois(length(mean), 5e5 * mean), 600L, dimnames = list(
            rownames(mean), paste0("s", seq_len(n))
        ))
    })
    bulk <- SummarizedExperiment::SummarizedExperiment(bulk, colData = plan)
    fit <- ursm(
        world$sc, bulk, world$type,
        denoise = denoise, threads = 1L, verbose = FALSE
    )
    c(world, list(fit = fit, plan = plan, fraction = fraction, bulk = bulk))
}

twoGroups <- function(perGroup) {
    data.frame(group = rep(c("a", "b"), each = perGroup))
}

# The genes to which type k gives between `low` and `high` of the RNA.
genesOf <- function(k, low = 0.5, high = 1, most = 15L) {
    part <- changeWorld()$part[, k]
    utils::head(names(part)[part > low & part < high], most)
}

# For changeStudy(): the `genes` of type k change by `logFold` along x.
changeIn <- function(k, genes, x, logFold = log(2)) {
    changed <- paste0("g", 1:600) %in% genes
    function(type) outer(changed * logFold * (type %in% k), x)
}

# Fifteen genes double in type A, and type B triples in number.
doubledCase <- function() {
    cachedCase("doubled", function() {
        x <- rep(0:1, each = 30L)
        changeStudy(
            twoGroups(30L), changeIn(1L, genesOf(1L), x), rbind(1, 3^x, 1, 1)
        )
    })()
}

# The counts of doubledCase(), and their deconvolution after a change to them.
doubledCounts <- function() {
    SummarizedExperiment::assay(doubledCase()$bulk)
}

redeconvolve <- function(counts) {
    suppressWarnings(suppressMessages(deconvolve(
        ursmReference(doubledCase()$fit), counts,
        threads = 1L
    )))
}

hitsOf <- function(table) {
    table[which(table$FDR < 0.05), ]
}

# Three in ten genes respond, each by about the same fold in most types. Type A
# also turns down a third of its markers, and type B turns up a third of its
# own. Only type D changes in number: it doubles.
responseCase <- function() {
    cachedCase("response", function() {
        x <- rep(0:1, each = 20L)
        change <- withr::with_seed(2L, {
            rnorm(600L) * (runif(600L) < 0.3) *
                matrix(rlnorm(2400L, 0, 0.2) * (runif(2400L) < 0.75), 600L)
        })
        rownames(change) <- paste0("g", 1:600)
        third <- function(k) genesOf(k, 0.7, most = 600L)[c(TRUE, FALSE, FALSE)]
        change[third(1L), 1L] <- -1
        change[third(2L), 2L] <- 0.7
        # The fit warns that it cannot settle on one platform for both groups.
        study <- suppressWarnings(changeStudy(
            twoGroups(20L), function(k) outer(change[, k], x),
            rbind(1, 1, 1, 2^x),
            shape = 30
        ))
        c(study, list(change = `colnames<-`(change, LETTERS[1:4])))
    })()
}
