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
