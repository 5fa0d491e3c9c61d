# Reruns section 4 of Zhu, Lei, Devlin and Roeder (2018), Annals of Applied
# Statistics 12(1), 609-632. It needs the packages nnls, e1071 and NMF.
#
#     Rscript run.R FOLDER [setting=value ...]
#
# FOLDER gets the plots, table.md (the paper's figures beside ours) and the
# losses behind them. The settings, with their defaults:
#
#     engine=gibbs         the method for sections 4.2 to 4.4
#     gridEngine=laplace   the method for section 4.5; gibbs uses the maximum a
#                          posteriori update there, as the paper does
#     repetitions=10       data sets for each case of section 4.5
#     svrSamples=10        how many of a data set's 150 samples the slow nu-SVR
#                          deconvolves in section 4.5; its loss is scaled up
#     threads=1            for each fit
#     seed=1               of the simulated data and the samplers

readSettings <- function(words) {
    settings <- list(
        engine = "gibbs", gridEngine = "laplace", repetitions = 10L,
        svrSamples = 10L, threads = 1L, seed = 1L
    )
    for (pair in strsplit(words, "=", fixed = TRUE)) {
        if (length(pair) != 2L || !pair[1L] %in% names(settings)) {
            stop("The settings are ", toString(names(settings)), call. = FALSE)
        }
        if (is.character(settings[[pair[1L]]])) {
            settings[[pair[1L]]] <- match.arg(pair[2L], c("gibbs", "laplace"))
        } else if (grepl("^[1-9][0-9]{0,8}$", pair[2L])) {
            settings[[pair[1L]]] <- as.integer(pair[2L])
        } else {
            stop(pair[1L], " must be a positive whole number", call. = FALSE)
        }
    }
    settings
}

loadBeside <- function(name, module = new.env()) {
    script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
    folder <- dirname(gsub("~+~", " ", script, fixed = TRUE))
    sys.source(file.path(folder, name), module)
    module
}

words <- commandArgs(trailingOnly = TRUE)
if (!length(words)) {
    stop("Usage: Rscript run.R FOLDER [setting=value ...]", call. = FALSE)
}
folder <- words[1L]
settings <- readSettings(words[-1L])
for (package in c("ursm", "nnls", "e1071", "NMF")) {
    loadNamespace(package)
}
dir.create(folder, showWarnings = FALSE, recursive = TRUE)

peer <- loadBeside("baselines.R", loadBeside("../common.R"))
experiments <- loadBeside("experiments.R")
set.seed(settings$seed)
main <- experiments$mainExperiment(peer, settings)
set.seed(settings$seed + 1L)
grid <- experiments$gridExperiment(peer, settings)

saveRDS(list(main = main, grid = grid), file.path(folder, "results.rds"))
utils::write.csv(grid, file.path(folder, "grid.csv"), row.names = FALSE)
plots <- loadBeside("plots.R")$allPlots(main, grid)
for (name in names(plots)) {
    ggplot2::ggsave(
        file.path(folder, paste0(name, ".png")),
        plots[[name]] + ggplot2::theme_bw(),
        width = 8, height = 5.5, dpi = 130
    )
}
report <- loadBeside("table.R")
lines <- c(
    paste0("Settings: ", toString(paste0(names(settings), "=", settings))), "",
    report$markdownTable(report$comparisonTable(main, grid))
)
writeLines(lines, file.path(folder, "table.md"))
writeLines(lines)
