test_that("the paper's probabilities and imputed values follow its model", {
    sim <- paperCase()
    fit <- sim$fit
    counts <- as.matrix(sim$sc)
    probability <- dropoutTwin(fit, counts)
    filled <- stateProfiles(fit)[, sim$cellType] %*% diag(colSums(counts))
    for (threshold in c(0, 0.5, 0.9, 1)) {
        result <- imputation(fit, threshold, capture = 0.01)
        expect_equal(
            denseAssay(result, "imputed"),
            counts + filled * (probability > threshold)
        )
    }
    expect_named(SummarizedExperiment::assays(result), c("dropout", "imputed"))
    expect_equal(denseAssay(result), probability, ignore_attr = TRUE)
    dropped <- as.matrix(sim$truth$dropout)
    expect_gt(
        mean(denseAssay(result)[dropped]),
        mean(denseAssay(result)[counts == 0 & !dropped])
    )
    expect_error(imputation(fit, 2), "threshold")
})

test_that("the robust model finds the layer's dropouts, and restores them", {
    sim <- robustCase()
    result <- imputation(sim$fit, capture = 1)
    counts <- as.matrix(sim$sc)
    dropped <- as.matrix(sim$truth$dropout)
    expect_gt(
        mean(denseAssay(result)[dropped]),
        mean(denseAssay(result)[counts == 0 & !dropped])
    )
    errorOf <- function(values) {
        pooled <- t(rowsum(t(values), sim$cellType))
        sum(abs(proportions(pooled, 2L) - sim$truth$profile))
    }
    expect_lt(errorOf(denseAssay(result, "imputed")), errorOf(counts) / 2)
    expect_lt(errorOf(denseAssay(result, "denoised")), errorOf(counts) / 2)
    layer <- sim$fit@cells$expression$model$layer
    expect_equal(stats::median(layer$dispersion), 0.3, tolerance = 0.3)
})

test_that("amplification scales a format 1 fit's counts, but not its zeros", {
    # The slots are those of the saved format.
    fit <- formatOneFit()
    amplified <- fit
    attr(amplified, "parameters")$amplification <- 30 * coef(fit)$amplification
    amplified@cells$rate <- 30 * fit@cells$rate
    amplified@cells$counts <- 30 * fit@cells$counts
    expect_equal(denseAssay(imputation(amplified)), denseAssay(imputation(fit)))
    for (name in c("imputed", "denoised", "denoisedSe")) {
        expect_equal(
            denseAssay(imputation(amplified), name),
            30 * denseAssay(imputation(fit), name)
        )
    }
    expect_equal(
        plotDropout(amplified, "zeros")$data, plotDropout(fit, "zeros")$data
    )
})

test_that("a sampled fit uses its own probabilities", {
    sim <- gibbsCase()
    expect_equal(
        denseAssay(imputation(sim$fit), "dropout"),
        sim$fit@cells$dropout * (as.matrix(sim$sc) == 0),
        ignore_attr = TRUE
    )
})

test_that("nothing is imputed without the layer if all molecules are seen", {
    sim <- noDropoutCase()
    result <- imputation(sim$fit, 0, capture = 1)
    expect_true(all(denseAssay(result, "dropout") == 0))
    expect_identical(denseAssay(result, "imputed"), as.matrix(sim$sc))
    expect_true(all(is.na(result$kappa)))
})

test_that("repeated genes, unused rows and empty cells keep their place", {
    sim <- messyCase()
    result <- imputation(sim$fit, 0)
    imputed <- denseAssay(result, "imputed")
    probability <- denseAssay(result, "dropout")
    expect_identical(dimnames(result), dimnames(sim$sc))
    expect_identical(imputed[sim$sc > 0], sim$sc[sim$sc > 0])
    expect_identical(imputed[202L, ], sim$sc[202L, ])
    expect_true(all(c(probability[202L, ], probability[, 3L]) == 0))
    expect_true(all(imputed[, 3L] == 0))

    pair <- sim$sc[c(150L, 201L), ]
    seen <- colSums(pair) > 0
    zero <- !seen & result$depth > 0
    expect_true(any(zero) && any(pair[, seen] == 0))
    expect_identical(imputed[c(150L, 201L), seen], pair[, seen])
    whole <- stateProfiles(sim$fit)[150L, result$cellType] * result$depth
    expect_equal(
        imputed[c(150L, 201L), zero],
        outer(rowSums(pair) / sum(pair), whole[zero]),
        ignore_attr = TRUE
    )
})

