# Brings the fits, deconvolutions and checkpoints that a release saved to the
# current formats. It runs on each use and loses nothing. No other file knows an
# old format.

# `new` has the old names, and is named by the new ones.
.renameFields <- function(record, new) {
    at <- match(names(record), new)
    if (!all(is.na(at))) {
        names(record)[!is.na(at)] <- names(new)[at[!is.na(at)]]
    }
    record
}

# The same, at every depth of plain lists.
.renameDeeply <- function(record, new) {
    if (!is.list(record) || is.object(record)) {
        return(record)
    }
    .renameFields(lapply(record, .renameDeeply, new), new)
}

.formatTwoNames <- c(
    factorVariance = "platform", initial = "first", refitted = "beside",
    constant = "standing", profiled = "known", fixed = "held",
    type = "stateType"
)

## Fits

# The parts that every format has were checked. Damage to the others shows as an
# error here, or in the checks that follow.
.migrateFit <- function(fit, argument) {
    if (fit@version == .fitFormat) {
        return(fit)
    }
    tryCatch(
        {
            fit@reference <- .migrateReference(fit)
            if (length(fit@cells)) {
                fit@cells <- .migrateCells(fit)
            }
            if (length(fit@bulk)) {
                fit@bulk <- .migrateShares(fit@bulk)
            }
        },
        error = function(e) .stopIfDamaged(c(contents = FALSE), argument)
    )
    fit@version <- .fitFormat
    fit
}

# Format 2 kept only profile and variance, with any markers and unknown, and
# none of them under the paper's model.
.migrateReference <- function(fit) {
    old <- fit@reference
    nStates <- length(fit@stateType)
    profiles <- old
    if (!length(old)) {
        profiles <- .plainProfiles(fit@profile, fit@profileSe)
    }
    moved <- length(old) && length(fit@bulk)
    ofCells <- !length(old) | !fit@convergence$trace$stage %in%
        c("platform", "open types", "sharpening")
    ofBulk <- moved & names(fit@parameters) %in% c(
        "alpha", "platformVariance", "biologicalVariance", "typeVariance"
    )
    list(
        version = .referenceFormat, fittedType = as.integer(fit@stateType),
        profile = profiles$profile, profileSe = if (moved) {
            pmin(profiles$profile * sqrt(profiles$variance), 1)
        } else {
            unname(fit@profileSe)
        },
        variance = profiles$variance,
        programmes = rep(list(matrix(0, nrow(fit@profile), 0L)), nStates),
        size = as.integer(.orElse(fit@cells[["size"]], integer(nStates))),
        content = .migrateContent(fit), ofSamples = FALSE,
        markers = .orElse(old[["markers"]], vector("list", nStates)),
        unknown = .orElse(old[["unknown"]], logical(nStates)),
        needsProfile = logical(nStates),
        genesPerType = .orElse(fit@control$genesPerType, 50L),
        parameters = fit@parameters[!ofBulk],
        convergence = .newConvergence(
            fit@convergence$converged, fit@convergence$trace[ofCells, ]
        ),
        notes = .referenceNotes(.bindNotes(fit@notes))
    )
}

# Format 2 found the content from its cells when it was asked for. Format 1 did
# not count the molecules of amplified cells.
.migrateContent <- function(fit) {
    cells <- fit@cells
    depth <- rep_len(as.double(.orElse(cells$content, NA)), ncol(fit@profile))
    scores <- .geneSetScores(fit@profile, fit@genes)
    state <- as.integer(cells$given)
    .estimateContent(
        fit@stateType,
        replace(.recogniseLineages(scores), is.na(depth), "other"), depth,
        .measureDepths(
            replace(state, is.na(state) | cells$depth == 0, 0L), cells$depth,
            cells[["subject"]], scores,
            .layerOf(fit@parameters, 1L)$amplification > 1,
            cells$expression$cells$size
        )
    )
}

.migrateCells <- function(fit) {
    cells <- fit@cells
    cells[c("size", "content")] <- NULL
    cells$denoise <- TRUE
    if (fit@model == "robust") {
        cells$expression <- if (fit@version == 1L) {
            .formatOneDenoiser(fit)
        } else {
            .formatTwoDenoiser(cells$expression)
        }
    }
    cells
}

# Format 2 had no conditions, and a steepness of one in every link.
.formatTwoDenoiser <- function(expression) {
    expression$model[c("family", "link")] <-
        list(seq_len(ncol(expression$model$share)), NULL)
    expression$cells$condition <- rep(1L, length(expression$cells$group))
    expression["conditions"] <- list(NULL)
    .renameFields(expression, c(detection = "gauge"))
}

