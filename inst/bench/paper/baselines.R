# The methods that the paper compares with, written from their descriptions.
# They are not their authors' programs. `bulk` is genes x samples, `markers` a
# list of gene names by type; each returns profile (genes x types) or fraction
# (samples x types) or both.

shares <- function(x) {
    x <- as.matrix(x)
    x / rep(pmax(colSums(x), 1e-300), each = nrow(x))
}

# Abbas et al. (2009): a t test between a gene's highest and second highest
# type. Returns each gene's highest type and its p-value. The counts are not
# scaled by depth: the paper does not say, but its table 1 has as many markers
# as raw counts give, and far fewer than shares do.
abbasTest <- function(sc, cellType) {
    cellType <- factor(cellType)
    size <- tabulate(cellType)
    counts <- t(as.matrix(sc))
    level <- rowsum(counts, cellType) / size
    squares <- rowsum((counts - level[as.integer(cellType), ])^2, cellType)
    ranked <- apply(-level, 2L, order)
    first <- cbind(ranked[1L, ], seq_len(ncol(level)))
    second <- cbind(ranked[2L, ], seq_len(ncol(level)))
    freedom <- size[first[, 1L]] + size[second[, 1L]] - 2
    variance <- (squares[first] + squares[second]) / freedom *
        (1 / size[first[, 1L]] + 1 / size[second[, 1L]])
    statistic <- (level[first] - level[second]) / sqrt(variance)
    data.frame(
        gene = rownames(sc),
        type = factor(levels(cellType)[first[, 1L]], levels(cellType)),
        p = 2 * stats::pt(-statistic, freedom)
    )
}

abbasMarkers <- function(test, threshold) {
    chosen <- test[which(test$p < threshold), ]
    split(chosen$gene, chosen$type)
}

# The digital sorting algorithm of Zhong et al. (2013). A type's proportion is
# its markers' mean times the factor that makes proportions sum to one.
dsa <- function(bulk, markers) {
    share <- shares(bulk)
    signal <- vapply(markers, function(genes) {
        colMeans(share[genes, , drop = FALSE])
    }, numeric(ncol(share)))
    scale <- nnls::nnls(signal, rep(1, nrow(signal)))$x
    fraction <- t(shares(t(signal) * scale))
    profile <- t(apply(share, 1L, function(x) nnls::nnls(fraction, x)$x))
    colnames(profile) <- names(markers)
    list(profile = shares(profile), fraction = fraction)
}

# Semi-supervised NMF, Gaujoux and Seoighe (2012): Kullback-Leibler updates
# from a random start, with each marker held at zero in the other types.
ssNmf <- function(bulk, markers, steps = 1000L) {
    share <- shares(bulk) + 1e-12
    own <- vapply(markers, function(genes) {
        rownames(bulk) %in% genes
    }, logical(nrow(bulk)))
    basis <- (own | rowSums(own) == 0) * stats::runif(length(own))
    weight <- matrix(stats::runif(ncol(own) * ncol(bulk)), ncol(own))
    for (step in seq_len(steps)) {
        before <- weight
        weight <- weight * crossprod(basis, share / basis %*% weight) /
            colSums(basis)
        basis <- basis * tcrossprod(share / basis %*% weight, weight) /
            rep(rowSums(weight), each = nrow(basis))
        if (sum(abs(weight - before)) < 1e-5 * sum(weight)) {
            break
        }
    }
    fraction <- t(shares(weight * colSums(basis)))
    colnames(fraction) <- colnames(basis) <- names(markers)
    list(profile = shares(basis), fraction = fraction)
}

# The regression of CIBERSORT, Newman et al. (2015): linear nu-SVR on
# standardised values, negative weights set to zero, the best of three nu.
nuSvr <- function(bulk, signature) {
    x <- (signature - mean(signature)) / stats::sd(signature)
    bulk <- bulk[rownames(signature), , drop = FALSE]
    fraction <- apply(bulk, 2L, function(y) {
        y <- (y - mean(y)) / stats::sd(y)
        weights <- vapply(c(0.25, 0.5, 0.75), function(nu) {
            model <- e1071::svm(
                x, y,
                type = "nu-regression", kernel = "linear", nu = nu,
                scale = FALSE, fitted = FALSE
            )
            pmax(as.vector(crossprod(model$coefs, model$SV)), 0)
        }, numeric(ncol(x)))
        weights <- shares(weights)
        weights[, which.min(colSums((x %*% weights - y)^2))]
    })
    rownames(fraction) <- colnames(signature)
    list(fraction = t(fraction))
}

# A low-rank approximation of the cells by Kullback-Leibler NMF (Lee and Seung
# 2001). Its larger values at zeros are taken for dropouts.
lowRank <- function(sc, rank, steps = 500L) {
    counts <- as.matrix(sc) + 1e-12
    basis <- matrix(stats::runif(nrow(counts) * rank), ncol = rank)
    weight <- matrix(stats::runif(ncol(counts) * rank), rank)
    for (step in seq_len(steps)) {
        weight <- NMF::nmf_update.KL.h(counts, basis, weight)
        basis <- NMF::nmf_update.KL.w(counts, basis, weight)
    }
    array(basis %*% weight, dim(counts), dimnames(counts))
}
