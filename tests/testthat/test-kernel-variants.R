withVariant <- function(name, code) {
    before <- .Call(C_kernel_variants, name)[1L]
    on.exit(.Call(C_kernel_variants, before))
    testthat::expect_identical(.Call(C_kernel_variants, NULL)[1L], name)
    code
}

test_that("every vector variant of this processor agrees with the baseline", {
    cells <- cellCase(203L, c(20L, 21L), geneSd = 2)
    cells$counts[1L, ] <- cells$counts[1L, ] + 0.5
    samples <- sampleCase(203L, 7L)
    robust <- c(samples$loss, list(size = samples$size, df = 4))
    sim <- seeded(1L, nSamples = 10L)
    means <- 100 * cells$profile
    packed <- packCase(cells)
    scored <- .newExpressionCells(cells$type, rep(1, 41L), packed$depth)
    scored$score <- rbind(2 * sin(1:41))
    model <- .revise(
        .newExpressionModel(cells$profile, 0 * means, 0 * means, 0),
        factorRow = 1:203, loading = rbind(cos(1:203)), usesFactor = means > 0
    )
    everything <- function() {
        list(
            .linkSums(packed, scored, model, plainRun()),
            stepCase(cells, testLayer()), stepCase(cells, testLayer(0.3)),
            .Call(C_fit_samples, samples$counts, samples$loss, samples$w, 1L),
            .Call(C_fit_samples, samples$counts, robust, samples$w, 1L),
            .Call(C_effect_likelihood, means, means + 1, c(0.01, 3), 1L),
            .chanceOfAny(means, means[, 1L]),
            fractions(quietFit(sim)),
            fittedProfile(quietFit(sim, model = "paper"))
        )
    }
    baseline <- withVariant("baseline", everything())
    for (name in .Call(C_kernel_variants, NULL)) {
        results <- withVariant(name, everything())
        expect_equal(results, baseline, tolerance = 1e-8)
    }
    expect_error(.Call(C_kernel_variants, "abacus"), "does not run")
})

test_that("the kernels refuse arguments of the wrong shape", {
    cells <- cellCase()
    pages <- packCase(cells)$blocks[[1L]]$data
    samples <- sampleCase()
    calls <- list(
        list(
            C_step_cells, pages, cells$type, matrix(0, 3L, 7L), cells$profile,
            testLayer(), TRUE, 1L
        ),
        list(C_sum_cells, pages, cells$type, integer(7L), c(75L, 2L, 0L), 1L),
        list(C_pack_page, cells$counts, 1L, 7L, 1:75, 75L, 1L),
        list(C_fit_samples, samples$counts, samples$loss, samples$w, 1L),
        list(
            C_score_samples, samples$counts, samples$loss, samples$w,
            matrix(0, 25L, 4L), 1L
        )
    )
    for (call in calls) {
        expect_type(do.call(.Call, call), "list")
        for (e in seq_along(call)[-1L]) {
            for (bad in list("text", list(), -1L)) {
                expect_error(do.call(.Call, replace(call, e, list(bad))))
            }
        }
    }
    system <- list(profile = cells$profile, diagonal = 1, score = 1)
    expect_error(.Call(C_solve_newton, system, 1L), "diagonal")
    expect_error(.Call(C_invert_blocks, system, TRUE, 1L), "diagonal")
})
