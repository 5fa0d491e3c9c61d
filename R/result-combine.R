# One cohort from those that several references gave for the same samples or
# spots: "Several references" in vignette("model"). Types are matched by name.
#
# The references' errors correlate strongly, so none is taken to average out.
# Each variance is the mean of theirs, plus their disagreement.

# `cohorts` is named by reference. Beyond the fields of any cohort, their mean
# has these named lists:
#   separate  each reference's fractions of the combined states, with NA for the
#             types that it lacks;
#   members   the .newMembers().
.combineCohorts <- function(cohorts) {
    stateType <- .combinedStates(cohorts)
    members <- .newMembers(cohorts, stateType)
    has <- .hasStatesOf(members)
    if (!any(rowSums(has) == ncol(has))) {
        .abort(c(
            "The references share no type.",
            "*" = "The first has
            {(.examples(levels(cohorts[[1L]]$reference@stateType), 10L))}.",
            i = .namingAdvice
        ))
    }
    genes <- .combinedGenes(cohorts, has)
    .checkSameNames(cohorts, genes$place)
    samples <- .combinedSamples(cohorts, members)
    filled <- which(!is.na(samples$fraction[1L, ]))
    if (!length(filled)) {
        .abort("No sample has counts in the genes of every reference.")
    }
    reference <- .combinedReference(cohorts, members, stateType, genes)
    bulk <- list(counts = cohorts[[1L]]$counts, gene = genes$gene)
    some <- .thin(filled, .bulkLimits$cohortSamples)
    rows <- seq_len(nrow(reference@profile))
    counts <- .denseBlock(bulk, some, rows)
    geneFactor <- .geneFactors(
        reference@profile,
        list(genes = rows, counts = counts, total = colSums(counts)),
        samples$fraction[, some, drop = FALSE]
    )
    combined <- .newCohort(c(
        bulk, cohorts[[1L]]["colData"], samples,
        .combinedFindings(cohorts, genes$place, members), list(
            shared = .combinedSharedError(cohorts, members), members = members,
            geneFactor = geneFactor, symmetric = FALSE, platform = NULL
        )
    ), reference)
    if (inherits(cohorts[[1L]], "UrsmSpots")) {
        spots <- lapply(cohorts, `[[`, "spots")
        combined$spots <- c(
            spots[[1L]][c("fromImage", "coords", "section")],
            .meansOf(spots, c("dispersion", "ownSe"))
        )
        class(combined) <- class(cohorts[[1L]])
    }
    combined
}

# The cohorts that are behind one: each reference's if it is a mean of several,
# and otherwise itself alone.
.cohortsBehind <- function(cohort) {
    members <- cohort[["members"]]
    if (is.null(members)) list(cohort) else lapply(members, `[[`, "cohort")
}

## The states

# A type has the states of the reference that divides it most finely.
.combinedStates <- function(cohorts) {
    stateTypes <- lapply(unname(cohorts), function(x) x$reference@stateType)
    types <- unique(unlist(lapply(stateTypes, levels)))
    unknown <- types %in% unlist(lapply(cohorts, function(x) {
        as.character(x$reference@stateType)[x$reference@unknown]
    }))
    types <- types[order(unknown)]
    states <- lapply(types, function(type) {
        own <- lapply(stateTypes, function(x) names(x)[x == type])
        if (max(lengths(own)) > 1L) own[[which.max(lengths(own))]] else type
    })
    stats::setNames(
        factor(rep(types, lengths(states)), types), make.unique(unlist(states))
    )
}

# For each reference, how its K states make the S combined ones. A reference
# "divides" a type if it has just that type's combined states.
#   ofType   S x K: one where the two are of one type;
#   same     S x K: one where they are the same state of a type that it divides;
#   weights  S x K: ofType, with each state's mean part of its type's RNA;
#   errors   S x K matrices that carry its errors over: those of the
#            `fraction`s, and those of their log `scale`s;
#   bias     its mean fraction over that of all, less one;
#   cohort   what it needs to fit later samples, or its spots again.
.newMembers <- function(cohorts, stateType) {
    members <- lapply(cohorts, function(cohort) {
        own <- cohort$reference@stateType
        ofType <- 1 * outer(as.character(stateType), as.character(own), "==")
        together <- outer(stateType, stateType, "==")
        named <- outer(names(stateType), names(own), "==")
        same <- ofType * (named | rowSums(together) == 1)
        divides <- together %*% (rowSums(same) == 0) == 0
        mean <- rowMeans(cohort$fraction, na.rm = TRUE)
        weights <- .scaleColumns(ofType, mean + 1e-300)
        rownames(ofType) <- names(stateType)
        list(
            ofType = ofType, same = unname(same * as.vector(divides)),
            weights = weights / pmax(rowSums(weights), 1e-300),
            cohort = .memberCohort(cohort)
        )
    })
    has <- .hasStatesOf(members)
    mixed <- .meanFractions(lapply(cohorts, `[[`, "fraction"), members)
    mean <- rowMeans(mixed$fraction, na.rm = TRUE) + 1e-300
    part <- mean / stats::ave(mean, stateType, FUN = sum)
    # Only the references that divide a type know the error of the division, so
    # theirs counts for all.
    dividers <- Reduce(`+`, lapply(members, function(x) rowSums(x$same)))
    Map(function(member, scaled) {
        own <- rowSums(member$same) * sqrt(rowSums(has) / pmax(dividers, 1))
        member$errors <- list(
            fraction = own * member$same + (1 - own) * part * member$ofType,
            scale = own * member$same + (1 - own) * member$weights
        )
        member$bias <- rowSums(member$weights) *
            (rowMeans(scaled, na.rm = TRUE) / mean - 1)
        member
    }, members, mixed$scaled)
}

