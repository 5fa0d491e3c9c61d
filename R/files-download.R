# Fetches the files of the public references, each once, into the user's cache.

# A mirror's address may hold a password.
.hideLogin <- function(text) {
    gsub("://[^/ ]*@", "://", text)
}

# The local copy of the file at `path` of a `site`, with the checksum `sha256`.
# Nothing else enters the cache, and a copy that has changed is fetched again.
.cachedFile <- function(site, path, sha256) {
    isRight <- function(file) {
        utils::file_test("-f", file) && cli::hash_file_sha256(file) == sha256
    }
    folder <- tools::R_user_dir("ursm", "cache")
    name <- basename(path)
    cached <- file.path(folder, paste0(substr(sha256, 1L, 12L), "-", name))
    if (isRight(cached)) {
        return(cached)
    }
    unlink(cached)
    site <- .checkString(getOption("ursm.mirror", site), "ursm.mirror")
    source <- paste(sub("/+$", "", site), path, sep = "/")
    fail <- function(cause) {
        .abort(c(
            "Cannot get {.file {name}} from {.file {(.hideLogin(site))}}:
            {(.hideLogin(cause))}.",
            i = "Try again, or point {.code options(ursm.mirror = )} to a folder
                or URL that has the file as {.file {path}}."
        ), class = "ursm_download")
    }
    if (grepl("^[A-Za-z]+://", site)) {
        url <- source
        source <- tempfile()
        # R's default of a minute is too short for a slow line.
        old <- options(timeout = max(getOption("timeout"), 300))
        on.exit(options(old))
        on.exit(unlink(source), add = TRUE)
        .orExplain(
            utils::download.file(
                url, source,
                mode = "wb", quiet = grepl("@", site, fixed = TRUE)
            ),
            function(failure) fail(conditionMessage(failure)),
            warningFails = TRUE
        )
    }
    if (!file.exists(source)) {
        fail("it is not there")
    }
    if (!isRight(source)) {
        fail("its checksum is wrong, so it was cut short or changed")
    }
    dir.create(folder, showWarnings = FALSE, recursive = TRUE)
    .removeParts(cached)
    copy <- function(to) {
        stopifnot(file.copy(source, to, copy.mode = FALSE), isRight(to))
    }
    .writeWhole(cached, list(copy), "R_USER_CACHE_DIR")
    cached
}
