#' ursm from a shell
#'
#' The package installs a command for pipelines, at
#' `system.file("exec", "ursm", package = "ursm")`. Link to it from a folder on
#' your `PATH`, or pass it to `Rscript`. `ursm --help` lists its options, which
#' are named as the arguments of the R functions, and
#' `vignette("howto", package = "ursm")` has an example.
#'
#' `--cellType`, `--subject`, `--cellState`, `--study` and `--condition` each
#' name a column of the cells' annotation, or a file, which may be the same one
#' (see [readLabels()]). `--markers` is a table with the headings `cellType` and
#' `gene`. `--design` is R code, which is run.
#'
#' `--coords` is a file of the spots' positions, or two columns of their
#' annotation, as in `--coords x,y`. `--section` is a column of that file or of
#' the annotation, or a file of its own.
#'
#' Logarithms are refused, and the message gives the inverse that fits them.
#' Pass it as `--unlog '2^x - 1'` for the bulk, as `--unlog.sc` for the cells,
#' or as `--unlog.reference` for a table of profiles.
#'
#' @section Files in `--out`:
#' | From | Files |
#' |---|---|
#' | `--sc` | `reference.rds`, `profiles.csv`; with `--denoise`, `fit.rds` |
#' | `--bulk` or `--spots` | `report.html` (see [writeReport()]), `result.rds` |
#' | | `fractions.csv`, and its 95% limits `lower.csv` and `upper.csv` |
#' | | `verdicts.csv`, `type-verdicts.csv`, `sample-verdicts.csv` |
#' | `--design` | `test-composition.csv`, `test-expression.csv` |
#'
#' The first heading of the tables of proportions says whether they are of RNA
#' or of cells.
#'
#' All files are replaced, or none. The command stops before it fits anything if
#' it would replace one of its inputs, or would leave files of an earlier run
#' beside its own.
#'
#' @return The exit status: 0 on success, 2 if the options are wrong, and 1 on
#'   any other failure. Messages go to the standard error.
#' @examples
#' command <- system.file("exec", "ursm", package = "ursm")
#' readLines(command)
#' @name ursm-command
NULL
