# The resources of one call: threads, workers and scratch files.

# A run has the user's checked control, threads, verbose and BPPARAM (or NULL),
# and
#   store       an environment that tracks the scratch folder and the workers;
#   workspace   memory that the C kernels reuse from call to call;
#   checkpoint  NULL until ursm() opens one.
.openRun <- function(control, threads, backend, verbose) {
    scratch <- if (is.null(control$scratch)) tempdir(TRUE) else control$scratch
    if (!dir.exists(scratch)) {
        .abort("{.arg scratch} must be a folder: {.file {scratch}} is not.")
    }
    if (!is.null(backend) && !is(backend, "BiocParallelParam")) {
        .abort("{.arg BPPARAM} must be NULL or a BiocParallel back end.")
    }
    if (is(backend, "SerialParam")) {
        backend <- NULL
    }
    store <- new.env(parent = emptyenv())
    store$folder <- tempfile("ursm", normalizePath(scratch))
    store$bytes <- 0
    store$files <- 0L
    store$started <- FALSE
    list(
        control = control, threads = .checkCount(threads, "threads", 1L, 4096L),
        verbose = .checkFlag(verbose, "verbose"), BPPARAM = backend,
        store = store, workspace = .Call(C_new_workspace), checkpoint = NULL
    )
}

# Starting workers once, and not in every iteration, keeps them loaded.
.startWorkers <- function(run) {
    if (!is.null(run$BPPARAM) && !BiocParallel::bpisup(run$BPPARAM)) {
        run$store$started <- TRUE
        BiocParallel::bpstart(run$BPPARAM)
    }
}

.closeRun <- function(run) {
    unlink(run$store$folder, recursive = TRUE)
    if (run$store$started) {
        # A dead worker cannot be stopped, and has been reported already.
        try(BiocParallel::bpstop(run$BPPARAM), silent = TRUE)
    }
}

.iterationLimit <- function(control) {
    if (is.null(control$maxIterations)) 300L else control$maxIterations
}
