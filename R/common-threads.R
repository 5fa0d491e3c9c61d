# Whether this process may use threads. src/common_threads.h has the rest.

.onLoad <- function(libname, pkgname) {
    .setThreadPolicy(if (.isForked()) "never" else "ifUseful")
}

.setThreadPolicy <- function(policy) {
    code <- match(policy, c("never", "ifUseful", "always")) - 1L
    .Call(C_set_thread_policy, code)
}

# A forked child inherits the records of its parent's OpenMP threads, whichever
# package started those, but not the threads. Linux flags every such process,
# and the parallel package knows its own children on any system.
.isForked <- function() {
    isChild <- if (isNamespaceLoaded("parallel")) {
        get0("isChild", asNamespace("parallel"), inherits = FALSE)
    }
    (is.function(isChild) && isTRUE(isChild())) || .hasForkFlag()
}

# PF_FORKNOEXEC, among the flags that are the seventh field after the program's
# name: see proc(5).
.hasForkFlag <- function(path = "/proc/self/stat") {
    if (file.access(path, 4L) != 0L) {
        return(FALSE)
    }
    line <- paste(readLines(path, warn = FALSE), collapse = " ")
    fields <- strsplit(sub("^.*\\) ", "", line, useBytes = TRUE), " ")[[1L]]
    isTRUE(as.double(fields[7L]) %/% 0x40 %% 2 == 1)
}

# For the functions that have no argument `threads`.
.defaultThreads <- function() {
    .checkCount(getOption("ursm.threads", 2L), "ursm.threads", 1L, 4096L)
}
