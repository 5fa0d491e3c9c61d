# The door of every function that takes a saved object. Each is brought to the
# current format, and checked for its class, its version and its dimensions. The
# kernels check what they are given, so no other damage can crash them.

.newFit <- function(reference, cells = list(), deconvolution = NULL,
                    draws = list(), notes = reference@notes, control = list()) {
    new("UrsmFit",
        version = .fitFormat, reference = reference, cells = cells,
        deconvolution = deconvolution, draws = draws, notes = notes,
        control = unclass(control)[names(control)]
    )
}

.isFitted <- function(x) {
    is(x, "UrsmReference") || is(x, "UrsmFit") || is(x, "UrsmDeconvolution")
}

.checkReference <- function(x, argument) {
    .checkFormat(attr(x, "version", exact = TRUE), .referenceFormat, argument)
    x <- .migrateLevels(x)
    .checkSlotClasses(x, argument)
    shape <- c(length(x@genes$name), length(x@stateType))
    byGene <- attributes(x)[c("profile", "profileSe", "variance")]
    byState <- attributes(x)[c(
        "fittedType", "programmes", "size", "markers", "unknown", "needsProfile"
    )]
    .stopIfDamaged(c(
        vapply(byGene, .hasShape, NA, shape), lengths(byState) == shape[2L],
        content = length(x@content$value) == shape[2L],
        level = all(lengths(x@level) == c(shape[c(1, 1, 1, 2)], shape[2L]^2))
    ), argument)
    x
}

# `needs` names what the caller must have: "cells", "denoiser" or "bulk".
.checkFit <- function(fit, needs = character(), argument = "fit") {
    if (!isS4(fit) || !is(fit, "UrsmFit")) {
        .abort(
            "{.arg {argument}} must be a fit from {.fn ursm}, not an object of
            class {(.examples(class(fit)))}."
        )
    }
    .checkFormat(attr(fit, "version", exact = TRUE), .fitFormat, argument)
    fit <- .migrateFit(fit, argument)
    .checkSlotClasses(fit, argument)
    fit@reference <- .checkReference(fit@reference, argument)
    cells <- fit@cells
    if (length(cells)) {
        sizes <- lengths(cells)
        byCell <- c("given", "state", "depth", "kappa", "tau", "rate")
        .stopIfDamaged(c(
            counts = length(dim(cells$counts)) == 2L,
            stats::setNames(sizes[byCell] == NCOL(cells$counts), byCell),
            gene = length(cells$gene) == NROW(cells$counts),
            profile = .hasShape(cells$profile, dim(fit@reference@profile))
        ), argument)
    }
    has <- c(
        cells = length(cells) > 0L, denoiser = .canImpute(fit),
        bulk = !is.null(fit@deconvolution)
    )
    for (part in needs[!has[needs]]) {
        .abort(.missingParts[[part]], class = "ursm_not_fitted")
    }
    fit
}

.missingParts <- list(
    cells = c(
        "{.arg {argument}} was fitted without single cells.",
        i = "Pass them to {.fn ursm} as {.arg sc}."
    ),
    denoiser = c(
        "{.arg {argument}} was fitted with {.code denoise = FALSE}.",
        i = "Call {.fn ursm} again with {.code denoise = TRUE}. If it had a
            {.arg checkpoint}, pass that too, and only the denoiser is fitted."
    ),
    bulk = c(
        "{.arg {argument}} was fitted without bulk samples.",
        i = "Pass them to {.fn ursm} as {.arg bulk}, or to {.fn deconvolve} with
            this fit."
    )
)

.checkDeconvolution <- function(x, argument) {
    if (!is(x, "UrsmDeconvolution")) {
        .abort(c(
            "{.arg {argument}} must be a fit or a deconvolution, not an object
            of class {(.examples(class(x)))}.",
            i = if (is(x, "UrsmReference")) {
                "A reference has no samples: pass it to {.fn deconvolve}."
            }
        ))
    }
    about <- S4Vectors::metadata(x)
    rows <- .rowsOf(x)
    whole <- is.factor(about$stateType) &&
        .isOneOf(about$by, c("type", "state")) && length(rows) == nrow(x) &&
        all(rows %in% levels(.reportedAs(about$stateType, about$by))) &&
        .hasShape(x[["composition"]], c(ncol(x), length(about$stateType)))
    if (!whole) {
        .abortLostParts(argument)
    }
    .migrateResult(x, argument)
}

