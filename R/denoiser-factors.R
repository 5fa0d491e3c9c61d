# The genes that move together within groups: a factor analysis of y / m - 1,
#
#     y / m - 1 = u'z + error,   z ~ N(0, I),   u ~ N(0, diag(prior)),
#
# where m is the mean without factors, u the gene's loadings and z the cell's
# scores. An entry has the weight t m, with t = 1 / (1 + c + phi mean(m)) taken
# at its group's mean count. That makes each step one pass over the non-zeros.
# `factors` has the `loading` (rank x factor genes) and the `prior` (rank).

# A factor whose loadings have less variance than this does nothing.
.leastLoadingVariance <- 1e-8

# What the steps hold fixed: the positions of the factor `genes`, and as those x
# groups, the `weight` t and the `information` t m / s. A step takes it with the
# current `loading` added.
.factorBasis <- function(model, moments, genes) {
    profile <- .groupProfiles(moments$count)[genes, , drop = FALSE]
    weight <- 1 / (1 + model$noise +
        model$dispersion[genes, , drop = FALSE] * .meanCounts(moments, profile))
    list(genes = genes, weight = weight, information = weight * profile)
}

# A `pass` of .passOverCells(), "project" or "cross", with y - m in place of y.
.residualSums <- function(pass, packed, model, basis, cells, run) {
    basis$row <- match(packed$genes, basis$genes, nomatch = 0L)
    sums <- .passOverCells(pass, packed, cells, run, table = basis)
    # Cells of one group and donor are of one kind: they have the same m / s.
    members <- which(cells$group > 0L)
    own <- .subsetRecord(cells[c("group", "donor", "size")], members)
    key <- own$group + max(cells$group) * (own$donor - 1)
    distinct <- sort(unique(key))
    kind <- match(key, distinct)
    kinds <- .subsetRecord(own, match(distinct, key))
    if (pass == "cross") {
        bySize <- t(cells$score[, members, drop = FALSE]) * own$size
        kinds$score <- t(rowsum(bySize, kind))
    }
    expected <- .Call(
        C_expected_sums, model, basis, basis$loading, kinds, run$threads
    )
    if (pass == "cross") {
        return(Map(`-`, sums, expected[names(sums)]))
    }
    sums$projection[, members] <- sums$projection[, members] -
        .scaleColumns(expected$projection[, kind, drop = FALSE], own$size)
    sums
}

# The eigenvalues and vectors of the sum of w x x' over the columns of `x`.
.principalAxes <- function(x, w) {
    eigen(tcrossprod(.scaleColumns(x, sqrt(w))), symmetric = TRUE)
}

# The E-step. A cell's posterior precision is I + s G, with G = sum_i
# information u u'. Returns the means and centring of .centreScores(), and as
# `variance` each group's sum of s Var(z), rank^2 x groups.
.scoreCells <- function(packed, model, basis, cells, run, centring = NULL) {
    sums <- .residualSums("project", packed, model, basis, cells, run)
    score <- sums$projection
    summed <- matrix(0, nrow(score)^2, ncol(basis$weight))
    for (k in setdiff(cells$group, 0L)) {
        members <- which(cells$group == k)
        size <- cells$size[members]
        axes <- .principalAxes(basis$loading, basis$information[, k])
        variance <- 1 / (1 + outer(pmax(axes$values, 0), size))
        score[, members] <- axes$vectors %*% (variance *
            crossprod(axes$vectors, score[, members, drop = FALSE]))
        summed[, k] <- axes$vectors %*% (c(variance %*% size) * t(axes$vectors))
    }
    c(.centreScores(score, cells, model, centring), list(variance = summed))
}

