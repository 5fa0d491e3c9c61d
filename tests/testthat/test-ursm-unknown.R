# Four types on another platform, of which the reference lacks the last.
incomplete <- function(seed = 1L, nSamples = 30L, alpha = c(1, 1, 1, 1.5)) {
    sim <- seeded(
        seed, 1000L, c(60L, 60L, 60L, 0L), nSamples, alpha,
        nMarkers = 40L, geneSd = 1, dropout = FALSE, bulkDepth = 1e6,
        platformSd = 0.4, biologicalSd = 0.1
    )
    sim$cellType <- droplevels(sim$cellType)
    sim$missing <- sim$truth$fraction[, 4L]
    level <- sim$truth$profile[sim$truth$markers$type4, 4L]
    sim$markers <- list(type4 = names(sort(-level))[1:5])
    sim
}

errorOf <- function(x, type, sim) {
    sqrt(mean((fractions(x)[, type] - sim$missing)^2))
}

sim <- incomplete()
fit <- quietFit(sim, unknown = TRUE)
cells <- quietFit(sim[c("sc", "cellType")])

test_that("the unknown type takes the missing one's share, and shows it", {
    expect_identical(colnames(fractions(fit))[3:4], c("type3", "unknown"))
    expect_lt(errorOf(fit, "unknown", sim), 0.06)
    expect_lt(mean(abs(fractions(fit) - sim$truth$fraction)), 0.03)
    expect_gt(coverage(fit, sim), 0.9)

    genes <- markerGenes(fit, 10L)
    found <- c(
        genes$gene[genes$cellType == "unknown"],
        S4Vectors::metadata(deconvolution(fit))$foreignGenes[1:5]
    )
    expect_gt(mean(found %in% sim$truth$markers$type4), 0.75)
    profile <- denseAssay(profiles(fit))
    distance <- colSums(abs(profile - sim$truth$profile[, 4L]))
    expect_lt(distance[["unknown"]], min(distance[1:3]) / 2)
    expect_match(summary(fit)$findings, "RNA of no known type", all = FALSE)
    expect_s3_class(plotFit(fit), "ggplot")
    expect_warning(fractions(fit, "cells"), "unknown", class = "ursm_content")
    expectRefusal(fractions(fit, "cells", "depth"), "content")
    alone <- deconvolve(deconvolution(fit), sim$bulk[, 3L, drop = FALSE])
    expect_equal(fractions(alone), fractions(fit)[3L, , drop = FALSE])
})

test_that("a complete reference leaves little unknown, and no warning", {
    whole <- incomplete(alpha = c(1, 1, 1, 0))
    expect_no_warning(plain <- quietFit(whole))
    shares <- fractions(quietFit(whole, unknown = TRUE))
    expect_lt(mean(shares[, "unknown"]), 0.05)
    expect_lt(max(abs(prop.table(shares[, 1:3], 1L) - fractions(plain))), 0.02)
})

test_that("by default, a missing type is added, and its genes are named", {
    warning <- expect_warning(
        result <- deconvolve(cells, sim$bulk), "unknown = FALSE",
        class = "ursm_unknown"
    )
    expect_equal(fractions(result), fractions(fit), tolerance = 1e-3)
    named <- S4Vectors::metadata(result)$foreignGenes[1L]
    expect_match(conditionMessage(warning), named)
    expect_true(named %in% sim$truth$markers$type4)
    alone <- deconvolve(result, sim$bulk[, 3L, drop = FALSE])
    expect_equal(fractions(alone), fractions(result)[3L, , drop = FALSE])
})

test_that("a fit that adds the type is like one asked to, and resumes", {
    file <- withr::local_tempfile()
    for (run in 1:2) {
        expect_warning(
            found <- quietFit(sim, checkpoint = file),
            class = "ursm_unknown"
        )
        expect_equal(fractions(found), fractions(fit))
        expect_equal(allAssays(profiles(found)), allAssays(profiles(fit)))
        expect_equal(allAssays(imputation(found)), allAssays(imputation(fit)))
    }
    expect_equal(predict(found, sim$sc[, 1:5]), predict(fit, sim$sc[, 1:5]))

    # Another cohort inherits only the type that a user has asked for.
    whole <- incomplete(alpha = c(1, 1, 1, 0))$bulk
    for (x in list(found, ursmReference(found))) {
        expect_identical(rownames(deconvolve(x, whole)), paste0("type", 1:3))
    }
    expect_true("unknown" %in% rownames(deconvolve(fit, whole)))
})

test_that("without the unknown type, foreign RNA is flagged", {
    expect_warning(
        result <- deconvolve(cells, sim$bulk, unknown = FALSE),
        "unknown = TRUE",
        class = "ursm_foreign"
    )
    expect_true(all(result$unexplained[sim$missing > 0.5]))
    expect_false(any(result$unexplained[sim$missing < 0.15]))
})