# States x references: flags the states whose type each reference has.
.hasStatesOf <- function(members) {
    do.call(cbind, lapply(members, function(x) rowSums(x$ofType) > 0))
}

# A reference's cohort without the counts, which the mean has, and without the
# profiles, of which its platform has all that it needs.
.memberCohort <- function(cohort) {
    reference <- cohort$reference
    alike <- .alikeStates(reference, cohort$platform$genes)
    reference@level <- list(alike = alike)
    for (name in c("profile", "profileSe", "variance")) {
        slot(reference, name) <- slot(reference, name)[0L, , drop = FALSE]
    }
    reference@programmes <- list()
    c(list(reference = reference), cohort[if (inherits(cohort, "UrsmSpots")) {
        c("gene", "fraction", "depth", "confounded", "spots")
    } else {
        c("platform", "shared", "overdispersion", "geneFactor")
    }])
}

# Each reference's values for the combined states, as S x anything. `own` has
# those of its own states, as rows, and `whole` those of the states' types. In a
# type that it does not divide, the states have the ratios to their type that
# the other references give them.
.divideTypes <- function(own, whole, members) {
    own <- Map(function(x, member) {
        state <- max.col(member$same, "first")
        x[replace(state, rowSums(member$same) == 0, NA), , drop = FALSE]
    }, own, members)
    ratio <- .meanOfPresent(Map(`/`, own, whole))
    ratio[is.na(ratio)] <- 1
    Map(function(own, whole) {
        replace(whole * ratio, !is.na(own), own[!is.na(own)])
    }, own, whole)
}

# The mean of arrays of one shape, entry by entry, over those that are not NA.
.meanOfPresent <- function(arrays) {
    present <- Reduce(`+`, lapply(arrays, Negate(is.na)))
    Reduce(`+`, lapply(arrays, function(x) replace(x, is.na(x), 0))) / present
}

# Those means of some `fields` of several records.
.meansOf <- function(records, fields) {
    lapply(stats::setNames(nm = fields), function(name) {
        .meanOfPresent(lapply(records, `[[`, name))
    })
}

## The samples

# The mean `fraction` solves p_k = mean_r s_r p_rk, over the references that
# have state k. A reference's fractions add up to one over its own types, so
# they are scaled by s_r, the sum of p over those. Also returns each one's
# `separate` fractions, and those `scaled`.
.meanFractions <- function(fractions, members) {
    whole <- Map(function(x, member) member$ofType %*% x, fractions, members)
    separate <- .divideTypes(fractions, whole, members)
    has <- .hasStatesOf(members)
    scales <- matrix(1, ncol(has), ncol(fractions[[1L]]))
    for (round in seq_len(1000L)) {
        scaled <- Map(.scaleColumns, separate, split(scales, row(scales)))
        p <- .normaliseColumns(Reduce(`+`, scaled) / rowSums(has))
        before <- scales
        scales <- crossprod(has, p)
        if (all(abs(scales - before) < 1e-10, na.rm = TRUE)) break
    }
    list(fraction = p, separate = separate, scaled = scaled)
}

# The fields of a cohort that have an entry for each sample. A sample is flagged
# if half of the references flag it.
.combinedSamples <- function(cohorts, members) {
    each <- function(name) lapply(cohorts, `[[`, name)
    mixed <- .meanFractions(each("fraction"), members)
    p <- mixed$fraction
    ofBulk <- !inherits(cohorts[[1L]], "UrsmSpots")
    flags <- .meansOf(cohorts, c("unexplained", "foreign"))
    c(
        .meansOf(cohorts, c("depth", "correlation", "misfit")),
        lapply(flags, function(x) (x >= 0.5) %in% TRUE),
        list(
            fraction = p,
            separate = Map(function(x, member) {
                x * ifelse(rowSums(member$ofType) > 0, 1, NA)
            }, mixed$separate, members),
            covariance = if (ofBulk) {
                own <- .combinedOwnError(each("covariance"), mixed, members)
                array(own, c(nrow(p), dim(p)))
            },
            halves = if (all(lengths(each("halves")) > 0L)) {
                lapply(1:2, function(half) {
                    own <- lapply(each("halves"), `[[`, half)
                    .meanFractions(own, members)$fraction
                })
            }
        )
    )
}

