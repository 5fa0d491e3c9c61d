# The genes that move together within groups: a factor analysis of y / m - 1,
#
#     y / m - 1 = u'z + error,   z ~ N(0, I),   u ~ N(0, diag(prior)),
#
# where m is the mean without factors, u the gene's loadings and z the cell's
# scores. An entry has the weight t m, with t = 1 / (1 + c + phi mean(m)) taken
# at its group's mean count. That makes each step one pass over the non-zeros.
#
# A `basis` has what the steps hold fixed, on the factor genes alone:
#   genes        their positions among all genes;
#   weight       factor genes x groups: t;
#   information  likewise: t m / s, on average over the group's cells.
# `factors` has loading (rank x factor genes) and prior (rank).

# The most genes with loadings: those with the most variance to explain.
.mostFactorGenes <- 4000L

# Steps of the power method that find the leading directions, and then of EM.
.powerSteps <- 4L
.factorSteps <- 2L

# Genes are ranked by the sum over cells of phi m / (1 + c + phi m).
.chooseFactorGenes <- function(model, moments, geneKey) {
    excess <- model$dispersion * .meanCounts(moments, model$share)
    excess <- excess / (1 + model$noise + excess)
    worth <- signif(c(excess %*% moments$cells), 9L)
    sort(utils::head(order(-worth, geneKey), .mostFactorGenes))
}

.newBasis <- function(model, moments, genes) {
    share <- .pooledShare(moments$count)[genes, , drop = FALSE]
    weight <- 1 / (1 + model$noise +
        model$dispersion[genes, , drop = FALSE] * .meanCounts(moments, share))
    list(genes = genes, weight = weight, information = weight * share)
}

.factorTable <- function(basis, loading, nGenes) {
    list(
        row = match(seq_len(nGenes), basis$genes, nomatch = 0L),
        loading = loading, weight = basis$weight
    )
}

# The kinds of cell that there are: the `group` and `donor` of each, and for the
# `members`, which are the cells in any group, the `kind` of each.
.cellKinds <- function(cells) {
    members <- which(cells$group > 0L)
    key <- (cells$group + max(cells$group) * (cells$donor - 1))[members]
    distinct <- sort(unique(key))
    first <- members[match(distinct, key)]
    list(
        group = cells$group[first], donor = cells$donor[first],
        members = members, kind = match(key, distinct)
    )
}

# Each cell's sum of t (y - m) u, as rank x cells, from its sum of t y u.
.cellResiduals <- function(projection, model, basis, cells, loading, run) {
    kinds <- .cellKinds(cells)
    byKind <- .Call(
        C_expected_sums, model, basis, loading, kinds, run$threads
    )$projection
    members <- kinds$members
    projection[, members] <- projection[, members] -
        .scaleColumns(byKind[, kinds$kind, drop = FALSE], cells$size[members])
    projection
}

# Returns cross, each gene's sum of t (y - m) z as rank x factor genes, and
# agreement, its sum of t (y - m) u'z in each group.
.geneResiduals <- function(packed, model, basis, cells, loading, run) {
    table <- .factorTable(basis, loading, packed$nGenes)
    sums <- .crossCells(packed, cells, table, run)
    kinds <- .cellKinds(cells)
    bySize <- t(cells$score) * cells$size
    kinds$score <- t(rowsum(bySize[kinds$members, , drop = FALSE], kinds$kind))
    expected <- .Call(
        C_expected_sums, model, basis, loading, kinds, run$threads
    )
    list(
        cross = sums$cross - expected$cross,
        agreement = sums$agreement - expected$agreement
    )
}

# The cells' posteriors, given the loadings: the precision is I + s G, with
# G = sum_i information u u'. Returns their means as `score`, and as `doubt`
# each group's sum of s Var(z), rank^2 x groups.
.solveScores <- function(residual, basis, cells, loading) {
    doubt <- matrix(0, nrow(loading)^2, ncol(basis$weight))
    for (k in setdiff(cells$group, 0L)) {
        members <- which(cells$group == k)
        size <- cells$size[members]
        axes <- eigen(
            tcrossprod(.scaleColumns(loading, sqrt(basis$information[, k]))),
            symmetric = TRUE
        )
        variance <- 1 / (1 + outer(pmax(axes$values, 0), size))
        residual[, members] <- axes$vectors %*% (variance *
            crossprod(axes$vectors, residual[, members, drop = FALSE]))
        doubt[, k] <- axes$vectors %*% (c(variance %*% size) * t(axes$vectors))
    }
    list(score = residual, doubt = doubt)
}

# Each group's sum of s z z', as rank^2 x groups.
.scoreScatter <- function(cells, nGroups) {
    scaled <- .scaleColumns(cells$score, sqrt(cells$size))
    matrix(vapply(seq_len(nGroups), function(k) {
        c(tcrossprod(scaled[, cells$group == k, drop = FALSE]))
    }, numeric(nrow(scaled)^2)), ncol = nGroups)
}