test_that("a missing type is found in samples that are all alike, and in one", {
    alike <- incomplete(nSamples = 8L, alpha = c(100, 100, 100, 700))
    for (bulk in list(alike$bulk, alike$bulk[, 1L])) {
        expect_warning(result <- deconvolve(cells, bulk), "was added")
        expect_lt(max(abs(fractions(result)[, "unknown"] - 0.7)), 0.2)
    }
})

test_that("genes that rise without any cells are no missing type", {
    withr::local_seed(1L)
    whole <- incomplete(alpha = c(1, 1, 1, 0))$bulk
    # A treatment triples a tenth of the genes, and globins take many reads.
    treated <- globin <- whole
    genes <- sample(161:1000, 100L)
    treated[genes, 1:15] <- 3 * treated[genes, 1:15]
    globin[genes[1:3], ] <- round(outer(1:3, stats::runif(30L, 1e4, 2e5)))
    for (bulk in list(treated, globin)) {
        result <- suppressWarnings(
            deconvolve(cells, bulk),
            classes = "ursm_unexplained"
        )
        expect_identical(rownames(result), paste0("type", 1:3))
    }
})

test_that("nor is a response of every gene, or a small panel's chance level", {
    for (sd in c(0.4, 0.6)) {
        change <- withr::with_seed(3L, matrix(rnorm(2400L, 0, sd), 600L))
        effect <- function(k) outer(change[, k], rep(0:1, each = 15L))
        study <- changeStudy(twoGroups(15L), effect, shape = 200)
        expect_identical(colnames(fractions(study$fit)), LETTERS[1:4])
    }
    genes <- unlist(lapply(1:4, genesOf, low = 0.7, most = 7L))
    panel <- deconvolve(ursmReference(study$fit), study$bulk[genes, 1:15])
    expect_identical(rownames(panel), LETTERS[1:4])
})

test_that("many genes of another tissue are flagged, and give its level", {
    whole <- incomplete(alpha = c(1, 1, 1, 0))
    # The tissue is like the mixture, but for 300 genes that no type has.
    table <- rbind(whole$truth$profile[, 1:3], matrix(1e-8, 300L, 3L))
    bulk <- rbind(whole$bulk, matrix(200, 300L, 30L))
    rownames(table) <- rownames(bulk) <- paste0("gene", 1:1300)
    expect_warning(result <- deconvolve(table, bulk), class = "ursm_foreign")
    expect_true(all(result$unexplained))
    asked <- fractions(deconvolve(table, bulk, unknown = TRUE))
    expect_gt(min(asked[, "unknown"]), 0.5)
})

test_that("several references agree on the unknown type", {
    profile <- sim$truth$profile
    expect_warning(
        both <- deconvolve(list(cells, profile[, 1:3]), sim$bulk),
        class = "ursm_unknown"
    )
    expect_lt(errorOf(both, "unknown", sim), 0.06)
    # One has the type that the other lacks.
    both <- suppressWarnings(deconvolve(list(cells, profile), sim$bulk))
    expect_identical(rownames(both), paste0("type", 1:4))
})

test_that("one odd gene, or shallow samples, raise no alarm in a cohort", {
    whole <- incomplete(nSamples = 200L, alpha = c(1, 1, 1, 0))
    bulk <- whole$bulk
    bulk["gene1", 7L] <- bulk["gene1", 7L] + 0.01 * sum(bulk[, 7L])
    expect_no_warning(deconvolve(cells, round(bulk)))
    bulk[] <- withr::with_seed(1L, stats::rpois(length(bulk), bulk / 2000))
    expect_warning(result <- deconvolve(cells, bulk), class = "ursm_spots")
    expect_false(any(result$unexplained))
})

test_that("deconvolve() keeps, adds or drops the unknown type", {
    added <- deconvolve(cells, sim$bulk, unknown = TRUE)
    expect_equal(fractions(added), fractions(fit), tolerance = 1e-3)
    expect_equal(fractions(deconvolve(fit, sim$bulk)), fractions(added))
    later <- S4Vectors::metadata(added)$unknownProfile
    first <- denseAssay(profiles(fit))[names(later), "unknown"]
    expect_lt(sum(abs(later - first)), 0.05)
    dropped <- suppressWarnings(deconvolve(fit, sim$bulk, unknown = FALSE))
    expect_identical(rownames(dropped), paste0("type", 1:3))
    profile <- sim$truth$profile[, 1:3]
    fromMatrix <- deconvolve(profile, sim$bulk, unknown = TRUE)
    expect_lt(errorOf(fromMatrix, "unknown", sim), 0.06)
})

