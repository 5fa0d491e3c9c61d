# One cohort from those that several references gave for the same bulk: "Several
# references" in vignette("model"). Types are matched by name, and the states of
# a type are summed.
#
# The references' errors correlate strongly, so none is taken to average out.
# Each variance is the mean of theirs, plus their disagreement.

# `cohorts` is named by reference. Here each gets, for the types of them all:
#   members  types x its states: one where the type sums the state;
#   weights  the same, with each state's mean part of its type's RNA;
#   byType   types x samples: its fractions, zero for the types that it lacks;
#   place    its own gene for each of the combined genes, or NA.
# `has` is types x references, and flags the types that each has. A sample is
# flagged if half of the references flag it.
.combineCohorts <- function(cohorts) {
    references <- lapply(cohorts, `[[`, "reference")
    types <- unique(unlist(lapply(references, function(x) levels(x@stateType))))
    unknown <- types %in% unlist(lapply(references, function(x) {
        as.character(x@stateType)[x@unknown]
    }))
    types <- types[order(unknown)]
    cohorts <- lapply(cohorts, function(cohort) {
        labels <- as.character(cohort$reference@stateType)
        members <- 1 * outer(stats::setNames(nm = types), labels, "==")
        mean <- rowMeans(cohort$fraction, na.rm = TRUE)
        weights <- .scaleColumns(members, mean + 1e-300)
        c(cohort, list(
            members = members, byType = members %*% cohort$fraction,
            weights = weights / pmax(rowSums(weights), 1e-300)
        ))
    })
    has <- do.call(cbind, lapply(cohorts, function(x) rowSums(x$members) > 0))
    .checkCombinable(has)
    genes <- .combinedGenes(cohorts, has)
    cohorts <- Map(`[[<-`, cohorts, "place", genes$place)
    reference <- .combinedReference(cohorts, has, genes$genes, sort(unknown))
    bulk <- list(counts = cohorts[[1L]]$counts, gene = genes$gene)
    fractions <- .combinedFractions(cohorts, has)
    filled <- which(!is.na(fractions$fraction[1L, ]))
    if (!length(filled)) {
        .abort("No sample has counts in the genes of every reference.")
    }
    some <- .thin(filled, .bulkLimits$cohortSamples)
    rows <- seq_len(nrow(reference@profile))
    counts <- .denseBlock(bulk, some, rows)
    geneFactor <- .geneFactors(
        reference@profile,
        list(genes = rows, counts = counts, total = colSums(counts)),
        fractions$fraction[, some, drop = FALSE]
    )
    .newCohort(c(
        bulk, cohorts[[1L]]["colData"], fractions, .combinedFindings(cohorts),
        list(geneFactor = geneFactor, symmetric = FALSE, platform = NULL)
    ), reference)
}

# A type that one reference lacks is taken to be left out of it. Where two each
# have types that the other lacks, those may as well be other names, or parts,
# of the same cells.
.checkCombinable <- function(has) {
    advice <- "Types are matched by name. Give the same cells one name, with
        {.fn mergeTypes} on each reference."
    if (!any(rowSums(has) == ncol(has))) {
        .abort(c("The references in {.arg fit} share no type.", i = advice))
    }
    lacks <- crossprod(has, !has) > 0
    pairs <- which(lacks & t(lacks), arr.ind = TRUE)
    if (nrow(pairs)) {
        has <- has[, sort(pairs[1L, ])]
        .warn(c(
            "Only reference {colnames(has)[1L]} has
            {(.examples(rownames(has)[has[, 1L] > has[, 2L]]))}, and only
            {colnames(has)[2L]} has
            {(.examples(rownames(has)[has[, 2L] > has[, 1L]]))}. They count as
            different types.",
            i = advice
        ), class = "ursm_references")
    }
}

# The bulk's rows that every type has a profile for, as from .collectGenes(),
# with each cohort's `place`.
.combinedGenes <- function(cohorts, has) {
    counts <- cohorts[[1L]]$counts
    matched <- do.call(cbind, lapply(cohorts, function(x) !is.na(x$gene)))
    rows <- which(rowSums(matched %*% t(has) == 0) == 0)
    if (length(rows) < nrow(has)) {
        .abort(c(
            "The references in {.arg fit} differ in their types, and have too
            few genes in common.",
            i = "Give them the same types, or more of the same genes."
        ))
    }
    found <- .collectGenes(rownames(counts)[rows], NULL, "bulk")
    first <- rows[match(seq_along(found$genes$name), found$gene)]
    list(
        genes = .revise(found$genes, least = nrow(has)),
        gene = replace(rep(NA_integer_, nrow(counts)), rows, found$gene),
        place = lapply(cohorts, function(x) x$gene[first])
    )
}

