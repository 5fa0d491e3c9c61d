# Added to a copy of the package, where it stands in for .Call(). It saves real
# calls in the folder URSM_CALLS, for gctorture.R to replay: for each routine,
# the first few that succeed and differ in the types of their arguments.

.callFolder <- function(routine) {
    file.path(Sys.getenv("URSM_CALLS"), routine$name)
}

.Call <- function(routine, ...) { # nolint: object_name_linter.
    arguments <- list(...)
    types <- rapply(arguments, typeof, how = "list")
    path <- file.path(.callFolder(routine), rlang::hash(types))
    wanted <- !file.exists(path) && length(dir(dirname(path))) < 8L
    # Taken first, in case the routine writes into an argument.
    bytes <- if (wanted) serialize(arguments, NULL)
    result <- base::.Call(routine, ...)
    if (wanted) {
        dir.create(dirname(path), showWarnings = FALSE)
        saveRDS(bytes, path, compress = FALSE)
    }
    result
}
