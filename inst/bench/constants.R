# How much the robust model's constants owe to the data sets that they were
# chosen on. Each set is scored with the constants that do best on the others.
#
#     Rscript constants.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

sets <- Filter(function(set) !is.null(set$truth), bench$readSets())
fits <- lapply(sets, function(set) {
    ursm(set$sc, NULL, set$cell_type, set$subject)
})
grid <- expand.grid(
    genesPerType = c(25L, 50L, 100L), typeShare = c(0.1, 0.25, 0.6),
    overlapShare = c(0.3, 1, 3), df = c(4, 10)
)
shipped <- utils::getFromNamespace(".robustConstants", "ursm")

rmse <- vapply(seq_len(nrow(grid)), function(row) {
    utils::assignInNamespace(
        ".robustConstants", utils::modifyList(shipped, grid[row, -1L]), "ursm"
    )
    control <- ursmControl(genesPerType = grid$genesPerType[row])
    unlist(Map(function(fit, set) {
        result <- suppressWarnings(deconvolve(fit, set$bulk, control = control))
        bench$accuracy(fractions(result), set$truth)[["rmse"]]
    }, fits, sets))
}, numeric(length(sets)))

chosen <- vapply(seq_along(sets), function(s) {
    which.min(colMeans(log(rmse[-s, , drop = FALSE])))
}, 0L)
heldOut <- rmse[cbind(seq_along(sets), chosen)]
bench$report("Each set left out", data.frame(
    grid[chosen, ], heldOut,
    row.names = names(sets)
))
overall <- exp(colMeans(log(rmse)))
bench$report("Geometric mean of the RMSE", c(
    heldOut = exp(mean(log(heldOut))), best = min(overall),
    median = stats::median(overall), worst = max(overall)
), 4L)
