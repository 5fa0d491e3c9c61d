# testExpression(), testComposition() and typeExpression() on known changes.
#
#     Rscript changes.R DATA [power] [null] [shares] [response] [small] [parts]
#         [real] [speed]
#
# A study's bulk is summed from real cells that its reference lacks. `power`
# compares with TCA if that package is installed.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

# Genes x types: three in ten genes respond, each in six of ten types. The log2
# fold changes have a standard deviation of 1.5, and differ between types by
# 30%.
drawResponse <- function(cells, share) {
    size <- c(nrow(cells$pool), length(share))
    change <- stats::rnorm(size[1L], 0, 1.5) * (stats::runif(size[1L]) < 0.3) *
        stats::rlnorm(prod(size), 0, 0.3) * (stats::runif(prod(size)) < 0.6)
    matrix(2^change, size[1L], dimnames = list(
        rownames(cells$pool), levels(cells$poolType)
    ))
}

# Each sample sums about 500 cells, in Dirichlet proportions. Every gene gets
# 25% of noise in each sample and type, and a platform factor. In the second
# group the cells of the type `grown` are twice as many, and genes change by
# the folds that `draw(cells, share)` gives.
simulateStudy <- function(cells, perGroup, draw = NULL, grown = NULL) {
    group <- rep(0:1, each = perGroup)
    share <- proportions(sqrt(as.vector(table(cells$poolType))))
    fold <- if (!is.null(draw)) draw(cells, share)
    mixed <- matrix(stats::rgamma(length(group) * length(share), 30 * share),
        ncol = length(group)
    )
    mixed[grown, group == 1] <- 2 * mixed[grown, group == 1]
    mixed <- proportions(mixed, 2L)
    parts <- lapply(seq_along(share), function(k) {
        pool <- cells$pool[, as.integer(cells$poolType) == k, drop = FALSE]
        copies <- stats::rpois(
            ncol(pool) * length(group),
            rep(500 * mixed[k, ] / ncol(pool), each = ncol(pool))
        )
        part <- as.matrix(pool %*% matrix(copies, ncol(pool)))
        part <- part * stats::rlnorm(length(part), 0, 0.25)
        if (is.null(fold)) part else part * outer(fold[, k], group, `^`)
    })
    bulk <- Reduce(`+`, parts) * stats::rlnorm(nrow(cells$pool), 0, 0.5)
    depth <- stats::rlnorm(length(group), log(2e6), 0.3)
    bulk[] <- stats::rpois(length(bulk), t(t(bulk) * depth / colSums(bulk)))
    colnames(bulk) <- paste0("sample", seq_along(group))
    fit <- bench$quietly(ursm(
        cells$sc, bulk, cells$type,
        subject = cells$subject, denoise = FALSE
    ))
    list(fit = fit, bulk = bulk, group = group, fold = fold, parts = parts)
}

# Each method gives genes x types of FDRs. The peers get ursm's proportions and
# counts per million.
ursmFdr <- function(study) {
    table <- bench$quietly(testExpression(study$fit, cbind(1, study$group)))
    fdr <- study$fold * NA
    replace(fdr, cbind(table$gene, as.character(table$cellType)), table$FDR)
}

peerFdr <- function(study, pValues) {
    cpm <- 1e6 * proportions(study$bulk, 2L)
    varies <- apply(cpm, 1L, stats::sd) > 0
    p <- study$fold * NA
    p[varies, ] <- tryCatch(
        pValues(cpm[varies, ], fractions(study$fit), study$group),
        error = function(error) NA
    )
    replace(p, TRUE, stats::p.adjust(p, "BH"))
}

# TOAST's model: the proportions, and their products with the group.
leastSquares <- function(cpm, share, group) {
    fits <- summary(stats::lm(t(cpm) ~ 0 + share + share:group))
    t(vapply(fits, function(fit) {
        fit$coefficients[-seq_len(ncol(share)), 4L]
    }, numeric(ncol(share))))
}

tca <- function(cpm, share, group) {
    covariate <- matrix(group, dimnames = list(colnames(cpm), "group"))
    TCA::tca(
        cpm, share,
        C1 = covariate, log_file = NULL, verbose = FALSE
    )$gammas_hat_pvals
}

# A run in which a peer failed is left out of its means.
scoreCalls <- function(fdr, fold) {
    if (all(is.na(fdr))) {
        return(c(power = NA, fdr = NA))
    }
    hits <- which(fdr < 0.05)
    c(
        power = sum(fold[hits] != 1) / sum(fold != 1),
        fdr = sum(fold[hits] == 1) / max(length(hits), 1)
    )
}