# Takes out of each family's scores their regression on log(s), and on kappa and
# tau where there is dropout. Otherwise genes would move together because depth
# varies. Returns the `score`, and the `centring`, which is fitted unless it is
# given. For each family up to the last that has cells, that is NULL or has the
# `coefficients`, and the `low` and `high` ends that covariates are held within.
.centreScores <- function(score, cells, model, centring = NULL) {
    family <- .cellFamilies(cells, model)
    fitting <- is.null(centring)
    centring <- centring %||% vector("list", max(family))
    for (k in intersect(family, which(fitting | lengths(centring) > 0L))) {
        members <- which(family == k)
        own <- score[, members, drop = FALSE]
        curve <- t(utils::head(cells$curve[, members, drop = FALSE], 2L))
        x <- cbind(log(cells$size[members]), curve)
        if (fitting) {
            # s is the instrument for its logarithm: so the residuals are
            # uncorrelated with it, and a very deep cell is not thrown far.
            instruments <- qr(cbind(1, cells$size[members], curve))
            slope <- qr.coef(qr(qr.fitted(instruments, cbind(1, x))), t(own))
            centring[[k]] <- list(
                low = apply(x, 2L, min), high = apply(x, 2L, max),
                coefficients = replace(slope, is.na(slope), 0)
            )
        }
        line <- centring[[k]]
        x <- .clamp(t(x), line$low, line$high)
        score[, members] <- own - crossprod(line$coefficients, rbind(1, x))
    }
    list(score = score, centring = centring)
}

# Starting factors of `rank`, by four steps of the power method from the
# `earlier` loadings and as many more as are needed, which follow no pattern in
# the genes.
.startFactors <- function(packed, model, basis, cells, rank, earlier, run) {
    sizes <- .sumBy(cells$size, cells["group"], ncol(model$share))
    information <- c(basis$information %*% sizes)
    phase <- as.double(packed$key[basis$genes])^2 %% 1e6 + 0.5
    arbitrary <- sin(outer(seq(nrow(earlier$loading) + 1L, rank), phase))
    basis$loading <- rbind(
        earlier$loading, .scaleColumns(arbitrary, 1 / sqrt(information))
    )
    weight <- cells$size * (cells$group > 0L)
    perSize <- ifelse(weight > 0, 1 / weight, 0)
    for (step in seq_len(4L)) {
        sums <- .residualSums("project", packed, model, basis, cells, run)
        score <- .scaleColumns(sums$projection, perSize)
        # The scores are made uncorrelated and of variance one over the
        # molecules. A direction in which they do not vary becomes zero.
        score <- .centreScores(score, cells, model)$score
        axes <- .principalAxes(score, weight / sum(weight))
        varies <- axes$values > sqrt(.Machine$double.eps) * axes$values[1L]
        cells$score <- crossprod(axes$vectors, score) *
            ifelse(varies, 1 / sqrt(abs(axes$values)), 0)
        sums <- .residualSums("cross", packed, model, basis, cells, run)
        basis$loading <- .scaleColumns(sums$cross, 1 / information)
    }
    # Along principal axes, each factor's prior can suit its strength.
    axes <- .principalAxes(basis$loading, information)
    list(
        loading = crossprod(axes$vectors, basis$loading),
        prior = pmax(axes$values / sum(information), .leastLoadingVariance)
    )
}

# Two steps of EM from `factors`, and a last E-step. Returns the model with the
# factors, the cells with their scores, and the basis, centring and factors.
.fitFactors <- function(packed, model, basis, cells, factors, run) {
    for (step in seq_len(3L)) {
        at <- c(basis, factors["loading"])
        posterior <- .scoreCells(packed, model, at, cells, run)
        cells$score <- posterior$score
        sums <- .residualSums("cross", packed, model, at, cells, run)
        # Each group's sum of s z z', as rank^2 x groups.
        scaled <- .scaleColumns(cells$score, sqrt(cells$size))
        scatter <- posterior$variance
        for (k in seq_len(ncol(scatter))) {
            scatter[, k] <- tcrossprod(scaled[, cells$group == k, drop = FALSE])
        }
        if (step < 3L) {
            solved <- .Call(C_solve_loadings, list(
                score = sums$cross, information = basis$information,
                expected = scatter + posterior$variance, scatter = scatter,
                precision = 1 / factors$prior
            ), run$threads)
            prior <- rowMeans(solved$loading^2 + solved$variance)
            factors$loading <- solved$loading
            factors$prior <- pmax(prior, .leastLoadingVariance)
        }
    }
    # The information times u' Q u, for each group's matrix Q.
    u <- factors$loading
    along <- function(matrices) {
        basis$information * apply(matrices, 2L, function(q) {
            colSums(u * matrix(q, nrow(u)) %*% u)
        })
    }
    # The agreement is inflated by each count's leverage on its gene's loadings
    # and on its cell's scores.
    agreement <- sums$agreement - (solved$freedom + along(posterior$variance))
    list(
        model = .addFactors(model, at, cells, agreement, along(scatter)),
        cells = cells, basis = basis, centring = posterior$centring,
        factors = factors
    )
}

