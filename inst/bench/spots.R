# Spatial spots: the shares' error, the intervals and the probabilities of
# presence, on real sections and on sections made from other studies' cells; and
# a Visium section without truth.
#
#     Rscript spots.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
common <- new.env()
sys.source(file.path(here, "common.R"), common)

thinTo <- function(counts, depth) {
    counts <- round(as.matrix(counts))
    counts[] <- stats::rbinom(
        length(counts), counts, min(1, depth / stats::median(colSums(counts)))
    )
    counts
}

withReference <- function(set) {
    reference <- common$quietly(
        ursmReference(set$sc, as.character(set$cell_type), set$subject)
    )
    shared <- intersect(rownames(set$bulk), rownames(set$sc))
    c(
        list(reference = reference, counts = as.matrix(set$bulk[shared, ])),
        set[intersect(c("coords", "truth"), names(set))]
    )
}

# A section of 20 x 20 spots of about `cells` cells each, whose types follow
# smooth random fields. The reference is of the cells `chosen` from `set`, and
# the spots are of the cells `pool`, with the types `type`.
makeSection <- function(set, chosen, pool, type, cells) {
    types <- intersect(set$cell_type[chosen], type)
    coords <- as.matrix(expand.grid(x = 1:20, y = 1:20))
    n <- nrow(coords)
    rownames(coords) <- paste0("spot", seq_len(n))
    smooth <- chol(exp(-as.matrix(stats::dist(coords))^2 / 18) + diag(1e-6, n))
    field <- crossprod(smooth, matrix(stats::rnorm(n * length(types)), n))
    spot <- rep(seq_len(n), 1L + stats::rpois(n, cells - 1))
    cell <- vapply(spot, function(s) {
        weight <- exp(1.5 * field[s, ]) / sqrt(c(table(type)[types]))
        weight <- weight[match(type, types)]
        sample.int(length(type), 1L, prob = replace(weight, is.na(weight), 0))
    }, 0L)
    members <- Matrix::sparseMatrix(seq_along(spot), spot, x = 1)
    colnames(members) <- rownames(coords)
    all <- sort(unique(as.character(set$cell_type[chosen])))
    reads <- outer(type[cell], all, "==") * Matrix::colSums(pool)[cell]
    truth <- prop.table(rowsum(reads, spot), 1L)
    withReference(list(
        sc = set$sc[, chosen], cell_type = set$cell_type[chosen],
        subject = set$subject[chosen], coords = coords,
        bulk = thinTo(pool[, cell] %*% members, 3000),
        truth = `dimnames<-`(truth, list(rownames(coords), all))
    ))
}

# None of these cells had a part in the choice of the model.
madeSections <- function(sets, studies) {
    across <- function(set, other, cells, kept = TRUE) {
        makeSection(
            set, TRUE, other$sc[, kept], as.character(other$cell_type)[kept],
            cells
        )
    }
    within <- function(set, held, cells) {
        type <- as.character(set$cell_type)
        makeSection(set, !held, set$sc[, held], type[held], cells)
    }
    arms <- studies$kang_arms$arms
    lung <- sets$mouse_lung_batches
    brain <- sets$brain_darmanis
    donors <- unique(brain$subject)
    list(
        stimulated = across(
            studies$kang_arms, arms, 6, arms$condition == "stim"
        ),
        lines = across(sets$lines_holik, sets$mixology_pop90, 3),
        lung = within(lung, seq_along(lung$cell_type) %% 2L == 0L, 8),
        brain = within(brain, brain$subject %in% donors[c(TRUE, FALSE)], 4)
    )
}

# Each spot's and type's results beside the truth, without the empty spots.
entriesOf <- function(set, counts = set$counts, coords = set$coords) {
    result <- common$quietly(deconvolveSpots(set$reference, counts, coords))
    names <- c("fraction", "lower", "upper", "presence")
    entries <- lapply(stats::setNames(nm = names), function(name) {
        values <- t(common$denseAssay(result, name))
        as.vector(values[rownames(set$truth), colnames(set$truth)])
    })
    stats::na.omit(data.frame(
        entries,
        truth = as.vector(set$truth),
        constant = rep(colMeans(set$truth), each = nrow(set$truth)),
        flagged = result$unexplained
    ))
}

