#' Proportions of the cell types in bulk samples
#'
#' Gives the proportions with their intervals, as shares of RNA (`W` in Zhu et
#' al. 2018) or of cells. [fractions()] gives a plain matrix.
#'
#' The result holds the reference and the bulk's counts, but no cells. So it is
#' as large and as private as the bulk, and counts on disk must stay in place.
#'
#' An estimate has two errors. The *shared* one comes from the platform, the
#' reference and the RNA content. It moves a cohort's samples alike, so it
#' mostly cancels between them, and [calibrate()] reduces it. The other is the
#' sample's *own*.
#'
#' The 95% intervals allow for both. A lower limit of zero says that the type
#' may be absent. Gibbs sampling gives quantiles of its draws for shares of RNA.
#' A type with several states gets the interval of their sum.
#'
#' @param fit A [UrsmFit-class], or a `UrsmDeconvolution` that is to be reported
#'   in another way.
#' @inheritParams fractions
#'
#' @return A `UrsmDeconvolution`: a types x samples
#'   [SummarizedExperiment::SummarizedExperiment] with the assays `"fraction"`,
#'   `"lower"`, `"upper"`, and the standard errors `"ownSe"` and `"sharedSe"`,
#'   all `NA` for a sample without counts. `rowData` has `cellType`, and
#'   `cellState` with `by = "state"`. `colData` is the input's, and:
#'   * `depth`: the sample's counts in the model's genes;
#'   * `correlation`: of the counts and their mixture of the profiles, in logs;
#'   * `misfit`: the typical size of a log residual;
#'   * `unexplained`: `TRUE` if a third or more of the sample's RNA seems
#'     foreign to the reference, or if it fits badly in another way;
#'   * `composition`, `compositionCovariance`: every state's share of RNA, and
#'     the covariance of their own errors;
#'   * `ursmSource`: the sample's cohort and its place there. Keep these three
#'     columns, which later calls need.
#'
#'   An input column that has one of these names and other values is kept with
#'   the prefix `input.`. `metadata()` has:
#'   * `unit`: `"rna"`, `"cells"`, or `"known"` after [calibrate()];
#'   * `content`: for shares of cells, the table of the RNA contents that were
#'     used (see [fractions()]);
#'   * `foreignGenes`: up to 20 genes with the most reads that no type explains.
#'     They tell what the type `"unknown"` is, or why samples are unexplained.
#'     Every real cohort has a few.
#'
#'   A result of [deconvolveSpots()] keeps the assays and columns listed there.
#' @seealso [ursm-subsets], [mergeTypes()], [plotFractions()], [ursm-tables]
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' mixture <- deconvolution(fit)
#' mixture
#' SummarizedExperiment::assay(mixture, "lower")[, 1:3]
#'
#' cells <- deconvolution(fit, unit = "cells")
#' S4Vectors::metadata(cells)$content
#' @export
deconvolution <- function(fit, by = c("type", "state"),
                          unit = c("rna", "cells"), content = NULL) {
    .report(
        fit, if (!missing(by)) by, if (!missing(unit)) unit, content, "fit"
    )
}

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
#'   Kassandra (see the references). A type has the lineage that its label
#'   names, if its genes bear that out. Otherwise its genes alone decide. They
#'   are known by human or mouse symbols, or by human Ensembl identifiers.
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
        .convertFractions(cohort$fraction, cohort$conversion)["fraction"]
    })
    t(pmin(members %*% converted$fraction, 1))
}
