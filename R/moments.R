# The model of each cell's expression: its records, and the sums, means and
# dispersions that the reference and the denoiser both estimate from. In
# vignette("model") and src/expression_model.h, a count y, in molecules, has the
# mean
#
#     m = s a D f / F,
#
# for the cell's size s, the gene's proportion a in the cell's group, the
# donor's effect D, and the factors' effect f / F. A family is a state, or
# several that held-out cells cannot tell apart. It is one group, or one for
# each of its conditions.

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
                                donor = rep(1L, length(group)),
                                curve = matrix(0, 0L, length(group))) {
    list(
        group = group, donor = donor, condition = rep(1L, length(group)),
        unit = unit, size = size, curve = curve,
        score = matrix(0, 0L, length(group))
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

# One pass of src/expression_sums.h or src/expression_link.h over the packed
# cells. `...` are its arguments. A `table` has each gene's `row` in the others
# (or 0), the `loading` u, and the `weight` t in each group.
#   moments  see .groupMoments();
#   project  gives `projection`, each cell's sum of t y u;
#   cross    gives `cross`, each gene's sum of t y z, and `agreement`, its sum
#            of t y u'z in each group;
#   links    see .linkSums().
.passOverCells <- function(pass, packed, cells, run, ...) {
    .mapBlocks(
        packed$blocks, .passKernel,
        function(columns) .subsetRecord(cells, columns),
        list(pass = pass, threads = run$threads, ...), run
    )
}

.passKernel <- function(pages, cells, shared) {
    threads <- shared$threads
    found <- switch(shared$pass,
        moments = .Call(
            C_sum_molecules, pages, cells, shared$groups, shared$effect,
            shared$all, threads
        ),
        project = .Call(C_project_cells, pages, cells, shared$table, threads),
        cross = .Call(C_cross_cells, pages, cells, shared$table, threads),
        links = .Call(C_sum_links, pages, cells, shared$model, threads)
    )
    ofCells <- names(found) == "projection"
    list(each = found[ofCells], sums = found[!ofCells])
}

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

# The sums of `x` by a list of integer codes, as an array of dimensions `dim`.
# A code of 0 is left out.
.sumBy <- function(x, codes, dim) {
    index <- Map(factor, codes, lapply(dim, seq_len))
    unname(tapply(x, index, sum, default = 0))
}

## Means and dispersions

# Each gene's proportion over all groups, with half a molecule added.
.overallProfile <- function(count) {
    proportions(rowSums(count) + .priorReads)
}

# Each group's pooled proportions, under a prior of half a molecule that is
# centred on the overall ones.
.groupProfiles <- function(count) {
    exposure <- .byColumn(colSums(count), nrow(count)) +
        .priorReads / .overallProfile(count)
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
