# limma's robust squeezeVar() needs statmod, which its older versions only
# suggest.

#' @aliases ursm-package NULL
#' @keywords internal
#' @useDynLib ursm, .registration = TRUE, .fixes = "C_"
#' @import methods
#' @importFrom rlang %||%
#' @importFrom statmod gauss.quad.prob
"_PACKAGE"