# The model of expression that a robust fit of format 1 implies: its profiles,
# one dispersion for all genes, and no donors or factors.
.formatOneDenoiser <- function(fit) {
    cells <- fit@cells
    profile <- unname(fit@profile)
    error <- (unname(fit@profileSe) / profile)^2
    error[!is.finite(error)] <- 0
    dispersion <- array(.dispersion(fit), dim(profile))
    model <- .newExpressionModel(profile, error, dispersion, 0)
    if (cells$hasDropout) {
        model$layer <- list(
            profile = profile, kept = array(1, dim(profile)),
            dispersion = dispersion
        )
    }
    size <- .moleculeRate(fit)
    group <- as.integer(cells$state)
    group[is.na(group) | is.na(size) | cells$depth == 0] <- 0L
    unit <- .layerOf(fit@parameters, 1L)$amplification
    own <- .newExpressionCells(
        group, rep(unit, length(group)), replace(size, group == 0L, 0),
        curve = .cellCurves(cells, cells$rate, cells$hasDropout)
    )
    .newExpression(model, own, seq_len(ncol(profile)))
}

# Format 1 did not look for foreign RNA. Its shared error and its platform
# cannot be recovered, so it keeps the normal intervals that it gave.
.migrateShares <- function(bulk) {
    learnt <- bulk[["learnt"]]
    bulk <- .renameFields(bulk, c(geneFactor = "platform"))
    added <- list(
        foreign = logical(length(bulk$depth)), foreignGenes = character(),
        shared = .noSharedError(nrow(bulk$fraction)),
        symmetric = is.null(bulk[["shared"]]),
        overdispersion = .orElse(learnt$surprise, 0),
        platform = if (!is.null(learnt)) .migratePlatform(learnt)
    )
    c(bulk[names(bulk) != "learnt"], added[setdiff(names(added), names(bulk))])
}

.migratePlatform <- function(learnt) {
    platform <- .renameDeeply(
        c(learnt[c("genes", "measured", "states")], learnt$platform),
        .formatTwoNames
    )
    platform$states$type <- as.integer(platform$states$type)
    for (name in c("initial", "refitted")) {
        model <- platform[[name]]
        if (!is.null(model)) {
            platform[[name]]$signature[c("noise", "alpha")] <-
                list(.formatTwoNoise(model), model$iterate$alpha)
        }
    }
    c(platform, list(foreignScale = 1))
}

# Format 2 gave each count the noise sum_k p_k^2 (v_k + 0.1 d) + 2 d o^2, with p
# the types' parts of it. A gene now has one, which is taken at the cohort's
# mean composition.
.formatTwoNoise <- function(model) {
    signature <- model$signature
    distance <- .bulkDistance(model$iterate)
    reads <- .scaleColumns(
        model$iterate$factored, model$iterate$alpha * !signature$fixed
    )
    rowSums((reads / rowSums(reads))^2 * (signature$variance + distance / 10)) +
        2 * distance * signature$overlap^2
}

## Deconvolutions

# `members` flags the states in each row of `x`.
.migrateResult <- function(x, members, argument) {
    bases <- .basesOf(x)
    versions <- unlist(lapply(bases, function(basis) basis["version"]))
    if (length(versions)) {
        .checkFormat(max(versions), .fitFormat, argument)
        return(x)
    }
    tryCatch(
        if (length(bases)) {
            .formatTwoResult(x, unique(bases), members)
        } else {
            .formatOneResult(x, ncol(members))
        },
        error = function(e) .stopIfDamaged(c(metadata = FALSE), argument)
    )
}

# Format 1 has limits, and no errors to derive them from. Where it joins several
# references, it does not say whose RNA content is a sample's.
.formatOneResult <- function(x, nStates) {
    about <- S4Vectors::metadata(x)
    depths <- unique(about[names(about) == "content"])
    content <- .formatOneContent(
        if (length(depths) == 1L) depths[[1L]], nStates
    )
    S4Vectors::metadata(x) <-
        c(about[!names(about) %in% c("content", "unit")], unit = "rna")
    lacking <- setdiff(
        c("ownSe", "sharedSe"), SummarizedExperiment::assayNames(x)
    )
    for (name in lacking) {
        SummarizedExperiment::assay(x, name) <-
            array(NA_real_, dim(x), dimnames(x))
    }
    if (is.null(x[["compositionCovariance"]])) {
        x[["compositionCovariance"]] <- matrix(NA_real_, ncol(x), nStates^2)
    }
    .storeCohorts(x, list(
        .newCohort(NULL, seq_len(ncol(x)), .noSharedError(nStates), content)
    ))
}

# The metadata of format 1 has the mean depths as `content`. They stay its
# default.
.formatOneContent <- function(depth, nStates) {
    depth <- if (is.numeric(depth)) depth[seq_len(nStates)] else NA
    depth <- rep_len(as.double(depth), nStates)
    typical <- exp(mean(log(c(1, depth)), na.rm = TRUE))
    .newContent(
        replace(depth, is.na(depth), typical), matrix(0, nStates, nStates),
        ifelse(is.na(depth), NA, "depth"), rep("other", nStates), depth,
        rep(1, nStates)
    )
}

