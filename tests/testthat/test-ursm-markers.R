sim <- seeded(1L, nCells = c(30L, 30L, 40L, 0L))
sim$cellType <- droplevels(sim$cellType)
markers <- lapply(sim$truth$markers, utils::head, 5L)

for (model in c("paper", "robust")) {
    test_that(paste("markers stand in for cells in the", model, "model"), {
        fit <- quietFit(sim, markers = markers, model = model)
        expect_lt(fractionLoss(fit, sim), 0.1)
        alone <- quietFit(sim["bulk"], markers = markers, model = model)
        expect_lt(fractionLoss(alone, sim), 0.1)
        expectRefusal(quietFit(sim["bulk"], model = model), "markers")
    })

    test_that(paste("the", model, "model survives false markers"), {
        markers$type4[4:5] <- c("gene150", "gene160")
        fit <- quietFit(sim, markers = markers, model = model)
        expect_lt(fractionLoss(fit, sim), 0.2)
    })

    test_that(paste("the", model, "model finds a type absent from the bulk"), {
        lacking <- seeded(1L, nCells = rep(30L, 4L), alpha = c(1, 2, 3, 0))
        fit <- quietFit(lacking, model = model)
        expect_lt(mean(fractions(fit)[, 4L]), 0.005)
        most <- c(paper = 0.03, robust = 0.05)[[model]]
        expect_lt(fractionLoss(fit, lacking), most)
    })
}

test_that("the Gibbs engine returns whole fits of cells or bulk alone", {
    short <- function(input, ...) {
        withr::local_seed(1L)
        # Too short to converge.
        suppressWarnings(quietFit(
            input, ...,
            method = "gibbs",
            control = ursmControl(8L, burnIn = 10L, samples = 20L)
        ))
    }
    cells <- short(sim[c("sc", "cellType")])
    expect_identical(dim(imputation(cells)), dim(sim$sc))
    expectRefusal(fractions(cells), "bulk")
    expect_lt(fractionLoss(short(sim["bulk"], markers = markers), sim), 0.15)
    expect_lt(fractionLoss(short(sim, markers = markers), sim), 0.15)
})
