test_that("coordinates are matched by name, and otherwise taken in order", {
    few <- fewSpots()
    expected <- placesOf(few$counts, few$coords)
    expect_equal(expected$coords, few$coords, ignore_attr = TRUE)
    table <- as.data.frame(few$coords)
    for (coords in list(
        spotCase()$coords[256:1, ], unname(few$coords), table[2:1],
        S4Vectors::DataFrame(table)[64:1, ],
        data.frame(barcode = rownames(table), table, row.names = NULL)[64:1, ],
        data.frame(east = table$x, north = table$y, note = "a")
    )) {
        expect_identical(placesOf(few$counts, coords), expected)
    }
    se <- SummarizedExperiment::SummarizedExperiment(
        list(counts = few$counts),
        colData = data.frame(u = table$x, v = table$y, slide = rep(1:2, 32L))
    )
    expect_identical(placesOf(se, c("u", "v")), expected)
    expect_identical(placesOf(se, NULL, "slide")$section, factor(se$slide))
    named <- setNames(se$slide, colnames(se))[64:1]
    expect_identical(placesOf(se, NULL, named)$section, factor(se$slide))
})

test_that("unclear, missing or repeated coordinates are refused", {
    few <- fewSpots()
    refuse <- function(coords, ..., section = NULL) {
        expectRefusal(placesOf(few$counts, coords, section), ...)
    }
    coords <- few$coords
    refuse(coords[-3L, ], "lacks", "spot3")
    refuse(rbind(coords, spot5 = 99), "names repeat", "spot5")
    refuse(`rownames<-`(coords, paste0("s", 1:64)), "do not match")
    refuse(unname(coords)[-1L, ], "63 rows for 64 spots")
    refuse(replace(coords, 2L, NA), "missing or infinite", "spot2")
    refuse(replace(coords, 2L, 1), "repeated coordinates", "spot1", "`section`")
    refuse(cbind(coords, z = 1), "two columns")
    refuse(data.frame(x = "1", y = coords[, 2L], n = 1:64), "not all numbers")
    refuse(coords[, 1L], "must be a matrix")
    refuse(coords, "`section` is missing", section = c(NA, rep(1L, 63L)))
    refuse(coords, "not a column", section = "slide")
    refuse(data.frame(coords, section = 1, sample_id = 1:2), "which of")
})

test_that("sections in one place are not each other's neighbours", {
    few <- fewSpots()
    counts <- spotCase()$counts[, 1:128]
    stacked <- data.frame(
        unname(rbind(few$coords, few$coords)),
        section = rep(c("a", "b"), each = 64L)
    )
    apart <- stacked
    apart[65:128, 1L] <- apart[65:128, 1L] + 1000
    expect_identical(
        fractions(deconvolveSpots(few$reference, counts, stacked)),
        fractions(deconvolveSpots(few$reference, counts, apart))
    )
})

test_that("values that are no counts are refused", {
    few <- fewSpots()
    scaled <- few$counts * 100.37
    expectRefusal(deconvolveSpots(few$reference, scaled), "not whole")
    told <- deconvolveSpots(few$reference, scaled, assay.type = "counts")
    expect_equal(told$depth, unname(Matrix::colSums(scaled)))
    expectRefusal(deconvolveSpots(few$reference, -few$counts), "`spots`")
    expectRefusal(deconvolveSpots(few$reference, 0 * few$counts), "no counts")
    turned <- deconvolveSpots(few$reference, Matrix::t(few$counts), few$coords)
    expect_identical(colnames(turned), colnames(few$counts))
})

test_that("a SpatialExperiment gives its positions, and takes the shares", {
    skip_if_not_installed("SingleCellExperiment")
    few <- fewSpots()
    # That class is a SingleCellExperiment with these two fields.
    spe <- SingleCellExperiment::SingleCellExperiment(
        list(counts = cbind(few$counts, few$counts)),
        colData = list(sample_id = rep(c("s1", "s2"), each = 64L))
    )
    pixels <- rbind(few$coords, few$coords)
    colnames(pixels) <- c("pxl_col_in_fullres", "pxl_row_in_fullres")
    SingleCellExperiment::int_colData(spe)$spatialCoords <- pixels
    result <- deconvolveSpots(few$reference, spe)
    expect_identical(result$section, factor(spe$sample_id))
    expect_equal(result$y, unname(pixels[, 2L]))
    added <- addFractions(spe, result)
    expect_identical(added$ursm.type2, unname(fractions(result)[, 2L]))
    expect_identical(
        added$ursm.presence.type3, unname(allAssays(result)$presence[3L, ])
    )
    expectRefusal(addFractions(spe[, 1:70], result), "repeat")
    expect_warning(deconvolve(few$reference, spe[, 1:4]), class = "ursm_spots")
})

