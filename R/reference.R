# From labelled cells, or from a table of profiles, to a UrsmReference; and the
# changes to its states that missing types ask for.

# The one read of the cells: their `packed` counts and their `totals`.
.readCells <- function(data, run) {
    if (is.null(data$cells)) {
        return(NULL)
    }
    packed <- .packCells(data$cells, length(data$genes$name), run)
    .checkStatesInformed(data, packed$depth)
    totals <- .sumCells(packed, data$cells$subject, length(data$stateType), run)
    list(packed = packed, totals = totals)
}

# Returns a .newEstimate(). The paper's model has one likelihood for cells and
# bulk, so its profiles rest on both. The robust model's rest on the cells.
.fitProfiles <- function(data, cells, model, method, run) {
    if (method == "gibbs") {
        .fitGibbs(data, cells, run)
    } else if (model == "paper") {
        .fitPaper(data, cells, run)
    } else {
        .fitRobustCells(data, cells, run)
    }
}

# The reference of an `estimate` from the `data` of .prepareInputs(), and its
# `cells`, which may be NULL. A state without cells is missing under the robust
# model, unless the user has given its profile and fixed it.
.newReference <- function(estimate, data, cells, model, method, control) {
    stateType <- data$stateType
    size <- cells$totals$size %||% integer(length(stateType))
    given <- model == "paper" ||
        (!is.null(control$start$profile) && "profile" %in% control$fixed)
    unknown <- .isUnknown(data)
    marked <- size == 0L & !unknown & !given
    markers <- vector("list", length(size))
    markers[marked] <- data$markers[as.character(stateType)[marked]]
    parameters <- estimate$parameters
    if (!is.null(parameters$alpha)) {
        names(parameters$alpha) <- names(stateType)
    }
    profile <- estimate$profile
    new("UrsmReference",
        version = .referenceFormat, model = model, method = method,
        stateType = stateType, fittedType = as.integer(stateType),
        genes = data$genes, profile = unname(profile),
        profileSe = unname(estimate$profileSe),
        variance = estimate$variance %||%
            .plainProfiles(profile, estimate$profileSe)$variance,
        level = estimate$level %||% list(),
        programmes = lapply(seq_along(size), function(k) {
            cells$components[[k]]$loading %||% matrix(0, nrow(profile), 0L)
        }),
        size = size, content = .referenceContent(estimate, data, cells),
        ofSamples = !is.null(cells) && .areSamples(cells),
        markers = markers, unknown = unknown, needsProfile = marked | unknown,
        unknownFound = FALSE, genesPerType = control$genesPerType,
        parameters = parameters,
        convergence = estimate$convergence, notes = .referenceNotes(data$notes)
    )
}

# A reference is given to others, so its notes leave out the bulk, and their
# examples, which may be barcodes.
.referenceNotes <- function(notes) {
    notes <- .bindNotes(notes[!notes$argument %in% .cohortInputs, ])
    example <- "(\"([^\"\\\\]|\\\\.)*\"|[0-9]+|NA|[.]{3})"
    notes$message <- gsub(
        sprintf(" \\(%s(, %s)*\\)", example, example), "", notes$message
    )
    notes
}

# The reference of a `table` from input-profiles.R.
.tableReference <- function(table, control) {
    plain <- .plainProfiles(.liftZeros(table$profile))
    estimate <- .newEstimate(
        plain$profile, pmin(plain$profile * sqrt(plain$variance), 1), list(),
        .joinStages(),
        variance = plain$variance
    )
    data <- list(
        genes = table$genes, stateType = table$stateType,
        notes = .bindNotes(table$notes)
    )
    scores <- .geneSetScores(.ontoSimplex(unname(table$profile)), table$genes)
    lineage <- .recogniseLineages(scores, table$stateType)
    initialize(
        .newReference(estimate, data, NULL, "paper", "laplace", control),
        model = "robust", ofSamples = TRUE,
        content = .estimateContent(data$stateType, lineage)
    )
}

# A table's zeros mostly mean that a gene was too rare to be seen, and bulk then
# shows it all the same. So each column gains about half of the least level that
# it could have shown. Where a part z of the genes is zero in shallow counts,
# that is near z^3 times the mean gene's level, which is 1 in 20,000.
.liftZeros <- function(profile) {
    zeros <- colMeans(profile[rowSums(profile) > 0, , drop = FALSE] == 0)
    profile + .byColumn(colSums(profile) * zeros^3 / 2e4, nrow(profile))
}

# The .newProfiles() of profiles alone. Without standard errors they count as
# measured from a million molecules.
.plainProfiles <- function(profile, se = NULL) {
    profile <- .ontoSimplex(unname(profile))
    variance <- if (is.null(se)) 1e-6 / profile else unname(se / profile)^2
    variance[is.na(variance)] <- Inf
    .newProfiles(profile, pmin(variance, 1 / .priorReads))
}

