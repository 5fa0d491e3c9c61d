sim <- seeded(1L, nCells = c(60L, 60L, 80L), nSamples = 20L)
hidden <- seq(3L, 200L, by = 5L)

for (model in c("paper", "robust")) {
    test_that(paste("the", model, "model recovers hidden labels"), {
        partial <- sim
        partial$cellType[hidden] <- NA
        fit <- quietFit(partial, model = model)
        inside <- imputation(fit)[, hidden]
        expect_gte(mean(inside$cellType == sim$cellType[hidden]), 0.9)

        new <- predict(fit, sim$sc[200:1, hidden])
        expect_identical(new$cellType, inside$cellType)
        expect_equal(
            denseAssay(new, "imputed")[200:1, ], denseAssay(inside, "imputed")
        )
        expect_equal(unname(rowSums(new$posterior)), rep(1, 40L))
    })
}

test_that("wrong labels are flagged", {
    wrong <- order(-Matrix::colSums(sim$sc[, 1:60]))[10:12]
    sim$cellType[wrong] <- "type2"
    checked <- predict(quietFit(sim))
    expect_setequal(which(checked$flagged), wrong)
    expect_true(all(checked$cellType[wrong] == "type1"))
})

test_that("genes that new cells lack are not taken for zeros", {
    fit <- quietFit(sim)
    new <- predict(fit, sim$sc[101:200, ], sim$cellType)
    expect_gte(mean(new$cellType == sim$cellType), 0.9)
    expect_lt(abs(mean(new$kappa) - mean(sim$truth$kappa)), 0.3)
    expectRefusal(predict(fit, newdata = sim$sc), "newCells")
    expectRefusal(predict(fit, sim$sc, rep("other", 200L)), "other")
})

test_that("the fit's own cells are denoised as in the fit", {
    sim <- richCase()
    expected <- denoisedOf(sim$fit)
    expect_equal(denseAssay(predict(sim$fit), "denoised"), expected)
    again <- predict(sim$fit, sim$sc[300:1, 9:1], subject = sim$subject[9:1])
    expect_equal(denseAssay(again, "denoised"), expected[300:1, 9:1])
    expect_identical(
        denseAssay(predict(sim$fit, capture = 1), "imputed"), sim$sc
    )
    expectRefusal(predict(sim$fit, sim$sc, subject = 1:3), "subject")
})

test_that("new cells borrow from the factors and from their own donors", {
    sim <- richCase()
    new <- sim$subject == "d1"
    old <- list(sc = sim$sc[, !new], cellType = sim$cellType[!new])
    fit <- quietFit(old, subject = sim$subject[!new])
    # Genes that the new cells lack are unknown, not zero.
    genes <- setdiff(1:300, seq(3L, 300L, by = 3L))
    denoise <- function(...) {
        denseAssay(predict(fit, sim$sc[genes, new], ...), "denoised")
    }
    errorOf <- function(values) devianceFrom(values, sim$lambda[genes, new])
    withDonor <- denoise(subject = sim$subject[new])
    expect_true(all(withDonor["g100", ] == 0))
    expect_equal(sum(withDonor), sum(sim$sc[genes, new]), tolerance = 0.03)
    expect_lt(errorOf(withDonor), errorOf(denoise()))
    whole <- errorOf(denoise())
    fit@cells$expression$model$usesFactor[] <- FALSE
    expect_lt(whole, errorOf(denoise()))
})