# The model with the loadings of `basis`, where they pass .scoreTest(). There
# they explain a squared coefficient of variation e: the fall in the weighted
# sum of squares, over the sum of the weights. That leaves (1 + phi) / (1 + e) -
# 1 of phi.
.addFactors <- function(model, basis, cells, agreement, power) {
    genes <- basis$genes
    model$factorRow <- match(seq_len(nrow(model$share)), genes, nomatch = 0L)
    model$loading <- basis$loading
    model$usesFactor <- .scoreTest(agreement, power, model$family)
    sizes <- .sumBy(cells$size, cells["group"], ncol(power))
    total <- .scaleColumns(basis$information, sizes)
    e <- ifelse(model$usesFactor, pmax(2 * agreement - power, 0) / total, 0)
    .mapDispersions(model, function(phi) {
        least <- .dispersionPrior$leastShare * phi[genes, ]
        phi[genes, ] <- pmax((phi[genes, ] - e) / (1 + e), least)
        phi
    })
}

# The model with links, which say how steeply a gene falls in the `cells` that
# the factors put below their family's mean. At eta = u'z, m is multiplied by
# f / F, where
#
#     f = 1 + eta for eta > 0,   f = exp(b eta) otherwise,
#
# and F = sum(m f) / sum(m) over the family's cells, which so keep their mean.
# The factors are fitted to y / m - 1, which is never below -1, and shrinkage
# keeps eta above that. So at b = 1, a gene that is off in half of the cells
# would differ about fourfold between the halves. Each gene has its own b in
# each family, whose log quasi-likelihood is
#
#     t (b sum y min(eta, 0) - sum(y) log F).
#
# b is 1, 2, ... up to LINK_STEEPEST of src/simd.h, with a prior proportional to
# b^-3. Held-out molecules of four real sets are predicted about as well from -4
# to -2. log b is its posterior mean, and log F is linear between whole numbers.
.addLinks <- function(model, packed, cells, run) {
    sums <- .linkSums(packed, cells, model, run)
    used <- sums$entry
    ones <- array(1, dim(model$usesFactor))
    model$link <- list(steepness = ones, mean = ones)
    if (length(used)) {
        tried <- seq_len(ncol(sums$mean))
        logMean <- log(sums$mean / sums$plain)
        dispersion <- model$dispersion[model$factorRow > 0L, , drop = FALSE]
        size <- tabulate(.cellFamilies(cells, model), max(model$family))
        size <- size[model$family[col(ones)[used]]]
        weight <- 1 / (1 + model$noise + dispersion[used] * sums$plain / size)
        logOdds <- weight * (outer(sums$fall, tried) - sums$count * logMean) -
            .byColumn(3 * log(tried), length(used))
        odds <- exp(logOdds - matrixStats::rowMaxs(logOdds, useNames = FALSE))
        steepness <- exp(c(odds %*% log(tried)) / rowSums(odds))
        nearness <- pmax(1 - abs(outer(steepness, tried, "-")), 0)
        model$link$steepness[used] <- steepness
        model$link$mean[used] <- exp(rowSums(nearness * logMean))
    }
    model
}

# The sums of src/expression_link.h over the family, for each `entry` of factor
# genes x groups in which the factors apply to any molecules: count (of y), fall
# (of y min(eta, 0)), plain (of m), and mean (of m f; entries x steepnesses).
.linkSums <- function(packed, cells, model, run) {
    sums <- .passOverCells("links", packed, cells, run, model = model)$links
    byGroup <- matrix(sums, ncol = length(model$family))
    sums <- matrix(.sumOverFamily(byGroup, model$family), nrow(sums))
    entry <- which(sums[3L, ] > 0)
    sums <- t(sums[, entry, drop = FALSE])
    list(
        entry = entry, count = sums[, 1L], fall = sums[, 2L],
        plain = sums[, 3L], mean = sums[, -(1:3), drop = FALSE]
    )
}
