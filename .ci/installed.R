# Fits the example with the package in the given library, and no other copy.

library(ursm, lib.loc = commandArgs(trailingOnly = TRUE))
data("ursmExample", package = "ursm")
fit <- with(ursmExample, ursm(sc, bulk, cellType, verbose = FALSE))
error <- sqrt(mean((fractions(fit) - ursmExample$truth$fraction)^2))
message(find.package("ursm"), ": the fractions' error is ", signif(error, 2L))
stopifnot(error < 0.05)
