# One fit from those that several references gave for the same bulk: "Several
# references" in vignette("model"). Types are matched by name, and the states of
# a type are summed. fit-combine-shares.R has the shares and their errors.

# `fits` is a named list of fits without cells.
.combineFits <- function(fits) {
    types <- unique(unlist(lapply(fits, function(fit) levels(fit@stateType))))
    unknown <- types %in% unlist(lapply(fits, function(fit) {
        as.character(fit@stateType)[fit@reference$unknown]
    }))
    types <- types[order(unknown)]
    answers <- lapply(fits, .newAnswer, types)
    .checkCombinable(answers, types)
    genes <- .combinedGenes(fits, answers)
    reference <- .combinedReference(fits, answers, genes, sort(unknown))
    notes <- do.call(.bindNotes, unname(Map(function(fit, name) {
        notes <- .bindNotes(fit@notes)
        notes$message <- sprintf("Reference %s: %s", name, notes$message)
        notes
    }, fits, names(fits))))
    .newFit(
        reference,
        bulk = .combinedShares(fits, answers, genes, reference), notes = notes,
        control = fits[[1L]]@control
    )
}

# What one fit says of all the `types`, with zeros for those that it lacks:
#   has         flags the types that it has;
#   members     types x its states: one where the type sums the state;
#   weights     the same, with each state's mean part of its type's RNA;
#   share       types x samples.
.newAnswer <- function(fit, types) {
    members <- 1 * outer(types, as.character(fit@stateType), "==")
    rownames(members) <- types
    weights <- .scaleColumns(
        members, rowMeans(fit@bulk$fraction, na.rm = TRUE) + 1e-300
    )
    list(
        has = rowSums(members) > 0, members = members,
        weights = weights / pmax(rowSums(weights), 1e-300),
        share = members %*% fit@bulk$fraction
    )
}

# Types x references: flags the types that each has.
.typesOfEach <- function(answers) {
    do.call(cbind, lapply(answers, `[[`, "has"))
}

# A type that one reference lacks is taken to be left out of it. Where two each
# have types that the other lacks, those may as well be other names, or parts,
# of the same cells.
.checkCombinable <- function(answers, types) {
    has <- .typesOfEach(answers)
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
            paste(
                "Only reference {colnames(has)[1L]} has",
                "{(.examples(types[has[, 1L] > has[, 2L]]))}, and only",
                "{colnames(has)[2L]} has",
                "{(.examples(types[has[, 2L] > has[, 1L]]))}.",
                "They count as different types."
            ),
            i = advice
        ), class = "ursm_references")
    }
}

# The bulk's rows that every type has a level for, as from .collectGenes(). Each
# fit's `place` has its own gene for each of the genes, or NA.
.combinedGenes <- function(fits, answers) {
    counts <- fits[[1L]]@bulk$counts
    matched <- do.call(cbind, lapply(fits, function(fit) !is.na(fit@bulk$gene)))
    rows <- which(rowSums(matched %*% t(.typesOfEach(answers)) == 0) == 0)
    if (length(rows) < length(answers[[1L]]$has)) {
        .abort(c(
            "The references in {.arg fit} differ in their types, and have too
            few genes in common.",
            i = "Give them the same types, or more of the same genes."
        ))
    }
    found <- .collectGenes(rownames(counts)[rows], NULL, "bulk")
    found$genes$least <- length(answers[[1L]]$has)
    first <- rows[match(seq_along(found$genes$name), found$gene)]
    list(
        genes = found$genes,
        gene = replace(rep(NA_integer_, nrow(counts)), rows, found$gene),
        place = lapply(fits, function(fit) fit@bulk$gene[first])
    )
}

# The mean of arrays of one shape, entry by entry, over those that are not NA.
.meanOfPresent <- function(arrays) {
    present <- Reduce(`+`, lapply(arrays, Negate(is.na)))
    Reduce(`+`, lapply(arrays, function(x) replace(x, is.na(x), 0))) / present
}

