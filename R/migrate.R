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

# A reference of format 1 did not keep what bulk needs to inform its levels. It
# was never a public one, and had the unknown type only by the user's wish.
.migrateLevels <- function(reference) {
    if (reference@version == 1L) {
        added <- c("version", "level", "citation", "unknownFound")
        attributes(reference)[added] <- list(2L, list(), character(), FALSE)
    }
    reference
}

## Fits

# Formats 1 to 3 had the final profiles, the reference's slots and the bulk side
# by side. Damage to an old object shows as an error here.
.migrateFit <- function(fit, argument) {
    if (fit@version == .fitFormat) {
        return(fit)
    }
    old <- attributes(fit)
    tryCatch(
        {
            reference <- .migrateReference(old)
            bulk <- if (length(old$bulk)) {
                cohort <- .migrateCohort(old, reference)
                suppressMessages(.newDeconvolution(cohort, NULL, old$draws))
            }
            .newFit(
                reference, .migrateCells(old), bulk, old$draws,
                .bindNotes(old$notes), old$control
            )
        },
        error = function(e) .stopIfDamaged(c(contents = FALSE), argument)
    )
}

# `old` is the list of a fit's slots. Format 2 kept only profile and variance,
# with any markers and unknown, and none of them under the paper's model.
.migrateReference <- function(old) {
    same <- old[c("model", "method", "stateType", "genes")]
    kept <- old$reference
    if (old$version == 3L) {
        kept$version <- .referenceFormat
        return(do.call(new, c("UrsmReference", same, kept), quote = TRUE))
    }
    nStates <- length(old$stateType)
    updated <- length(kept) && length(old$bulk)
    profiles <- kept
    if (!length(kept)) {
        profiles <- .plainProfiles(old$profile, old$profileSe)
    }
    trace <- old$convergence$trace
    ofCells <- !length(kept) |
        !trace$stage %in% c("platform", "open types", "sharpening")
    ofBulk <- updated & names(old$parameters) %in% c(
        "alpha", "platformVariance", "biologicalVariance", "typeVariance"
    )
    do.call(new, c("UrsmReference", same, list(
        version = .referenceFormat, fittedType = as.integer(old$stateType),
        profile = profiles$profile, profileSe = if (updated) {
            pmin(profiles$profile * sqrt(profiles$variance), 1)
        } else {
            unname(old$profileSe)
        },
        variance = profiles$variance,
        programmes = rep(list(matrix(0, nrow(old$profile), 0L)), nStates),
        size = as.integer(old$cells[["size"]] %||% integer(nStates)),
        content = kept[["content"]] %||% .migrateContent(old),
        ofSamples = FALSE,
        markers = kept[["markers"]] %||% vector("list", nStates),
        unknown = kept[["unknown"]] %||% logical(nStates),
        needsProfile = logical(nStates),
        genesPerType = old$control$genesPerType %||% 50L,
        parameters = old$parameters[!ofBulk],
        convergence = .revise(old$convergence, trace = trace[ofCells, ]),
        notes = .referenceNotes(.bindNotes(old$notes))
    )), quote = TRUE)
}

# Format 2 found the content from its cells when it was asked for. Format 1 did
# not count the molecules of amplified cells.
.migrateContent <- function(old) {
    cells <- old$cells
    depth <- rep_len(as.double(cells$content %||% NA), ncol(old$profile))
    scores <- .geneSetScores(old$profile, old$genes)
    state <- as.integer(cells$given)
    lineage <- .recogniseLineages(scores, old$stateType)
    .estimateContent(
        old$stateType, replace(lineage, is.na(depth), "other"), depth,
        .measureDepths(
            replace(state, is.na(state) | cells$depth == 0, 0L), cells$depth,
            cells[["subject"]], scores,
            .layerOf(old$parameters, 1L)$amplification > 1,
            cells$expression$cells$size
        )
    )
}

