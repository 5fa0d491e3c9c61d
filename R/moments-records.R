# The records of the robust model of each cell's expression. Its equations are
# in the model vignette, under "Each cell's expression", and in
# src/expression_model.h. The cell's mean of gene i, in molecules, is
#
#     m = size x share[i, group] x donor effect x factor effect.
#
# A family is a state, or several that held-out cells cannot tell apart. It is
# one group, or one for each of its conditions.

# What the cells share. Matrices are genes x groups unless they say otherwise.
#   family         a vector: each group's family;
#   share          the mean share of a cell's molecules;
#   shareVariance  its squared relative error;
#   dispersion     phi: the squared coefficient of variation around m;
#   noise          c: the variance that amplification adds for each molecule;
#   donorEffect    genes x donors. The first column is all ones, and serves the
#                  cells whose donor has no effects;
#   usesDonor      whether the donor effect applies. One of zero always does;
#   factorRow      for each gene, its column of `loading`, or 0;
#   loading        rank x factor genes;
#   usesFactor     factor genes x groups: whether the factor effect applies;
#   link           NULL, or as factor genes x groups the links' steepness and
#                  mean (see denoiser-link.R). NULL stands for ones;
#   layer          NULL, or the dropout layer: profile (the paper's A), kept
#                  (the part of the expression that escapes it) and dispersion
#                  (what is left of phi).
# A new one has no conditions, donor effects, factors or layer.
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
#   condition  its column in the table of arms (see denoiser-conditions.R);
#   unit       the counts that one of its molecules gives;
#   size       its molecules;
#   curve      3 x cells under the dropout layer, else 0 x cells: kappa, tau,
#              and its molecules without dropout over `size`;
#   score      rank x cells: where it lies along the factors.
.newExpressionCells <- function(group, unit, size,
                                donor = rep(1L, length(group)),
                                curve = matrix(0, 0L, length(group))) {
    list(
        group = group, donor = donor, condition = rep(1L, length(group)),
        unit = unit, size = size, curve = curve,
        score = matrix(0, 0L, length(group))
    )
}

.someCells <- function(cells, columns) {
    lapply(cells, function(x) {
        if (is.matrix(x)) x[, columns, drop = FALSE] else x[columns]
    })
}

# In the order of the codes of C_expression_values. "zero" is the chance of a
# zero before the count is seen.
.expressionValueNames <- c("dropout", "denoised", "denoisedSe", "zero")

# A value for each entry of `counts`, whose rows are the model's `genes` and
# whose columns are `cells`. Means and their errors are in counts.
.expressionValues <- function(model, cells, genes, counts, value, capture = 1) {
    values <- .Call(
        C_expression_values, model, cells, genes,
        .scaleColumns(counts, 1 / cells$unit),
        match(value, .expressionValueNames), capture
    )
    if (value %in% c("denoised", "denoisedSe")) {
        values <- .scaleColumns(values, cells$unit)
    }
    values
}
