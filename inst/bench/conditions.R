# How much of a strong change within a type the denoised values keep:
#
#     Rscript conditions.R DATA
#
# It also needs DATA/studies/kang_arms.rds, whose `arms` is a list of sc,
# cell_type, subject and condition ("ctrl" or "stim").

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
sys.source(file.path(here, "molecules.R"), bench)

# The slope of the log changes in `values` on those in the counts, between the
# cells `a` and `b`, over the genes whose counts change more than fourfold.
keptShare <- function(values, counts, a, b) {
    change <- function(x) {
        level <- function(cells) {
            (rowSums(x[, cells]) + 1) / sum(counts[, cells])
        }
        log2(level(a) / level(b))
    }
    raw <- change(counts)
    strong <- abs(raw) > 2
    sum((change(values) * raw)[strong]) / sum(raw[strong]^2)
}

treatment <- function(arms) {
    cells <- list(
        counts = as.matrix(arms$sc), type = factor(arms$cell_type),
        subject = arms$subject
    )
    treated <- arms$condition == "stim"
    set.seed(1L)
    conditions <- list(
        without = NULL, with = arms$condition,
        splitInFive = paste(arms$condition, sample(5L, length(treated), TRUE))
    )
    vapply(conditions, function(condition) {
        values <- bench$denoise(cells, condition = condition)
        vapply(levels(cells$type), function(type) {
            own <- cells$type == type
            keptShare(values, cells$counts, own & treated, own & !treated)
        }, 0)
    }, numeric(nlevels(cells$type)))
}

# The two commonest types get one label, and their own as the condition or not.
# `randomMoves` is the most that two conditions at random move a value.
mergedTypes <- function(cells) {
    pair <- names(sort(table(cells$type), decreasing = TRUE))[1:2]
    first <- cells$type == pair[1L]
    second <- cells$type == pair[2L]
    merged <- replace(cells$type, second, pair[1L])
    kept <- function(values) keptShare(values, cells$counts, first, second)
    without <- bench$denoise(cells, merged)
    set.seed(2L)
    random <- sample(2L, length(merged), TRUE)
    c(
        without = kept(without),
        with = kept(bench$denoise(cells, merged, second)),
        randomMoves = max(abs(bench$denoise(cells, merged, random) - without))
    )
}

study <- readRDS(file.path(commandArgs(TRUE)[1L], "studies", "kang_arms.rds"))
bench$report("Interferon", treatment(study$arms), 2L)
sets <- Filter(bench$isUmi, bench$realCells(bench$readSets()))
bench$report("Two types under one label", bench$bySet(sets, function(set) {
    set.seed(1L)
    mergedTypes(bench$sampleCells(set))
}), 2L)
