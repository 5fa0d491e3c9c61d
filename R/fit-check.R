# The door of every function that takes a fit. A fit is plain data that may
# have been edited or damaged, so nothing indexes by it before these checks.

# `needs` names what the caller must have: "cells", "denoiser" or "bulk".
.checkFit <- function(fit, needs = character(), argument = "fit") {
    if (!isS4(fit) || !is(fit, "UrsmFit")) {
        .abort(paste(
            "{.arg {argument}} must be a fit from {.fn ursm}, not an object",
            "of class {(.examples(class(fit)))}."
        ))
    }
    .checkFormat(attr(fit, "version", exact = TRUE), .fitFormat, argument)
    .stopIfDamaged(.soundSlots(attributes(fit), "UrsmFit"), argument)
    .stopIfDamaged(c(
        .soundModel(fit),
        profile = identical(colnames(fit@profile), names(fit@stateType))
    ), argument)
    if (length(fit@cells)) {
        .stopIfDamaged(.soundCells(fit), argument, "cells$")
    }
    fit <- .migrateFit(fit, argument)
    .checkReferenceSlots(
        c(attributes(fit)[.sharedSlots], fit@reference), argument, "reference$"
    )
    if (fit@model == "robust" && length(fit@cells) && .canImpute(fit)) {
        .stopIfDamaged(.soundExpression(fit), argument, "cells$expression$")
    }
    if (length(fit@bulk)) {
        .stopIfDamaged(.soundBulk(fit), argument, "bulk$")
    }
    for (part in needs) {
        .requirePart(fit, part, argument)
    }
    fit
}

# `slots` is a list, in which a slot may be absent or of another class.
.soundSlots <- function(slots, class) {
    classes <- getSlots(class)
    vapply(names(classes), function(x) is(slots[[x]], classes[[x]]), NA)
}

.checkFormat <- function(version, newest, argument) {
    .stopIfDamaged(c(version = .isNumbers(version, 1L, low = 1)), argument)
    if (version > newest) {
        .abort(c(
            paste(
                "{.arg {argument}} has format {version}, and this version of",
                "ursm reads formats up to {newest}."
            ),
            i = "It was saved by a newer ursm: update the package."
        ), class = "ursm_newer_fit")
    }
}

.requirePart <- function(fit, part, argument) {
    if (if (part == "denoiser") .canImpute(fit) else length(slot(fit, part))) {
        return(invisible())
    }
    .abort(switch(part,
        cells = c(
            "{.arg {argument}} was fitted without single cells.",
            i = "Pass them to {.fn ursm} as {.arg sc}."
        ),
        denoiser = c(
            "{.arg {argument}} was fitted with {.code denoise = FALSE}.",
            i = "Call {.fn ursm} again with {.code denoise = TRUE}. If it had a
                {.arg checkpoint}, pass that too, and only the denoiser is
                fitted."
        ),
        bulk = c(
            "{.arg {argument}} was fitted without bulk samples.",
            i = "Pass them to {.fn ursm} as {.arg bulk}, or to
                {.fn deconvolve} with this fit."
        )
    ), class = "ursm_not_fitted")
}

.stopIfDamaged <- function(sound, argument, prefix = "") {
    sound[is.na(sound)] <- FALSE
    if (!all(sound)) {
        .abort(c(
            paste(
                "{.arg {argument}} is damaged: wrong shape or values in",
                "{(.examples(paste0(prefix, names(sound)[!sound])))}."
            ),
            i = "It was changed after ursm made it. Make it again."
        ), class = "ursm_damaged_fit")
    }
}

# Reads every index of a sparse matrix, so it is left to the functions that go
# on to read the counts. Matrix's compiled code trusts those indices.
.checkStoredCounts <- function(fit, part) {
    counts <- slot(fit, part)$counts
    sound <- !is(counts, "dgCMatrix") || isTRUE(tryCatch(
        validObject(counts, test = TRUE),
        error = function(e) FALSE
    ))
    .stopIfDamaged(c(counts = sound), "fit", paste0(part, "$"))
    .checkFiles(counts, paste("the fit's", part))
}

.isCounts <- function(x) {
    known <- (is.matrix(x) && is.numeric(x)) || is(x, "dgCMatrix") ||
        is(x, "DelayedArray")
    known && length(dim(x)) == 2L
}

.isParameters <- function(x) {
    absentOr <- function(name, low) {
        is.null(x[[name]]) || .isNumbers(x[[name]], 1L, low)
    }
    all(vapply(x, is.numeric, NA)) && absentOr("dispersion", 0) &&
        absentOr("amplification", .Machine$double.xmin)
}

.isTrace <- function(x) {
    numbers <- c("iteration", "objective", "change")
    is.data.frame(x) && all(c("stage", numbers) %in% names(x)) &&
        all(vapply(x[numbers], function(v) is.numeric(v) || all(is.na(v)), NA))
}

# Each .sound*() function returns TRUE or FALSE for each thing that it checks.
# This one also takes a reference.
.soundModel <- function(fit) {
    states <- names(fit@stateType)
    genes <- fit@genes[["name"]]
    shape <- c(length(genes), length(states))
    converged <- fit@convergence[["converged"]]
    c(
        model = .isOneOf(fit@model, c("robust", "paper")),
        method = .isOneOf(fit@method, c("laplace", "gibbs")),
        stateType = length(states) > 0L && !anyDuplicated(states) && .isIndex(
            as.integer(fit@stateType), shape[2L], nlevels(fit@stateType), FALSE
        ) && all(table(fit@stateType) > 0L),
        genes = is.character(genes) && .isTable(fit@genes$data, shape[1L]),
        profile = .isSimplex(fit@profile, shape),
        profileSe = .isNumbers(fit@profileSe, shape, 0, missing = TRUE),
        parameters = .isParameters(fit@parameters),
        convergence = is.logical(converged) && length(converged) == 1L &&
            .isTrace(fit@convergence[["trace"]]),
        notes = nrow(fit@notes) == 0L || is.character(fit@notes$message)
    )
}

