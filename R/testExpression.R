#' Which genes changed, and in which type
#'
#' Tests the effect of a condition on each gene's expression within each cell
#' type, from the bulk samples. A change in the types' proportions is not a
#' change in expression, and gives no hits.
#'
#' Bulk counts show clearly that a gene changed, and only faintly where. The
#' type is told by how much of the gene it gives, and by how the change grows
#' with its share from sample to sample. So each row has a `status`:
#' * `"tested"`: the row has a p-value and an FDR. Where the gene changed in
#'   another type, the test allows for that.
#' * `"ambiguous"`: the gene has probably changed, but no type is clear.
#'   `probability` ranks the candidates, and `logFC` is the change that this
#'   type would need if it alone changed.
#' * `"rare"`: the type is under 1% of the RNA, or lies in one or two samples,
#'   or gives too little of this gene for a doubling to reach one standard
#'   error. Nothing is estimated.
#'
#' Select hits by `FDR`, which counts a hit in the wrong type as false.
#' Adjusting `pValue` yourself does not. `geneFDR` asks only whether the gene
#' changed, as limma would once the proportions are allowed for.
#'
#' @section What the test can tell:
#' * **Which type changed,** but only with evidence for that type. A gene may
#'   change in several types, and one that gives little of the gene is often not
#'   named. With four to eight samples a group, many changed genes are
#'   `"ambiguous"`: use `geneFDR` for those.
#' * **How large the change is,** if the proportions vary between samples. If
#'   they hardly do, the interval is wide: the same rise in the bulk could be a
#'   large change in one type, or a small change in all.
#' * **Expression from cell number,** if most of each type's genes do not
#'   change. If nearly all go up, that is read as more cells of the type.
#'
#' @section What it cannot tell:
#' * **A response from a batch.** A batch that goes with the tested variable
#'   gives hits like any response, so put it in `design`. A message says when
#'   more than a quarter of the genes changed.
#' * **A change in a type that the reference lacks.** Unless that type is
#'   found and added, this is put down to others: see `unknown` in [ursm()].
#'   If you add an unknown type where none is missing, it can absorb genes that
#'   rose together, and hide them.
#'
#' Covariates are taken to act on all types alike.
#' `vignette("model", package = "ursm")` has the equations.
#'
#' @param fit A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`.
#'   Joined cohorts are tested on the genes that all have, and each gene is
#'   adjusted for the platform. A warning says if `design` does not allow that.
#' @param by String. `"type"`, or `"state"` to test each state by itself. States
#'   that are alike give more ambiguous genes than their type does.
#' @inheritParams testComposition
#' @inheritParams ursm
#'
#' @return A data frame with a row for each type and each gene that the
#'   reference and the bulk share, ordered by `FDR`:
#'   * `contrast`, if `coef` has several. Each has all rows, and its own `FDR`;
#'   * `gene`, `cellType`, and with `by = "state"` `cellState`;
#'   * `logFC`, `lower`, `upper`: the log2 fold change within the type for one
#'     unit of the tested variable, and its 95% interval. A joint test has
#'     instead a column `logFC.` and its name for each coefficient;
#'   * `pValue`, `FDR`, `status`: as above;
#'   * `probability`: that the gene changed in this type;
#'   * `geneFDR`: for a change of the gene in any type;
#'   * `share`: the type's part of the gene's reads in the mean sample. Like
#'     `geneFDR`, it is `NA` for a gene that is rare in every type;
#'   * `comparison`: what was compared with what, in words.
#'
#'   The attribute `"coef"` names the coefficients or contrasts.
#' @seealso [ursm-designs], [testComposition()], [plotExpressionTest()]
#' @examples
#' set.seed(1)
#' sim <- simulateUrsm(nGenes = 400, nSamples = 40, geneSd = 1.5)
#' group <- rep(c("control", "treated"), each = 20)
#'
#' # Triple the first type's part of ten genes in the treated samples.
#' part <- outer(sim$truth$profile[, 1], sim$truth$fraction[, 1]) /
#'     tcrossprod(sim$truth$profile, sim$truth$fraction)
#' genes <- order(-rowMeans(part))[1:10]
#' bulk <- sim$bulk
#' bulk[genes, 21:40] <- round((bulk * (1 + 2 * part))[genes, 21:40])
#'
#' result <- deconvolve(ursmReference(sim$sc, sim$cellType), bulk)
#' changes <- testExpression(result, ~group)
#' head(changes)
#' plotExpressionTest(changes)
#' @export
testExpression <- function(fit, design, coef = NULL,
                           threads = getOption("ursm.threads", 2L), data = NULL,
                           block = NULL, by = c("type", "state")) {
    result <- .readWithCounts(fit, "fit")
    threads <- .checkCount(threads, "threads", 1L, 4096L)
    by <- .checkBy(by)
    designs <- .readDesigns(result, design, coef, data, block)
    designs <- lapply(designs, function(design) {
        adjusted <- .adjustForPlatforms(design, result$cohorts)
        if (is.null(adjusted)) {
            .warn(c(
                "{.val {design$name}} cannot be told from the cohorts that were
                joined, so any difference of their platforms counts as a
                change.",
                i = "If they are of one platform, pass all samples to
                    {.fn deconvolve} in one call."
            ), class = "ursm_cohorts")
        } else if (adjusted$df < design$df) {
            .inform("Each gene is adjusted for the cohorts that were joined.")
        }
        adjusted %||% design
    })
    bulk <- .testedBulk(result, designs[[1L]]$samples, threads)
    if (bulk$foreign) {
        .warn(c(
            "Some samples hold much RNA of a type that the reference lacks. Its
            changes are put down to other types.",
            i = "Fit again with {.code unknown = TRUE} or {.arg markers}."
        ))
    }
    .joinTests(designs, function(design) {
        .testGenes(result, design, bulk, by, threads)
    })
}

