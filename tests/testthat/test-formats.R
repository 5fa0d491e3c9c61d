files <- list.files(test_path("fixtures"), "^fit.*[.]rds$", full.names = TRUE)

test_that("the current formats have a fixture", {
    current <- sprintf("fit%d-checkpoint%d.rds", .fitFormat, .checkpointFormat)
    expect_true(current %in% basename(files))
})

for (file in files) {
    fixture <- readRDS(file)
    input <- fixture$input

    test_that(paste("the fits in", basename(file), "open whole"), {
        for (saved in fixture$saved) {
            fit <- saved$fit
            expect_equal(fractions(fit), saved$fractions)
            expect_equal(denseAssay(deconvolution(fit), "lower"), saved$lower)
            expect_equal(denseAssay(profiles(fit), "profile"), saved$profile)
            expect_equal(denseAssay(imputation(fit), "imputed"), saved$imputed)
            expect_output(print(summary(fit)), "40 genes")
            expect_identical(dim(predict(fit, input$sc)), dim(input$sc))
            again <- fractions(deconvolve(fit, input$bulk))
            expect_lt(max(abs(again - saved$fractions)), 0.05)
        }
        expect_identical(nrow(posteriorDraws(fixture$saved$gibbs$fit)), 40L)
    })

    test_that(paste("the checkpoints in", basename(file), "resume"), {
        for (saved in fixture$saved) {
            checkpoint <- withr::local_tempfile()
            writeBin(saved$checkpoint, checkpoint)
            # The Gibbs fit is too short to converge.
            fit <- suppressWarnings(do.call(
                ursm, c(input, saved$call, list(checkpoint = checkpoint))
            ))
            expect_identical(
                fit@convergence$trace[1:2, ], saved$fit@convergence$trace[1:2, ]
            )
            expect_equal(fractions(fit), saved$fractions, tolerance = 0.01)
        }
    })
}