.soundCells <- function(fit) {
    cells <- fit@cells
    states <- names(fit@stateType)
    if (!.isCounts(cells$counts)) {
        return(c(counts = FALSE))
    }
    rows <- nrow(cells$counts)
    n <- ncol(cells$counts)
    sound <- c(
        gene = .isIndex(cells$gene, rows, nrow(fit@profile)),
        rowData = .isTable(cells$rowData, rows),
        colData = .isTable(cells$colData, n),
        subject = is.null(cells[["subject"]]) ||
            (is.atomic(cells[["subject"]]) && .hasShape(cells[["subject"]], n)),
        condition = is.null(cells[["condition"]]) ||
            (is.factor(cells$condition) && .hasShape(cells$condition, n)),
        given = .isLabels(cells$given, n, states),
        state = .isLabels(cells$state, n, states),
        depth = .isNumbers(cells$depth, n, 0),
        hasDropout = isTRUE(cells$hasDropout) || isFALSE(cells$hasDropout)
    )
    if (!all(sound)) {
        return(sound)
    }
    idle <- !.canDropOut(cells)
    shape <- c(sum(is.na(cells$given)), length(states))
    c(
        kappa = .isNumbers(cells$kappa, n, missing = idle),
        tau = .isNumbers(cells$tau, n, missing = idle),
        rate = .isNumbers(cells$rate, n, 0, missing = idle),
        rowShare = .isNumbers(cells$rowShare, rows, 0, 1, is.na(cells$gene)),
        probability = (shape[1L] == 0L && length(cells$probability) == 0L) ||
            .isNumbers(cells$probability, shape, 0, 1 + 1e-6, TRUE),
        dropout = is.null(cells[["dropout"]]) || .isNumbers(
            cells[["dropout"]], c(nrow(fit@profile), n), 0, 1 + 1e-6,
            rep(idle, each = nrow(fit@profile))
        )
    )
}

.soundBulk <- function(fit) {
    bulk <- fit@bulk
    if (!.isCounts(bulk$counts)) {
        return(c(counts = FALSE))
    }
    genes <- nrow(fit@profile)
    k <- ncol(fit@profile)
    n <- ncol(bulk$counts)
    draws <- fit@draws[["fraction"]]
    pairs <- bulk$confounded
    c(
        gene = .isIndex(bulk$gene, nrow(bulk$counts), genes),
        colData = .isTable(bulk$colData, n),
        fraction = .isSimplex(bulk$fraction, c(k, n), TRUE),
        covariance = .areSpots(bulk) ||
            .isNumbers(bulk$covariance, c(k, k, n), missing = TRUE),
        spots = !.areSpots(bulk) || .isSpotRecord(bulk$spots, c(genes, k), n),
        depth = .isNumbers(bulk$depth, n, 0),
        correlation = .isNumbers(bulk$correlation, n, missing = TRUE),
        misfit = .isNumbers(bulk$misfit, n, 0, missing = TRUE),
        unexplained = is.logical(bulk$unexplained) &&
            .hasShape(bulk$unexplained, n),
        geneFactor = .isNumbers(bulk$geneFactor, genes, 0, missing = TRUE),
        used = is.logical(bulk$used) && .hasShape(bulk$used, genes),
        confounded = length(pairs) == 0L || (
            .hasShape(pairs, c(NROW(pairs), 2L)) &&
                all(pairs %in% c(names(fit@stateType), seq_len(k)))
        ),
        draws = is.null(draws) ||
            .isNumbers(draws, c(NROW(draws), k, n), 0, 1 + 1e-6, TRUE),
        foreign = .isFlags(bulk[["foreign"]], n),
        foreignGenes = is.character(bulk$foreignGenes),
        shared = .isSharedError(bulk$shared, k),
        symmetric = .isFlags(bulk$symmetric, 1L),
        overdispersion = .isNumbers(bulk$overdispersion, 1L, 0),
        separate = all(vapply(
            as.list(bulk[["separate"]]), .isNumbers, NA, dim(bulk$fraction),
            missing = TRUE
        )),
        platform = is.null(bulk$platform) ||
            .isPlatform(bulk$platform, c(genes, k))
    )
}

# `shape` is that of the model's profiles, and there are `n` spots.
.isSpotRecord <- function(spots, shape, n) {
    model <- if (is.list(spots)) spots$model
    is.list(model) && is.factor(spots$section) && all(
        .isSimplex(model$profile, shape),
        .isNumbers(model$mass, shape[2L], .Machine$double.xmin),
        .isSimplex(model$composition, c(shape[2L], nlevels(spots$section))),
        .isNumbers(model$settings[names(.spotSettings)], 3L, 0),
        .isIndex(as.integer(spots$section), n, nlevels(spots$section), FALSE),
        .isNumbers(spots$alpha, c(shape[2L], n), .leastAlpha),
        .isNumbers(spots$dispersion, n, 1, missing = TRUE),
        .isNumbers(spots$ownSe, n, 0, missing = TRUE)
    )
}

# `shape` is that of the model's profiles. The kernels check the rest.
.isPlatform <- function(platform, shape) {
    fields <- names(.newPlatform(NULL, NULL, NULL, NULL))
    is.list(platform) && all(fields %in% names(platform)) &&
        is.list(platform$states) && all(
        rapply(platform, function(x) all(is.finite(x))),
        length(platform$states$profiled) == shape[2L],
        .isIndex(platform$genes, length(platform$genes), shape[1L], FALSE)
    )
}