test_that("spots that are given as bulk point to deconvolveSpots()", {
    case <- spotCase()
    pointed <- function(code) {
        warning <- tryCatch(code, ursm_spots = identity)
        expect_match(conditionMessage(warning), "deconvolveSpots")
    }
    pointed(deconvolve(case$reference, case$counts))
    pointed(ursm(case$reference, case$counts))
    pointed(ursm(case$sim$sc, case$counts, case$sim$cellType))
    deep <- 100 * case$counts
    expect_silent(prepareSmall(case$sim$sc, deep, case$sim$cellType))
    colnames(deep) <- paste0(strrep("ACGT", 4L), "-", 1:256)
    pointed(deconvolve(case$reference, deep))
})

test_that("each image of a Seurat object is a section", {
    skip_if_not_installed("SeuratObject")
    few <- fewSpots()
    object <- suppressWarnings(
        SeuratObject::CreateSeuratObject(few$counts, assay = "Spatial")
    )
    object[["SCT"]] <- SeuratObject::CreateAssayObject(2 * few$counts)
    SeuratObject::DefaultAssay(object) <- "SCT"
    imageOf <- function(j) {
        table <- data.frame(few$coords[j, ], cell = rownames(few$coords)[j])
        SeuratObject::CreateFOV(table, type = "centroids", assay = "Spatial")
    }
    object@images <- list(b = imageOf(64:33), a = imageOf(1:32))
    places <- placesOf(object)
    expect_equal(places$coords, few$coords, ignore_attr = TRUE)
    expect_identical(as.character(places$section), rep(c("a", "b"), each = 32L))
    result <- deconvolveSpots(few$reference, object)
    expect_equal(result$depth, unname(Matrix::colSums(few$counts)))
    expect_warning(added <- addFractions(object, result[, 64:2]), "spot1")
    expect_equal(added$ursm.type1, replace(fractions(result)[, 1L], 1L, NA))
    expect_identical(
        as.character(added$ursm.leading[-1L]),
        rownames(result)[max.col(fractions(result))[-1L]]
    )

    # Seurat's own classes of Visium, by the fields that they have.
    table <- data.frame(
        tissue = 1, row = 0, col = 0, imagerow = few$coords[, 2L],
        imagecol = few$coords[, 1L]
    )
    newer <- structure(
        list(),
        class = "VisiumV2", boundaries = imageOf(1:64)@boundaries
    )
    positionsOf <- function(image) {
        object@images <- list(slice = image)
        placesOf(object)[1:2]
    }
    expected <- list(coords = places$coords, fromImage = TRUE)
    expect_equal(positionsOf(structure(list(), coordinates = table)), expected)
    expect_equal(c(positionsOf(newer)$coords), c(places$coords[, 2:1]))
    newer <- structure(newer, coords_x_orientation = "horizontal")
    expect_equal(positionsOf(newer), expected)
    object@images <- list(a = imageOf(1:32))
    expectRefusal(placesOf(object), "spot33", "`coords`")
})

# The outs of a run, with the positions in `file`, in another order and with a
# spot outside the tissue.
writeRun <- function(few, folder, file, type = "sparse") {
    dir.create(file.path(folder, "spatial"), recursive = TRUE)
    name <- paste0("filtered_feature_bc_matrix", if (type == "HDF5") ".h5")
    suppressMessages(DropletUtils::write10xCounts(
        file.path(folder, name), few$counts,
        type = type, version = "3"
    ))
    table <- data.frame(
        barcode = c("outside", rownames(few$coords)),
        in_tissue = c(0L, rep(1L, 64L)), array_row = 0L, array_col = 0L,
        pxl_row_in_fullres = c(0, few$coords[, 2L]),
        pxl_col_in_fullres = c(0, few$coords[, 1L])
    )[65:1, ]
    path <- file.path(folder, "spatial", file)
    if (endsWith(file, "parquet")) {
        nanoparquet::write_parquet(table, path)
    } else {
        write.table(
            table, path,
            sep = ",", quote = FALSE, row.names = FALSE,
            col.names = !grepl("_list", file)
        )
    }
    path
}

