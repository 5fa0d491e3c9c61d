# Replays the calls that record-calls.R saved, plainly and with a garbage
# collection at every allocation, which exposes a missing PROTECT. Only the
# shared library is loaded, since a small heap is quick to collect.

replay <- function(routine, path, torture) {
    call <- as.call(c(.Call, list(routine), unserialize(readRDS(path))))
    set.seed(1L)
    on.exit(gctorture(FALSE))
    gctorture(torture)
    eval(call)
}

dll <- dyn.load(commandArgs(trailingOnly = TRUE))
routines <- getDLLRegisteredRoutines(dll)$.Call
stopifnot(length(routines) > 0L)
problems <- character()
for (routine in routines) {
    folder <- file.path(Sys.getenv("URSM_CALLS"), routine$name)
    paths <- list.files(folder, full.names = TRUE)
    message(routine$name, ": ", length(paths), " to replay")
    same <- vapply(paths, function(path) {
        # A routine that sets a choice answers alike from its second call on.
        replay(routine, path, FALSE)
        identical(replay(routine, path, FALSE), replay(routine, path, TRUE))
    }, NA)
    if (!length(paths)) {
        problems <- c(problems, paste("No test runs", routine$name))
    } else if (!all(same)) {
        problems <- c(problems, paste("gctorture changes", routine$name))
    }
}
if (length(problems)) {
    stop(paste(problems, collapse = "\n"), call. = FALSE)
}
