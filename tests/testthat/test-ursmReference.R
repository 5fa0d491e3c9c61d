case <- cohortCase()
reference <- case$reference

bytesOf <- function(x) serialize(x, NULL, xdr = FALSE)

holdsText <- function(x, pattern) {
    length(grepRaw(pattern, bytesOf(x))) > 0L
}

# The extents of every vector, array and table inside `x`.
extentsOf <- function(x) {
    inner <- c(if (is.list(x)) unname(unclass(x)), attributes(x))
    own <- if (!isS4(x)) c(length(x), dim(x))
    unique(c(own, unlist(lapply(inner, extentsOf), use.names = FALSE)))
}

test_that("a reference holds nothing of any one cell or donor", {
    counts <- as.matrix(case$sc)[, 1:113]
    colnames(counts) <- paste0("BARCODE", c(1:112, 112L), "\"-1")
    counts[, 3L] <- 0
    type <- replace(case$cellType[1:113], 5L, NA)
    sc <- SummarizedExperiment::SummarizedExperiment(
        list(counts = counts),
        colData = S4Vectors::DataFrame(
            type = type, donor = paste0("DONOR", rep_len(1:4, 113L))
        ),
        metadata = list(study = "SECRET")
    )
    for (model in c("robust", "paper")) {
        fit <- ursm(sc, case$bulk, "type", "donor", model = model)
        expect_true(holdsText(fit, "BARCODE") && holdsText(fit, "DONOR"))
        expect_true(113L %in% extentsOf(fit))
        own <- ursmReference(sc, "type", "donor", model = model)
        for (x in list(own, ursmReference(fit), deconvolution(fit))) {
            expect_false(holdsText(x, "BARCODE|DONOR|SECRET"))
            expect_false(any(111:113 %in% extentsOf(x)))
        }
        expect_false(holdsText(ursmReference(fit), colnames(case$bulk)[12L]))
    }
})

test_that("a reference does not grow with the cells", {
    many <- ursmReference(
        case$sc[, rep(1:120, 5L)], rep(case$cellType, 5L)
    )
    # The trace has a row for each iteration, and the notes one for each kind.
    sizeOf <- function(x) {
        slots <- attributes(x)
        length(bytesOf(slots[!names(slots) %in% c("convergence", "notes")]))
    }
    expect_identical(sum(summary(many)$types$cells), 600L)
    expect_identical(sizeOf(many), sizeOf(reference))
    expect_false(600L %in% extentsOf(many))
})

test_that("a saved reference gives the shares of ursm()", {
    file <- withr::local_tempfile()
    saveRDS(reference, file)
    expectSameShares(deconvolve(readRDS(file), case$bulk), case$fit)
    expect_equal(
        fractions(case$a, unit = "cells"), fractions(case$fit, unit = "cells")
    )
})

test_that("it does so with donors and states", {
    subject <- rep_len(1:3, 120L)
    type <- c("T", "B", "T", "NK")[case$cellType]
    fit <- ursm(case$sc, case$bulk, type, subject, cellState = case$cellType)
    result <- deconvolve(
        ursmReference(case$sc, type, subject, case$cellType), case$bulk
    )
    expectSameShares(result, fit)
    expectSameShares(
        deconvolution(result, "state", "cells"),
        deconvolution(fit, "state", "cells")
    )
})

test_that("it does so with missing types, whenever they are named", {
    kept <- case$cellType != "type4"
    sc <- case$sc[, kept]
    type <- droplevels(case$cellType[kept])
    plain <- ursmReference(sc, type)
    markers <- case$truth$markers["type4"]
    fitWith <- function(...) ursm(sc, case$bulk, type, ..., denoise = FALSE)
    expectSameShares(
        deconvolve(plain, case$bulk, unknown = TRUE), fitWith(unknown = TRUE)
    )
    marked <- fitWith(markers = markers)
    expectSameShares(deconvolve(plain, case$bulk, markers = markers), marked)

    early <- ursmReference(sc, type, markers = markers, unknown = TRUE)
    expectSameShares(deconvolve(early, case$bulk, unknown = FALSE), marked)
    expectSameShares(
        deconvolve(early, case$bulk), fitWith(markers = markers, unknown = TRUE)
    )
    expect_identical(summary(early)$types$cells, c(30L, 30L, 30L, 0L, 0L))
    expect_equal(allAssays(profiles(early)), allAssays(profiles(plain)))
    unmarked <- !rownames(case$bulk) %in% markers$type4
    expectRefusal(deconvolve(early, case$bulk[unmarked, ]), "type4")
})

