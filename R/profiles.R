#' Expression profiles of the cell types
#'
#' A profile is the share of a type's RNA that each gene makes up, before
#' dropout: the matrix `A` of Zhu et al. (2018).
#'
#' A type's profile is the mean of its states', weighted by their cells' total
#' counts. Its standard errors take the states as independent.
#'
#' A reference leaves out its missing types. A fit or a deconvolution has them,
#' and its profiles are moved by the bulk. To deconvolve, pass the reference
#' itself: this table lacks the variances that weigh the genes.
#'
#' @param fit A `UrsmReference`, a [UrsmFit-class], or the `UrsmDeconvolution`
#'   of one platform.
#' @param by String. Report each `"type"`, or each `"state"` from `cellState` or
#'   [mergeTypes()].
#'
#' @return A `UrsmProfiles`: a genes x types
#'   [SummarizedExperiment::SummarizedExperiment] with the assays `"profile"`,
#'   whose columns sum to one, and `"se"`, its standard errors. `rowData` is the
#'   input's, of which a reference keeps only the identifiers. `colData` has
#'   `cellType`, `cellState` with `by = "state"`, and `cells`, the number of
#'   labelled cells that have counts.
#' @seealso [markerGenes()], [plotProfiles()], [ursm-tables]
#' @examples
#' sim <- simulateUrsm(nSamples = 0)
#' reference <- ursmReference(sim$sc, sim$cellType)
#' head(SummarizedExperiment::assay(profiles(reference)))
#' @export
profiles <- function(fit, by = c("type", "state")) {
    fit <- .fitOf(fit)
    by <- .checkBy(by)
    assays <- .pooledProfile(fit, by)
    colData <- S4Vectors::DataFrame(.labelColumns(fit@stateType, by))
    colData$cells <- as.vector(.sumStates(
        as.matrix(fit@reference$size), .reportedAs(fit@stateType, by)
    ))
    .newResult(
        "UrsmProfiles", assays, .annotation(fit@genes$data, nrow(fit@profile)),
        colData, list(stateType = fit@stateType, by = by)
    )
}

# Each state's share of its group's reference counts, or equal shares in a
# group without cells.
.stateWeights <- function(fit, group) {
    depth <- fit@reference$size * fit@reference$content$depth
    depth[is.na(depth)] <- 0
    depth[stats::ave(depth, group, FUN = sum) == 0] <- 1
    depth / stats::ave(depth, group, FUN = sum)
}

.pooledProfile <- function(fit, by) {
    group <- .reportedAs(fit@stateType, by)
    weight <- .stateWeights(fit, group)
    variance <- (t(fit@profileSe) * weight)^2
    variance[weight == 0, ] <- 0
    pooled <- list(
        profile = t(.sumStates(t(fit@profile) * weight, group)),
        se = sqrt(t(.sumStates(variance, group)))
    )
    lapply(pooled, `rownames<-`, fit@genes$name)
}
