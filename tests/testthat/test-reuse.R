sim <- seeded(1L, nSamples = 24L, platformSd = 0.5, biologicalSd = 0.1)
cells <- quietFit(sim[c("sc", "cellType")])
cohort <- deconvolve(cells, sim$bulk[, 1:20])

test_that("under a cohort's platform a sample does not depend on its company", {
    one <- deconvolve(cohort, sim$bulk[200:1, 7L, drop = FALSE])
    for (name in SummarizedExperiment::assayNames(cohort)) {
        expect_equal(denseAssay(one, name), denseAssay(cohort[, 7L], name))
    }
    later <- deconvolve(cohort, sim$bulk[, 21:24])
    expect_equal(
        fractions(deconvolve(later, sim$bulk[, c(2L, 23L)]))[2L, ],
        fractions(later)[3L, ]
    )
    together <- fractions(deconvolve(cells, sim$bulk))
    expect_lt(max(abs(fractions(later) - together[21:24, ])), 0.01)
    expect_false(any(later$unexplained))
})

test_that("a fit's platform is reused, with types from markers too", {
    kept <- sim$cellType != "type3"
    fit <- ursm(
        sim$sc[, kept], sim$bulk, as.character(sim$cellType[kept]),
        markers = sim$truth$markers["type3"]
    )
    two <- sim$bulk[, 3:4]
    expect_equal(
        fractions(deconvolve(deconvolution(fit), two)), fractions(fit)[3:4, ]
    )
    notes <- S4Vectors::metadata(deconvolve(fit, two))$notes
    expect_match(notes$message, "deconvolution(fit)", fixed = TRUE, all = FALSE)
})

test_that("the unit is reused, and genes that the cohort lacked are ignored", {
    content <- c(type1 = 1, type2 = 3, type3 = 9)
    fewer <- deconvolution(
        deconvolve(cells, sim$bulk[1:170, ]),
        unit = "cells", content = content
    )
    expect_equal(
        fractions(deconvolve(fewer, sim$bulk[, 1:2])), fractions(fewer)[1:2, ]
    )
    expectRefusal(deconvolve(cohort, sim$bulk[1:150, ]), "lacks", "afresh")
})

test_that("a lone sample's interval covers its share in the cohort", {
    covered <- vapply(1:8, function(j) {
        alone <- deconvolve(cells, sim$bulk[, j, drop = FALSE])
        share <- denseAssay(cohort[, j])
        expect_gt(
            sum(denseAssay(alone, "sharedSe")),
            sum(denseAssay(cohort[, j], "sharedSe"))
        )
        all(denseAssay(alone, "lower") <= share) &&
            all(share <= denseAssay(alone, "upper"))
    }, NA)
    expect_true(all(covered))
})

test_that("samples of another platform are flagged", {
    factor <- withr::with_seed(1L, stats::rlnorm(200L, 0, 1.2))
    expect_warning(
        other <- deconvolve(cohort, round(sim$bulk[, 21:24] * factor)),
        class = "ursm_unexplained"
    )
    expect_true(all(other$unexplained))
})

test_that("a platform that cannot be reused is refused", {
    expectRefusal(deconvolve(cohort, sim$bulk, model = "paper"), "as it is")
    expectRefusal(deconvolve(cohort, sim$bulk, unknown = TRUE), "as it is")
    joined <- SummarizedExperiment::cbind(
        cohort, deconvolve(cells, sim$bulk[, 21:24])
    )
    expectRefusal(deconvolve(joined, sim$bulk), "joins several")
})
