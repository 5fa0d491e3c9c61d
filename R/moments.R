# The model of each cell's expression: its records, and the molecules, means and
# dispersions that the reference and the denoiser both estimate from. In
# vignette("model") and src/expression_model.h, a count y of molecules has mean
#
#     m = s a D f / F,
#
# for the cell's size s, the gene's proportion a in the cell's group, the
# donor's effect D, and the factors' effect f / F. A family is a state, or
# several that held-out cells cannot tell apart. It is one group, or one for
# each of its conditions or parts.

# What all cells have in common. Matrices are genes x groups by default.
#   family         a vector: each group's family;
#   share          a, and `shareVariance`, its squared relative error;
#   dispersion     phi: the squared coefficient of variation around m;
#   noise          c: the variance that amplification adds for each molecule;
#   donorEffect    genes x donors. The first column is all ones, and serves the
#                  cells whose donor has no effects;
#   usesDonor      whether the donor effect applies. One of zero always does;
#   factorRow      for each gene, its column of `loading`, or 0;
#   loading        rank x factor genes;
#   usesFactor     factor genes x groups: whether the factor effect applies;
#   link           factor genes x groups: the `steepness` b and `mean` F of
#                  .addLinks(). NULL stands for ones;
#   layer          NULL, or the dropout model: profile (the paper's A), kept
#                  (the part of the expression that escapes dropout) and
#                  dispersion (what is left of phi).
.newExpressionModel <- function(share, shareVariance, dispersion, noise) {
    list(
        family = seq_len(ncol(share)), share = share,
        shareVariance = shareVariance, dispersion = dispersion, noise = noise,
        donorEffect = matrix(1, nrow(share), 1L),
        usesDonor = array(FALSE, dim(share)), factorRow = integer(nrow(share)),
        loading = matrix(0, 0L, 0L),
        usesFactor = matrix(FALSE, 0L, ncol(share)), link = NULL, layer = NULL
    )
}

# What each cell has of its own.
#   group      0 for a cell that is left out;
#   donor      its column of donorEffect;
#   condition  its column in the table of .chooseArms();
#   unit       the counts that one of its molecules gives;
#   size       s, its molecules;
#   curve      see .cellCurves();
#   score      rank x cells: z, where it lies along the factors.
.newExpressionCells <- function(group, unit, size,
                                curve = matrix(0, 0L, length(group))) {
    ones <- rep(1L, length(group))
    list(
        group = group, donor = ones, condition = ones, unit = unit, size = size,
        curve = curve, score = matrix(0, 0L, length(group))
    )
}

# The dropout curves as 3 x cells, or 0 x cells without dropout: kappa and tau
# of .cellParameters(), and the molecules before dropout over those after it.
.cellCurves <- function(parameters, depth, hasDropout) {
    if (!hasDropout) {
        return(matrix(0, 0L, length(depth)))
    }
    curve <- rbind(parameters$kappa, parameters$tau, parameters$rate / depth)
    replace(curve, !is.finite(curve), 0)
}

# A value for each entry of `counts`, whose rows are the model's `genes` and
# whose columns are `cells`. Means and their errors are in counts. "zero" is the
# chance of a zero before the count is seen.
.expressionValues <- function(model, cells, genes, counts, value, capture = 1) {
    values <- .Call(
        C_expression_values, model, cells, genes,
        .scaleColumns(counts, 1 / cells$unit),
        match(value, c("dropout", "denoised", "denoisedSe", "zero")), capture
    )
    if (value %in% c("denoised", "denoisedSe")) {
        values <- .scaleColumns(values, cells$unit)
    }
    values
}

## Sums over cells