benchPower <- function(sets) {
    peers <- list(leastSquares = leastSquares)
    if (requireNamespace("TCA", quietly = TRUE)) {
        peers$tca <- tca
    }
    for (least in c(0.3, 0.05)) {
        table <- bench$overSets(sets, 2L, function(cells) {
            study <- simulateStudy(cells, 40L, function(cells, share) {
                bench$drawFolds(cells, share, least)
            })
            fdrs <- c(
                list(ursm = ursmFdr(study)),
                lapply(peers, function(peer) peerFdr(study, peer))
            )
            unlist(lapply(fdrs, scoreCalls, study$fold))
        })
        bench$report(paste("Doubled in a type with a part over", least), table)
    }
}

benchNull <- function(sets) {
    small <- function(table) mean(table$pValue < 0.05, na.rm = TRUE)
    for (perGroup in c(40L, 5L)) {
        table <- bench$overSets(sets, 2L, function(cells) {
            same <- simulateStudy(cells, perGroup)
            grown <- simulateStudy(
                cells, perGroup,
                grown = sample(nlevels(cells$type), 1L)
            )
            design <- cbind(1, same$group)
            shares <- deconvolution(same$fit)
            c(
                genes = small(bench$quietly(testExpression(same$fit, design))),
                composition = small(
                    bench$quietly(testExpression(grown$fit, design))
                ),
                shares = mean(replicate(10L, small(testComposition(
                    shares, design[sample(nrow(design)), ]
                ))))
            )
        })
        bench$report(paste("P-values under 0.05, groups of", perGroup), table)
    }
}

benchShares <- function(sets) {
    bench$report("A type doubled", bench$overSets(sets, 12L, function(cells) {
        grown <- sample(nlevels(cells$type), 1L)
        study <- simulateStudy(cells, 40L, grown = grown)
        table <- testComposition(study$fit, cbind(1, study$group))
        row <- table[grown, ]
        c(
            found = isTRUE(row$FDR < 0.05), estimate = row$estimate,
            covered = row$lower <= 1 && row$upper >= 1,
            width = row$upper - row$lower,
            others = mean((table$FDR[-grown] < 0.05) %in% TRUE)
        )
    }))
}

# A type's change is clear if it is twofold, and the type gives 30% of the gene.
scoreResponse <- function(study) {
    design <- cbind(1, study$group)
    table <- bench$quietly(testExpression(study$fit, design))
    truth <- log2(study$fold)[cbind(table$gene, as.character(table$cellType))]
    hit <- !is.na(table$FDR) & table$FDR < 0.05
    right <- hit & sign(table$logFC) == sign(truth)
    counts <- study$bulk[rowMeans(study$bulk) >= 1, ]
    limma <- limma::eBayes(limma::lmFit(
        limma::voom(counts, design, normalize.method = "scale")
    ))
    limmaFdr <- stats::p.adjust(limma$p.value[, 2L], "BH")
    changed <- names(which(rowSums(study$fold != 1) > 0))
    c(
        power = mean(right[which(abs(truth) >= 1 & table$share >= 0.3)]),
        fdr = sum(hit & !right) / max(sum(hit), 1),
        covered = mean((table$lower < truth & truth < table$upper)[right]),
        overLimma = sum(changed %in% table$gene[which(table$geneFDR < 0.05)]) /
            sum(limmaFdr[changed] < 0.05, na.rm = TRUE)
    )
}

benchResponse <- function(sets) {
    bench$report("A broad response", bench$overSets(sets, 4L, function(cells) {
        grown <- sample(nlevels(cells$type), 1L)
        study <- simulateStudy(cells, 20L, drawResponse, grown)
        types <- testComposition(study$fit, cbind(1, study$group))
        c(
            scoreResponse(study),
            found = isTRUE(types$FDR[grown] < 0.05),
            others = mean((types$FDR[-grown] < 0.05) %in% TRUE)
        )
    }))
}

# The hits of two studies a set are pooled, since a small study has few.
benchSmall <- function(sets) {
    draws <- list(
        "A broad response" = drawResponse,
        "One type a gene" = function(cells, share) {
            bench$drawFolds(cells, share, 0.3)
        }
    )
    for (kind in names(draws)) {
        sizes <- stats::setNames(nm = c(4L, 6L, 8L, 20L))
        table <- bench$bySet(sizes, function(perGroup) {
            bench$overSets(sets, 2L, function(cells) {
                study <- simulateStudy(cells, perGroup, draws[[kind]])
                hits <- which(ursmFdr(study) < 0.05)
                c(hits = length(hits), false = sum(study$fold[hits] == 1))
            })["mean", ]
        })
        bench$report(
            paste(kind, "by samples a group"),
            cbind(table, fdr = table[, "false"] / table[, "hits"])
        )
    }
}

