#' @aliases ursm-package NULL
#' @keywords internal
#' @useDynLib ursm, .registration = TRUE, .fixes = "C_"
#' @import methods
"_PACKAGE"