# Starting factors of `rank`, by the power method from the loadings `earlier`
# and as many more as are needed, which follow no pattern in the genes.
.startFactors <- function(packed, model, basis, cells, rank, earlier, geneKey,
                          run) {
    sizes <- .sumByGroup(cells$size, cells, ncol(model$share))
    information <- c(basis$information %*% sizes)
    added <- seq(nrow(earlier) + 1L, rank)
    phase <- as.double(geneKey[basis$genes])^2 %% 1e6 + 0.5
    arbitrary <- sin(outer(added, phase))
    loading <- rbind(earlier, .scaleColumns(arbitrary, 1 / sqrt(information)))
    for (step in seq_len(.powerSteps)) {
        table <- .factorTable(basis, loading, packed$nGenes)
        cells$score <- .scaleColumns(.cellResiduals(
            .projectCells(packed, cells, table, run), model, basis, cells,
            loading, run
        ), ifelse(cells$group > 0L, 1 / cells$size, 0))
        cells$score <- .centredScores(cells, model, .fitCentring(cells, model))
        cells$score <- .whitenScores(cells)
        cross <- .geneResiduals(packed, model, basis, cells, loading, run)$cross
        loading <- .scaleColumns(cross, 1 / information)
    }
    # Along principal axes, each factor's prior can suit its strength.
    axes <- eigen(
        tcrossprod(.scaleColumns(loading, sqrt(information))),
        symmetric = TRUE
    )
    list(
        loading = crossprod(axes$vectors, loading),
        prior = pmax(axes$values / sum(information), .leastLoadingVariance)
    )
}

# A factor whose loadings have less variance than this does nothing.
.leastLoadingVariance <- 1e-8

# Makes the scores uncorrelated and of variance one, over the molecules. A
# direction in which they do not vary becomes zero.
.whitenScores <- function(cells) {
    weight <- cells$size * (cells$group > 0L)
    axes <- eigen(
        tcrossprod(.scaleColumns(cells$score, sqrt(weight / sum(weight)))),
        symmetric = TRUE
    )
    varies <- axes$values > sqrt(.Machine$double.eps) * axes$values[1L]
    crossprod(axes$vectors, cells$score) *
        ifelse(varies, 1 / sqrt(abs(axes$values)), 0)
}

# The E-step. Returns the cells with their scores, the centring that those had,
# and the doubt of .solveScores().
.scoreCells <- function(packed, model, basis, cells, loading, run) {
    table <- .factorTable(basis, loading, packed$nGenes)
    residual <- .cellResiduals(
        .projectCells(packed, cells, table, run), model, basis, cells, loading,
        run
    )
    solved <- .solveScores(residual, basis, cells, loading)
    cells$score <- solved$score
    centring <- .fitCentring(cells, model)
    cells$score <- .centredScores(cells, model, centring)
    list(cells = cells, centring = centring, doubt = solved$doubt)
}

# EM from `factors`. Returns the factors, the cells with their scores, their
# centring, and as factor genes x groups: uses (whether the group bears the
# effect out) and explained (the squared coefficient of variation it removes).
.fitFactors <- function(packed, model, basis, cells, factors, run) {
    nGroups <- ncol(model$share)
    for (step in 0:.factorSteps) {
        loading <- factors$loading
        scored <- .scoreCells(packed, model, basis, cells, loading, run)
        sums <- .geneResiduals(packed, model, basis, scored$cells, loading, run)
        scatter <- .scoreScatter(scored$cells, nGroups)
        if (step < .factorSteps) {
            solved <- .Call(C_solve_loadings, list(
                score = sums$cross, information = basis$information,
                expected = scatter + scored$doubt, scatter = scatter,
                precision = 1 / factors$prior
            ), run$threads)
            prior <- rowMeans(solved$loading^2 + solved$variance)
            factors <- list(
                loading = solved$loading,
                prior = pmax(prior, .leastLoadingVariance)
            )
        }
    }
    # The information times u' Q u, for each group's matrix Q.
    along <- function(matrices) {
        basis$information * vapply(seq_len(nGroups), function(k) {
            colSums(loading * matrix(matrices[, k], nrow(loading)) %*% loading)
        }, numeric(ncol(loading)))
    }
    power <- along(scatter)
    # The agreement is inflated by each count's leverage on its gene's loadings
    # and on its cell's scores.
    freedom <- solved$freedom + along(scored$doubt)
    uses <- .isBorneOut(sums$agreement, power, freedom, model$family)
    sizes <- .sumByGroup(cells$size, cells, nGroups)
    # The fall in the weighted sum of squares, over the sum of the weights.
    explained <- pmax(2 * (sums$agreement - freedom) - power, 0) /
        .scaleColumns(basis$information, sizes)
    c(scored[c("cells", "centring")], list(
        factors = factors, uses = uses, explained = ifelse(uses, explained, 0)
    ))
}

# The model with the factors that .fitFactors() found.
.addFactors <- function(model, basis, fitted) {
    genes <- basis$genes
    model$factorRow <- match(seq_len(nrow(model$share)), genes, nomatch = 0L)
    model$loading <- fitted$factors$loading
    model$usesFactor <- fitted$uses
    model$dispersion[genes, ] <- .residualDispersions(
        model$dispersion[genes, , drop = FALSE], fitted$explained
    )
    if (!is.null(model$layer)) {
        model$layer$dispersion[genes, ] <- .residualDispersions(
            model$layer$dispersion[genes, , drop = FALSE], fitted$explained
        )
    }
    model
}