# Returns, for each group, cells (their number), size (the sum of s) and
# squaredSize (of s^2); and as genes x groups, count (the sum of y), square (of
# y^2), bySize (of y s D), byEffect (of y D) and detected (the non-zeros).
# D is 1 without `effect`. Unless `all` are wanted, only count is summed.
.groupMoments <- function(packed, cells, nGroups, run, effect = NULL,
                          all = TRUE) {
    if (is.null(effect)) {
        effect <- matrix(1, packed$nGenes, 1L)
        cells$donor[] <- 1L
    }
    sums <- .passOverCells(
        "moments", packed, cells, run,
        groups = nGroups, effect = effect, all = all
    )$moments
    if (!all) {
        return(list(count = sums))
    }
    rows <- c(count = 1, square = 2, bySize = 3, byEffect = 4, detected = 5)
    moments <- lapply(rows, function(first) {
        sums[seq(first, nrow(sums), length(rows)), , drop = FALSE]
    })
    c(moments, list(
        cells = tabulate(cells$group, nGroups),
        size = c(.sumBy(cells$size, cells["group"], nGroups)),
        squaredSize = c(.sumBy(cells$size^2, cells["group"], nGroups))
    ))
}

# The sums of y w in the cells that are flagged as `members`, for each column w
# of `weights`, as those columns x members.
.weightedSums <- function(packed, cells, members, weights, run) {
    cells$group <- as.integer(members)
    .passOverCells("project", packed, cells, run, table = list(
        row = seq_len(nrow(weights)), loading = t(weights),
        weight = matrix(1, nrow(weights), 1L)
    ))$projection[, members, drop = FALSE]
}

## Means and dispersions

# Each group's pooled proportions, with half a molecule added at the gene's
# proportion over all groups. The residuals of dispersions and factors are taken
# about these, and a model must beat them.
.groupProfiles <- function(count) {
    exposure <- .byColumn(colSums(count), nrow(count)) +
        .priorReads / proportions(rowSums(count) + .priorReads)
    .normaliseColumns((count + .priorReads) / exposure)
}

# The mean count of a cell, genes x groups.
.meanCounts <- function(moments, profile) {
    .scaleColumns(profile, moments$size / pmax(moments$cells, 1L))
}

# phi by moments. E (y - m)^2 is (1 + c) m + phi m^2, and a mean fitted to the
# same cells takes the part h = sum(s^2) / sum(s)^2 of that. So
#
#     phi = (sum (y - m)^2 / (1 - h) - (1 + c) sum y) / sum m^2,
#
# or 0 where m is. `bySize` is sum(y s D), and `squaredSize` sum(s^2 D^2).
.momentDispersions <- function(moments, profile, noise, bySize = moments$bySize,
                               squaredSize = moments$squaredSize) {
    left <- 1 - moments$squaredSize / moments$size^2
    left[moments$cells < 2L] <- 1
    .Call(C_dispersions_by_moments, list(
        share = profile, count = moments$count, square = moments$square,
        bySize = bySize, squaredSize = squaredSize, left = left,
        noise = as.double(noise)
    ))
}

.dispersionPrior <- list(
    # The squared coefficients of variation of a gene's dispersion around the
    # trend, and of a group's around the gene's. Held-out molecules of six real
    # sets are predicted about as well from 0.5^2 to 1.
    geneSpread = 0.7^2, groupSpread = 0.7^2,
    # The trend before any is fitted, and the least that it can be.
    typical = 0.3, leastTrend = 1e-3,
    # No dispersion is shrunk below this fraction of its prior mean.
    leastShare = 0.1
)

