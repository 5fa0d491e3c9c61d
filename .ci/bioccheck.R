# Runs BiocCheck on a tarball, and fails on an error or a warning.

Sys.setenv(BIOCONDUCTOR_ONLINE_VERSION_DIAGNOSIS = "FALSE")
result <- BiocCheck::BiocCheck(
    commandArgs(trailingOnly = TRUE),
    # These ask the network: for Bioconductor's deprecated packages, for CRAN's
    # names, and for the maintainer's registrations.
    `no-check-deprecated` = TRUE, `no-check-CRAN` = TRUE,
    `no-check-bioc-help` = TRUE
)
faults <- result$getNum("error") + result$getNum("warning")
quit(status = as.integer(faults > 0L))