# S^2 x samples: the covariance of the sample-specific errors, from the
# references' `covariances` and their .meanFractions(), `mixed`.
#
# A reference's deviation from the mean has a systematic part, and a part in
# each sample. The first is its bias b, an error of the log scales, which moves
# a sample by p (b - sum(p b)).
.combinedOwnError <- function(covariances, mixed, members) {
    p <- mixed$fraction
    has <- .hasStatesOf(members)
    count <- rowSums(has)
    own <- Map(function(covariance, scaled, member, has) {
        b <- member$bias
        moved <- p * (b - .byColumn(colSums(p * b), nrow(p)))
        rest <- has * (scaled - p - moved) / sqrt(pmax(count - 1, 1))
        # T C T' for all samples, as T (T C)'.
        map <- member$errors$fraction / sqrt(count)
        left <- map %*% matrix(covariance, ncol(map))
        dim(left) <- c(dim(map), ncol(p))
        within <- map %*% matrix(aperm(left, c(2L, 1L, 3L)), ncol(map))
        .columnProducts(rest) +
            .scaleColumns(matrix(within, nrow(p)^2), colSums(p * has)^2)
    }, covariances, mixed$scaled, members, split(has, col(has)))
    .toFractions(p, Reduce(`+`, own))$covariance
}

# The same of the spots `j` of a combined cohort.
.combinedSpotCovariance <- function(cohort, j) {
    members <- cohort$members
    cohorts <- lapply(.cohortsBehind(cohort), c, cohort["counts"])
    fractions <- lapply(cohorts, function(x) x$fraction[, j, drop = FALSE])
    .combinedOwnError(
        lapply(cohorts, .spotCovariance, j), .meanFractions(fractions, members),
        members
    )
}

## What all samples share

.combinedSharedError <- function(cohorts, members) {
    shared <- lapply(cohorts, `[[`, "shared")
    has <- .hasStatesOf(members)
    squares <- Reduce(`+`, Map(function(x, member) {
        divides <- rowSums(member$same)
        from <- member$same + (1 - divides) * member$weights
        into <- member$same + (1 - divides) * member$errors$fraction
        into %*% tcrossprod(x$background, from)^2
    }, shared, members))
    background <- unname(sqrt(squares / pmax(tcrossprod(has), 1)))
    diag(background) <- 0
    .newSharedError(.combinedCovariance(
        lapply(shared, `[[`, "covariance"),
        do.call(cbind, lapply(members, `[[`, "bias")), members
    ), background)
}

# S x S: the mean of the references' `covariances` of log scales, each over the
# references that have the types, plus the covariance of their `deviation`s,
# which is zero for a type that only one has.
.combinedCovariance <- function(covariances, deviation, members) {
    has <- .hasStatesOf(members)
    within <- Reduce(`+`, Map(function(covariance, member) {
        member$errors$scale %*% tcrossprod(covariance, member$errors$scale)
    }, covariances, members))
    between <- replace(deviation, !has, 0) / sqrt(pmax(rowSums(has) - 1, 1))
    unname(within / sqrt(tcrossprod(rowSums(has))) + tcrossprod(between))
}

# The genes that show missing types come in the order of how many references
# name them. Two types are confounded if any reference confounds their states.
.combinedFindings <- function(cohorts, places, members) {
    named <- unlist(lapply(cohorts, `[[`, "foreignGenes"))
    genes <- as.character(unique(named))
    genes <- genes[order(-tabulate(match(named, genes), length(genes)))]
    pairs <- do.call(rbind, Map(function(x, member) {
        state <- max.col(t(member$ofType + member$same), "first")
        own <- match(x$confounded, names(x$reference@stateType))
        matrix(rownames(member$ofType)[state[own]], ncol = 2L)
    }, cohorts, members))
    c(.meansOf(cohorts, "overdispersion"), list(
        used = Reduce(`|`, Map(function(x, place) {
            x$used[place] %in% TRUE
        }, cohorts, places)),
        foreignGenes = utils::head(genes, .bulkLimits$namedGenes),
        confounded = unique(pairs[pairs[, 1L] != pairs[, 2L], , drop = FALSE])
    ))
}