# Shrinks the `estimate` of phi by linear Bayes. From n cells of mean m, it has
# the weight w(phi) = 1 / (V / phi^2 + groupSpread), where (n - 1) m^4 V is
#
#     2 m^2 (1 + phi) (1 + c + phi m)^2 + m c (1 + c) (1 + 3 c).
#
# 1. The trend joins the weighted means of the estimates within each unit of
#    log m. Each has the overall mean as one more observation of weight one.
# 2. A gene's ratio to the trend is the weighted mean over its groups, with a
#    ratio of one at the weight 1 / geneSpread. Trend x ratio is the prior.
# 3. The result is prior + groupSpread w(prior) (estimate - prior).
#
# Counts that `escape` dropout with probability pi, and then have the dispersion
# phi', have phi = (1 + phi') / pi - 1 in all. Given pi, this returns phi'.
.shrunkDispersions <- function(moments, profile, noise, escape = NULL,
                               estimate = NULL) {
    estimate <- estimate %||% .momentDispersions(moments, profile, noise)
    if (!is.null(escape)) {
        estimate <- (1 + estimate) * escape - 1
    }
    .Call(C_shrunk_dispersions, c(.dispersionPrior, list(
        estimate = estimate, mean = .meanCounts(moments, profile),
        cells = as.double(moments$cells), noise = as.double(noise)
    )))
}

# With r a cell's molecules before dropout, returns as genes x groups
#   kept     sum(pi r) / sum(s), the observed proportion over the true one;
#   escape   kept^2 sum(s^2) / sum(pi r^2), which is pi if cells are alike.
# Both are 1 in a group without cells.
.dropoutAverages <- function(profile, cells) {
    kept <- escape <- array(1, dim(profile))
    for (k in setdiff(cells$group, 0L)) {
        # In shallow cells dropout changes the non-zeros by 1%, which the error
        # of 200 cells could hide.
        own <- .subsetRecord(cells, .representatives(
            cells$size * (cells$group == k), 1000L,
            cells$size + cells$curve[1L, ] * 1e-3
        ))
        level <- log(profile[, k])
        grid <- seq(min(level), max(level) + 0.15, by = 0.1)
        chance <- pmax(.escapeChances(exp(grid), own$curve), .leastEscape)
        average <- function(power) {
            sums <- chance %*% (own$size * own$curve[3L, ])^power
            stats::approx(grid, sums / sum(own$size^power), level)$y
        }
        kept[, k] <- average(1)
        escape[, k] <- pmin.int(kept[, k]^2 / average(2), 1)
    }
    list(kept = kept, escape = escape)
}

# pi = logistic(kappa + tau A) as levels x cells, from the first two rows of
# `curve`. Where it divides, it is never taken for less than .leastEscape.
.escapeChances <- function(levels, curve) {
    cell <- col(matrix(0, length(levels), ncol(curve)))
    array(.dropoutCurve(levels, curve[1L, cell], curve[2L, cell]), dim(cell))
}

.leastEscape <- 1e-3

## From counts to molecules. UMIs are molecules. Amplified reads and TPM are a
## multiple of them that differs from cell to cell, and from molecule to
## molecule. How often each gene is detected tells the two apart.

# A gene that is detected in at most this proportion of a state's cells is rare
# there, and is seen one molecule at a time. Fewer such entries than .leastRare
# say too little.
.rareRate <- 0.1
.leastRare <- 100L

# Positions in genes x states of the rare entries. Where rare genes were
# filtered out, the rarest that are left stand in, up to a rate of one half.
.rareEntries <- function(detected, size) {
    limit <- .byColumn(.rareRate * size, nrow(detected))
    rare <- which(detected > 0 & detected <= limit)
    if (length(rare) >= .leastRare) {
        return(rare)
    }
    rate <- .scaleColumns(detected, 1 / pmax(size, 1L))
    cut <- min(sort(rate[rate > 0])[.leastRare], 0.5, na.rm = TRUE)
    which(rate > 0 & rate <= cut)
}

