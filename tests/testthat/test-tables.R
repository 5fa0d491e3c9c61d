# Mean profiles of four states, of which the first two are one type.
tableCase <- cachedCase("table", function() {
    sim <- simulateUrsm(
        600L, rep(30L, 4L), 8L,
        nMarkers = 20L, geneSd = 1, dropout = FALSE, bulkDepth = 2e5
    )
    sim$table <- sim$truth$profile
    sim$types <- c("T", "T", "B", "NK")
    sim$plain <- fractions(deconvolve(sim$table, sim$bulk))
    sim
})

byState <- function(reference, bulk) {
    fractions(deconvolve(reference, bulk), by = "state")[, paste0("type", 1:4)]
}

test_that("a table's columns are states, on any scale", {
    sim <- tableCase()
    for (scale in list(1, 1e6, c(3e3, 1e4, 5e3, 2e3))) {
        table <- t(t(sim$table) * scale)
        states <- colnames(table)
        reference <- ursmReference(table, sim$types, cellState = states)
        expect_equal(byState(reference, sim$bulk), sim$plain, tolerance = 0.02)
    }
    expect_output(show(reference), "table of profiles\n3 types in 4 states")
    x <- deconvolve(reference, sim$bulk)
    parts <- byState(reference, sim$bulk)
    expect_equal(fractions(x)[, "T"], rowSums(parts[, 1:2]))
    unnamed <- ursmReference(table, sim$types)
    expect_equal(byState(unnamed, sim$bulk), parts)
    expect_equal(fractions(ursm(table, sim$bulk, sim$types)), fractions(x))
    expectRefusal(ursmReference(table, sim$types, method = "gibbs"), "no cells")
})

test_that("a table may leave out columns, or lack a type that markers give", {
    sim <- tableCase()
    types <- replace(sim$types, 4L, NA)
    markers <- list(NK = sim$truth$markers$type4[1:5])
    reference <- ursmReference(sim$table, types, markers = markers)
    found <- fractions(deconvolve(reference, sim$bulk))
    expect_lt(max(abs(found[, "NK"] - sim$truth$fraction[, 4L])), 0.1)
    fit <- ursm(sim$table, sim$bulk, types, markers = markers)
    expect_equal(fractions(fit), found)
})

test_that("a signature with states keeps its common scale", {
    sim <- tableCase()
    genes <- unlist(Map(utils::head, sim$truth$markers, c(20L, 8L, 12L, 5L)))
    signature <- 1e6 * sim$table[genes, ] + 1
    plain <- fractions(deconvolve(signature, sim$bulk, signature = TRUE))
    for (given in list(NULL, TRUE)) {
        reference <- ursmReference(signature, sim$types, signature = given)
        expect_equal(byState(reference, sim$bulk), plain, tolerance = 0.02)
    }
    expectRefusal(
        ursmReference(round(signature), colnames(signature)), "signature = TRUE"
    )
    expectRefusal(
        deconvolve(list(reference, reference), sim$bulk, signature = TRUE),
        "table of profiles"
    )
})

test_that("cells and sorted samples are not taken for a table", {
    sim <- tableCase()
    cells <- function(...) summary(ursmReference(...))$types$cells
    expect_identical(cells(sim$sc, sim$cellType), rep(30L, 4L))
    one <- !duplicated(sim$cellType)
    expect_identical(cells(sim$sc[, one], sim$cellType[one]), rep(1L, 4L))
    noise <- withr::with_seed(1L, stats::rlnorm(4800L, 0, 0.1))
    tpm <- 1e6 * proportions(unname(sim$table[, c(1:4, 1:4)]) * noise, 2L)
    expect_identical(cells(tpm, rep(1:4, 2L)), rep(2L, 4L))
})

test_that("a list of references is not taken for cells", {
    sim <- tableCase()
    references <- list(ursmReference(sim$table, sim$types))
    expectRefusal(ursm(references, sim$bulk), "deconvolve()")
    expectRefusal(ursmReference(references), "deconvolve()")
})
