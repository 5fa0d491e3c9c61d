library(testthat)
library(ursm)

test_check("ursm")
