report <- function(x) {
    gsub("\\s+", " ", paste(utils::capture.output(print(x)), collapse = " "))
}

test_that("show() says what was fitted and whether it converged", {
    sim <- stateCase()
    fit <- sim$fit
    expect_match(report(fit), "paper's model, by Laplace")
    expect_match(report(fit), "110 cells [(]2 without a label[)], 6 bulk")
    expect_match(report(fit), "3 types in 4 states")
    expect_match(report(fit), "Converged after [0-9]+ iterations")
    expect_warning(
        short <- fitCase(sim, model = "paper", control = ursmControl(2L))$fit,
        class = "ursm_not_converged"
    )
    expect_match(report(short), "Did not converge after 2 iterations")
    expect_match(report(gibbsCase()$fit), "Gibbs.*drifting after 3 iterations")
})

test_that("summary() weighs the evidence for dropout", {
    fit <- robustCase()$fit
    expect_match(report(summary(fit)), "show evidence of dropout")
    expect_match(
        report(summary(fit)), sprintf("%.1f", coef(fit)$dropoutEvidence),
        fixed = TRUE
    )
    expect_match(report(summary(noDropoutCase()$fit)), "too little evidence")
    expect_match(report(summary(paperCase()$fit)), "Dropout is assumed")
})

test_that("summary() says how well held-out molecules were predicted", {
    result <- summary(richCase()$fit)
    expect_match(report(result), sprintf(
        "molecules better than the type's mean, by %.3f", result$denoising$gain
    ))
    expect_match(report(result), "its donor, [0-9]+ factors.*its own count")
    expect_equal(
        result$denoising$molecules, sum(richCase()$sc) / 4,
        tolerance = 0.02
    )
    expect_null(summary(paperCase()$fit)$denoising)
})

test_that("summary() names each problem, with names as they are", {
    fit <- messyCase()$fit
    # No small simulation has all of these at once.
    about <- S4Vectors::metadata(fit@deconvolution)
    cohort <- about$basis$cohorts[[1L]]
    cohort$unexplained <- fit@deconvolution$unexplained <- seq_len(6L) == 4L
    cohort$confounded <- cbind(oddNames[1L], oddNames[3L])
    cohort$reference@size <- c(3L, 55L, 40L)
    S4Vectors::metadata(fit@deconvolution)$basis$cohorts <- list(cohort)
    result <- summary(fit)
    expect_identical(result$unexplained, oddNames[1L])
    expect_identical(result$confounded, matrix(oddNames[-2L], 1L))
    expect_identical(result$smallTypes, oddNames[1L])
    expect_identical(result$types$cells, c(3L, 55L, 40L))
    expect_equal(
        result$types$meanFraction, unname(colMeans(fractions(fit)[-2L, ]))
    )
    phrases <- c(
        "uncertain: \"{stop('evaluated')}\"", "1 cell without counts",
        "explain 1 sample: \"{stop('evaluated')}\"", "NA for 1 sample",
        "cannot tell \"{stop('evaluated')}\" from", "typed 1 unlabelled cell",
        gsub("\\s+", " ", result$notes$message)
    )
    for (phrase in phrases) {
        expect_match(report(result), phrase, fixed = TRUE)
    }
    expect_match(report(deconvolution(fit)), "not explain.*evaluated")
    expect_false(grepl("explain|tell|fewer", report(summary(paperCase()$fit))))
})

test_that("tidy tables have a row for each entry", {
    fit <- containerCase()$fit
    mixture <- as.data.frame(fit)
    expect_identical(nrow(mixture), 18L)
    expect_equal(
        mixture$fraction,
        fractions(fit)[cbind(mixture$sample, as.character(mixture$cellType))]
    )
    expect_identical(mixture$arm, rep(rep(c("u", "v"), 3L), each = 3L))
    expect_identical(mixture$sample.1, rep(6:1, each = 3L))

    genes <- as.data.frame(profiles(fit))
    entry <- cbind(genes$gene, as.character(genes$cellType))
    expect_equal(genes$se, stateProfiles(fit, "se")[entry])
    expect_identical(genes$length, rep(200:1, 3L))

    result <- imputation(paperCase()$fit)
    cells <- as.data.frame(result[c(9L, 2L), 40:45])
    expect_identical(nrow(cells), 12L)
    expect_equal(
        cells$imputed, denseAssay(result, 2L)[cbind(cells$gene, cells$cell)]
    )
    expect_identical(cells$tau, rep(result$tau[40:45], each = 2L))
    expect_error(
        as.data.frame(result[rep(1L, 8000L), rep(1L, 8000L)]), "Subset it"
    )
})

test_that("saved results and base generics work in a new session", {
    skip_if_not_installed("callr")
    skip_if_not(nzchar(system.file("Meta", package = "ursm")), "not installed")
    fit <- paperCase()$fit
    file <- withr::local_tempfile()
    lazy <- SummarizedExperiment::assay(imputation(fit), "imputed")
    saveRDS(list(fit = fit, lazy = lazy), file)
    found <- callr::r(function(file) {
        saved <- readRDS(file)
        loadNamespace("DelayedArray")
        imputed <- as.matrix(saved$lazy)
        mixture <- ursm::deconvolution(saved$fit)
        plain <- list(
            imputed = imputed, coef = stats::coef(saved$fit),
            summary = base::summary(saved$fit),
            table = base::as.data.frame(mixture),
            direct = base::as.data.frame(saved$fit)
        )
        library(SummarizedExperiment)
        list(plain = plain, attached = list(
            imputed = imputed, coef = coef(saved$fit),
            summary = summary(saved$fit), table = as.data.frame(mixture),
            direct = as.data.frame(saved$fit)
        ))
    }, list(file))
    expected <- list(
        imputed = as.matrix(lazy), coef = coef(fit),
        summary = summary(fit), table = as.data.frame(deconvolution(fit))
    )
    expected$direct <- expected$table
    expect_identical(found$plain, expected)
    expect_identical(found$attached, expected)
})