test_that("any block equals that part of the whole", {
    result <- imputation(messyCase()$fit)
    for (name in c("dropout", "imputed")) {
        lazy <- SummarizedExperiment::assay(result, name)
        whole <- unname(as.matrix(lazy))
        for (index in oddBlocks) {
            expect_identical(
                DelayedArray::extract_array(DelayedArray::seed(lazy), index),
                whole[index[[1L]], index[[2L]], drop = FALSE]
            )
        }
    }
    # Enough columns for several runs within one block.
    many <- rep(1:100, 30L)
    expect_identical(unname(as.matrix(lazy[, many])), whole[, many])
})

test_that("unlabelled cells report the label used and its probability", {
    sim <- stateCase()
    result <- imputation(sim$fit)
    hidden <- c(1L, 60L)
    expect_identical(result$cellType[-hidden], sim$cellType[-hidden])
    expect_identical(as.character(result$cellType[hidden]), c("T", "T"))
    expect_identical(which(!is.na(result$typeProbability)), hidden)
    fit <- sim$fit
    fit@cells$probability[] <- rep(1:4 / 10, each = 2L)
    result <- imputation(fit)
    expect_equal(
        result$stateProbability[hidden],
        as.integer(result$cellState[hidden]) / 10
    )
    inT <- which(profiles(fit, "state")$cellType == "T")
    expect_equal(result$typeProbability[hidden], rep(sum(inT) / 10, 2L))
    expect_null(imputation(paperCase()$fit)$cellState)
})

test_that("counts on disk are read by block and stream back to disk", {
    skip_if_not_installed("HDF5Array")
    sim <- paperCase()
    files <- withr::local_tempdir()
    sim$sc <- HDF5Array::writeHDF5Array(
        sim$sc, file.path(files, "in.h5"), "counts",
        chunkdim = c(50L, 20L), with.dimnames = TRUE
    )
    fit <- fitCase(sim, model = "paper")$fit
    lazy <- SummarizedExperiment::assay(imputation(fit), "imputed")
    expect_identical(DelayedArray::chunkdim(lazy), c(50L, 20L))
    withr::local_options(DelayedArray.auto.block.size = 32000)
    written <- HDF5Array::writeHDF5Array(
        lazy, file.path(files, "out.h5"), "imputed",
        chunkdim = c(100L, 30L), with.dimnames = TRUE
    )
    expect_equal(
        as.matrix(written), denseAssay(imputation(paperCase()$fit), "imputed"),
        tolerance = 1e-6
    )
})

test_that("an input's own columns survive in the imputation", {
    sim <- containerCase()
    expect_message(result <- imputation(sim$fit), "input.depth")
    expect_identical(result$input.depth, rep("deep", 100L))
    expect_equal(result$depth, unname(colSums(denseAssay(sim$sc))))
    expect_identical(result$cellType, sim$cellType)
    expect_null(result$input.cellType)
    expect_identical(SummarizedExperiment::rowData(result)$length, 200:1)
})

test_that("addImputation() adds to the user's object and replaces nothing", {
    sim <- containerCase()
    expected <- suppressMessages(imputation(sim$fit))
    expect_message(added <- addImputation(sim$sc, sim$fit), "ursm.depth")
    expect_identical(denseAssay(added, "imputed"), denseAssay(expected, 2L))
    expect_identical(added$depth, sim$sc$depth)
    expect_identical(added$cellType, sim$sc$cellType)
    expect_identical(added$ursm.depth, expected$depth)
    expect_identical(added$kappa, expected$kappa)

    again <- suppressMessages(addImputation(added[9:2, 5:1], sim$fit, 1))
    expect_identical(again@colData, added[, 5:1]@colData)
    expect_named(SummarizedExperiment::assays(again), c("counts", "imputed"))
    expect_identical(denseAssay(again, 2L), denseAssay(sim$sc)[9:2, 5:1])

    own <- denseAssay(added, "imputed") + 1
    SummarizedExperiment::assay(added, "imputed") <- own
    added <- suppressMessages(addImputation(added, sim$fit))
    expect_identical(denseAssay(added, "imputed"), own)
    expect_equal(denseAssay(added, "ursm.imputed"), own - 1)
})

