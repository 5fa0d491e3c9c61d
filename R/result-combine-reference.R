# The mean of several references, which serves the tests and the plots of their
# combined cohort (result-combine.R).

# The bulk's rows that every type has a profile for, as from .collectGenes(),
# with each cohort's `place`.
.combinedGenes <- function(cohorts, has) {
    counts <- cohorts[[1L]]$counts
    matched <- do.call(cbind, lapply(cohorts, function(x) !is.na(x$gene)))
    rows <- which(rowSums(matched %*% t(has) == 0) == 0)
    if (length(rows) < nrow(has)) {
        .abort(c(
            "The references differ in their types, and have too few
            genes in common.",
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

.namingAdvice <- "Types are matched by name. Give the same cells one name, with
    {.fn mergeTypes} on each reference."

# A type that one reference lacks is taken to be left out of it. If it is there
# under another name, its cells would be counted twice. A type's excess in a
# gene is its log ratio to the highest of the types that two references share,
# or zero. Among references of blood, the excesses of one type have a cosine of
# about 0.65, and those of two types under 0.3 unless they are close relatives.
.checkSameNames <- function(cohorts, places) {
    profiles <- Map(function(x, place) {
        stateType <- x$reference@stateType
        profile <- t(x$reference@profile[place, , drop = FALSE])
        # Ten molecules per million keep the ratios of weak genes near one.
        t(.sumStates(profile, stateType) / tabulate(stateType)) + 1e-5
    }, cohorts, places)
    for (pair in utils::combn(names(cohorts), 2L, simplify = FALSE)) {
        shared <- Reduce(intersect, lapply(profiles[pair], colnames))
        genes <- !is.na(places[[pair[1L]]] + places[[pair[2L]]])
        excess <- lapply(profiles[pair], function(x) {
            own <- pmax(log(x[genes, !colnames(x) %in% shared, drop = FALSE] /
                matrixStats::rowMaxs(x[genes, shared, drop = FALSE])), 0)
            .scaleColumns(own, 1 / sqrt(colSums(own^2) + 1e-300))
        })
        same <- crossprod(excess[[1L]], excess[[2L]]) > 0.4
        if (any(same)) {
            .abort(c(
                "The types {(.examples(rownames(same)[rowSums(same) > 0], 9L))}
                of reference {pair[1L]} seem to be the types
                {(.examples(colnames(same)[colSums(same) > 0], 9L))} of
                {pair[2L]}.",
                i = .namingAdvice
            ), class = "ursm_references")
        }
    }
}

# Each reference's profiles are first scaled to the part of the bulk's reads
# that its genes have, and a signature's keep their common scale. A type that
# every reference measures by markers keeps those.
.combinedReference <- function(cohorts, members, stateType, genes) {
    has <- .hasStatesOf(members)
    references <- lapply(cohorts, `[[`, "reference")
    meanOf <- function(values) {
        own <- Map(function(x, place) {
            t(x[place, , drop = FALSE])
        }, values, genes$place)
        whole <- Map(function(x, member) {
            member$weights %*% x * ifelse(rowSums(member$ofType) > 0, 1, NA)
        }, own, members)
        unname(t(.meanOfPresent(.divideTypes(own, whole, members))))
    }
    profile <- .ontoSimplex(meanOf(lapply(cohorts, function(x) {
        own <- x$reference@profile
        inBulk <- colSums(own[.sharedGenes(x), , drop = FALSE])
        if (isTRUE(x$reference@genes[["markersOnly"]])) {
            inBulk[] <- mean(inBulk %*% x$fraction, na.rm = TRUE)
        }
        .scaleColumns(own, sum(x$depth) / inBulk)
    })))
    variance <- meanOf(lapply(references, slot, "variance"))
    markers <- lapply(seq_along(stateType), function(k) {
        own <- Map(function(x, member, place) {
            which(place %in% unlist(x@markers[member$ofType[k, ] > 0]))
        }, references, members, genes$place)[has[k, ]]
        if (all(lengths(own) > 0L)) unique(unlist(own, use.names = FALSE))
    })
    stages <- Map(function(x, name) {
        stage <- x$estimate$convergence
        stage$trace$stage <- sprintf("%s: %s", name, stage$trace$stage)
        stage
    }, unname(cohorts), names(cohorts))
    # A type's cells are counted under its first state, unless it is divided.
    total <- function(name) {
        as.vector(Reduce(`+`, Map(function(x, member) {
            first <- !duplicated(stateType) & rowSums(member$same) == 0
            (member$same + first * member$ofType) %*% slot(x, name)
        }, references, members)))
    }
    contents <- lapply(references, slot, "content")
    initialize(
        references[[1L]],
        method = "laplace", stateType = stateType,
        fittedType = as.integer(stateType), genes = genes$genes,
        profile = profile, variance = variance,
        profileSe = pmin(profile * sqrt(variance), 1), level = list(),
        programmes = rep(list(matrix(0, nrow(profile), 0L)), nrow(has)),
        size = as.integer(total("size")),
        content = .combinedContent(contents, members),
        ofSamples = all(vapply(references, slot, NA, "ofSamples")),
        citation = unique(unlist(lapply(unname(references), slot, "citation"))),
        markers = markers, unknown = total("unknown") > 0,
        needsProfile = logical(nrow(has)), parameters = list(),
        convergence = do.call(.joinStages, stages), notes = .bindNotes()
    )
}

# A type's content is the harmonic mean of its states', by their parts of its
# RNA. Each reference's are put on one scale by the types that all have, and the
# log contents are averaged. So are the depths, if all references have them.
.combinedContent <- function(contents, members) {
    has <- .hasStatesOf(members)
    logsOf <- function(name) {
        own <- lapply(contents, function(x) as.matrix(x[[name]]))
        whole <- Map(function(x, member) {
            1 / member$weights %*% (1 / x)
        }, own, members)
        logs <- log(do.call(cbind, .divideTypes(own, whole, members)))
        scale <- colMeans(logs[rowSums(!has) == 0, , drop = FALSE])
        logs <- logs - .byColumn(scale - mean(scale), nrow(logs))
        replace(unname(logs), !has, NA)
    }
    firstKnown <- function(name, none) {
        values <- replace(do.call(cbind, Map(function(x, member) {
            x[[name]][max.col(member$weights + member$same, "first")]
        }, contents, members)), !has, none)
        unname(apply(values, 1L, function(x) c(x[!x %in% none], none)[1L]))
    }
    logs <- logsOf("value")
    mean <- rowMeans(logs, na.rm = TRUE)
    depth <- exp(rowMeans(logsOf("depth"), na.rm = TRUE))
    covariances <- lapply(contents, `[[`, "covariance")
    .newContent(
        exp(mean), .combinedCovariance(covariances, logs - mean, members),
        firstKnown("source", NA_character_), firstKnown("lineage", "other"),
        replace(depth, is.nan(depth), NA), firstKnown("weight", 0)
    )
}