# Counts per molecule, on average, from the `totals` of .sumCells(). With UMIs
# the non-zero counts of rare genes are mostly ones, and otherwise they show the
# factor. At a dispersion of one, a stand-in that is detected at the rate p has
# 1 / (1 - p) molecules where it is.
.amplification <- function(totals) {
    rare <- .rareEntries(totals$detected, totals$size)
    if (length(rare) < .leastRare) {
        return(1)
    }
    rate <- totals$rate[rare]
    standIn <- rate > .rareRate
    count <- totals$pooled[rare]
    molecules <- totals$detected[rare] / (1 - rate * standIn)
    typical <- stats::median(count / molecules)
    if (typical >= 0.5 && typical <= 2) {
        return(1)
    }
    # Large whole numbers of stand-ins could also be deep counts under dropout.
    # But amplification spreads the non-zeros beyond what the depths s do, by a
    # squared coefficient of variation of 0.5 to 2 in real reads. That is
    # p sum(y^2) / (h sum(y)^2) - 1, where h = sum(s^2) / sum(s)^2 and sum(y^2)
    # is about the scatter + h sum(y)^2.
    whole <- totals$value == round(totals$value)
    if (any(standIn) && stats::weighted.mean(whole, totals$frequency) > 0.5) {
        h <- (totals$squaredReads / totals$reads^2)[col(totals$pooled)[rare]]
        spread <- rate * (1 + totals$scatter[rare] / (count^2 * h)) - 1
        if (stats::median(spread) < 0.4) {
            return(1)
        }
    }
    sum(count) / sum(molecules)
}

# Solves detected = sum_i a_i s / (1 + a_i s) for each cell's size s, where a is
# the profile of its state. That is the expected number of non-zeros among
# counts of dispersion one. Cells of state 0 get 0.
.sizeFromGenes <- function(profile, detected, state) {
    grid <- exp(seq(0, log(100 * nrow(profile)), by = 0.25))
    size <- numeric(length(state))
    for (k in setdiff(state, 0L)) {
        # Many genes have the same few counts.
        runs <- rle(sort.int(profile[, k], method = "radix"))
        inverse <- 1 / runs$values
        genes <- as.double(runs$lengths)
        expected <- vapply(grid, function(s) s * sum(genes / (inverse + s)), 0)
        size[state == k] <- exp(stats::approx(
            expected, log(grid), detected[state == k],
            rule = 2L, ties = "ordered"
        )$y)
    }
    size
}

# The .newExpressionCells() of packed cells, with their `state`s as groups. An
# amplified cell's total says little about its molecules, and for TPM nothing,
# but its number of genes does. `detection` is NULL for UMIs, and otherwise has
# the `profile` for .sizeFromGenes() and a `scale` for the sizes that it gives.
.countMolecules <- function(packed, state, detection) {
    unit <- rep(1, length(state))
    if (!is.null(detection)) {
        profile <- detection$profile[packed$genes, , drop = FALSE]
        molecules <- detection$scale * c(0, colSums(profile))[state + 1L] *
            .sizeFromGenes(profile, packed$detected, state)
        unit[molecules > 0] <- (packed$depth / molecules)[molecules > 0]
    }
    .newExpressionCells(state, unit, packed$depth / unit)
}

# The .moleculeCheck() of the `cells` of .readCells(), with the `noise` c of
# amplification.
.measureMolecules <- function(cells, amplification, run) {
    packed <- cells$packed
    if (amplification == 1) {
        return(c(.moleculeCheck(cells, NULL, run), noise = 0))
    }
    # At first, the cells together have their counts over `amplification`.
    pooled <- cells$totals$pooled
    overall <- rowSums(pooled)
    pooled[, colSums(pooled) == 0] <- overall
    profile <- .normaliseColumns(pooled)
    scale <- sum(overall) / amplification /
        sum(.sizeFromGenes(profile, packed$detected, packed$type))
    detection <- list(profile = profile, scale = scale)
    found <- .amplificationNoise(.moleculeCheck(cells, detection, run))
    # The counts' variance is (1 + c) times the unit. The unit is divided by the
    # factor on the molecules, so 1 + c is multiplied by it.
    detection$scale <- scale * found$factor
    noise <- max(found$factor * (1 + found$noise) - 1, 0)
    c(.moleculeCheck(cells, detection, run), noise = noise)
}

