x <- smallInputs()

test_that("the scan agrees with R for each storage and number of threads", {
    withr::local_seed(1L)
    localThreads()
    counts <- drawCounts(57L, 80)
    counted <- stats::runif(57L) < 0.7
    uneven <- replace(counts, c(171L, 1654L), c(-0.5, 2^40 + 0.5))
    for (m in list(counts, uneven, asSparse(uneven))) {
        dense <- unname(as.matrix(m))
        fractional <- colSums(dense != round(dense))
        for (threads in 1:2) {
            expect_identical(.scanColumns(m, "sc", counted, threads), list(
                total = colSums(dense[counted, ]),
                low = pmin(apply(dense, 2L, min), 0),
                high = pmax(apply(dense, 2L, max), 0),
                fractional = fractional,
                positive = colSums(dense > 0) * (fractional > 0),
                large = colSums(dense > .largestLog) *
                    (fractional > 0)
            ))
        }
    }
})

test_that("dense blocks agree with rowsum()", {
    withr::local_seed(2L)
    localThreads()
    counts <- drawCounts(40L, 60)
    gene <- sample(c(1:20, 1:15, rep(NA, 5L)))
    summed <- rbind(rowsum(counts[!is.na(gene), ] + 0, gene[!is.na(gene)]), 0)
    wanted <- c(21L, 7L, 19L, 7L, 2L)
    columns <- c(30L, 4L, 4L, 11L)
    forms <- list(
        counts, counts + 0, asSparse(counts),
        DelayedArray::DelayedArray(counts),
        DelayedArray::DelayedArray(asSparse(counts))
    )
    for (form in forms) {
        part <- list(counts = form, gene = gene)
        expect_identical(
            .denseBlock(part, columns, wanted, threads = 2L),
            unname(summed[wanted, columns])
        )
        expect_identical(dim(.denseBlock(part, integer(), 1:2)), c(2L, 0L))
        expect_identical(dim(.denseBlock(part, 1:2, integer())), c(0L, 2L))
    }
})

test_that("a bulk on disk is scanned in all its blocks, and cells are not", {
    size <- c(1e5, 90)
    flat <- DelayedArray::DelayedArray(Matrix::sparseMatrix(
        i = rep(7L, 90L), j = seq_len(90L), x = seq_len(90L), dims = size
    ))
    expect_gt(length(flat), .entriesPerRead)
    expect_identical(scanned(flat)$total, as.double(seq_len(90L)))
    flawed <- DelayedArray::seed(flat)
    flawed[3L, 90L] <- -2
    flawed <- DelayedArray::DelayedArray(flawed)
    expectRefusal(scanned(flawed), "-2 in row 3, column 90")
    cells <- prepareSmall(flawed, NULL, rep("a", 90L))$cells
    expectRefusal(
        .readColumns(cells$counts, 89:90, "sc"), "`sc`", "row 3, column 90"
    )
})

test_that("bad values are named and located", {
    faults <- list(
        missing = NA, missing = NaN, infinite = Inf, negative = -3,
        "impossibly large" = 1e300
    )
    for (k in seq_along(faults)) {
        bulk <- replace(x$bulk, cbind(4L, 2L), faults[[k]])
        for (form in list(identity, asSparse, DelayedArray::DelayedArray)) {
            expectRefusal(
                prepareSmall(bulk = form(bulk)),
                paste("`bulk` has", names(faults)[[k]], "values"),
                "row \"CD3E\", column \"s2\""
            )
        }
    }
    whole <- `storage.mode<-`(replace(x$sc, 8L, NA), "integer")
    expectRefusal(prepareSmall(whole), "`sc` has missing")
    expectRefusal(prepareSmall(bulk = rbind(x$bulk, XIST = NA)), "\"XIST\"")
})

test_that("large counts and explicit zeros are read exactly", {
    bulk <- replace(x$bulk, 1L, 2^40 + 1)
    data <- prepareSmall(bulk = bulk)
    expect_identical(data$bulk$total[[1L]], 2^40 + 716)
    most <- array(.Machine$integer.max, dim(x$bulk), dimnames(x$bulk))
    expect_identical(scanned(most)$total, rep(6 * 2^31 - 6, 3L))
    stored <- asSparse(x$sc + 1)
    stored@x <- stored@x - 1
    expectClean(prepareSmall(stored))
})

test_that("empty genes, cells and samples keep their place", {
    sc <- x$sc
    sc[3L, ] <- sc[, 2L] <- 0
    data <- prepareSmall(sc, cbind(none = 0, x$bulk))
    expect_identical(modelView(data)$cells, unname(sc))
    expect_identical(data$bulk$total, c(0, 1615, 1445, 1533))
    expectNote(data, "sc", "flagged", 1L, "\"c2\"")
    expectNote(data, "bulk", "flagged", 1L, "\"none\"")
    expectRefusal(prepareSmall(bulk = 0 * x$bulk), "`bulk` has no counts")
})

test_that("a corrupt sparse matrix is an error", {
    good <- asSparse(x$sc)
    changes <- list(
        i = replace(good@i, 3L, 6L), i = replace(good@i, 1L, -1L),
        i = replace(good@i, 2L, NA), i = rev(good@i), i = good@i[-1L],
        i = replace(good@i, 2L, 0L), i = as.double(good@i),
        p = replace(good@p, 3L, 1000000L), p = replace(good@p, 3L, 0L),
        p = replace(good@p, 2L, NA), p = replace(good@p, 1L, 1L),
        p = good@p[-2L], x = good@x[-1L], x = as.character(good@x), x = NULL,
        Dim = c(3L, 6L), Dim = c(6L, NA), Dim = 6L, Dimnames = list("a", NULL)
    )
    for (k in seq_along(changes)) {
        bad <- good
        attr(bad, names(changes)[[k]]) <- changes[[k]]
        expect_error(prepareSmall(bad), class = "ursm_corrupt")
        expect_error(prepareSmall(bulk = bad), class = "ursm_corrupt")
    }
    turned <- asSparse(t(x$bulk))
    turned@i[[2L]] <- 1000000L
    expect_error(prepareSmall(bulk = turned), class = "ursm_corrupt")
    expect_error(
        .readColumns(turned, 1:2, "sc"),
        class = "ursm_corrupt"
    )
    expect_error(
        .denseBlock(list(counts = turned, gene = 1:3), 1L, 1L),
        class = "ursm_corrupt"
    )
    triplets <- as(good, "TsparseMatrix")
    triplets@j[[1L]] <- 99L
    expect_error(prepareSmall(triplets), class = "ursm_corrupt")
})

test_that("the C routines check each argument", {
    calls <- list(
        list(C_input_scan, x$sc, rep(1, 6L), 0L, 6L, 1L),
        list(C_input_gather, x$sc, 1:6, 6L, 1:6, 1L)
    )
    for (call in calls) {
        expect_identical(do.call(.Call, call)$status, 0L)
        for (k in 2:6) {
            for (bad in list(NULL, "a", -1L, NA_integer_, list(Dim = 1:2))) {
                expect_error(do.call(.Call, replace(call, k, list(bad))), "`")
            }
        }
    }
    expect_error(.Call(C_input_scan, x$sc, rep(1, 6L), 1L, 6L, 1L), "count")
    expect_error(.Call(C_input_gather, x$sc, 1:6, 5L, 1L, 1L), "target")
    expect_error(.Call(C_input_gather, x$sc, 1:6, 6L, 7L, 1L), "columns")
})