test_that("genesPerType is remembered until another is given", {
    control <- ursmControl(genesPerType = 10L)
    few <- ursmReference(case$sc, case$cellType, control = control)
    fit <- quietFit(case, control = control, denoise = FALSE)
    expect_gt(max(abs(fractions(fit) - fractions(case$fit))), 1e-3)
    expectShares <- function(x, y) expect_equal(fractions(x), fractions(y))
    expectShares(deconvolve(fit, case$bulk), fit)
    expectShares(ursm(few, case$bulk), fit)
    expectShares(deconvolve(few, case$bulk, control = ursmControl(999L)), fit)
    usual <- ursmControl(genesPerType = ursmControl()$genesPerType)
    expectShares(deconvolve(few, case$bulk, control = usual), case$fit)
})

test_that("ursm() takes a reference in place of the cells", {
    fit <- ursm(reference, case$bulk)
    expect_s4_class(fit, "UrsmFit")
    expectSameShares(fit, case$fit)
    expect_equal(coef(fit), coef(case$fit))
    expectRefusal(imputation(fit), "without single cells")
    expectRefusal(ursm(reference), "give `bulk`")
    expectRefusal(ursm(reference, case$bulk, case$cellType), "to label")
    expectRefusal(ursm(reference, case$bulk, method = "gibbs"), "to sample")
})

test_that("a fit and a result give their reference", {
    expect_identical(ursmReference(reference), reference)
    held <- ursmReference(case$fit)
    expect_equal(allAssays(profiles(held)), allAssays(profiles(reference)))
    expectSameShares(deconvolve(held, case$otherBulk), case$b)
    expect_equal(ursmReference(case$a), held)
    expectRefusal(ursmReference(case$fit, unknown = TRUE), "fitted already")
    expectRefusal(ursmReference(cbind(case$a, case$b)), "joins several")
})

test_that("the paper's model has references too", {
    sim <- paperCase()
    paper <- ursmReference(sim$sc, sim$cellType, model = "paper")
    cells <- quietFit(sim[c("sc", "cellType")], model = "paper")
    expectSameShares(deconvolve(paper, sim$bulk), deconvolve(cells, sim$bulk))
    expectSameShares(
        deconvolve(ursmReference(sim$fit), sim$bulk),
        deconvolve(sim$fit, sim$bulk)
    )
    expectRefusal(deconvolve(paper, sim$bulk, unknown = TRUE), "robust")
    expectRefusal(
        deconvolve(paper, sim$bulk, markers = list(x = "gene1")), "robust"
    )
})

test_that("a reference is shown, summarised and plotted like a fit of cells", {
    expect_output(show(reference), "UrsmReference, format 2: robust model")
    expect_output(show(reference), "200 genes, learnt from 120 cells")
    expect_output(print(summary(reference)), "UrsmReference.*type4 +30")
    cells <- quietFit(case[c("sc", "cellType")], denoise = FALSE)
    fields <- c("types", "converged", "smallTypes", "content")
    expect_equal(summary(reference)[fields], summary(cells)[fields])
    expect_equal(coef(reference), coef(cells))
    expect_equal(profiles(reference), profiles(cells))
    expect_equal(markerGenes(reference), markerGenes(cells))
    expect_equal(plotProfiles(reference)$data, plotProfiles(cells)$data)
    expectRefusal(fractions(reference), "no samples", "deconvolve")
    expectRefusal(imputation(reference), "UrsmReference")
})

