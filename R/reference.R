# From labelled cells, or from a table of profiles, to a UrsmReference.

# The one read of the cells: their `packed` counts and their `totals`.
.readCells <- function(data, run) {
    if (is.null(data$cells)) {
        return(NULL)
    }
    packed <- .packCells(data$cells, length(data$genes$name), run)
    .checkStatesInformed(data, packed$depth)
    totals <- .sumCells(
        packed, data$cells$subject, length(data$stateType), run
    )
    list(packed = packed, totals = totals)
}

# The `cells` as the `model` fits them. The paper's takes every count as it is.
.screenCells <- function(cells, data, model, run) {
    if (is.null(cells)) {
        return(NULL)
    }
    if (model == "robust") {
        cells <- .withoutHugeCounts(cells, data, run)
    }
    .noteSamples(cells)
    if (!is.null(data$cells$study)) {
        cells$totals$measured <- .measuredShare(cells, data$cells$study, run)
        .noteStudies(cells$totals$measured)
    } else if (!.areSamples(cells)) {
        .warnAboutZeroBlocks(cells, data$cells, run)
    }
    cells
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
.newReference <- function(estimate, data, cells, model, method, control,
                          threads = 1L) {
    stateType <- data$stateType
    size <- .orElse(cells$totals$size, integer(length(stateType)))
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
    new("UrsmReference",
        version = .referenceFormat, model = model, method = method,
        stateType = stateType, fittedType = as.integer(stateType),
        genes = data$genes, profile = unname(estimate$profile),
        profileSe = unname(estimate$profileSe),
        variance = .orElse(
            estimate$variance,
            .plainProfiles(estimate$profile, estimate$profileSe)$variance
        ),
        programmes = .learnProgrammes(
            data$cells, cells$packed, estimate$profile, threads
        ),
        size = size, content = .referenceContent(estimate, data, cells),
        ofSamples = !is.null(cells) && .areSamples(cells),
        markers = markers, unknown = unknown, needsProfile = marked | unknown,
        genesPerType = control$genesPerType, parameters = parameters,
        convergence = estimate$convergence, notes = .referenceNotes(data$notes)
    )
}

# A reference is shared, so its notes leave out the bulk, and their examples,
# which may be barcodes.
.referenceNotes <- function(notes) {
    notes <- .bindNotes(notes[!notes$argument %in% .cohortInputs, ])
    example <- "(\"([^\"\\\\]|\\\\.)*\"|[0-9]+|NA|[.]{3})"
    notes$message <- gsub(
        sprintf(" \\(%s(, %s)*\\)", example, example), "", notes$message
    )
    notes
}

# The reference of a `table` from .prepareProfiles().
.tableReference <- function(table, control) {
    plain <- .plainProfiles(table$profile)
    stateType <- .ownStates(colnames(table$profile))
    estimate <- .newEstimate(
        plain$profile, pmin(plain$profile * sqrt(plain$variance), 1), list(),
        .joinStages(),
        variance = plain$variance
    )
    data <- list(
        genes = table$genes, stateType = stateType,
        notes = .bindNotes(table$notes)
    )
    initialize(
        .newReference(estimate, data, NULL, "paper", "laplace", control),
        model = "robust", ofSamples = TRUE, content = .estimateContent(
            stateType,
            .recogniseLineages(.geneSetScores(plain$profile, table$genes))
        )
    )
}
