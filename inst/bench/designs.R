# The two tests on repeated samples, and on more than two groups.
#
#     Rscript designs.R DATA [between] [within] [joint] [brain]
#
# A study's bulk is summed from real cells that its reference lacks. `brain`
# needs DATA/studies/fetal_brainspan.rds, whose donors gave several regions.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
quietly <- bench$quietly

# Studies for each set and layout.
studies <- 2L

# A donor has its own Dirichlet proportions, its own weight on each real cell,
# and its own level of each gene in each type. The spread of those levels is 25%
# in the median gene, and differs twofold between genes. Each of its samples
# has 15% of noise in its proportions, sums about 500 cells, and has 15% of
# noise in each gene and type. In the `treated` samples the cells of one type
# double in number, and one gene in ten doubles in a type that gives 30% of it.
simulateStudy <- function(cells, donor, treated) {
    share <- proportions(sqrt(as.vector(table(cells$poolType))))
    fold <- bench$drawFolds(cells, share, 0.3)
    grown <- sample(length(share), 1L)
    mixed <- matrix(
        stats::rgamma(max(donor) * length(share), 60 * share), length(share)
    )[, donor]
    mixed <- mixed * stats::rlnorm(length(mixed), 0, 0.15)
    mixed[grown, ] <- mixed[grown, ] * 2^treated
    mixed <- proportions(mixed, 2L)
    spread <- stats::rlnorm(nrow(fold), log(0.25), log(2))
    ofDonors <- function(values, rows) matrix(values, rows)[, donor]
    bulk <- Reduce(`+`, lapply(seq_along(share), function(k) {
        pool <- cells$pool[, as.integer(cells$poolType) == k, drop = FALSE]
        weight <- ofDonors(stats::rexp(ncol(pool) * max(donor)), ncol(pool))
        copies <- 500 * t(t(proportions(rbind(weight), 2L)) * mixed[k, ])
        copies[] <- stats::rpois(length(copies), copies)
        level <- stats::rlnorm(nrow(fold) * max(donor), 0, spread)
        as.matrix(pool %*% copies) * ofDonors(level, nrow(fold)) *
            stats::rlnorm(nrow(fold) * length(donor), 0, 0.15) *
            outer(fold[, k], treated, `^`)
    }))
    bulk <- bulk * stats::rlnorm(nrow(bulk), 0, 0.5)
    depth <- stats::rlnorm(length(donor), log(2e6), 0.3)
    bulk[] <- stats::rpois(length(bulk), t(t(bulk) * depth / colSums(bulk)))
    colnames(bulk) <- paste0("sample", seq_along(donor))
    list(bulk = bulk, fold = fold, grown = grown)
}

# Each donor's mean counts per million, at the depth of all its samples.
averageDonors <- function(bulk, donor) {
    means <- rowsum(t(proportions(bulk, 2L)), donor) / tabulate(donor)
    round(t(means * as.vector(rowsum(colSums(bulk), donor))))
}

# Both tests of a result, with the arguments `...`.
bothTests <- function(result, ...) {
    list(
        types = quietly(testComposition(result, ...)),
        genes = tryCatch(
            quietly(testExpression(result, ...)),
            ursm_error = function(error) NULL
        )
    )
}

nullScores <- function(tests) {
    c(
        typeP = mean(tests$types$pValue < 0.05, na.rm = TRUE),
        anyType = any(tests$types$FDR < 0.05, na.rm = TRUE),
        geneP = mean(tests$genes$pValue < 0.05, na.rm = TRUE),
        anyGene = any(tests$genes$FDR < 0.05, na.rm = TRUE)
    )
}

# Whether the grown type is found. Then, over the number of changed genes: those
# found, the hits in the right type, and the false hits.
powerScores <- function(tests, study) {
    genes <- tests$genes
    hit <- which(genes$FDR < 0.05)
    right <- study$fold[cbind(genes$gene, as.character(genes$cellType))] != 1
    changed <- rownames(study$fold)[rowSums(study$fold != 1) > 0]
    c(
        type = tests$types$pValue[study$grown] < 0.05,
        changed = sum(changed %in% genes$gene[which(genes$geneFDR < 0.05)]) /
            length(changed),
        placed = sum(right[hit]) / length(changed),
        misplaced = sum(!right[hit]) / length(changed)
    )
}

# Each sample's donor. Unbalanced donors give from one to six samples.
drawDonors <- function(donors, balanced) {
    sizes <- if (balanced) rep(3L, donors) else c(1L, 6L, 2L, 1L, 5L, 3L)
    rep(seq_len(donors), sample(rep_len(sizes, donors)))
}

layouts <- expand.grid(balanced = c(TRUE, FALSE), donors = c(6L, 20L))