# The mean correlation across samples with a type's true log CPM, for the genes
# with 50 CPM in it: of the estimate, of that where `own` is over 0.2, and of
# the bulk itself.
benchParts <- function(sets) {
    centred <- function(x) {
        x <- log(1e6 * proportions(x + 1e-9, 2L) + 10)
        x <- x - rowMeans(x)
        x / sqrt(rowSums(x^2) + 1e-300)
    }
    table <- bench$overSets(sets, 1L, function(cells) {
        study <- simulateStudy(cells, 20L)
        rows <- Map(function(type, truth) {
            r <- function(x) rowSums(centred(as.matrix(x)) * centred(truth))
            cbind(
                ursm = r(typeExpression(study$fit, type)), bulk = r(study$bulk),
                own = typeExpression(study$fit, type, "own")
            )[proportions(rowSums(truth)) > 50e-6, ]
        }, levels(cells$poolType), study$parts)
        rows <- do.call(rbind, rows)
        own <- rows[, "own"] > 0.2
        c(colMeans(rows[, 1:2]), own = mean(rows[own, 1L]), kept = mean(own))
    })
    bench$report("Samples' expression", table)
}

# Few samples have few splits, so each one that is drawn is tested once.
benchReal <- function(sets, draws = 20L) {
    table <- bench$bySet(sets, function(set) {
        fit <- bench$quietly(bench$fitSet(set, denoise = FALSE))
        set.seed(1)
        groups <- replicate(draws, sample(rep_len(0:1, ncol(set$bulk))))
        split <- apply(groups, 2L, function(x) toString(x == x[1L]))
        first <- match(split, split)
        scores <- vapply(unique(first), function(draw) {
            design <- cbind(1, groups[, draw])
            genes <- bench$quietly(testExpression(fit, design))
            types <- testComposition(fit, design)
            c(
                genes = any(genes$FDR < 0.05, na.rm = TRUE),
                anyType = any(genes$geneFDR < 0.05, na.rm = TRUE),
                shares = any(types$FDR < 0.05, na.rm = TRUE),
                small = mean(genes$pValue < 0.05, na.rm = TRUE)
            )
        }, numeric(4L))
        rowMeans(scores[, match(first, unique(first))])
    })
    bench$report(
        "Random groups: any discovery", rbind(table, mean = colMeans(table))
    )
}

benchSpeed <- function() {
    sim <- simulateUrsm(
        20000, rep(100, 10), 200,
        bulkDepth = 1e7, geneSd = 1.5, platformSd = 0.5, biologicalSd = 0.2
    )
    fitting <- bench$seconds(fit <- ursm(sim$sc, sim$bulk, sim$cellType))
    plan <- data.frame(pair = factor(rep(1:100, each = 2)), group = 0:1)
    simple <- stats::model.matrix(~group, plan)
    paired <- stats::model.matrix(~ pair + group, plan)
    four <- stats::model.matrix(~ gl(4L, 50L))
    times <- c(
        fit = fitting,
        twoThreads = bench$seconds(testExpression(fit, simple, threads = 2)),
        oneThread = bench$seconds(testExpression(fit, simple, threads = 1)),
        paired = bench$seconds(testExpression(fit, paired, threads = 2)),
        block = bench$seconds(testExpression(fit, simple, block = plan$pair)),
        joint = bench$seconds(testExpression(fit, four, 2:4)),
        composition = bench$seconds(testComposition(fit, simple)),
        compositionBlock = bench$seconds(
            testComposition(fit, simple, block = plan$pair)
        ),
        allTypesExpression = bench$seconds(
            for (type in colnames(fractions(fit))) {
                as.matrix(typeExpression(fit, type))
            }
        )
    )
    bench$report(
        "20,000 genes, 200 samples, 10 types",
        rbind(seconds = times, overFit = times / fitting), 2L
    )
}

sets <- bench$readSets()
summed <- bench$summableSets(sets)
parts <- list(
    power = function() benchPower(summed),
    null = function() benchNull(summed),
    shares = function() benchShares(summed),
    response = function() benchResponse(summed),
    small = function() benchSmall(summed),
    parts = function() benchParts(summed),
    real = function() benchReal(sets),
    speed = benchSpeed
)
chosen <- commandArgs(TRUE)[-1L]
for (part in if (length(chosen)) chosen else names(parts)) {
    set.seed(1)
    parts[[part]]()
}
