# Lints all R code, by the rules in .lintr. The package must be installed.

# The linter looks names up on the search path, so put there what tests and
# scripts take from other files.
library(testthat)
library(ursm)
shared <- attach(NULL, name = "shared")
helpers <- list.files("tests/testthat", "^helper.*\\.R$", full.names = TRUE)
for (path in helpers) {
    definitions <- new.env(parent = asNamespace("ursm"))
    sys.source(path, definitions, chdir = TRUE)
    list2env(as.list(definitions, all.names = TRUE), shared)
}

paths <- list.files(
    c("R", "tests", "tools", "data-raw", "inst", "vignettes", ".ci"),
    "\\.(R|Rmd)$",
    full.names = TRUE, recursive = TRUE
)
paths <- c(paths, "exec/ursm")
lints <- do.call(c, lapply(paths, lintr::lint))
for (lint in lints) {
    print(lint)
}
message(length(lints), " lints in ", length(paths), " files")
quit(status = as.integer(length(lints) > 0L))
