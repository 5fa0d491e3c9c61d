# Counts on disk are read again long after a fit, which is then wrong if their
# file has changed. So the `filepath` of each seed that has one, as those of
# HDF5 do, gets the attribute "ursmStamp". There it survives subsetting, saving
# and updateObject():
#   state   the file's size and time, which are quick to compare;
#   hash    that of its bytes, which a copy keeps.

# The hashes that this session has worked out, by the file and its state.
.fileHashes <- new.env(parent = emptyenv())

.seedFile <- function(seed) {
    path <- if (isS4(seed)) attr(seed, "filepath", exact = TRUE)
    if (.isString(path) && !dir.exists(path)) as.vector(path) else NA_character_
}

# The files behind a matrix, with NA for each part that has none.
.countFiles <- function(counts) {
    if (!.isDelayed(counts)) {
        return(NA_character_)
    }
    unlist(DelayedArray::seedApply(counts, .seedFile))
}

.fileState <- function(path) {
    c(file.size(path), as.double(file.mtime(path)))
}

.fileHash <- function(path) {
    key <- rlang::hash(list(path, .fileState(path), file.info(path)$ctime))
    rlang::env_cache(.fileHashes, key, rlang::hash_file(path))
}

# Counts with the stamps of their files as they are now.
.stampFiles <- function(counts) {
    if (all(is.na(.countFiles(counts)))) {
        return(counts)
    }
    DelayedArray::modify_seeds(counts, function(seed) {
        path <- .seedFile(seed)
        if (!is.na(path)) {
            stamp <- list(state = .fileState(path), hash = .fileHash(path))
            seed@filepath <- structure(path, ursmStamp = stamp)
        }
        seed
    })
}

# Stops if counts on disk have lost their file, or it was written again.
.checkFiles <- function(counts, owner) {
    if (.isDelayed(counts)) {
        DelayedArray::seedApply(counts, .checkSeedFile, owner)
    }
    invisible()
}

.checkSeedFile <- function(seed, owner) {
    path <- .seedFile(seed)
    if (is.na(path)) {
        return(invisible())
    }
    if (!file.exists(path)) {
        .abortUnreadable(owner, paste(.examples(path), "does not exist."))
    }
    stamp <- attr(seed@filepath, "ursmStamp", exact = TRUE)
    if (!is.null(stamp) && !identical(stamp$state, .fileState(path)) &&
        !identical(stamp$hash, .fileHash(path))) {
        .abortUnreadable(owner, paste(
            .examples(path), "was written again, and may have other counts.",
            "Put back the file as it was, or read it and fit again."
        ))
    }
}