# Format 2 had no conditions, and a steepness of one in every link.
.migrateCells <- function(old) {
    cells <- old$cells
    if (!length(cells)) {
        return(cells)
    }
    cells[c("size", "content")] <- NULL
    cells$profile <- unname(old$profile)
    cells$denoise <- cells[["denoise"]] %||% TRUE
    if (old$model == "robust" && old$version == 1L) {
        cells$expression <- .untrainedExpression(cells, old)
    } else if (old$model == "robust" && old$version == 2L) {
        expression <- .renameFields(cells$expression, c(detection = "gauge"))
        expression$model[c("family", "link")] <-
            list(seq_len(ncol(expression$model$share)), NULL)
        expression$cells$condition <- rep(1L, length(expression$cells$group))
        cells$expression <- c(expression, list(conditions = NULL))
    }
    cells
}

# The model of expression that a robust fit of format 1 implies: its profiles,
# one dispersion for all genes, and no donors or factors.
.untrainedExpression <- function(cells, old) {
    profile <- unname(old$profile)
    error <- (unname(old$profileSe) / profile)^2
    error[!is.finite(error)] <- 0
    layer <- .layerOf(old$parameters, 1L)
    dispersion <- array(layer$dispersion, dim(profile))
    model <- .newExpressionModel(profile, error, dispersion, 0)
    if (cells$hasDropout) {
        model$layer <- list(
            profile = profile, kept = array(1, dim(profile)),
            dispersion = dispersion
        )
    }
    size <- as.double(cells$rate) / layer$amplification
    group <- as.integer(cells$state)
    group[is.na(group) | is.na(size) | cells$depth == 0] <- 0L
    own <- .newExpressionCells(
        group, rep(layer$amplification, length(group)),
        replace(size, group == 0L, 0),
        curve = .cellCurves(cells, cells$rate, cells$hasDropout)
    )
    .newExpression(model, own, seq_len(ncol(profile)))
}

# The cohort of a fit's bulk. Format 1 did not look for RNA of missing types.
# Its systematic error and its platform cannot be recovered, so it keeps the
# normal intervals that it gave.
.migrateCohort <- function(old, reference = .migrateReference(old)) {
    bulk <- old$bulk
    if (old$version < 3L) {
        bulk <- .renameFields(bulk, c(geneFactor = "platform"))
    }
    learnt <- bulk[["learnt"]]
    added <- list(
        foreign = logical(length(bulk$depth)), foreignGenes = character(),
        shared = .noSharedError(length(old$stateType)),
        symmetric = is.null(bulk[["shared"]]),
        overdispersion = learnt$surprise %||% 0,
        platform = if (!is.null(learnt)) .migratePlatform(learnt),
        notes = .bindNotes(old$notes)
    )
    bulk <- c(bulk[names(bulk) != "learnt"], added)
    bulk <- bulk[!duplicated(names(bulk))]
    if (!is.null(bulk$platform)) {
        bulk$platform <- .formatThreePlatform(bulk$platform)
    }
    pairs <- bulk$confounded
    states <- if (is.numeric(pairs)) names(old$stateType)[pairs] else pairs
    bulk$confounded <- matrix(as.character(states), ncol = 2L)
    cohort <- .newCohort(bulk, reference, old)
    class(cohort) <- c("UrsmSpots"[!is.null(bulk[["spots"]])], class(cohort))
    cohort
}

# Format 2 gave each count the noise sum_k p_k^2 (v_k + 0.1 d) + 2 d o^2, with p
# the types' parts of it. A gene has one noise in later formats, which is taken
# at the cohort's mean composition.
.migratePlatform <- function(learnt) {
    platform <- .renameDeeply(
        c(learnt[c("genes", "measured", "states")], learnt$platform),
        .formatTwoNames
    )
    platform$states$type <- as.integer(platform$states$type)
    for (name in names(Filter(length, platform[c("initial", "refitted")]))) {
        iterate <- platform[[name]]$iterate
        signature <- platform[[name]]$signature
        d <- .bulkDistance(iterate)
        p <- .scaleColumns(iterate$factored, iterate$alpha * !signature$fixed)
        noise <- rowSums((p / rowSums(p))^2 * (signature$variance + d / 10)) +
            2 * d * signature$overlap^2
        platform[[name]]$signature[c("noise", "alpha")] <-
            list(noise, iterate$alpha)
    }
    platform
}