# The mean fractions solve p_k = mean_r s_r p_rk, over the references that have
# type k. A reference's fractions add up to one over its own types, so they are
# scaled by s_r, the sum of p over those.
#
# A reference's deviation from the mean has a systematic part, and a part in
# each sample. The first is an error of the log scales, b_k = (its mean fraction
# over that of all) - 1, which moves a sample by p (b - sum(p b)).
.combinedFractions <- function(cohorts, has) {
    count <- rowSums(has)
    scales <- matrix(1, ncol(has), ncol(cohorts[[1L]]$byType))
    scaled <- function(r) .scaleColumns(cohorts[[r]]$byType, scales[r, ])
    for (round in seq_len(1000L)) {
        p <- Reduce(`+`, lapply(seq_along(cohorts), scaled))
        p <- .normaliseColumns(p / count)
        before <- scales
        scales <- crossprod(has, p)
        if (all(abs(scales - before) < 1e-10, na.rm = TRUE)) break
    }
    b <- 0 * has
    own <- matrix(0, nrow(p)^2, ncol(p))
    for (r in seq_along(cohorts)) {
        b[, r] <- has[, r] * (rowMeans(scaled(r), na.rm = TRUE) /
            (rowMeans(p, na.rm = TRUE) + 1e-300) - 1)
        moved <- p * (b[, r] - .byColumn(colSums(p * b[, r]), nrow(p)))
        rest <- has[, r] * (scaled(r) - p - moved)
        own <- own + .columnProducts(rest / sqrt(pmax(count - 1, 1)))
        # The covariances of its states are summed into the cells of its types.
        cell <- .blockRows(max.col(t(cohorts[[r]]$members), "first"), nrow(p))
        within <- rowsum(matrix(cohorts[[r]]$covariance, length(cell)), cell)
        cell <- sort(unique(cell))
        own[cell, ] <- own[cell, ] + .scaleColumns(within, scales[r, ]^2) /
            sqrt(tcrossprod(count)[cell])
    }
    squares <- Reduce(`+`, lapply(cohorts, function(x) {
        (x$members %*% x$shared$background %*% t(x$weights))^2
    }))
    background <- unname(sqrt(squares / pmax(tcrossprod(has), 1)))
    diag(background) <- 0
    shared <- .combinedCovariance(
        cohorts, function(x) x$shared$covariance, b, has
    )
    list(
        fraction = p, shared = .newSharedError(shared, background),
        covariance = array(.toFractions(p, own)$covariance, c(nrow(p), dim(p))),
        separate = lapply(cohorts, function(x) {
            x$byType * ifelse(rowSums(x$members) > 0, 1, NA)
        })
    )
}

# Types x types: the mean of the cohorts' covarianceOf() their states, each over
# the references that have the types, plus the covariance of the references'
# `deviation`s, which is zero for a type that only one has.
.combinedCovariance <- function(cohorts, covarianceOf, deviation, has) {
    within <- Reduce(`+`, lapply(cohorts, function(x) {
        x$weights %*% covarianceOf(x) %*% t(x$weights)
    }))
    between <- replace(deviation, !has, 0) / sqrt(pmax(rowSums(has) - 1, 1))
    unname(within / sqrt(tcrossprod(rowSums(has))) + tcrossprod(between))
}

# The goodness of fit and the flags. The genes that show missing types come in
# the order of how many references name them.
.combinedFindings <- function(cohorts) {
    meanOf <- function(name) .meanOfPresent(lapply(cohorts, `[[`, name))
    flags <- function(name) (meanOf(name) >= 0.5) %in% TRUE
    named <- unlist(lapply(cohorts, `[[`, "foreignGenes"))
    genes <- as.character(unique(named))
    genes <- genes[order(-tabulate(match(named, genes), length(genes)))]
    pairs <- do.call(rbind, lapply(cohorts, function(x) {
        matrix(as.character(x$reference@stateType[x$confounded]), ncol = 2L)
    }))
    list(
        depth = meanOf("depth"), correlation = meanOf("correlation"),
        misfit = meanOf("misfit"), overdispersion = meanOf("overdispersion"),
        unexplained = flags("unexplained"), foreign = flags("foreign"),
        used = Reduce(`|`, lapply(cohorts, function(x) {
            x$used[x$place] %in% TRUE
        })),
        foreignGenes = utils::head(genes, .bulkLimits$namedGenes),
        confounded = unique(pairs[pairs[, 1L] != pairs[, 2L], , drop = FALSE])
    )
}