expectRun <- function(few, path) {
    input <- .placeSpots(.openInput(path, "spots", "spots"), NULL, NULL)
    testthat::expect_equal(input$counts, few$counts)
    testthat::expect_equal(input$coords, few$coords, ignore_attr = TRUE)
    testthat::expect_true(input$fromImage)
}

test_that("Space Ranger's folders are read, of both generations", {
    skip_if_not_installed("DropletUtils")
    needHdf5()
    few <- fewSpots()
    top <- withr::local_tempdir()
    runs <- file.path(top, c("old", "new"))
    outs <- file.path(runs, "outs")
    old <- writeRun(few, outs[1L], "tissue_positions_list.csv")
    new <- writeRun(few, outs[2L], "tissue_positions.csv", "HDF5")
    for (path in c(runs, outs)) {
        expectRun(few, path)
    }
    result <- deconvolveSpots(few$reference, outs)
    expect_identical(colnames(result)[c(1L, 65L)], c("old_spot1", "new_spot1"))
    expect_identical(levels(result$section), c("old", "new"))
    file.copy(new, old, overwrite = TRUE)
    expectRun(few, runs[1L])
    writeLines(readLines(new)[-2L], old)
    expectRefusal(placesOf(runs[1L]), "lacks", "spot64")
    writeLines("a,b", old)
    expectRefusal(placesOf(runs[1L]), "no rows")
    writeLines(c("a,b", "1,2"), old)
    expectRefusal(placesOf(runs[1L]), "must have the columns")
    file.create(old)
    expectRefusal(placesOf(runs[1L]), "table of positions")
    unlink(file.path(outs[2L], "filtered_feature_bc_matrix.h5"))
    expectRefusal(placesOf(runs[2L]), "filtered_feature_bc_matrix")
})

test_that("the size of Visium HD's bins is the user's choice", {
    skip_if_not_installed("DropletUtils")
    skip_if_not_installed("nanoparquet")
    few <- fewSpots()
    run <- withr::local_tempdir()
    bins <- file.path(
        run, "outs", "binned_outputs", c("square_008um", "square_016um")
    )
    writeRun(few, bins[1L], "tissue_positions.parquet")
    expectRun(few, run)
    writeRun(few, bins[2L], "tissue_positions.parquet")
    expectRefusal(placesOf(run), "several sizes", "square_016um")
    expectRun(few, bins[2L])
})

test_that("a table's sections and flags of tissue count, in any letter case", {
    few <- fewSpots()
    on <- seq_len(64L) > 4L
    slice <- rep(c("a", "b"), each = 32L)
    table <- data.frame(few$coords, Slice = slice, IN_TISSUE = as.integer(on))
    places <- placesOf(few$counts, table[64:1, ])
    expect_equal(places$coords, few$coords[on, ], ignore_attr = TRUE)
    expect_identical(as.character(places$section), slice[on])
})

test_that("the segmented cells of Visium HD are read", {
    skip_if_not_installed("DropletUtils")
    counts <- fewSpots()$counts
    folder <- withr::local_tempdir()
    suppressMessages(DropletUtils::write10xCounts(
        file.path(folder, "filtered_feature_cell_matrix"), counts,
        version = "3"
    ))
    expect_equal(as.matrix(readCounts(folder)), as.matrix(counts))
})

test_that("centroids that are drawn as hexagons are at their centres", {
    skip_if_not_installed("SeuratObject")
    few <- fewSpots()
    xy <- few$coords
    centroids <- SeuratObject::CreateCentroids(
        data.frame(xy, cell = rownames(xy)),
        nsides = 6L, radius = 0.3
    )
    image <- structure(list(), boundaries = list(centroids = centroids))
    object <- suppressWarnings(SeuratObject::CreateSeuratObject(few$counts))
    object@images <- list(slice = image)
    expect_equal(placesOf(object)$coords, xy, ignore_attr = TRUE)
})
