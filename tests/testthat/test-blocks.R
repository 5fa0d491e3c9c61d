sim <- seeded(1L, nSamples = 12L, platformSd = 0.3)
sim$cellType[5L] <- NA
small <- ursmControl(blockSize = 30L)

estimates <- function(fit) {
    cells <- imputation(fit)
    list(
        SummarizedExperiment::assays(profiles(fit)), coef(fit),
        SummarizedExperiment::assays(deconvolution(fit)),
        cells$kappa, cells$tau, cells$cellType,
        denseAssay(cells[1:20, ], "dropout")
    )
}

models <- c(paper = "paper", robust = "robust")
inMemory <- lapply(models, function(model) {
    estimates(quietFit(sim, model = model, control = small))
})

expectSame <- function(sim, ..., which = models) {
    for (model in which) {
        testthat::expect_equal(
            estimates(quietFit(sim, model = model, ...)), inMemory[[model]],
            tolerance = 1e-8
        )
    }
}

test_that("threads change no digit", {
    localThreads()
    large <- seeded(1L, 300L, c(1100L, 600L, 5L), 9L)
    for (model in models) {
        fits <- lapply(1:2, function(threads) {
            estimates(quietFit(large, model = model, threads = threads))
        })
        expect_identical(fits[[1L]], fits[[2L]])
    }
})

test_that("the kind of matrix makes no difference", {
    sim$sc <- as.matrix(sim$sc)
    sim$bulk <- asSparse(sim$bulk)
    expectSame(sim, control = small)
})

test_that("the size of the blocks changes only rounding", {
    for (model in models) {
        expect_equal(
            estimates(quietFit(sim, model = model)), inMemory[[model]],
            tolerance = 1e-6
        )
    }
})

test_that("a sample is judged alike in one block and in several", {
    bulk <- sim$bulk
    bulk[] <- bulk[rev(seq_len(nrow(bulk))), ]
    fit <- quietFit(sim[c("sc", "cellType")])
    flagged <- lapply(c(4L, 100L), function(size) {
        control <- ursmControl(blockSize = size)
        suppressWarnings(deconvolve(fit, bulk, control = control))$unexplained
    })
    expect_true(all(flagged[[2L]]))
    expect_identical(flagged[[1L]], flagged[[2L]])
})

test_that("an H5AD file is fitted", {
    needHdf5()
    file <- withr::local_tempfile()
    rhdf5::h5write(
        list(data = sim$sc@x, indices = sim$sc@i, indptr = sim$sc@p), file, "X"
    )
    handle <- rhdf5::H5Fopen(file)
    group <- rhdf5::H5Gopen(handle, "X")
    rhdf5::h5writeAttribute("csr_matrix", group, "encoding-type")
    rhdf5::h5writeAttribute(rev(dim(sim$sc)), group, "shape")
    rhdf5::H5Gclose(group)
    rhdf5::H5Fclose(handle)
    # The file has no names, and the reader warns about that.
    sim$sc <- `dimnames<-`(
        suppressWarnings(HDF5Array::H5ADMatrix(file)), dimnames(sim$sc)
    )
    expectSame(sim, control = small, which = "paper")
})

test_that("counts on disk are fitted through scratch files, which then go", {
    needHdf5()
    folder <- withr::local_tempdir()
    file <- withr::local_tempfile()
    rhdf5::h5write(list(
        data = sim$sc@x, indices = sim$sc@i, indptr = sim$sc@p,
        shape = dim(sim$sc), genes = rownames(sim$sc),
        barcodes = colnames(sim$sc)
    ), file, "matrix")
    sim$sc <- HDF5Array::TENxMatrix(file)
    sim$bulk <- HDF5Array::writeHDF5Array(
        sim$bulk, withr::local_tempfile(),
        with.dimnames = TRUE
    )
    expectSame(
        sim,
        control = ursmControl(blockSize = 30L, memory = 0, scratch = folder)
    )
    expect_length(list.files(folder, recursive = TRUE), 0L)
})

