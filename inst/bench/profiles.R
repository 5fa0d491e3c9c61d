# What few cells, and bulk beside them, tell of the types' profiles:
#
#     Rscript profiles.R DATA
#
# Each type of a set of UMIs gives 15 cells. The figures are the mean
# Kullback-Leibler divergence of the profiles from the type's other cells. The
# wrong bulk is that of the set with its genes shuffled. `bulkGain` is what the
# bulk adds to `denoised`, in nats for each hidden molecule (see molecules.R).

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
sys.source(file.path(here, "molecules.R"), bench)

scoreSet <- function(set) {
    set.seed(3L)
    genes <- intersect(rownames(set$sc), rownames(set$bulk))
    type <- factor(set$cell_type)
    place <- stats::ave(stats::runif(length(type)), type, FUN = rank)
    few <- place <= pmin(15L, tabulate(type)[type] %/% 2L)
    pooled <- function(cells) {
        members <- outer(type, levels(type), "==") * cells
        as.matrix(set$sc[genes, ] %*% members)
    }
    truth <- proportions(pooled(!few), 2L)
    divergence <- function(profile) {
        terms <- truth * log(truth / proportions(profile, 2L))
        sum(terms, na.rm = TRUE) / ncol(truth)
    }
    cells <- list(counts = as.matrix(set$sc[genes, few]), type = type[few])
    bulk <- wrong <- as.matrix(set$bulk[genes, ])
    wrong[] <- bulk[sample(length(genes)), ]
    fit <- function(cells, bulk) {
        suppressWarnings(ursm(cells$counts, bulk, cells$type))
    }
    profileWith <- function(bulk) {
        divergence(bench$denseAssay(profiles(fit(cells, bulk)), "profile"))
    }
    halves <- bench$hideHalf(cells)
    denoisedWith <- function(bulk) {
        bench$denseAssay(imputation(fit(halves, bulk)), "denoised")
    }
    alone <- proportions(denoisedWith(NULL), 2L)
    c(
        pooled = divergence(pooled(few) + 0.5), cells = profileWith(NULL),
        joint = profileWith(bulk), wrongBulk = profileWith(wrong),
        bulkGain = bench$gain(denoisedWith(bulk), alone, halves$hidden),
        wrongGain = bench$gain(denoisedWith(wrong), alone, halves$hidden)
    )
}

sets <- Filter(bench$isUmi, bench$realCells(bench$readSets()))
table <- bench$bySet(Filter(function(set) !is.null(set$bulk), sets), scoreSet)
overall <- c(exp(colMeans(log(table[, 1:4]))), colMeans(table[, 5:6]))
bench$report("From 15 cells a type", rbind(table, overall), 4L)