# Up to format 3 a platform had no background, and the constraint estimated the
# foreign RNA that all samples hold.
.formatThreePlatform <- function(platform) {
    for (name in names(Filter(length, platform[c("initial", "refitted")]))) {
        platform[[name]]$iterate$background <- 0
    }
    platform$mode$settled <- !isFALSE(platform$mode$settled)
    c(platform, list(
        background = 0, controls = list(genes = integer(), perProbe = NULL),
        steady = platform$mode$constant[["share"]], lacksType = FALSE,
        common = 1
    ))
}

## Deconvolutions

# A joined result of an old format has a `basis` for each of its parts.
.migrateResult <- function(x, argument) {
    bases <- .basesOf(x)
    versions <- unique(unlist(lapply(bases, `[`, "version")))
    if (length(versions)) {
        .checkFormat(max(versions), .fitFormat, argument)
        if (max(versions) == .fitFormat) {
            return(x)
        }
    }
    migrate <- if (length(versions)) {
        .formatThreeResult
    } else if (length(bases)) {
        .formatTwoResult
    } else {
        .formatOneResult
    }
    tryCatch(migrate(x, bases), error = function(e) .abortLostParts(argument))
}

# Format 3 named each cohort by a hash, and kept a fit in it, unless it had come
# from format 1.
.formatThreeResult <- function(x, bases) {
    stored <- do.call(c, lapply(bases, `[[`, "cohorts"))
    source <- x[["ursmSource"]]
    keys <- if (ncol(x)) unique(source$cohort) else names(stored)[1L]
    stopifnot(length(keys) > 0L, keys %in% names(stored))
    .storeCohorts(x, lapply(keys, function(key) {
        old <- stored[[key]]
        samples <- which(source$cohort == key)
        if (is.null(old$fit)) {
            return(.bareCohort(x, samples, old, old$content))
        }
        cohort <- .migrateCohort(attributes(old$fit))
        if (!identical(source$column[samples], old$samples)) {
            cohort <- .subsetCohort(cohort, source$column[samples])
        }
        cohort[c("samples", "conversion")] <- list(samples, old$conversion)
        cohort
    }))
}

# Format 2 does not say which of several joined bases is a sample's. It is the
# one that gives the sample's saved fractions and systematic errors. A basis
# kept all that later samples need, as `known`, but not the counts.
.formatTwoResult <- function(x, bases) {
    own <- rep(1L, ncol(x))
    if (length(bases) > 1L) {
        about <- S4Vectors::metadata(x)
        group <- as.character(.reportedAs(about$stateType, about$by))
        distance <- vapply(bases, function(basis) {
            assays <- .fractionAssays(
                t(x$composition), t(x$compositionCovariance), basis$conversion,
                1 * outer(.rowsOf(x), group, "==")
            )
            gap <- function(name) {
                abs(assays[[name]] - SummarizedExperiment::assay(x, name))
            }
            colSums(gap("fraction") + gap("sharedSe"), na.rm = TRUE)
        }, numeric(ncol(x)))
        own <- max.col(-matrix(distance, ncol(x)), "first")
    }
    .storeCohorts(x, lapply(if (ncol(x)) unique(own) else 1L, function(k) {
        known <- bases[[k]]$known
        .bareCohort(x, which(own == k), bases[[k]], known$content, known)
    }))
}

# Format 1 has limits, and no errors to derive them from. Its metadata has the
# mean depths as `content`, and they stay its default. Where it joins several
# references, it does not say whose depths are a sample's.
.formatOneResult <- function(x, bases) {
    about <- S4Vectors::metadata(x)
    n <- length(about$stateType)
    depths <- unique(about[names(about) == "content"])
    depth <- if (length(depths) == 1L && is.numeric(depths[[1L]])) depths[[1L]]
    depth <- as.double(depth)[seq_len(n)]
    typical <- exp(mean(log(c(1, depth)), na.rm = TRUE))
    content <- .newContent(
        replace(depth, is.na(depth), typical), matrix(0, n, n),
        ifelse(is.na(depth), NA, "depth"), rep("other", n), depth, rep(1, n)
    )
    S4Vectors::metadata(x) <-
        c(about[!names(about) %in% c("content", "unit")], unit = "rna")
    saved <- SummarizedExperiment::assayNames(x)
    for (name in setdiff(c("ownSe", "sharedSe"), saved)) {
        SummarizedExperiment::assay(x, name) <-
            array(NA_real_, dim(x), dimnames(x))
    }
    x[["compositionCovariance"]] <- x[["compositionCovariance"]] %||%
        matrix(NA_real_, ncol(x), n^2)
    shared <- .noSharedError(n)
    basis <- list(shared = shared, conversion = .priorConversion(shared))
    .storeCohorts(x, list(.bareCohort(x, seq_len(ncol(x)), basis, content)))
}