test_that("workers read a file of counts themselves", {
    needHdf5()
    case <- cellCase(50L, c(40L, 40L))
    onDisk <- replace(case, "counts", list(
        HDF5Array::writeHDF5Array(case$counts, withr::local_tempfile())
    ))
    backends <- list(
        BiocParallel::SnowParam(2L, manager.hostname = "127.0.0.1")
    )
    if (.Platform$OS.type == "unix") {
        backends <- c(backends, forkedWorkers())
    }
    expected <- packCase(case, .openRun(small, 1L, NULL, FALSE))
    contents <- function(packed) {
        lapply(packed$blocks, .runJob, function(data, ...) data, NULL)
    }
    readHere <- 0L
    suppressMessages(trace(
        ".readColumns", function() readHere <<- readHere + 1L,
        print = FALSE, where = asNamespace("ursm")
    ))
    withr::defer(
        suppressMessages(untrace(".readColumns", where = asNamespace("ursm")))
    )
    for (backend in backends) {
        run <- .openRun(small, 1L, backend, FALSE)
        .startWorkers(run)
        packed <- packCase(onDisk, run)
        expect_identical(packed[-1L], expected[-1L])
        expect_identical(contents(packed), contents(expected))
        .closeRun(run)
    }
    expect_identical(readHere, 0L)
    packCase(onDisk)
    expect_gt(readHere, 0L)
})

test_that("a file that workers cannot read is reported as it is without them", {
    skip_on_os("windows")
    needHdf5()
    case <- cellCase(50L, c(40L, 40L))
    file <- withr::local_tempfile()
    case$counts <- HDF5Array::writeHDF5Array(case$counts, file)
    writeLines("not HDF5", file)
    run <- .openRun(small, 1L, forkedWorkers(), FALSE)
    withr::defer(.closeRun(run))
    expect_error(packCase(case, run), class = "ursm_unreadable")
})

test_that("socket workers give the same fit", {
    backend <- BiocParallel::SnowParam(2L, manager.hostname = "127.0.0.1")
    expectSame(
        sim,
        control = small, BPPARAM = backend, threads = 1L, which = "robust"
    )
    expect_false(BiocParallel::bpisup(backend))
})

test_that("forked workers give the same fit after threads have run", {
    skip_on_os("windows")
    localThreads()
    quietFit(sim, threads = 2L)
    expectSame(
        sim,
        control = small, BPPARAM = forkedWorkers(), threads = 2L,
        which = "paper"
    )
})

test_that("batchtools jobs give the same fit", {
    skip_if_not_installed("batchtools")
    withr::local_options(
        batchtools.verbose = FALSE, batchtools.progress = FALSE
    )
    backend <- BiocParallel::BatchtoolsParam(
        2L, "interactive",
        registryargs = BiocParallel::batchtoolsRegistryargs(
            file.dir = file.path(withr::local_tempdir(), "registry")
        )
    )
    # Each iteration submits every kind of job, and batchtools is slow at it.
    fitWith <- function(backend) {
        short <- ursmControl(3L, blockSize = 30L)
        estimates(suppressWarnings(
            quietFit(sim, model = "paper", control = short, BPPARAM = backend),
            classes = "ursm_not_converged"
        ))
    }
    expect_equal(
        suppressMessages(fitWith(backend)), fitWith(NULL),
        tolerance = 1e-8
    )
})

test_that("a job carries a file's name and not its counts", {
    run <- .openRun(small, 1L, BiocParallel::SnowParam(1L), FALSE)
    withr::defer(.closeRun(run))
    case <- cellCase(2000L, c(30L, 30L))
    for (block in packCase(case, run)$blocks) {
        expect_lt(length(serialize(block, NULL)), 1000L)
        expect_gt(file.size(block$file), 10000)
    }
})

test_that("a worker that dies stops the fit with an error", {
    skip_if_not_installed("callr")
    # In a process of its own, since the broken cluster cannot be shut down.
    outcome <- callr::r(function(sim, control) {
        backend <- BiocParallel::bpstart(
            BiocParallel::SnowParam(2L, manager.hostname = "127.0.0.1")
        )
        workers <- unlist(BiocParallel::bplapply(
            1:2, function(i) Sys.getpid(),
            BPPARAM = backend
        ))
        on.exit(tools::pskill(workers[2L], tools::SIGKILL))
        tools::pskill(workers[1L], tools::SIGKILL)
        tryCatch(
            ursm::ursm(
                sim$sc, sim$bulk, sim$cellType,
                control = control, BPPARAM = backend
            ),
            error = class
        )
    }, list(sim, small), timeout = 600)
    expect_identical(outcome[1L], "ursm_worker_error")
})
