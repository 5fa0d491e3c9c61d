# The shares that several references give together, and their errors: "Several
# references" in vignette("model"). `answers` are from .newAnswer(), and `has`
# is their .typesOfEach().
#
# The references' errors correlate strongly, so none is taken to average out.
# Each variance is the mean of theirs, plus their disagreement.

# The mean of types x types `covariances`, each over the references that have
# the types.
.withinReferences <- function(covariances, has) {
    unname(Reduce(`+`, covariances) / sqrt(tcrossprod(rowSums(has))))
}

# The covariance of the references' `deviation`s, types x references. It is zero
# for a type that only one has.
.betweenReferences <- function(deviation, has) {
    unname(tcrossprod(
        replace(deviation, !has, 0) / sqrt(pmax(rowSums(has) - 1, 1))
    ))
}

# Solves p_k = mean_r s_r p_rk, over the references that have type k. A
# reference's shares add up to one over its own types, so they are scaled by
# s_r, the sum of p over those. Returns `share`, and s as `scales`.
.meanShares <- function(answers, has) {
    tolerance <- 1e-10
    scales <- matrix(1, ncol(has), ncol(answers[[1L]]$share))
    for (round in seq_len(1000L)) {
        share <- .normaliseColumns(Reduce(`+`, lapply(
            seq_along(answers),
            function(r) .scaleColumns(answers[[r]]$share, scales[r, ])
        )) / rowSums(has))
        before <- scales
        scales <- crossprod(has, share)
        if (all(abs(scales - before) < tolerance, na.rm = TRUE)) {
            break
        }
    }
    list(share = share, scales = scales)
}

# A reference's deviation from the mean has a part that all samples share, and a
# part in each. The first is an error of the log scales, b_k = (its mean share
# over that of all) - 1, which moves a sample by p (b - sum(p b)). Returns that
# `offset`, and the `rest` as types x samples.
.splitDeviation <- function(scaled, share, has) {
    offset <- has * (rowMeans(scaled, na.rm = TRUE) /
        (rowMeans(share, na.rm = TRUE) + 1e-300) - 1)
    moved <- share * (offset - .byColumn(colSums(share * offset), nrow(share)))
    list(offset = offset, rest = has * (scaled - share - moved))
}

# Returns the `share`s, each sample's own `covariance`, and the `shared` error.
.combinedErrors <- function(fits, answers) {
    has <- .typesOfEach(answers)
    mean <- .meanShares(answers, has)
    count <- rowSums(has)
    offsets <- 0 * has
    own <- 0
    for (r in seq_along(fits)) {
        answer <- answers[[r]]
        scale <- mean$scales[r, ]
        deviation <- .splitDeviation(
            .scaleColumns(answer$share, scale), mean$share, answer$has
        )
        offsets[, r] <- deviation$offset
        within <- .scaleColumns(.summedCovariance(fits[[r]], answer), scale^2)
        own <- own + within / sqrt(as.vector(tcrossprod(count))) +
            .columnProducts(deviation$rest / sqrt(pmax(count - 1, 1)))
    }
    shared <- function(name, left) {
        Map(function(fit, answer) {
            answer[[left]] %*% fit@bulk$shared[[name]] %*% t(answer$weights)
        }, fits, answers)
    }
    squares <- lapply(shared("background", "members"), `^`, 2)
    background <- unname(sqrt(Reduce(`+`, squares) / pmax(tcrossprod(has), 1)))
    diag(background) <- 0
    list(
        share = mean$share,
        covariance = .toFractions(mean$share, own)$covariance,
        shared = .newSharedError(
            .withinReferences(shared("covariance", "weights"), has) +
                .betweenReferences(offsets, has),
            background
        )
    )
}

# Types^2 x samples: the own covariance of the sums of a fit's states.
.summedCovariance <- function(fit, answer) {
    type <- max.col(t(answer$members), "first")
    nTypes <- nrow(answer$members)
    cell <- as.vector(outer(type, (type - 1L) * nTypes, "+"))
    own <- matrix(fit@bulk$covariance, length(cell))
    summed <- matrix(0, nTypes^2, ncol(own))
    summed[sort(unique(cell)), ] <- rowsum(own, cell)
    summed
}

# The .newShares() of the combined `reference`, over the .combinedGenes(). It
# has no platform, and has each reference's own shares as `separate`. A sample
# is flagged if half of the references flag it.
.combinedShares <- function(fits, answers, genes, reference) {
    errors <- .combinedErrors(fits, answers)
    each <- function(name) {
        .meanOfPresent(lapply(fits, function(fit) fit@bulk[[name]]))
    }
    flags <- function(name) (each(name) >= 0.5) %in% TRUE
    bulk <- .revise(fits[[1L]]@bulk, gene = genes$gene)
    filled <- which(!is.na(errors$share[1L, ]))
    if (!length(filled)) {
        .abort("No sample has counts in the genes of every reference.")
    }
    some <- .thin(filled, .bulkLimits$cohortSamples)
    rows <- seq_len(nrow(reference@profile))
    counts <- .denseBlock(bulk, some, rows)
    pairs <- do.call(rbind, lapply(fits, function(fit) {
        type <- as.character(fit@stateType[fit@bulk$confounded])
        matrix(type, ncol = 2L)
    }))
    c(.revise(
        bulk,
        fraction = errors$share, covariance = array(
            errors$covariance, c(nrow(errors$share), dim(errors$share))
        ),
        depth = each("depth"), correlation = each("correlation"),
        misfit = each("misfit"), unexplained = flags("unexplained"),
        foreign = flags("foreign"), geneFactor = .geneFactors(
            reference@profile,
            list(genes = rows, counts = counts, total = colSums(counts)),
            errors$share[, some, drop = FALSE]
        ),
        used = Reduce(`|`, Map(function(fit, place) {
            fit@bulk$used[place] %in% TRUE
        }, fits, genes$place)),
        foreignGenes = .commonestGenes(fits),
        confounded = unique(pairs[pairs[, 1L] != pairs[, 2L], , drop = FALSE]),
        shared = errors$shared, overdispersion = each("overdispersion"),
        platform = NULL
    ), list(separate = lapply(answers, function(answer) {
        answer$share * ifelse(answer$has, 1, NA)
    })))
}

# The genes that show foreign RNA, those that most references name first.
.commonestGenes <- function(fits) {
    genes <- unlist(lapply(fits, function(fit) fit@bulk$foreignGenes))
    distinct <- as.character(unique(genes))
    utils::head(
        distinct[order(-tabulate(match(genes, distinct), length(distinct)))],
        .bulkLimits$namedGenes
    )
}