# A row for each layout: the mean over sets and studies of
# score(cells, deconvolved, donor), where deconvolved() takes a bulk.
overLayouts <- function(sets, score, rows = layouts) {
    scores <- lapply(rep(sets, studies), function(set) {
        cells <- bench$splitCells(set, 1000L)
        reference <- quietly(ursmReference(cells$sc, cells$type, cells$subject))
        deconvolved <- function(bulk) quietly(deconvolve(reference, bulk))
        do.call(rbind, Map(function(balanced, donors) {
            score(cells, deconvolved, drawDonors(donors, balanced))
        }, rows$balanced, rows$donors))
    })
    scores <- apply(simplify2array(scores), 1:2, mean, na.rm = TRUE)
    rownames(scores) <- paste(
        rows$donors, ifelse(rows$balanced, "balanced", "unbalanced")
    )
    scores
}

# Half of the donors are treated.
benchBetween <- function(sets) {
    drawGroups <- function(donor) sample(rep_len(0:1, max(donor)))
    table <- overLayouts(sets, function(cells, deconvolved, donor) {
        null <- deconvolved(simulateStudy(cells, donor, 0 * donor)$bulk)
        nulls <- function(block) {
            design <- cbind(1, drawGroups(donor)[donor])
            nullScores(bothTests(null, design, block = block))
        }
        group <- drawGroups(donor)
        study <- simulateStudy(cells, donor, group[donor])
        means <- deconvolved(averageDonors(study$bulk, donor))
        c(
            rowMeans(replicate(4L, nulls(donor))), ignored = nulls(NULL),
            powerScores(bothTests(
                deconvolved(study$bulk), cbind(1, group[donor]),
                block = donor
            ), study),
            averaged = powerScores(bothTests(means, cbind(1, group)), study)
        )
    })
    bench$report("Groups of donors", table)
}

# A donor's samples take turns to be treated.
benchWithin <- function(sets) {
    drawGroups <- function(donor) {
        stats::ave(donor, donor, FUN = function(own) {
            (sample(length(own)) + sample(2L, 1L)) %% 2L
        })
    }
    table <- overLayouts(sets, function(cells, deconvolved, donor) {
        null <- deconvolved(simulateStudy(cells, donor, 0 * donor)$bulk)
        group <- drawGroups(donor)
        study <- simulateStudy(cells, donor, group)
        result <- deconvolved(study$bulk)
        paired <- stats::model.matrix(~ factor(donor) + group)
        c(
            rowMeans(replicate(4L, nullScores(
                bothTests(null, cbind(1, drawGroups(donor)), block = donor)
            ))),
            powerScores(
                bothTests(result, cbind(1, group), block = donor), study
            ),
            fixed = powerScores(bothTests(result, paired), study)
        )
    })
    bench$report("Groups within donors", table)
}

# Three groups of donors, of which the second is treated. With 24 donors each
# gives one sample.
benchJoint <- function(sets) {
    rows <- data.frame(balanced = c(TRUE, FALSE), donors = c(24L, 18L))
    score <- function(cells, deconvolved, donor) {
        donor <- if (max(donor) == 24L) 1:24 else donor
        draw <- function() factor(sample(rep_len(1:3, max(donor)))[donor])
        test <- function(result, group, coef = 2:3) {
            bothTests(result, stats::model.matrix(~group), coef, block = donor)
        }
        null <- deconvolved(simulateStudy(cells, donor, 0 * donor)$bulk)
        group <- draw()
        study <- simulateStudy(cells, donor, 1 * (group == 2L))
        result <- deconvolved(study$bulk)
        c(
            rowMeans(replicate(4L, nullScores(test(null, draw())))),
            powerScores(test(result, group), study),
            treated = powerScores(test(result, group, 2L), study),
            untreated = nullScores(test(result, group, 3L))
        )
    }
    table <- overLayouts(sets, score, rows)
    rownames(table) <- c("24 samples", "18 donors, unbalanced")
    bench$report("Three groups", table)
}

# Real donors, in random groups.
benchBrain <- function(draws = 60L) {
    set <- readRDS(
        file.path(commandArgs(TRUE)[1L], "studies", "fetal_brainspan.rds")
    )
    result <- deconvolution(bench$fitSet(set, denoise = FALSE))
    everyone <- unique(set$samples$donor)
    sizes <- stats::setNames(nm = c(6L, length(everyone)))
    table <- bench$bySet(sizes, function(n) {
        rowMeans(replicate(draws, {
            donor <- match(set$samples$donor, sample(everyone, n))
            some <- result[, !is.na(donor)]
            donor <- donor[!is.na(donor)]
            design <- cbind(1, donor %% 2L)
            c(
                nullScores(bothTests(some, design, block = donor)),
                ignored = nullScores(bothTests(some, design))
            )
        }))
    })
    bench$report("Real donors in random groups", table)
}

sets <- bench$summableSets(bench$readSets())
parts <- list(
    between = function() benchBetween(sets),
    within = function() benchWithin(sets),
    joint = function() benchJoint(sets),
    brain = benchBrain
)
chosen <- commandArgs(TRUE)[-1L]
for (part in if (length(chosen)) chosen else names(parts)) {
    set.seed(1)
    parts[[part]]()
}