# The cohort of `samples` that were saved without counts, and so has counts of
# no genes. Without what format 2 kept as `known`, its reference has no genes
# either, and its errors count as plain normal ones.
.bareCohort <- function(x, samples, basis, content, known = NULL) {
    stateType <- S4Vectors::metadata(x)$stateType
    bare <- is.null(known$model)
    if (bare) {
        none <- matrix(0, 0L, length(stateType))
        known <- list(
            model = "robust", genes = list(name = character()), profile = none,
            reference = list(profile = none, variance = none)
        )
    }
    old <- list(
        version = 2L, model = known$model, method = "laplace",
        stateType = stateType, genes = known$genes, profile = known$profile,
        profileSe = pmin(known$profile * sqrt(known$reference$variance), 1),
        parameters = if (length(known$alpha)) known["alpha"] else list(),
        convergence = .joinStages(), reference = c(
            known$reference, known$states[c("markers", "unknown")],
            list(content = content)
        )
    )
    reference <- .migrateReference(old)
    if (known$model == "paper") {
        reference@profile <- unname(known$profile)
    }
    table <- SummarizedExperiment::colData(x)[samples, , drop = FALSE]
    measures <- lapply(stats::setNames(nm = .sampleMeasures), function(name) {
        table[[name]] %||% rep(NA, length(samples))
    })
    unmeasured <- rep(NA_real_, nrow(known$profile))
    old$bulk <- c(measures, list(
        counts = matrix(0, 0L, length(samples)), gene = integer(),
        platform = unmeasured, used = !is.na(unmeasured), confounded = NULL,
        shared = basis$shared, symmetric = bare, learnt = known$platform
    ))
    cohort <- .migrateCohort(old, reference)
    cohort[c("samples", "conversion")] <- list(samples, basis$conversion)
    cohort
}

## Checkpoints

# Formats 1 and 2 had no checksum, and nothing is known of a newer format's.
.needsChecksum <- function(saved) {
    isTRUE(saved$format %in% seq(3L, .checkpointFormat))
}

.migrateCheckpoint <- function(saved, studies = integer()) {
    # A checkpoint that does not record its `studies` is taken to be of these.
    saved$fingerprint$studies <- saved$fingerprint$studies %||% studies
    stages <- saved$stages
    if (saved$format == 1L) {
        stages <- lapply(stages, .migrateLoop)
    }
    if (saved$format <= 2L) {
        # These formats had other equations for bulk, whose stages are redone.
        stages[c("platform", "open types", "sharpening")] <- NULL
    }
    if (saved$format <= 3L && !is.null(stages[["no dropout"]])) {
        # These had another estimate of the robust profiles. The dropout layer
        # goes on from its saved parameters, and all that follows is redone.
        layer <- stages[["all cells"]] %||% stages[["dropout"]]
        stages <- if (!is.null(layer)) list(dropout = .newLoop(layer$iterate))
    }
    if (saved$format == 3L && !is.null(stages[["platform"]])) {
        # The platform had no background. It goes on from its saved parameters,
        # and the stages that started from it are redone.
        iterate <- c(stages$platform$iterate, list(background = 0))
        stages <- list(platform = .newLoop(iterate))
    }
    saved$stages <- stages
    saved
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
    if (!is.null(loop$iterate$layer)) {
        loop$iterate$steps <- loop$last$iterate$steps <- 0L
    }
    loop
}
