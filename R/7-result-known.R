# What deconvolve() knows before it sees the samples.

# For N genes and K states:
#   model      "robust" or "paper";
#   genes      as in a fit;
#   states     see .newStates();
#   profile    N x K, and `reference`, the profile and variance from the cells;
#   alpha      NULL, or the fit's;
#   content    the default (see .newContent());
#   platform   NULL, or what a cohort taught (see .newLearnt()).
.newKnown <- function(model, genes, states, profile, reference, alpha,
                      content) {
    list(
        model = model, genes = genes, states = states, profile = profile,
        reference = reference, alpha = alpha, content = content, platform = NULL
    )
}

# Drops the unknown state of a fit, and adds a new one if it is `wanted`.
.setUnknown <- function(known, wanted) {
    kept <- which(!known$states$unknown)
    stateType <- droplevels(known$states$stateType[kept])
    markers <- known$states$markers[kept]
    if (wanted) {
        if (!any(known$states$known)) {
            .abort("{.code unknown = TRUE} needs a fit that had cells.")
        }
        stateType <- .withUnknownState(stateType)
        markers <- c(markers, list(NULL))
    }
    # The new column is a copy, until .withOpenProfiles() fills it.
    columns <- c(kept, if (wanted) 1L)
    pick <- function(x) x[, columns, drop = FALSE]
    .newKnown(
        known$model, known$genes,
        .newStates(stateType, markers, seq_along(stateType) > length(kept)),
        pick(known$profile), lapply(known$reference, pick),
        known$alpha[columns], .someContent(known$content, kept, wanted)
    )
}

# The .newReference() of a checked fit.
.fitReference <- function(fit) {
    reference <- if (length(fit@reference)) {
        fit@reference[c("profile", "variance")]
    } else {
        .plainReference(fit@profile, fit@profileSe)
    }
    sound <- vapply(reference, .isNumbers, TRUE, dim(fit@profile), 1e-300)
    .stopIfDamaged(c(reference = all(sound)), "fit")
    reference
}

# `fit` has been checked.
.fromFit <- function(fit) {
    reference <- .fitReference(fit)
    alpha <- fit@parameters[["alpha"]]
    nStates <- ncol(fit@profile)
    markers <- .orElse(fit@reference[["markers"]], vector("list", nStates))
    unknown <- .orElse(fit@reference[["unknown"]], logical(nStates))
    .stopIfDamaged(c(
        markers = is.list(markers) && length(markers) == nStates &&
            all(unlist(markers) %in% seq_len(nrow(fit@profile))),
        unknown = identical(unknown, logical(nStates)) ||
            identical(unknown, seq_len(nStates) == max(nStates, 2L)),
        alpha = is.null(alpha) || .isNumbers(alpha, ncol(fit@profile), 1e-300)
    ), "fit")
    .newKnown(
        fit@model, fit@genes, .newStates(fit@stateType, markers, unknown),
        .ontoSimplex(unname(fit@profile)), reference, alpha, .fitContent(fit)
    )
}

.fromDeconvolution <- function(x) {
    .mixture(x, "fit")
    bases <- S4Vectors::metadata(x)[names(S4Vectors::metadata(x)) == "basis"]
    known <- bases[["basis"]]$known
    if (is.null(known$model) || length(unique(bases)) > 1L ||
        (known$model == "robust" && is.null(known$platform))) {
        .abort(c(
            "{.arg fit} does not hold one cohort's platform: it joins several,
            or comes from ursm 0.99.0.",
            i = "Pass the cohort's bulk to {.fn deconvolve} with the fit, and
                use that result."
        ))
    }
    .stopIfDamaged(c(
        basis = is.null(known$platform) ||
            .isLearntPlatform(known$platform, dim(known$profile))
    ), "fit")
    known
}

# `table` is from .prepareProfiles().
.fromProfiles <- function(table) {
    reference <- .plainReference(table$profile)
    types <- colnames(table$profile)
    states <- .newStates(
        .ownStates(types), vector("list", length(types)),
        logical(length(types))
    )
    .newKnown(
        "robust", table$genes, states, reference$profile, reference, NULL,
        .profileContent(reference$profile, table$genes, states$stateType)
    )
}