test_that("the unknown type goes with states, markers and starting values", {
    states <- paste0(sim$cellType, ifelse(sim$cellType == "type1", 1:2, ""))
    # The two states are alike, but only their sum is reported.
    expect_no_warning(
        nested <- quietFit(sim, cellState = states, unknown = TRUE)
    )
    expect_setequal(summary(nested)$confounded, c("type11", "type12"))
    expect_lt(errorOf(nested, "unknown", sim), 0.06)

    two <- sim
    two$cellType[two$cellType == "type3"] <- NA
    both <- quietFit(two, markers = sim$truth$markers["type3"], unknown = TRUE)
    # The marked type takes the part of the unknown one that could be its own.
    expect_gt(min(diag(cor(fractions(both), sim$truth$fraction))), 0.9)
    expect_lt(mean(abs(fractions(both) - sim$truth$fraction)[, 1:2]), 0.04)

    control <- ursmControl(start = list(alpha = c(1, 1, 1)), fixed = "alpha")
    started <- quietFit(sim, unknown = TRUE, control = control)
    expect_equal(unname(coef(started)$alpha), rep(1, 4L))
})

test_that("the unknown type is refused where it has no meaning", {
    expectRefusal(quietFit(sim, unknown = TRUE, model = "paper"), "robust")
    expectRefusal(quietFit(sim[c("sc", "cellType")], unknown = TRUE), "bulk")
    expectRefusal(
        quietFit(sim["bulk"], markers = sim$markers, unknown = TRUE), "sc"
    )
    levels(sim$cellType)[1L] <- "unknown"
    expectRefusal(quietFit(sim, unknown = TRUE), "Rename")
    expectRefusal(quietFit(sim), "Rename", "unknown = FALSE")
})

test_that("markers hold against a huge one, ambient RNA and a false one", {
    markers <- sim$markers$type4
    plain <- quietFit(sim, markers = sim$markers)
    expect_lt(errorOf(plain, "type4", sim), 0.04)

    # The first marker is a quarter of its type's reads.
    huge <- sim
    reads <- colSums(sim$bulk)
    huge$bulk[markers[1L], ] <- round(reads * sim$missing / 3)
    huge$missing <- 4 / 3 * sim$missing / (1 + sim$missing / 3)
    found <- quietFit(huge, markers = sim$markers)
    expect_lt(errorOf(found, "type4", huge), 0.04)

    ambient <- sim
    soup <- outer(sim$truth$profile[markers, 4L] / 5, Matrix::colSums(sim$sc))
    ambient$sc[markers, ] <- withr::with_seed(1L, stats::rpois(900L, soup))
    found <- quietFit(ambient, markers = sim$markers)
    # The least share in the cohort could be that ambient RNA.
    expect_lt(errorOf(found, "type4", sim), 0.04 + min(sim$missing))

    top <- names(which.max(rowSums(sim$bulk[-(1:160), ])))
    for (false in c(sim$truth$markers$type1[1L], top)) {
        found <- quietFit(sim, markers = list(type4 = c(markers[1:4], false)))
        expect_lt(errorOf(found, "type4", sim), 0.05)
    }
})

test_that("a marked type is found in new samples, and near zero if absent", {
    marked <- quietFit(sim, markers = sim$markers)
    one <- vapply(1:6, function(j) {
        fractions(deconvolve(marked, sim$bulk[, j]))[, "type4"]
    }, 0)
    expect_lt(max(abs(one - sim$missing[1:6])), 0.1)
    without <- sim$bulk[!rownames(sim$bulk) %in% sim$markers$type4, ]
    expect_lt(errorOf(deconvolve(marked, without), "type4", sim), 0.06)

    absent <- quietFit(incomplete(alpha = c(1, 1, 1, 0)), markers = sim$markers)
    expect_lt(max(fractions(absent)[, "type4"]), 0.01)
})

test_that("a type that differs between patients keeps its share", {
    withr::local_seed(1L)
    profile <- sim$truth$profile[, 1:3]
    share <- .normaliseColumns(matrix(stats::rgamma(90L, c(4, 1, 1)), 3L))
    own <- sim$truth$markers$type1
    bulk <- vapply(1:30, function(j) {
        patient <- stats::rlnorm(1L, -0.3, 0.2) * stats::rlnorm(40L, 0, 0.4)
        profile[own, 1L] <- profile[own, 1L] * patient
        stats::rpois(1000L, 1e6 * prop.table(profile, 2L) %*% share[, j])
    }, numeric(1000L))
    rownames(bulk) <- rownames(profile)
    byMarkers <- vapply(1:3, function(k) {
        genes <- sim$truth$markers[[k]]
        colSums(bulk[genes, ]) / sum(profile[genes, k])
    }, numeric(30L))
    error <- function(x) sqrt(mean((prop.table(x, 1L) - t(share))^2))
    expect_lt(error(fractions(deconvolve(profile, bulk))), error(byMarkers) / 2)
})