# Format 2 does not say which of several joined bases is a sample's. It is the
# one that gives the sample's saved shares and shared errors.
.formatTwoResult <- function(x, bases, members) {
    own <- rep(1L, ncol(x))
    if (length(bases) > 1L) {
        distance <- vapply(bases, function(basis) {
            assays <- .shareAssays(
                t(x$composition), t(x$compositionCovariance), basis$conversion,
                members
            )
            gap <- function(name) {
                abs(assays[[name]] - SummarizedExperiment::assay(x, name))
            }
            colSums(gap("fraction") + gap("sharedSe"), na.rm = TRUE)
        }, numeric(ncol(x)))
        own <- max.col(-matrix(distance, ncol(x)), "first")
    }
    .storeCohorts(x, lapply(if (ncol(x)) unique(own) else 1L, function(k) {
        .formatTwoCohort(bases[[k]], x, which(own == k))
    }))
}

# Format 2 kept all that later samples need, as `known`, but not the counts.
.formatTwoCohort <- function(basis, x, samples) {
    known <- basis$known
    cohort <- .newCohort(
        NULL, samples, basis$shared, known$content, basis$conversion
    )
    if (is.null(known$model)) {
        return(cohort)
    }
    states <- known$states
    profile <- known$profile
    dimnames(profile) <- list(known$genes$name, names(states$stateType))
    fit <- new("UrsmFit",
        version = 2L, model = known$model, method = "laplace",
        stateType = states$stateType, genes = known$genes, profile = profile,
        profileSe = pmin(profile * sqrt(known$reference$variance), 1),
        parameters = if (length(known$alpha)) known["alpha"] else list(),
        reference = c(known$reference, states[c("markers", "unknown")]),
        convergence = .joinStages(), notes = .bindNotes()
    )
    fit <- .migrateFit(fit, "x")
    fit@reference$content <- known$content
    if (known$model == "paper") {
        fit@reference$profile <- known$profile
    }
    fit@bulk <- .migrateShares(.withoutCounts(x[, samples], fit, basis))
    cohort$fit <- fit
    cohort
}

# The `bulk` of format 2 for the samples of `x`, with counts of no genes.
.withoutCounts <- function(x, fit, basis) {
    table <- SummarizedExperiment::colData(x)
    fraction <- t(table$composition)
    colnames(fraction) <- colnames(x)
    none <- rep(NA_real_, nrow(fit@profile))
    c(as.list(table[c("depth", "correlation", "misfit", "unexplained")]), list(
        counts = matrix(0, 0L, ncol(x)), gene = integer(), colData = NULL,
        fraction = fraction, covariance = array(
            t(table$compositionCovariance), c(nrow(fraction), dim(fraction))
        ),
        platform = none, used = !is.na(none),
        confounded = matrix(character(), 0L, 2L), shared = basis$shared,
        learnt = basis$known$platform
    ))
}

## Checkpoints

.migrateCheckpoint <- function(saved, studies = integer()) {
    # A checkpoint that does not record its `studies` is taken to be of these.
    saved$fingerprint$studies <- .orElse(saved$fingerprint$studies, studies)
    stages <- saved$stages
    if (saved$format == 1L) {
        stages <- lapply(stages, .migrateLoop)
        # With markers, format 1 fitted the types without cells in this stage.
        labels <- saved$fingerprint$labels
        withCells <- length(unique(labels[[3L]][labels[[3L]] > 0L]))
        if (withCells < length(labels[[1L]])) {
            stages[["platform"]] <- NULL
        }
    }
    if (saved$format <= 2L) {
        stages <- .restartPlatform(
            lapply(stages, .renameDeeply, .formatTwoNames["factorVariance"])
        )
        # These formats weighed the dropout layer on all the labelled cells.
        labelled <- which(saved$fingerprint$labels[[3L]] > 0L)
        if (length(labelled) > 2L * .layerTrialSizes$cells) {
            stages <- c(list("layer's trial" = list(value = labelled)), stages)
        }
    }
    saved$stages <- stages
    saved
}

# Formats 1 and 2 had other equations for bulk. The platform stage goes on from
# its saved parameters, and the stages after it are redone, as after any further
# iteration.
.restartPlatform <- function(stages) {
    stages[c("open types", "sharpening")] <- NULL
    if (!is.null(stages[["platform"]])) {
        stages[["platform"]] <- .newLoop(stages[["platform"]]$iterate)
    }
    stages
}

# Format 1 called an iterate `state` and the last step `result`, and left out
# the fields that were not yet set. The Laplace engine did not count its
# steps.
.migrateLoop <- function(old) {
    last <- old$result
    names(last)[names(last) == "state"] <- "iterate"
    loop <- .revise(.newLoop(old$state), last = last)
    same <- intersect(names(old), names(loop))
    loop[same] <- old[same]
    counted <- function(iterate) {
        added <- list(objective = NULL, steps = 0L)
        c(iterate, added[setdiff(names(added), names(iterate))])
    }
    if (!is.null(loop$iterate$layer)) {
        loop$iterate <- counted(loop$iterate)
        loop$last$iterate <- counted(loop$last$iterate)
    }
    loop
}