.abortLostParts <- function(argument) {
    .abort(c(
        "{.arg {argument}} has lost its metadata, the labels in its rowData, or
        one of the columns {.field composition},
        {.field compositionCovariance} and {.field ursmSource} of its colData.",
        i = "Add to these tables instead of replacing them, and join results
            with {.fn cbind}."
    ))
}

.checkFormat <- function(version, newest, argument) {
    .stopIfDamaged(c(version = .isNumbers(version, 1L, low = 1)), argument)
    if (version > newest) {
        .abort(c(
            "{.arg {argument}} has format {version}, and this version of ursm
            reads formats up to {newest}.",
            i = "It was saved by a newer ursm: update the package."
        ), class = "ursm_newer_fit")
    }
}

.checkSlotClasses <- function(x, argument) {
    classes <- getSlots(class(x))
    .stopIfDamaged(vapply(names(classes), function(name) {
        name %in% names(attributes(x)) && is(slot(x, name), classes[[name]])
    }, NA), argument)
}

# `sound` flags, by name, the parts that passed a check.
.stopIfDamaged <- function(sound, argument) {
    damaged <- names(sound)[!sound %in% TRUE]
    if (length(damaged)) {
        .abort(c(
            "{.arg {argument}} is damaged: wrong shape or values in
            {(.examples(damaged))}.",
            i = "It was changed after ursm made it. Make it again."
        ), class = "ursm_damaged_fit")
    }
}

# Reads every index of a sparse matrix, which Matrix's compiled code trusts. So
# it is left to the functions that go on to read the counts of this `part`.
.checkStoredCounts <- function(counts, part) {
    sound <- !is(counts, "dgCMatrix") ||
        isTRUE(try(validObject(counts, test = TRUE), silent = TRUE))
    .stopIfDamaged(c(counts = sound), "fit")
    .checkFiles(counts, paste("the fit's", part))
}

# The cohort of a deconvolution that has one platform.
.soleCohort <- function(result, argument) {
    cohorts <- .byPlatform(result$cohorts)
    if (length(cohorts) > 1L || !nrow(cohorts[[1L]]$reference@profile)) {
        .abort(c(
            "{.arg {argument}} does not hold one cohort's platform and profiles:
            it joins several, or an earlier ursm saved it without them.",
            i = "Use the samples of one cohort, or pass the bulk to
                {.fn deconvolve} in one call."
        ))
    }
    cohorts[[1L]]
}

# The reference that `x` is or holds.
.referenceOf <- function(x, argument = "fit") {
    if (is(x, "UrsmReference")) {
        .checkReference(x, argument)
    } else if (is(x, "UrsmDeconvolution")) {
        .soleCohort(.readResult(x, argument), argument)$reference
    } else {
        .checkFit(x, argument = argument)@reference
    }
}

# The same with the final profiles, parameters and convergence, which any bulk
# has updated. It leaves out the types that have no profile yet.
.finalReference <- function(x, argument = "fit") {
    if (is(x, "UrsmDeconvolution")) {
        cohort <- .soleCohort(.readResult(x, argument), argument)
        return(.withEstimate(cohort$reference, cohort$estimate))
    }
    if (is(x, "UrsmReference")) {
        x <- .checkReference(x, argument)
        return(.someStates(x, which(!x@needsProfile)))
    }
    fit <- .checkFit(x, argument = argument)
    if (is.null(fit@deconvolution)) {
        return(.finalReference(fit@reference, argument))
    }
    cohort <- .readResult(fit@deconvolution, argument)$cohorts[[1L]]
    .withEstimate(fit@reference, cohort$estimate)
}

.withEstimate <- function(reference, estimate) {
    do.call(initialize, c(list(reference), estimate))
}

## The cells of a checked fit

# FALSE for a robust fit whose denoiser was skipped.
.canImpute <- function(fit) {
    fit@reference@model == "paper" || !isFALSE(fit@cells[["denoise"]])
}

# Whether the fit has a model of expression that held-out molecules chose.
.isTrained <- function(fit) {
    !is.null(fit@cells[["expression"]][["heldOut"]])
}

.cellTypes <- function(fit) {
    unname(fit@reference@stateType)[as.integer(fit@cells$state)]
}

# Each cell's rate in molecules, on which its chance of a zero depends.
.moleculeRate <- function(fit) {
    amplification <- fit@reference@parameters[["amplification"]] %||% 1
    as.double(fit@cells$rate) / amplification
}
