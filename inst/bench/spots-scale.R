# The time and the memory of deconvolveSpots() on simulated sections of 10,000
# genes. It needs Linux, and a process for each size.
#
#     Rscript spots-scale.R SPOTS COUNTS_PER_SPOT TYPES [bulk]
#
# With `bulk` it also times deconvolve() on the same spots.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
common <- new.env()
sys.source(file.path(here, "common.R"), common)

# A square grid of spots of three cells each. Two are of the type of their
# patch of 20 x 20 spots, and one is of any type.
simulateSpots <- function(profile, n, depth) {
    side <- ceiling(sqrt(n))
    coords <- cbind(x = (seq_len(n) - 1) %% side, y = (seq_len(n) - 1) %/% side)
    types <- seq_len(ncol(profile))
    patch <- as.integer(factor(paste(coords[, 1L] %/% 20, coords[, 2L] %/% 20)))
    main <- sample(types, max(patch), TRUE)[patch]
    other <- sample(types, n, TRUE)
    runs <- split(seq_len(n), (seq_len(n) * depth) %/% 5e6)
    counts <- do.call(cbind, lapply(runs, function(j) {
        spot <- rep(seq_along(j), stats::rpois(length(j), depth))
        isMain <- stats::runif(length(spot)) < 2 / 3
        type <- ifelse(isMain, main[j][spot], other[j][spot])
        gene <- integer(length(spot))
        for (k in types) {
            gene[type == k] <- sample.int(
                nrow(profile), sum(type == k), TRUE, profile[, k]
            )
        }
        Matrix::sparseMatrix(
            gene, spot,
            x = 1, dims = c(nrow(profile), length(j))
        )
    }))
    dimnames(counts) <- list(rownames(profile), paste0("spot", seq_len(n)))
    truth <- (2 * outer(main, types, "==") + outer(other, types, "==")) / 3
    list(counts = counts, coords = coords, truth = truth)
}

saveSection <- function(size, file) {
    set.seed(1)
    sim <- simulateUrsm(
        nGenes = 10000L, nCells = rep(100L, size[3L]), nSamples = 2L,
        geneSd = 1.5
    )
    profile <- sim$truth$profile * exp(stats::rnorm(10000L, sd = 0.5))
    spots <- simulateSpots(profile, size[1L], size[2L])
    spots$reference <- ursmReference(sim$sc, sim$cellType)
    saveRDS(spots, file, compress = FALSE)
}

# Another process simulates, since memory that it has freed would hide ours.
arguments <- commandArgs(TRUE)
file <- tempfile()
invisible(parallel::mccollect(parallel::mcparallel(
    saveSection(as.numeric(arguments[1:3]), file)
)))
spots <- readRDS(file)
reference <- spots$reference
used <- common$measure(
    result <- deconvolveSpots(reference, spots$counts, spots$coords)
)
figures <- c(
    seconds = used[["firstSeconds"]],
    gbBeyondInput = used[["gbPeak"]] - used[["gbBefore"]],
    rmse = sqrt(mean((fractions(result) - spots$truth)^2)),
    mapSeconds = common$seconds(ggplot2::ggsave(
        tempfile(fileext = ".png"), plotSpots(result),
        width = 7, height = 6, dpi = 150
    ))
)
if ("bulk" %in% arguments) {
    figures[["bulkSeconds"]] <- common$seconds(
        common$quietly(deconvolve(reference, spots$counts))
    )
    figures[["ratio"]] <- figures[["seconds"]] / figures[["bulkSeconds"]]
}
common$report(paste(arguments, collapse = " "), figures)