test_that("addImputation() adds the robust model's assays, once", {
    sim <- richCase()
    x <- SummarizedExperiment::SummarizedExperiment(list(counts = sim$sc))
    x <- addImputation(addImputation(x, sim$fit)[9:1, 2:5], sim$fit, 0.2, 0.5)
    names <- c("imputed", "denoised", "denoisedSe")
    expect_named(SummarizedExperiment::assays(x), c("counts", names))
    expected <- imputation(sim$fit, 0.2, 0.5)[9:1, 2:5]
    for (name in names) {
        expect_identical(denseAssay(x, name), denseAssay(expected, name))
        expect_identical(
            as.data.frame(expected)[[name]], c(denseAssay(x, name))
        )
    }
})

test_that("addImputation() refuses other data", {
    sim <- containerCase()
    other <- sim$sc
    expect_error(addImputation(denseAssay(other), sim$fit), "must be a Single")
    colnames(other)[2L] <- "stranger"
    expect_error(addImputation(other, sim$fit), "stranger")
    colnames(other) <- NULL
    expect_error(addImputation(other[, 1:3], sim$fit), "have none")
})

test_that("the added assay can be normalised lazily", {
    skip_if_not_installed("SingleCellExperiment")
    sim <- paperCase()
    sce <- SingleCellExperiment::SingleCellExperiment(list(counts = sim$sc))
    sce <- addImputation(sce, sim$fit)
    size <- sce$depth / mean(sce$depth)
    lazy <- SummarizedExperiment::assay(sce, "imputed")
    logged <- log2(DelayedArray::sweep(lazy, 2L, size, "/") + 1)
    expect_s4_class(logged, "DelayedArray")
    imputed <- denseAssay(sce, "imputed")
    expect_equal(as.matrix(logged), log2(t(t(imputed) / size) + 1))
})

test_that("a Seurat object gets assays to scale, after a word on memory", {
    skip_if_not_installed("SeuratObject")
    sim <- seeded(1L, nGenes = 100L, nCells = c(15L, 15L))
    rownames(sim$sc)[[2L]] <- "with_gap"
    fit <- quietFit(sim[c("sc", "cellType")])
    cells <- suppressWarnings(SeuratObject::CreateSeuratObject(sim$sc[, 30:6]))
    variable <- rownames(cells)[1:5]
    SeuratObject::VariableFeatures(cells) <- variable
    expect_message(added <- addImputation(cells, fit), "up to 130 kB")
    layer <- function(x, assay, name) {
        as.matrix(SeuratObject::GetAssayData(x[[assay]], name))
    }
    for (name in c("imputed", "denoised")) {
        values <- denseAssay(imputation(fit), name)[, 30:6]
        dimnames(values) <- dimnames(cells)
        expect_equal(layer(added, name, "counts"), values)
        expect_equal(
            layer(added, name, "data"),
            log1p(1e4 * t(t(values) / Matrix::colSums(sim$sc)[30:6]))
        )
        expect_setequal(SeuratObject::VariableFeatures(added[[name]]), variable)
    }
    expect_identical(added[["RNA"]], cells[["RNA"]])
    expect_equal(unname(added$kappa), imputation(fit)$kappa[30:6])
    again <- suppressMessages(addImputation(added, fit, features = variable))
    expect_identical(SeuratObject::Assays(again), SeuratObject::Assays(added))
    expect_identical(rownames(again[["denoised"]]), variable)
    expectRefusal(addImputation(cells, fit, features = "absent"), "\"absent\"")
    expectRefusal(.announceSeuratMemory(3e4, 1e5, 2L), "156 GB", "`features`")
})
