# limma's robust squeezeVar() needs statmod, which its older versions only
# suggest.

#' @aliases ursm-package NULL
#' @keywords internal
#' @useDynLib ursm, .registration = TRUE, .fixes = "C_"
#' @import methods
#' @importFrom rlang %||%
#' @importFrom statmod gauss.quad.prob
"_PACKAGE"

#' Simulated cells and bulk samples, with their truth
#'
#' A small data set for trying the package: 200 genes, 100 cells of three types
#' and 40 bulk samples. Nothing in it was measured.
#'
#' @format A list, as [simulateUrsm()] returns it:
#' \describe{
#'   \item{`sc`}{Sparse genes x cells matrix of counts.}
#'   \item{`cellType`}{Factor. The type of each cell.}
#'   \item{`bulk`}{Genes x samples matrix of counts.}
#'   \item{`truth`}{List of the values that the counts were drawn from, among
#'     them `profile`, `fraction` and `dropout`.}
#' }
#' @source `simulateUrsm(nSamples = 40)` with seed 1: the setting of Zhu, Lei,
#'   Devlin and Roeder (2018), Annals of Applied Statistics 12(1), 609-632,
#'   section 4.1, with fewer bulk samples.
#' @usage data("ursmExample")
#' @examples
#' data("ursmExample")
#' table(ursmExample$cellType)
#' head(ursmExample$truth$fraction)
"ursmExample"
