# Small counts with empty genes, cells and samples, at a random scale.
degenerateInputs <- function() {
    nGenes <- sample(c(2L, 3L, 10L, 70L), 1L)
    draw <- function(columns) {
        mean <- 10^stats::runif(1L, -0.5, 7) * stats::rlnorm(nGenes, 0, 2)
        size <- nGenes * columns
        counts <- stats::rnbinom(size, 10^stats::runif(1L, -1, 2), mu = mean) *
            (stats::runif(size) < stats::runif(1L, 0.2, 1))
        matrix(counts, nGenes, dimnames = list(paste0("g", seq_len(nGenes))))
    }
    nTypes <- sample(min(4L, nGenes), 1L)
    type <- c(seq_len(nTypes), sample(nTypes, sample(0:20, 1L), TRUE))
    sc <- draw(length(type))
    sc[1L, seq_len(nTypes)] <- sc[1L, seq_len(nTypes)] + 1
    bulk <- draw(sample(5L, 1L))
    bulk[1L, 1L] <- bulk[1L, 1L] + 100
    list(sc = sc, bulk = bulk, cellType = letters[type])
}

for (model in c("paper", "robust")) {
    test_that(paste("the", model, "model is sound on degenerate inputs"), {
        withr::local_seed(1L)
        for (round in seq_len(as.integer(Sys.getenv("URSM_ROUNDS", "15")))) {
            input <- degenerateInputs()
            bytes <- serialize(input, NULL)
            fit <- suppressWarnings(
                quietFit(input, model = model, control = ursmControl(60L))
            )
            shares <- fractions(fit)[colSums(input$bulk) > 0, , drop = FALSE]
            imputed <- denseAssay(imputation(fit), "imputed")
            seen <- input$sc > 0
            assays <- SummarizedExperiment::assays(imputation(fit))
            values <- unlist(lapply(assays, as.matrix))
            expect_true(all(is.finite(c(values, stateProfiles(fit, "se")))))
            expect_true(all(c(shares, stateProfiles(fit), values) >= 0))
            sums <- c(rowSums(shares), colSums(stateProfiles(fit)))
            expect_lt(max(abs(sums - 1)), 1e-9)
            expect_identical(imputed[seen], input$sc[seen])
            expect_identical(serialize(input, NULL), bytes)
        }
    })

    test_that(paste("the", model, "model follows a permutation"), {
        withr::local_seed(1L)
        sim <- simulateUrsm(nSamples = 15L, platformSd = 0.2, dispersion = 0.2)
        cells <- sample(100L)
        shuffled <- list(
            sc = sim$sc[sample(200L), cells], cellType = sim$cellType[cells],
            bulk = sim$bulk[sample(200L), sample(15L)]
        )
        read <- function(input) {
            fit <- quietFit(input, model = model)
            imputed <- denseAssay(imputation(fit), "imputed")
            list(
                stateProfiles(fit)[rownames(sim$sc), ],
                fractions(fit)[colnames(sim$bulk), ],
                imputed[rownames(sim$sc), colnames(sim$sc)]
            )
        }
        expect_equal(read(shuffled), read(sim), tolerance = 1e-6)
    })
}

test_that("types without cells are sound on degenerate inputs", {
    withr::local_seed(2L)
    for (round in seq_len(as.integer(Sys.getenv("URSM_ROUNDS", "15")))) {
        input <- degenerateInputs()
        genes <- rownames(input$bulk)
        if (length(genes) < 10L) {
            next
        }
        markers <- list(x = sample(genes, 2L), y = sample(genes, 1L))
        fitWith <- function(input, ...) {
            suppressWarnings(quietFit(input, ..., control = ursmControl(60L)))
        }
        fits <- list(
            fitWith(input, unknown = TRUE),
            fitWith(input["bulk"], markers = markers),
            fitWith(input, markers = markers, unknown = TRUE)
        )
        for (fit in fits) {
            again <- suppressWarnings(deconvolve(fit, input$bulk))
            for (result in list(deconvolution(fit), again)) {
                filled <- result[, colSums(input$bulk) > 0]
                values <- unlist(SummarizedExperiment::assays(filled))
                expect_true(all(is.finite(c(values, stateProfiles(fit, "se")))))
                expect_lt(max(abs(rowSums(fractions(filled)) - 1)), 1e-9)
            }
        }
    }
})
