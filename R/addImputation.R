#' Add imputed and denoised counts to a SingleCellExperiment
#'
#' Puts the results of [imputation()] into the object that the cells came from,
#' for use with scater and similar packages: normalise the assay `"denoised"`
#' or `"imputed"`, with the column `depth` as the size factors, and go on as
#' usual.
#'
#' Nothing of yours is replaced. Where `x` already has an assay or a column of
#' the same name with other values, the new one gets the prefix `ursm.`, and a
#' message says so. Only a lazy assay from an earlier call is replaced.
#'
#' @param x A SingleCellExperiment or other SummarizedExperiment: the one that
#'   was fitted, or a subset of it with its row and column names.
#' @inheritParams imputation
#'
#' @return `x` with the lazy assay `"imputed"`, and under the robust model
#'   `"denoised"` and `"denoisedSe"`. The values for each cell that
#'   [imputation()] lists are added to its `colData`.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' cells <- SummarizedExperiment::SummarizedExperiment(list(counts = sim$sc))
#' fit <- ursm(cells, sim$bulk, sim$cellType)
#' cells <- addImputation(cells, fit)
#' cells
#' @export
addImputation <- function(x, fit, threshold = 0.5, capture = 0.2) {
    if (!is(x, "SummarizedExperiment")) {
        .abort(paste(
            "{.arg x} must be a SingleCellExperiment or a",
            "SummarizedExperiment, not an object of class",
            "{(.examples(class(x)))}."
        ))
    }
    fit <- .checkFit(fit, c("cells", "denoiser"))
    threshold <- .checkNumber(threshold, "threshold", 0, 1)
    assays <- .cellAssays(fit, threshold, .checkCapture(capture))
    rows <- .locate(rownames(x), nrow(x), assays$imputed, "rows")
    columns <- .locate(colnames(x), ncol(x), assays$imputed, "columns")
    for (wanted in setdiff(names(assays), "dropout")) {
        lazy <- assays[[wanted]][rows, columns, drop = FALSE]
        dimnames(lazy) <- dimnames(x)
        taken <- SummarizedExperiment::assayNames(x)
        name <- .placeFor(wanted, taken, function(name) {
            .isLazyAssay(SummarizedExperiment::assay(x, name), wanted)
        })
        SummarizedExperiment::assay(x, name, withDimnames = FALSE) <- lazy
    }
    table <- SummarizedExperiment::colData(x)
    added <- lapply(.cellColumns(fit), `[`, columns)
    for (wanted in names(added)) {
        name <- .placeFor(wanted, names(table), function(name) {
            .sameValues(table[[name]], added[[wanted]])
        })
        if (!name %in% names(table)) {
            table[[name]] <- added[[wanted]]
        }
    }
    SummarizedExperiment::colData(x) <- table
    x
}

# The fitted "rows" or "columns" that the n of x stand for.
.locate <- function(names, n, fitted, what) {
    margin <- match(what, c("rows", "columns"))
    known <- dimnames(fitted)[[margin]]
    if (n == dim(fitted)[margin] && (is.null(names) || is.null(known) ||
        identical(unname(names), unname(known)))) {
        return(seq_len(n))
    }
    if (is.null(names) || is.null(known)) {
        .abort(paste(
            "{.arg x} has {n} {what} and the fitted cells had",
            "{dim(fitted)[margin]}, without names to match them by."
        ))
    }
    index <- match(names, known)
    unclear <- is.na(index) | names %in% known[duplicated(known)]
    if (any(unclear)) {
        .abort(c(
            paste(
                "Some {what} of {.arg x} match none of the fitted {what}, or",
                "several: {(.examples(names[unclear]))}."
            ),
            i = "Pass the object that was fitted, and subset it afterwards."
        ))
    }
    index
}

# The name for a new assay or column: `wanted`, unless the user's data has it.
# isOurs(name) says whether what is there may stand for the new one.
.placeFor <- function(wanted, taken, isOurs) {
    name <- wanted
    tried <- character()
    while (name %in% taken && !isOurs(name)) {
        tried <- c(tried, name)
        name <- .freeName(paste0("ursm.", wanted), tried)
    }
    if (name != wanted) {
        .inform(paste(
            "{.arg x} has its own {.val {wanted}}, so the fit's is added as",
            "{.val {name}}."
        ))
    }
    name
}

# TRUE for our assay `value`, if it was at most subset or renamed since.
.isLazyAssay <- function(assay, value) {
    while (is(assay, "DelayedArray") || is(assay, "DelayedSubset") ||
        is(assay, "DelayedSetDimnames") || is(assay, "DelayedDimnames")) {
        assay <- assay@seed
    }
    (is(assay, "UrsmCellSeed") || is(assay, "UrsmExpressionSeed")) &&
        assay@value == value
}