# A type is truly present if the spot has one of its cells. An estimate never
# reaches a share of exactly 0 or 1.
scoreEntries <- function(x) {
    present <- x$truth > 0
    bin <- cut(x$presence, seq(0, 1, 0.1), include.lowest = TRUE)
    c(
        rmse = sqrt(mean((x$fraction - x$truth)^2)),
        constant = sqrt(mean((x$constant - x$truth)^2)),
        coverage = mean(x$lower - 0.01 <= x$truth & x$truth <= x$upper + 0.01),
        width = mean(x$upper - x$lower),
        auc = common$areaUnderCurve(x$presence, present),
        brier = mean((x$presence - present)^2), baseBrier = stats::var(present),
        calibration = sum(
            abs(tapply(x$presence - present, bin, sum)), na.rm = TRUE
        ) / nrow(x),
        flagged = mean(x$flagged)
    )
}

# Each set counts equally.
calibrationTable <- function(entries) {
    x <- do.call(rbind, lapply(entries, function(x) {
        cbind(x, weight = 1 / nrow(x) / length(entries))
    }))
    bin <- cut(
        x$presence, c(0, 0.05, 0.2, 0.5, 0.8, 0.95, 1),
        include.lowest = TRUE
    )
    sums <- rowsum(x$weight * cbind(1, x$presence, x$truth > 0), bin)
    cbind(
        entries = sums[, 1L], stated = sums[, 2L] / sums[, 1L],
        present = sums[, 3L] / sums[, 1L]
    )
}

errorsOf <- function(set, counts) {
    error <- function(...) scoreEntries(entriesOf(set, ...))[["rmse"]]
    filled <- colSums(counts) > 0
    asBulk <- common$quietly(deconvolve(set$reference, counts[, filled]))
    c(
        spots = error(counts), alone = error(counts, NULL),
        asBulk = common$rmse(fractions(asBulk), set$truth[filled, ])
    )
}

# A fifth of each spot's molecules are replaced by the section's at large.
ambientOf <- function(set) {
    counts <- round(set$counts)
    soup <- 0.2 * outer(prop.table(rowSums(counts)), colSums(counts))
    counts[] <- stats::rbinom(length(counts), counts, 0.8) +
        stats::rpois(length(counts), soup)
    result <- common$quietly(deconvolveSpots(set$reference, counts, set$coords))
    error <- function() scoreEntries(entriesOf(set, counts))[["rmse"]]
    c(
        learnt = S4Vectors::metadata(result)$settings[["ambient"]],
        rmse = error(),
        without = common$withConstants(
            ".spotSettings", list(ambient = 0), error()
        )
    )
}

reportSections <- function(title, sections) {
    withMean <- function(x) rbind(x, geometricMean = exp(colMeans(log(x))))
    for (depth in c(Inf, 30)) {
        heading <- paste0(title, if (depth == 30) ", at 30 counts a spot")
        counts <- lapply(sections, function(set) thinTo(set$counts, depth))
        entries <- Map(entriesOf, sections, counts)
        common$report(heading, common$bySet(entries, scoreEntries))
        common$report("Presence", calibrationTable(entries))
        errors <- do.call(rbind, Map(errorsOf, sections, counts))
        common$report("RMSE, without neighbours, and as bulk", withMean(errors))
    }
    common$report("With 20% ambient RNA", common$bySet(sections, ambientOf))
}

# The gain in log probability for each held-out molecule, over the section's
# mean, from `share` (types x spots). The profiles are the reference's, with a
# factor for each gene that the first half gives.
heldOutGain <- function(share, profile, first, second) {
    mean <- prop.table(profile %*% share, 2L)
    for (step in 1:20) {
        factor <- (rowSums(first) + 0.5) / (mean %*% colSums(first) + 0.5)
        mean <- prop.table(mean * as.vector(factor), 2L)
    }
    sum(second * log(mean / prop.table(rowSums(first) + 0.5))) / sum(second)
}

reportVisium <- function(set) {
    first <- set$counts
    first[] <- stats::rbinom(length(first), first, 0.5)
    profile <- common$denseAssay(profiles(set$reference), "profile")
    results <- common$quietly(list(
        spots = deconvolveSpots(set$reference, first, set$coords),
        asBulk = deconvolve(set$reference, first),
        paper = deconvolve(set$reference, first, model = "paper")
    ))
    common$report("Half of the molecules", common$bySet(results, function(x) {
        share <- fractions(x)
        c(
            gain = heldOutGain(
                t(share), profile[rownames(first), colnames(share)], first,
                set$counts - first
            ),
            sdOfB = stats::sd(share[, "B"]),
            ledByB = mean(colnames(share)[max.col(share, "first")] == "B")
        )
    }), 4L)
}

set.seed(1)
sections <- lapply(common$readSets("spots"), withReference)
reportVisium(sections$visium_lymph)
reportSections("Real sections", common$withTruth(sections))
reportSections(
    "Made sections", madeSections(common$readSets(), common$readSets("studies"))
)