# The table of one design.
.testGenes <- function(result, design, bulk, by, threads) {
    groups <- .reportedAs(result$stateType, by)
    model <- .estimateChanges(result, design, bulk, threads)
    study <- .revise(model$study, stateType = groups, levelVariance = max(
        model$study$levelVariance, .changeConstants$testedVariance
    ))
    pilot <- .fitGenes(study, model$genes, "pilot", threads)
    genes <- .withScalePriors(model$genes, pilot, design)
    fraction <- rowsum(result$fraction[, design$samples, drop = FALSE], groups)
    rows <- .testableRows(study, genes, pilot, fraction)
    tested <- which(rowSums(rows$testable) > 0)
    genes <- .subsetRecord(genes, tested)
    columns <- .changeColumns(
        .testHypotheses(study, genes, threads),
        .subsetRecord(rows, tested, rows = TRUE), design
    )
    changed <- mean(columns$geneFDR < .changedFdr, na.rm = TRUE)
    if (isTRUE(changed > 0.25)) {
        .inform(c(
            "{round(100 * changed)}% of the genes go with
            {.val {design$name}}. The data cannot tell so broad a response from
            a batch.",
            i = "If a batch or another covariate may be the cause, add it to
                {.arg design}."
        ))
    }
    # Each type that a subset has kept gets a row for every gene, tested or not.
    shown <- which(levels(groups) %in% groups[.heldStates(result)])
    type <- .byColumn(shown, length(bulk$name))
    place <- match(seq_along(bulk$name), genes$place) +
        length(tested) * (type - 1L)
    table <- list2DF(c(
        list(gene = rep(bulk$name, length(shown))),
        .subsetRecord(.labelColumns(result$stateType, by), type),
        .subsetRecord(columns, place)
    ))
    status <- replace(table$status, is.na(place), "rare")
    table$status <- factor(status, c("tested", "ambiguous", "rare"))
    table[order(table$FDR, table$pValue, table$geneFDR), ]
}