# The mean of the references, which serves the tests and the plots. Each one's
# profiles are first scaled to the part of the bulk's reads that its genes have.
.combinedReference <- function(fits, answers, genes, unknown) {
    types <- rownames(answers[[1L]]$share)
    byType <- function(value) {
        .meanOfPresent(Map(function(fit, answer, place) {
            x <- unname(tcrossprod(value(fit), answer$weights))
            x[, !answer$has] <- NA
            x[place, , drop = FALSE]
        }, fits, answers, genes$place))
    }
    profile <- .ontoSimplex(byType(function(fit) {
        own <- fit@reference$profile
        inBulk <- colSums(own[.sharedGenes(fit@bulk), , drop = FALSE])
        .scaleColumns(own, sum(fit@bulk$depth) / inBulk)
    }))
    variance <- byType(function(fit) fit@reference$variance)
    size <- Reduce(`+`, Map(function(fit, answer) {
        as.integer(answer$members %*% fit@reference$size)
    }, fits, answers))
    new("UrsmReference",
        version = .referenceFormat, model = "robust", method = "laplace",
        stateType = .ownStates(types), fittedType = seq_along(types),
        genes = genes$genes, profile = profile, variance = variance,
        profileSe = pmin(profile * sqrt(variance), 1),
        programmes = rep(list(matrix(0, nrow(profile), 0L)), length(types)),
        size = size, content = .combinedContent(fits, answers),
        ofSamples = all(vapply(fits, function(x) x@reference$ofSamples, NA)),
        markers = .combinedMarkers(fits, answers, genes), unknown = unknown,
        needsProfile = logical(length(types)),
        genesPerType = fits[[1L]]@reference$genesPerType, parameters = list(),
        convergence = do.call(.joinStages, unname(Map(function(fit, name) {
            convergence <- fit@convergence
            trace <- convergence$trace
            trace$stage <- sprintf("%s: %s", name, trace$stage)
            .newConvergence(convergence$converged, trace)
        }, fits, names(fits)))),
        notes = .bindNotes()
    )
}

# A type that every reference measures by markers keeps those.
.combinedMarkers <- function(fits, answers, genes) {
    lapply(seq_along(answers[[1L]]$has), function(k) {
        own <- Map(function(fit, answer, place) {
            markers <- unlist(fit@reference$markers[answer$members[k, ] > 0])
            which(place %in% markers)
        }, fits, answers, genes$place)[.typesOfEach(answers)[k, ]]
        if (all(lengths(own) > 0L)) unique(unlist(own, use.names = FALSE))
    })
}

# A type's content is the harmonic mean of its states', by their parts of its
# RNA. Each reference's are put on one scale by the types that all have. The log
# contents are then averaged, and their disagreement is added to the covariance.
# The depths are averaged likewise, if all references have them.
.combinedContent <- function(fits, answers) {
    has <- .typesOfEach(answers)
    contents <- lapply(fits, function(fit) fit@reference$content)
    logLevels <- function(name) {
        level <- do.call(cbind, Map(function(content, answer) {
            -log(as.vector(answer$weights %*% (1 / content[[name]])))
        }, contents, answers))
        scale <- colMeans(level[rowSums(!has) == 0, , drop = FALSE])
        replace(level - .byColumn(scale - mean(scale), nrow(level)), !has, NA)
    }
    level <- logLevels("value")
    mean <- rowMeans(level, na.rm = TRUE)
    depth <- unname(exp(rowMeans(logLevels("depth"), na.rm = TRUE)))
    firstKnown <- function(name, none) {
        values <- do.call(cbind, Map(function(content, answer) {
            main <- max.col(answer$weights, "first")
            replace(content[[name]][main], !answer$has, none)
        }, contents, answers))
        unname(apply(values, 1L, function(x) c(x[!x %in% none], none)[1L]))
    }
    .newContent(
        unname(exp(mean)), .betweenReferences(level - mean, has) +
            .withinReferences(Map(function(content, answer) {
                answer$weights %*% content$covariance %*% t(answer$weights)
            }, contents, answers), has),
        firstKnown("source", NA_character_), firstKnown("lineage", "other"),
        replace(depth, is.nan(depth), NA), firstKnown("weight", 0)
    )
}
