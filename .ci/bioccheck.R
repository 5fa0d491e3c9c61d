# Runs BiocCheck on a tarball, and fails on an error or a warning.

Sys.setenv(BIOCONDUCTOR_ONLINE_VERSION_DIAGNOSIS = "FALSE")
tarball <- commandArgs(trailingOnly = TRUE)
stopifnot(grepl("_[0-9]+\\.[0-9]+\\.[0-9]+\\.tar\\.gz$", tarball))
result <- BiocCheck::BiocCheck(
    tarball,
    # These ask the network: for Bioconductor's deprecated packages, its current
    # release (so the version's form is checked above), CRAN's names, and the
    # maintainer's registrations.
    `no-check-deprecated` = TRUE, `no-check-version-num` = TRUE,
    `no-check-CRAN` = TRUE, `no-check-bioc-help` = TRUE
)
faults <- result$getNum("error") + result$getNum("warning")
quit(status = as.integer(faults > 0L))
