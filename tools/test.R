# Runs the tests on the installed package. FILTER, a regular expression in the
# environment, picks test files. They run in two processes, or in this one if
# TESTTHAT_PARALLEL is "false".

Sys.setenv(
    NOT_CRAN = "true",
    TESTTHAT_PARALLEL = Sys.getenv("TESTTHAT_PARALLEL", "true")
)
filter <- Sys.getenv("FILTER")
reporter <- testthat::ProgressReporter$new(
    show_praise = FALSE, max_failures = Inf, update_interval = Inf
)
testthat::test_dir(
    "tests/testthat",
    filter = if (nzchar(filter)) filter, reporter = reporter,
    package = "ursm", load_package = "installed", stop_on_failure = FALSE
)
cat(sprintf(
    "%d passed, %d failed, %d skipped\n",
    reporter$n_ok, reporter$n_fail, reporter$n_skip
))
if (reporter$n_fail > 0L || reporter$n_ok == 0L) {
    quit(status = 1L)
}
