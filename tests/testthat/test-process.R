# What ursm does to the process that it runs in. Each case has one of its own.

inNewProcess <- function(code, ...) {
    testthat::skip_if_not_installed("callr")
    testthat::skip_if_not(file.exists("/proc/self/task"))
    callr::r(code, list(...), timeout = 600)
}

test_that("a child that is forked before ursm is loaded does not hang", {
    samples <- inNewProcess(function() {
        # This leaves a pool of OpenMP threads, as any package might.
        data.table::setDTthreads(2L)
        data.table::setorderv(data.table::data.table(a = sample(2e6)), "a")
        job <- parallel::mcparallel({
            sim <- ursm::simulateUrsm(nSamples = 500L)
            result <- ursm::deconvolve(sim$truth$profile, sim$bulk, "paper")
            ncol(result)
        })
        done <- parallel::mccollect(job, wait = FALSE, timeout = 300)
        if (is.null(done)) tools::pskill(job$pid, tools::SIGKILL)
        done[[1L]]
    })
    expect_identical(samples, 500L)
})

test_that("the kernel's flag of a fork is read", {
    stat <- function(flags) {
        writeText(paste("7 (a) b) S 1 7 7 0 -1", flags, "512 0"))
    }
    expect_true(.hasForkFlag(stat(0x400040)))
    expect_false(.hasForkFlag(stat(0x400180)))
    expect_false(.hasForkFlag(tempfile()))
})

test_that("a small fit starts no thread, and GSL's handler stays as it was", {
    skip_if(!nzchar(Sys.which("gsl-config")))
    folder <- withr::local_tempdir()
    writeLines(c(
        "#include <gsl/gsl_errno.h>",
        "static void own(const char *r, const char *f, int l, int e) {}",
        "void swap(int *was) { *was = gsl_set_error_handler(own) == own; }"
    ), file.path(folder, "probe.c"))
    found <- inNewProcess(function(folder) {
        setwd(folder)
        Sys.setenv(
            PKG_CPPFLAGS = system2("gsl-config", "--cflags", TRUE),
            PKG_LIBS = system2("gsl-config", "--libs", TRUE)
        )
        tools::Rcmd(c("SHLIB", "probe.c"))
        dyn.load(paste0("probe", .Platform$dynlib.ext))
        swap <- function() .C("swap", was = 0L)$was
        handler <- c(first = swap())
        sim <- ursm::simulateUrsm(100L, c(10L, 10L), 4L, dispersion = 0.5)
        handler[["loaded"]] <- swap()
        threads <- function() length(dir("/proc/self/task"))
        before <- threads()
        ursm::ursm(sim$sc, sim$bulk, sim$cellType, threads = 2L)
        started <- threads() - before
        handler[["robust"]] <- swap()
        ursm::ursm(
            sim$sc, sim$bulk, sim$cellType,
            method = "gibbs", control = ursm::ursmControl(maxIterations = 1L)
        )
        list(started = started, handler = c(handler, gibbs = swap()))
    }, folder)
    expect_identical(found$started, 0L)
    expect_identical(
        found$handler, c(first = 0L, loaded = 1L, robust = 1L, gibbs = 1L)
    )
})
