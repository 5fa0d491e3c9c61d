#' Proportions as a matrix, of RNA or of cells
#'
#' The model estimates each type's share of a sample's RNA. A type of large
#' cells gives more RNA than its number of cells suggests, so `unit = "cells"`
#' divides each share by the RNA content of one cell, and rescales.
#' [deconvolution()] adds intervals. If a few samples have measured proportions,
#' [calibrate()] is much more exact than any content.
#'
#' A subset of a deconvolution gives the same subset of the whole one's matrix:
#' the types that are left are not rescaled.
#'
#' @section RNA content:
#' The default weighs two sources against each other:
#' * **The reference's depths**, compared within each `subject`. They count for
#'   less in nuclei, in a type that has subjects of its own, and where they
#'   contradict a lineage's published value. For full-length reads and TPM the
#'   number of detected genes stands in. Other normalised cells tell nothing,
#'   and nor do sorted or pure samples, which show nearly all genes at a depth
#'   of over 50,000.
#' * **Published values** for T, B, NK and plasma cells, monocytes, macrophages,
#'   dendritic cells and neutrophils, from the tables of EPIC, quanTIseq and
#'   Kassandra (see the references). A lineage is recognised from the profile,
#'   by human or mouse symbols or human Ensembl identifiers, whatever its label.
#'
#' A type with neither gets the content of a typical cell, with a warning.
#' `summary(fit)$content` shows the values:
#' * `content`, `lower`, `upper`: the value and its 95% limits, relative to the
#'   types' geometric mean;
#' * `source`: what it rests on, and `lineage`, if one was recognised;
#' * `depth`: the cells' mean count, and `depthWeight`, how closely the value
#'   follows the reference, from 0 to 1.
#'
#' @param x A [UrsmFit-class], or a `UrsmDeconvolution` from [deconvolution()],
#'   [deconvolve()] or [calibrate()].
#' @param unit String. Shares of `"rna"` or of `"cells"`. A deconvolution keeps
#'   its own unit unless this is given, and a calibrated one cannot change it.
#' @param content For shares of cells, the RNA in one cell. `NULL` estimates it
#'   (see [fractions()]). `"depth"` takes the mean count of each type's cells,
#'   which is right for bulk that was summed from such cells. A named numeric
#'   vector gives it for every type or state, on any scale, and is taken as
#'   exact; a state without a value of its own takes its type's.
#' @param by String. Report each `"type"` or each `"state"`. A deconvolution
#'   keeps its own rows unless this is given.
#'
#' @return A numeric samples x types matrix. Rows sum to one, or are `NA` for a
#'   sample without counts.
#' @references Racle J et al. (2017). Simultaneous enumeration of cancer and
#'   immune cell types from bulk tumor gene expression data. *eLife* 6, e26476.
#'
#'   Finotello F et al. (2019). Molecular and pharmacological modulators of the
#'   tumor immune contexture revealed by deconvolution of RNA-seq data. *Genome
#'   Medicine* 11, 34.
#'
#'   Zaitsev A et al. (2022). Precise reconstruction of the TME using bulk
#'   RNA-seq and a machine learning algorithm trained on artificial
#'   transcriptomes. *Cancer Cell* 40(8), 879-894.
#' @examples
#' sim <- simulateUrsm(nSamples = 5)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' fractions(fit)
#' fractions(fit, "cells", content = c(type1 = 1, type2 = 1, type3 = 4))
#' summary(fit)$content
#' @export
fractions <- function(x, unit = c("rna", "cells"), content = NULL,
                      by = c("type", "state")) {
    result <- .convertResult(.readResult(x), if (!missing(unit)) unit, content)
    members <- .chooseRows(result, if (!missing(by)) by)$members
    converted <- .mapCohorts(result, function(cohort) {
        share <- result$share[, cohort$samples, drop = FALSE]
        .convertShares(share, cohort$conversion)["share"]
    })
    t(pmin(members %*% converted$share, 1))
}
