x <- smallInputs()

test_that("a Seurat object gives its RNA counts and its identities", {
    skip_if_not_installed("SeuratObject")
    sc <- SeuratObject::CreateSeuratObject(asSparse(x$sc))
    sc$kind <- x$type
    expectClean(prepareSmall(sc, cellType = "kind"))
    fixed <- SeuratObject::CreateAssayObject(data = asSparse(2 * x$sc))
    # Seurat 5 warns of an assay without counts.
    suppressWarnings(sc[["fixed"]] <- fixed)
    SeuratObject::DefaultAssay(sc) <- "fixed"
    SeuratObject::Idents(sc) <- factor(x$type)
    data <- prepareSmall(sc, cellType = "ident", assay.type = "counts")
    expectClean(data)
    expectNote(data, "sc", "assumed", 1L, "\"fixed\"")
    expectRefusal(prepareSmall(sc, assay.type = "fixed"), "no \"counts\" layer")
})

test_that("corrected counts give way to raw ones, or are asked about", {
    skip_if_not_installed("SeuratObject")
    only <- function(assay) {
        SeuratObject::CreateSeuratObject(asSparse(x$sc), assay = assay)
    }
    expectRefusal(prepareSmall(only("SCT")), "corrected", "`assay.type`")
    expectClean(prepareSmall(only("SCT"), assay.type = c(sc = "SCT")))
    both <- only("Xenium")
    for (name in c("ControlProbe", "SCT")) {
        both[[name]] <- SeuratObject::CreateAssayObject(asSparse(2 * x$sc))
    }
    SeuratObject::DefaultAssay(both) <- "SCT"
    expectClean(prepareSmall(both))
    expectRefusal(prepareSmall(only("ADT")), "\"ADT\"", "not RNA")
})

# Stands in for an Assay5: it has dimnames, and layers with their own.
join <- function(..., form = asSparse) {
    layers <- lapply(list(...), form)
    .joinLayers(x$sc, "counts", "sc", list(
        Layers = function(assay) names(layers),
        LayerData = function(assay, layer) layers[[layer]]
    ))
}

# The second layer lacks the one gene that its cells do not express.
first <- x$sc[, c(1L, 3L, 6L, 2L)]
second <- x$sc[c(6L, 5L, 3L, 2L, 1L), 4:5]

test_that("split layers are joined, also beside a partial one", {
    whole <- asSparse(x$sc)
    expect_identical(join(data = log1p(x$sc), counts = x$sc), whole)
    expect_identical(
        join(counts.a = first, data.a = x$sc[, 1:2], counts.b = second), whole
    )
    expect_identical(join(counts = first, counts.b = second), whole)
    expect_identical(join(counts = x$sc[, 1:4], counts.b = x$sc[, 3:6]), whole)
    expect_identical(join(counts = x$sc, counts.b = 2 * second), whole)
    expect_identical(
        join("counts.Gene Expression" = x$sc, "counts.Antibody Capture" = x$sc),
        whole
    )
    expectRefusal(join(counts.a = x$sc, counts.b = x$sc[, 1:2]), "share cells")
    expect_null(join(data = x$sc))
})

test_that("an assay without the layer is refused", {
    skip_if_not_installed("SeuratObject", "5.0.0")
    sc <- SeuratObject::CreateSeuratObject(asSparse(x$sc))
    expectRefusal(prepareSmall(sc, assay.type = "data"), "no \"data\" layer")
})

test_that("a layer's cells and genes show whether it is RNA", {
    whole <- asSparse(x$sc)
    tags <- withRows(x$sc[1:2, ] + 500, c("CD3E", "CD19"))
    expect_identical(join(
        "counts.Gene Expression.1" = first, "counts.Gene Expression.2" = second,
        "counts.Antibody Capture.1" = tags[, colnames(first)],
        "counts.Antibody Capture.2" = tags[, colnames(second)]
    ), whole)
    expect_identical(join(counts.ctrl = first, counts.CRISPR = second), whole)
    expect_identical(join(counts.ADT = first, counts.CRISPR = second), whole)
})