# The mean of arrays of one shape, entry by entry, over those that are not NA.
.meanOfPresent <- function(arrays) {
    present <- Reduce(`+`, lapply(arrays, Negate(is.na)))
    Reduce(`+`, lapply(arrays, function(x) replace(x, is.na(x), 0))) / present
}

# The mean of the references, which serves the tests and the plots. Each one's
# profiles are first scaled to the part of the bulk's reads that its genes have.
# A type that every reference measures by markers keeps those.
.combinedReference <- function(cohorts, has, genes, unknown) {
    types <- seq_len(nrow(has))
    byType <- function(valueOf) {
        .meanOfPresent(lapply(cohorts, function(x) {
            value <- unname(tcrossprod(valueOf(x), x$weights))
            value[, rowSums(x$members) == 0] <- NA
            value[x$place, , drop = FALSE]
        }))
    }
    profile <- .ontoSimplex(byType(function(x) {
        own <- x$reference@profile
        inBulk <- colSums(own[.sharedGenes(x), , drop = FALSE])
        .scaleColumns(own, sum(x$depth) / inBulk)
    }))
    variance <- byType(function(x) x$reference@variance)
    markers <- lapply(types, function(k) {
        own <- lapply(cohorts[has[k, ]], function(x) {
            which(x$place %in% unlist(x$reference@markers[x$members[k, ] > 0]))
        })
        if (all(lengths(own) > 0L)) unique(unlist(own, use.names = FALSE))
    })
    stages <- Map(function(x, name) {
        stage <- x$estimate$convergence
        stage$trace$stage <- sprintf("%s: %s", name, stage$trace$stage)
        stage
    }, unname(cohorts), names(cohorts))
    initialize(
        cohorts[[1L]]$reference,
        method = "laplace", stateType = .ownStates(rownames(has)),
        fittedType = types, genes = genes, profile = profile,
        variance = variance, profileSe = pmin(profile * sqrt(variance), 1),
        level = list(),
        programmes = rep(list(matrix(0, nrow(profile), 0L)), nrow(has)),
        size = Reduce(`+`, lapply(cohorts, function(x) {
            as.integer(x$members %*% x$reference@size)
        })),
        content = .combinedContent(cohorts, has),
        ofSamples = all(vapply(cohorts, function(x) x$reference@ofSamples, NA)),
        markers = markers, unknown = unknown, needsProfile = logical(nrow(has)),
        parameters = list(), convergence = do.call(.joinStages, stages),
        notes = .bindNotes()
    )
}

# A type's content is the harmonic mean of its states', by their parts of its
# RNA. Each reference's are put on one scale by the types that all have, and the
# log contents are averaged. So are the depths, if all references have them.
.combinedContent <- function(cohorts, has) {
    columns <- function(f) do.call(cbind, lapply(cohorts, f))
    logsOf <- function(name) {
        logs <- columns(function(x) {
            -log(x$weights %*% (1 / x$reference@content[[name]]))
        })
        scale <- colMeans(logs[rowSums(!has) == 0, , drop = FALSE])
        logs <- logs - .byColumn(scale - mean(scale), nrow(logs))
        replace(unname(logs), !has, NA)
    }
    firstKnown <- function(name, none) {
        values <- replace(columns(function(x) {
            x$reference@content[[name]][max.col(x$weights, "first")]
        }), !has, none)
        unname(apply(values, 1L, function(x) c(x[!x %in% none], none)[1L]))
    }
    logs <- logsOf("value")
    mean <- rowMeans(logs, na.rm = TRUE)
    depth <- exp(rowMeans(logsOf("depth"), na.rm = TRUE))
    covarianceOf <- function(x) x$reference@content$covariance
    .newContent(
        exp(mean), .combinedCovariance(cohorts, covarianceOf, logs - mean, has),
        firstKnown("source", NA_character_), firstKnown("lineage", "other"),
        replace(depth, is.nan(depth), NA), firstKnown("weight", 0)
    )
}
