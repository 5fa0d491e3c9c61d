case <- cohortCase()
skipped <- quietFit(case, denoise = FALSE)

test_that("skipping the denoiser changes nothing else", {
    expect_null(summary(skipped)$denoising)
    expect_identical(
        allAssays(deconvolution(skipped, unit = "cells")),
        allAssays(deconvolution(case$fit, unit = "cells"))
    )
    expect_identical(ursmReference(skipped), ursmReference(case$fit))
    expect_identical(predict(skipped)$posterior, predict(case$fit)$posterior)
    expect_output(print(summary(skipped)), "not denoised")
})

test_that("whatever needs the denoiser says how to get it", {
    sc <- SummarizedExperiment::SummarizedExperiment(list(counts = case$sc))
    uses <- list(
        imputation, plotImputation, plotDropout,
        function(fit) addImputation(sc, fit)
    )
    for (use in uses) {
        expectRefusal(use(skipped), "denoise = TRUE", "checkpoint")
    }
    expectRefusal(quietFit(case, denoise = NA), "denoise")
})

test_that("the paper's model imputes without a denoiser", {
    sim <- paperCase()
    expect_equal(
        allAssays(imputation(quietFit(sim, model = "paper", denoise = FALSE))),
        allAssays(imputation(sim$fit))
    )
})

test_that("the denoiser is added to a checkpoint, and resumes from it", {
    sim <- richCase()
    file <- withr::local_tempfile()
    resume <- function(...) {
        quietFit(sim, subject = sim$subject, checkpoint = file, ...)
    }
    resume(denoise = FALSE)
    before <- readRDS(file)$stages
    expect_identical(denoisedOf(resume()), denoisedOf(sim$fit))
    saved <- readRDS(file)
    expect_identical(saved$stages[seq_along(before)], before)
    expect_named(
        saved$stages[-seq_along(before)], c("denoiser's trial", "denoiser")
    )

    # A mark in a saved stage shows that the stage is used, and not redone.
    marked <- saved
    marked$stages$denoiser$value$model$dispersion[1L] <- 42
    rewriteCheckpoint(marked, file)
    expect_identical(denoiserOf(resume())$model$dispersion[1L], 42)

    saved$stages$denoiser <- NULL
    saved$stages[["denoiser's trial"]]$value$result[["gain"]] <- 42
    rewriteCheckpoint(saved, file)
    resumed <- resume()
    expect_identical(summary(resumed)$denoising$gain, 42)
    expect_identical(denoisedOf(resumed), denoisedOf(sim$fit))
})

test_that("a denoiser is not kept from profiles that have moved since", {
    file <- withr::local_tempfile()
    expect_warning(
        quietFit(case, checkpoint = file, control = ursmControl(2L)),
        class = "ursm_not_converged"
    )
    expect_identical(
        denoisedOf(quietFit(case, checkpoint = file)), denoisedOf(case$fit)
    )
})