test_that("split layers on disk stay there", {
    needHdf5()
    joined <- join(counts.a = first, counts.b = second, form = function(m) {
        HDF5Array::writeHDF5Array(m, with.dimnames = TRUE)
    })
    seeds <- unlist(DelayedArray::seedApply(joined, class))
    expect_identical(sum(seeds == "HDF5ArraySeed"), 2L)
    expectClean(prepareSmall(joined))
})

test_that("a matrix of BPCells is read a few columns at a time", {
    # Stands in for BPCells, and records the most columns that were read.
    where <- environment()
    read <- new.env()
    iterable <- setClass("IterableMatrix", list(m = "matrix"), where = where)
    withr::defer(removeClass("IterableMatrix", where))
    setMethod("dim", "IterableMatrix", function(x) dim(x@m), where = where)
    setMethod(
        "dimnames", "IterableMatrix", function(x) dimnames(x@m),
        where = where
    )
    setMethod("[", "IterableMatrix", function(x, i, j, ..., drop) {
        new("IterableMatrix", m = x@m[, j, drop = FALSE])
    }, where = where)
    setAs("IterableMatrix", "dgCMatrix", function(from) {
        read$most <- max(read$most, ncol(from@m))
        asSparse(from@m)
    }, where = where)
    joined <- join(
        counts.a = first, counts.b = second, form = function(m) iterable(m = m)
    )
    lazy <- .openInput(iterable(m = x$sc), "sc", "cells")$counts
    expect_null(read$most)
    expect_identical(.readColumns(lazy, c(5L, 2L), "sc"), x$sc[, c(5L, 2L)])
    expect_identical(read$most, 2L)
    expectClean(prepareSmall(joined))
})

test_that("real layers of Seurat 5 are joined, and lost cells are named", {
    skip_if_not_installed("SeuratObject", "5.0.0")
    sc <- SeuratObject::CreateSeuratObject(asSparse(x$sc))
    sc$kind <- x$type
    sc[["RNA"]] <- split(sc[["RNA"]], rep(c("a", "b"), 3L))
    expectClean(prepareSmall(sc, cellType = "kind"))
    layered <- function(...) {
        layers <- lapply(list(...), asSparse)
        assay <- SeuratObject::CreateAssay5Object(asSparse(x$sc))
        assay@layers <- list()
        assay@cells <- SeuratObject::LogMap(colnames(x$sc))
        assay@features <- SeuratObject::LogMap(rownames(x$sc))
        for (name in names(layers)) {
            assay@layers[[name]] <- unname(layers[[name]])
            assay@cells[[name]] <- colnames(layers[[name]])
            assay@features[[name]] <- rownames(layers[[name]])
        }
        sc@assays$RNA <- `slot<-`(assay, "key", value = "rna_")
        sc
    }
    partial <- layered(counts = x$sc[, 1:2], counts.b = x$sc[, 3:6])
    expectClean(prepareSmall(partial, cellType = "kind"))
    lacking <- layered(counts = x$sc[, 1:5], data = log1p(x$sc))
    data <- prepareSmall(lacking, cellType = "kind")
    expectNote(data, "sc", "dropped", 1L, "\"c6\"")
    expect_identical(modelView(data)$cells, unname(x$sc[, 1:5]))
})

test_that("imputed values have the raw assay's genes, whichever is active", {
    skip_if_not_installed("SeuratObject")
    sim <- paperCase()
    object <- SeuratObject::CreateSeuratObject(sim$sc, assay = "Spatial")
    object[["SCT"]] <- SeuratObject::CreateAssayObject(sim$sc[1:20, ])
    SeuratObject::DefaultAssay(object) <- "SCT"
    added <- suppressMessages(addImputation(object, sim$fit))
    expect_identical(rownames(added[["imputed"]]), rownames(sim$sc))
})
