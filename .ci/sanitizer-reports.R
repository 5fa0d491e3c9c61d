# Fails on any sanitizer report in the given folder. R and other packages leak
# a little themselves, so a leak counts only if our C or GSL is in its stack.

findings <- function(path) {
    text <- paste(readLines(path), collapse = "\n")
    parts <- strsplit(text, "\n\n+")[[1L]]
    isLeak <- grepl("^(Direct|Indirect) leak of", parts)
    isOurs <- grepl("/ursm\\.so\\]|/libgsl[^]]*\\]", parts)
    isFault <- grepl(
        "ERROR: AddressSanitizer|runtime error|fatal error|CHECK failed", parts
    )
    if (any(isFault)) text else parts[isLeak & isOurs]
}

reports <- list.files(commandArgs(trailingOnly = TRUE), full.names = TRUE)
found <- unlist(lapply(reports, findings))
if (length(found)) {
    cat(found, sep = "\n\n")
    stop("The sanitizers found the faults above.", call. = FALSE)
}
message("The sanitizers reported nothing.")
