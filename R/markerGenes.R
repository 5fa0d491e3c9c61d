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
    fit <- .fitOf(fit)
    if (!identical(n, Inf)) {
        n <- .checkCount(n, "n")
    }
    by <- .checkBy(by)
    pooled <- .pooledProfile(fit, by)
    profile <- pooled$profile
    if (ncol(profile) < 2L) {
        .abort("Marker genes need two {by}s to compare; {.arg fit} has one.")
    }
    bottom <- pmax(profile - .reach95 * pooled$se, 0)
    top <- profile + .reach95 * pooled$se
    learnt <- .learntFromBulk(fit, by)
    reach <- exp(.reach95 * pooled$se[, learnt] / profile[, learnt])
    bottom[, learnt] <- profile[, learnt] / reach
    top[, learnt] <- profile[, learnt] * reach
    unseen <- learnt * .unseenLevel(fit)
    rival <- lapply(list(mid = profile, bottom = bottom, top = top), .topTwo)
    tables <- lapply(seq_len(ncol(profile)), function(k) {
        other <- lapply(rival, .highestOther, k)
        change <- .log2Ratio(profile[, k], other$mid$value)
        lower <- .log2Ratio(bottom[, k], other$top$value + unseen[k], -Inf)
        upper <- .log2Ratio(top[, k], other$bottom$value, Inf)
        best <- utils::head(order(-lower, -change, -profile[, k]), n)
        data.frame(
            lapply(.labelColumns(fit@stateType, by), `[`, k),
            rank = seq_along(best), gene = rownames(profile)[best],
            profile = profile[best, k],
            versus = colnames(profile)[other$mid$column[best]],
            log2FoldChange = change[best], lower = lower[best],
            upper = upper[best], row.names = NULL
        )
    })
    do.call(rbind, tables)
}

# Flags the types or states whose profiles the robust model took from the bulk.
.learntFromBulk <- function(fit, by) {
    group <- .reportedAs(fit@stateType, by)
    fit@model == "robust" & !levels(group) %in% group[fit@reference$size > 0L]
}

# The highest level of a gene that the cells could have missed: three counts in
# the type with the fewest. The bulk sees genes far below that.
.unseenLevel <- function(fit) {
    reads <- fit@reference$content$depth * fit@reference$size
    3 / min(reads, Inf, na.rm = TRUE)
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

.highestOther <- function(topTwo, k) {
    own <- which(topTwo$first$column == k)
    Map(
        function(first, second) replace(first, own, second[own]),
        topTwo$first, topTwo$second
    )
}

.log2Ratio <- function(x, y, bothZero = 0) {
    replace(log2(x) - log2(y), which(x == 0 & y == 0), bothZero)
}