# The `noise` c in Var(y | n molecules) = c n, and the `factor` on every cell's
# molecules at which genes are detected as often as their means and dispersions
# predict. The dispersions do not depend on that factor.
#
# c is at least the squared coefficient of variation among a rare gene's d
# non-zeros, (d sum(y^2) / sum(y)^2 - 1) d / (d - 1), averaged with the weights
# d - 1. Being taken within genes, that leaves out their lengths, and no one
# count can dominate it. Noise that this misses goes into the dispersions, which
# then predict too many zeros. So c rises until the zeros ask for no more
# molecules than the rare genes' second ones can account for.
.amplificationNoise <- function(check) {
    moments <- check$moments
    rare <- .rareEntries(moments$detected, moments$cells)
    d <- moments$detected[rare]
    spread <- d * moments$square[rare] / moments$count[rare]^2 - 1
    least <- max(sum(d * spread), 0) / max(sum(d - 1), 1)
    # A few values underestimate the spread of a heavy tail. More than 4 / 3 of
    # theirs would take real differences between cells for noise.
    pooled <- sum(moments$square[rare]) / sum(moments$count[rare]) - 1
    most <- .clamp(pooled, least, 4 / 3 * (1 + least) - 1)
    surplus <- function(logFactor, phi) {
        rate <- .chanceOfAny(check$means, phi, exp(logFactor))
        sum(check$n * rate - check$detected)
    }
    ends <- c(-1, 1) * log(10)
    for (noise in seq(least, most, length.out = 5L)) {
        phi <- .shrunkDispersions(moments, check$profile, noise)[check$entries]
        factor <- 1
        if (surplus(ends[1L], phi) * surplus(ends[2L], phi) < 0) {
            factor <- exp(stats::uniroot(surplus, ends, phi, tol = 1e-8)$root)
        }
        if (factor <= 1 + .rareRate) {
            break
        }
    }
    list(noise = noise, factor = factor)
}

# The molecules under a `detection`: the labelled `cells`, with a group for each
# state that has any, and the groups' `moments` and pooled `profile`. To compare
# how often genes are detected with how often their means and dispersions say
# they should be, it takes up to 20,000 `entries` of the profile that have five
# molecules. Each stands for `weight` others, and has
#   n, detected   the numbers of its group's cells, and of those with any;
#   mean, means   its expected count in the mean cell, and in cells at 16
#                 quantiles of size, which are scaled to have that mean.
.moleculeCheck <- function(read, detection, run) {
    present <- read$totals$size > 0L
    cells <- .countMolecules(read$packed, read$packed$type, detection)
    cells$group <- c(0L, cumsum(present))[cells$group + 1L]
    moments <- if (is.null(detection)) {
        same <- c(
            count = "pooled", square = "square", bySize = "byDepth",
            detected = "detected", cells = "size", size = "reads",
            squaredSize = "squaredReads"
        )
        .subsetRecord(stats::setNames(read$totals[same], names(same)), present)
    } else {
        .groupMoments(read$packed, cells, sum(present), run)
    }
    profile <- .groupProfiles(moments$count)
    mean <- .meanCounts(moments, profile)
    filled <- which(moments$count >= 5)
    entries <- .thin(filled[order(mean[filled])], 20000L)
    group <- (entries - 1L) %/% nrow(profile) + 1L
    levels <- (seq_len(16L) - 0.5) / 16L
    sizes <- t(vapply(seq_len(sum(present)), function(k) {
        size <- cells$size[cells$group == k]
        typical <- stats::quantile(size, levels, names = FALSE)
        typical * mean(size) / mean(typical)
    }, levels))
    list(
        detection = detection, cells = cells, moments = moments,
        profile = profile, entries = entries, n = moments$cells[group],
        weight = length(filled) / max(length(entries), 1L),
        detected = moments$detected[entries], mean = mean[entries],
        means = profile[entries] * sizes[group, , drop = FALSE]
    )
}

# 1 - (1 + phi m)^(-1 / phi), averaged along the rows of m = scale x means.
.chanceOfAny <- function(means, phi, scale = 1) {
    .Call(C_chances_of_any, means, phi, scale)
}