test_that("a reference types new cells as the fit does", {
    cells <- case$sc[200:21, seq(1L, 120L, 4L)]
    type <- case$cellType[seq(1L, 120L, 4L)]
    typed <- predict(reference, cells, rev(type))
    expect_identical(typed$cellType, type)
    expect_identical(typed$flagged, type != rev(type))
    expect_equal(typed$posterior, predict(case$fit, cells)$posterior)
    expect_identical(dimnames(typed), dimnames(cells))
    expectRefusal(predict(reference), "newCells")
})

test_that("every container gives the same reference", {
    sc <- SummarizedExperiment::SummarizedExperiment(
        list(other = 0 * case$sc, raw = case$sc),
        rowData = S4Vectors::DataFrame(symbol = paste0("S", 200:1)),
        colData = S4Vectors::DataFrame(label = case$cellType)
    )
    held <- ursmReference(sc, "label", assay.type = "raw")
    genes <- SummarizedExperiment::rowData(profiles(held))
    expect_identical(genes$symbol, paste0("S", 200:1))
    expect_equal(stateProfiles(held), stateProfiles(reference))

    dense <- as.matrix(case$sc)
    file <- withr::local_tempfile(fileext = ".csv")
    utils::write.csv(dense, file)
    for (counts in list(dense, DelayedArray::DelayedArray(dense), file)) {
        other <- ursmReference(counts, case$cellType)
        expect_equal(stateProfiles(other), stateProfiles(reference))
    }
})

test_that("workers give the same reference", {
    skip_on_os("windows")
    expect_equal(
        ursmReference(case$sc, case$cellType, BPPARAM = forkedWorkers()),
        reference
    )
})

test_that("a reference and its cohort resume from their checkpoints", {
    file <- withr::local_tempfile()
    build <- function(...) {
        ursmReference(case$sc, case$cellType, checkpoint = file, ...)
    }
    expect_warning(
        build(control = ursmControl(2L)),
        class = "ursm_not_converged"
    )
    expect_identical(build(), reference)
    expectRefusal(ursm(reference, case$bulk, checkpoint = file), "another fit")

    unlink(file)
    resume <- function(x, ...) ursm(x, case$bulk, checkpoint = file, ...)
    expect_warning(
        resume(reference, control = ursmControl(2L)),
        class = "ursm_not_converged"
    )
    expectSameShares(resume(reference), case$fit)
    other <- ursmReference(case$sc[, -1L], case$cellType[-1L])
    expectRefusal(resume(other), "cells differ")
})

test_that("a wrong call is explained", {
    expectRefusal(ursmReference(), "`sc` must be given")
    expectRefusal(ursmReference(case$sc), "cellType")
    expectRefusal(
        ursmReference(case$sc, case$cellType, bulk = case$bulk), "deconvolve"
    )
    expectRefusal(
        ursmReference(case$sc, case$cellType, NULL, NULL, NULL, 1), "position"
    )
    expectRefusal(
        ursmReference(case$sc, case$cellType, unknown = NA), "unknown"
    )
    expectRefusal(deconvolve(reference, case$bulk, signature = TRUE), "table")
})

uses <- list(
    show, profiles, ursmReference, function(x) deconvolve(x, case$bulk),
    function(x) ursm(x, case$bulk), function(x) mergeTypes(x, list())
)

test_that("a newer reference is refused, whatever its layout", {
    newer <- reference
    newer@version <- .referenceFormat + 1L
    attr(newer, "variance") <- NULL
    for (use in uses) {
        expect_error(use(newer), "update the package", class = "ursm_newer_fit")
    }
})

test_that("a damaged reference is refused, and the damage named", {
    for (name in c("version", "genes", "notes")) {
        x <- reference
        attr(x, name) <- NULL
        expectRefusal(summary(x), "is damaged", name)
    }
    edits <- expression(
        profile = x@profile <- x@profile[-1L, ], size = x@size <- 1L,
        markers = x@markers <- list(), content = x@content <- list()
    )
    for (k in seq_along(edits)) {
        x <- reference
        eval(edits[[k]])
        expect_error(summary(x), names(edits)[k], class = "ursm_damaged_fit")
    }
    for (use in uses) {
        expect_error(use(x), class = "ursm_damaged_fit")
    }
})
