#' Expression profiles of the cell types
#'
#' A profile is the share of a type's RNA that each gene makes up, before
#' dropout: the matrix `A` of Zhu et al. (2018).
#'
#' Under the robust model, a gene that few of a type's molecules show is drawn
#' towards its level in the other types. So no value is zero, and the profile is
#' nearer to the type's true one than its pooled counts are.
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
    reference <- .finalReference(fit)
    stateType <- reference@stateType
    by <- .checkBy(by)
    colData <- S4Vectors::DataFrame(.labelColumns(stateType, by))
    colData$cells <- as.vector(
        .sumStates(as.matrix(reference@size), .reportedAs(stateType, by))
    )
    .newResult(
        "UrsmProfiles", .pooledProfile(reference, by),
        .annotation(reference@genes$data, nrow(reference@profile)), colData,
        list(stateType = stateType, by = by)
    )
}

# The `profile` and `se` of each type or state. A state weighs by its part of
# its group's counts, and equally in a group without cells.
.pooledProfile <- function(reference, by) {
    group <- .reportedAs(reference@stateType, by)
    depth <- reference@size * reference@content$depth
    depth[is.na(depth)] <- 0
    depth[stats::ave(depth, group, FUN = sum) == 0] <- 1
    weight <- depth / stats::ave(depth, group, FUN = sum)
    variance <- (t(reference@profileSe) * weight)^2
    variance[weight == 0, ] <- 0
    pooled <- list(
        profile = t(.sumStates(t(reference@profile) * weight, group)),
        se = sqrt(t(.sumStates(variance, group)))
    )
    lapply(pooled, `rownames<-`, reference@genes$name)
}

#' Marker genes of each type
#'
#' Ranks each type's genes by their fold change over the highest of the other
#' types, allowing for the uncertainty of the profiles.
#'
#' `lower` compares the bottom of the type's 95% interval with the highest top
#' among the others, and `upper` does the reverse, so together they are wider
#' than a 95% interval. `upper` is infinite if the gene may be absent from all
#' other types. Genes are ranked by `lower`, which keeps a gene with a few
#' chance counts from the top; ties go by the fold change itself. Under the
#' robust model, the intervals of a missing type are on the log scale, and
#' its genes must stand above what the cells could have missed.
#'
#' @inheritParams profiles
#' @param n Integer. The most genes for each type; `Inf` gives all.
#'
#' @return A data frame with a row for each type and gene: `cellType`,
#'   `cellState` with `by = "state"`, `rank`, `gene`, `profile` (the gene's
#'   value in this type), `versus` (the highest other type), and
#'   `log2FoldChange` with its limits `lower` and `upper`.
#' @seealso [plotProfiles()]
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' markerGenes(fit, n = 3)
#' @export
markerGenes <- function(fit, n = 20L, by = c("type", "state")) {
    reference <- .finalReference(fit)
    if (!identical(n, Inf)) {
        n <- .checkCount(n, "n")
    }
    by <- .checkBy(by)
    pooled <- .pooledProfile(reference, by)
    profile <- pooled$profile
    if (ncol(profile) < 2L) {
        .abort("Marker genes need two {by}s to compare; {.arg fit} has one.")
    }
    bottom <- pmax(profile - .reach95 * pooled$se, 0)
    top <- profile + .reach95 * pooled$se
    # The profiles that the robust model took from the bulk.
    group <- .reportedAs(reference@stateType, by)
    learnt <- reference@model == "robust" &
        !levels(group) %in% group[reference@size > 0L]
    reach <- exp(.reach95 * pooled$se[, learnt] / profile[, learnt])
    bottom[, learnt] <- profile[, learnt] / reach
    top[, learnt] <- profile[, learnt] * reach
    # The most that the cells could have missed of a gene: three counts in the
    # type with the fewest. The bulk sees genes far below that.
    reads <- reference@content$depth * reference@size
    unseen <- learnt * 3 / min(reads, Inf, na.rm = TRUE)
    rival <- lapply(list(mid = profile, bottom = bottom, top = top), .topTwo)
    tables <- lapply(seq_len(ncol(profile)), function(k) {
        other <- lapply(rival, function(two) {
            own <- which(two$first$column == k)
            Map(replace, two$first, list(own), .subsetRecord(two$second, own))
        })
        change <- .log2Ratio(profile[, k], other$mid$value)
        lower <- .log2Ratio(bottom[, k], other$top$value + unseen[k], -Inf)
        upper <- .log2Ratio(top[, k], other$bottom$value, Inf)
        best <- utils::head(order(-lower, -change, -profile[, k]), n)
        data.frame(
            lapply(.labelColumns(reference@stateType, by), `[`, k),
            rank = seq_along(best), gene = rownames(profile)[best],
            profile = profile[best, k],
            versus = colnames(profile)[other$mid$column[best]],
            log2FoldChange = change[best], lower = lower[best],
            upper = upper[best], row.names = NULL
        )
    })
    do.call(rbind, tables)
}

# The highest and second highest value of each row, with their columns.
.topTwo <- function(x) {
    highest <- function(x) {
        column <- max.col(x, ties.method = "first")
        list(column = column, value = x[cbind(seq_len(nrow(x)), column)])
    }
    first <- highest(x)
    x[which(col(x) == first$column)] <- -Inf
    list(first = first, second = highest(x))
}

.log2Ratio <- function(x, y, bothZero = 0) {
    replace(log2(x) - log2(y), which(x == 0 & y == 0), bothZero)
}
