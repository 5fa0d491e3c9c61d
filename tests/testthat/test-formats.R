files <- list.files(test_path("fixtures"), "^fit.*[.]rds$", full.names = TRUE)

test_that("the current formats have a fixture", {
    current <- sprintf("fit%d-checkpoint%d.rds", .fitFormat, .checkpointFormat)
    expect_true(current %in% basename(files))
})

# A hash of each value that an object holds, whatever its field is called, and
# of its transpose, since the fractions are stored by row.
valuesOf <- function(x) {
    if (is(x, "UrsmDeconvolution")) {
        columns <- as.list(SummarizedExperiment::colData(x))
        x <- c(S4Vectors::metadata(x), lapply(Filter(is.matrix, columns), t))
    } else if (is(x, "UrsmFit") || is(x, "UrsmReference")) {
        x <- attributes(x)
    }
    if (is.list(x)) {
        return(unlist(lapply(x, valuesOf)))
    }
    rlang::hash(if (is.atomic(x)) as.vector(x) else x)
}

# What a migration gives another coding: states by name, types by number, and
# the samples' table inside the result's own.
recoded <- "^version$|confounded$|states[.]stateType$|^bulk[.]colData$"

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
            expect_equal(
                fractions(calibrate(fit, saved$fractions)), saved$fractions,
                tolerance = 0.01
            )
        }
        expect_identical(nrow(posteriorDraws(fixture$saved$gibbs$fit)), 40L)
    })

    test_that(paste("the fits in", basename(file), "lose nothing"), {
        for (saved in fixture$saved) {
            opened <- .checkFit(saved$fit)
            expect_identical(opened@version, .fitFormat)
            expect_identical(.checkFit(opened), opened)
            old <- valuesOf(saved$fit)
            lost <- names(old)[!old %in% valuesOf(opened)]
            expect_identical(lost[!grepl(recoded, lost)], character())
        }
    })

    for (saved in fixture$denoised) {
        test_that(paste("the denoising in", basename(file), "opens whole"), {
            fit <- saved$fit
            for (result in list(saved$lazy, imputation(fit), predict(fit))) {
                assays <- SummarizedExperiment::assays(result[1:10, ])
                expect_equal(lapply(assays, as.matrix), saved$values)
            }
        })
    }
}

for (file in files) {
    fixture <- readRDS(file)
    input <- fixture$input

    test_that(paste("the checkpoints in", basename(file), "resume"), {
        for (saved in fixture$saved) {
            checkpoint <- withr::local_tempfile()
            writeBin(saved$checkpoint, checkpoint)
            # The Gibbs fit is too short to converge.
            fit <- suppressWarnings(do.call(
                ursm, c(input, saved$call, list(checkpoint = checkpoint))
            ))
            start <- function(x) .finalReference(x)@convergence$trace[1:2, ]
            # The robust profiles have changed since the earlier formats.
            if (saved$fit@version == .fitFormat || saved$fit@model == "paper") {
                expect_identical(start(fit), start(saved$fit))
                expect_equal(fractions(fit), saved$fractions, tolerance = 0.01)
            } else {
                fresh <- do.call(ursm, c(input, saved$call))
                expect_equal(fractions(fit), fractions(fresh), tolerance = 1e-3)
            }
        }
    })
}

test_that("a saved platform serves later samples, where the format has one", {
    fixture <- readRDS(test_path("fixtures", "fit2-checkpoint2.rds"))
    later <- function(fit) deconvolve(deconvolution(fit), fixture$input$bulk)
    robust <- fixture$saved$robust
    expectSavedShares(later(robust$fit), robust$fit)
    expectRefusal(later(formatOneFit()), "no platform")
})

test_that("a checkpoint of format 1 keeps the stages that still apply", {
    fixture <- readRDS(test_path("fixtures", "fit1-checkpoint1.rds"))
    saved <- unserialize(fixture$saved$paper$checkpoint)
    opened <- .migrateCheckpoint(saved)$stages
    expect_identical(names(opened), names(saved$stages))
    for (stage in names(opened)) {
        old <- saved$stages[[stage]]
        loop <- opened[[stage]]
        expect_identical(names(loop), names(.newLoop(NULL)))
        expect_identical(loop$iterate[names(old$state)], old$state)
        expect_identical(loop$iterate$steps, 0L)
        expect_identical(loop$last[-1L], old$result[-1L])
        expect_identical(
            loop$last$iterate[names(old$result$state)], old$result$state
        )
        same <- setdiff(names(old), c("state", "result"))
        expect_identical(loop[same], old[same])
    }
})

test_that("an old robust checkpoint goes on from its dropout layer", {
    for (format in 1:3) {
        name <- sprintf("fit%d-checkpoint%d.rds", format, format)
        bytes <- readRDS(test_path("fixtures", name))$saved$robust$checkpoint
        saved <- unserialize(bytes)
        opened <- .migrateCheckpoint(saved)$stages
        expect_identical(names(opened), "dropout")
        old <- saved$stages$dropout
        expect_identical(
            opened$dropout$iterate$layer, (old$iterate %||% old$state)$layer
        )
        expect_false(opened$dropout$converged)
    }
})

test_that("a robust fit of format 1 is denoised by what it stored", {
    fit <- formatOneFit()
    counts <- as.matrix(fit@cells$counts)
    lost <- dropoutTwin(fit, counts)
    m <- sweep(fit@profile[, fit@cells$state], 2L, fit@cells$rate, "*")
    phi <- coef(fit)$dispersion
    result <- imputation(fit)
    expect_equal(denseAssay(result, "dropout"), lost, ignore_attr = TRUE)
    expect_equal(
        denseAssay(result, "denoised"),
        lost * m + (1 - lost) * m * (1 + phi * counts) / (1 + phi * m),
        ignore_attr = TRUE
    )
    expect_equal(
        denseAssay(predict(fit), "denoised"), denseAssay(result, "denoised"),
        tolerance = 1e-3
    )
    expect_match(summary(fit)$findings, "Fit it again", all = FALSE)
})