## Missing types

# The reference with the states `index`. An NA adds a type of the next of
# `names`, with a placeholder for its profile.
.someStates <- function(reference, index, names = character()) {
    if (identical(index, seq_along(reference@stateType))) {
        return(reference)
    }
    pick <- function(x, fill) replace(x[index], is.na(index), fill)
    columns <- function(x, fill) {
        x <- x[, index, drop = FALSE]
        x[, is.na(index)] <- fill
        x
    }
    old <- reference@stateType
    types <- pick(as.character(old), names)
    levels <- union(intersect(levels(old), types), types)
    last <- levels == .unknownName & any(reference@unknown)
    newTypes <- max(reference@fittedType) + seq_along(names)
    flat <- 1 / nrow(reference@profile)
    if (!is.null(reference@parameters$alpha)) {
        reference@parameters$alpha <- pick(reference@parameters$alpha, 1)
    }
    if (length(reference@level)) {
        reference@level$size <- pick(reference@level$size, 0)
        alike <- reference@level$alike[index, index, drop = FALSE]
        reference@level$alike <- alike & !is.na(alike)
    }
    initialize(
        reference,
        stateType = stats::setNames(
            factor(types, levels[order(last)]), pick(names(old), names)
        ),
        fittedType = pick(reference@fittedType, newTypes),
        profile = columns(reference@profile, flat),
        profileSe = columns(reference@profileSe, flat),
        variance = columns(reference@variance, 1),
        programmes = pick(
            reference@programmes, list(matrix(0, nrow(reference@profile), 0L))
        ),
        size = pick(reference@size, 0L), content = .someContent(
            reference@content, index, c(reference@fittedType, newTypes)
        ),
        markers = reference@markers[index],
        unknown = pick(reference@unknown, FALSE),
        needsProfile = pick(reference@needsProfile, TRUE)
    )
}

# The reference with the unknown state, if it is `wanted`, or without.
# `found` says that the data, and not the user, want it.
.setUnknown <- function(reference, wanted, found = FALSE) {
    reference@unknownFound <- found
    if (!wanted) {
        return(.someStates(reference, which(!reference@unknown)))
    }
    if (!any(.statesOf(reference)$profiled)) {
        .abort("{.code unknown = TRUE} needs a fit that had cells.")
    }
    if (!any(reference@unknown)) {
        states <- names(.withUnknownState(reference@stateType))
        index <- match(states, names(reference@stateType))
        reference <- .someStates(reference, index, .unknownName)
        reference@unknown <- is.na(index)
    }
    reference
}

# The reference with the types that only a user's `markers` describe. As in
# ursm(), the markers of a profiled type are not used. Numbers are positions
# among the reference's genes.
.withMarkedTypes <- function(reference, markers) {
    markers <- .checkMarkers(markers)
    if (is.null(markers)) {
        return(reference)
    }
    if (reference@model != "robust") {
        .abort(c(
            "A reference takes {.arg markers} only under the robust model.",
            i = "The paper's model learns a missing type from cells and bulk
                together: pass both to {.fn ursm}."
        ))
    }
    states <- names(reference@stateType)
    known <- c(levels(reference@stateType), states[!reference@unknown])
    .checkMarkedTypes(names(markers), known)
    if (any(states[reference@unknown] %in% names(markers))) {
        .abort("The type {.val {(.unknownName)}} takes no {.arg markers}.")
    }
    new <- setdiff(names(markers), known)
    .checkModelSize(1L, length(states) + length(new), "markers")
    marked <- c(
        intersect(states[lengths(reference@markers) > 0L], names(markers)), new
    )
    genes <- reference@genes
    data <- list(genes = genes, cells = list(gene = seq_along(genes$name)))
    matched <- .matchMarkers(markers, data, marked)
    for (type in setdiff(marked, names(matched))) {
        .abortNoMarkers(type, markers[[type]], data)
    }
    index <- append(
        seq_along(states), rep(NA, length(new)), sum(!reference@unknown)
    )
    reference <- .someStates(reference, index, new)
    at <- match(marked, names(reference@stateType))
    reference@markers[at] <- matched[marked]
    reference@needsProfile[at] <- TRUE
    .noteOn(new, "markers", "added", "added", "type", "without cells")
    reference
}

# A type that has no profile yet needs a marker that the `bulk` has.
.checkMarkersMeasured <- function(reference, bulk) {
    data <- list(genes = reference@genes, bulk = bulk)
    for (k in which(reference@needsProfile & !reference@unknown)) {
        markers <- reference@markers[[k]]
        if (!any(markers %in% bulk$gene)) {
            .abortNoMarkers(
                names(reference@stateType)[k], data$genes$name[markers], data
            )
        }
    }
}
