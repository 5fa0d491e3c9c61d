# The checks of a reference, alone or inside a fit (see fit-check.R).

.checkReference <- function(reference, argument) {
    .checkReferenceSlots(attributes(reference), argument)
    .stopIfDamaged(.soundModel(reference), argument)
    reference
}

# `slots` is a list of them.
.checkReferenceSlots <- function(slots, argument, prefix = "") {
    .checkFormat(slots[["version"]], .referenceFormat, argument)
    .stopIfDamaged(.soundSlots(slots, "UrsmReference"), argument, prefix)
    shape <- c(length(slots$genes[["name"]]), length(slots$stateType))
    k <- shape[2L]
    alpha <- slots$parameters[["alpha"]]
    marked <- lengths(slots$markers) > 0L
    .stopIfDamaged(c(
        fittedType = .isIndex(slots$fittedType, k, Inf, FALSE),
        profile = .isSimplex(slots$profile, shape) && all(slots$profile > 0),
        profileSe = .isNumbers(slots$profileSe, shape, 0, missing = TRUE),
        variance = .isNumbers(slots$variance, shape, 1e-300),
        programmes = length(slots$programmes) == k &&
            all(vapply(slots$programmes, function(x) {
                is.double(x) && .isNumbers(x, c(shape[1L], NCOL(x)))
            }, NA)),
        size = .isNumbers(slots$size, k, 0),
        content = .isContent(slots$content, k),
        ofSamples = .isFlags(slots$ofSamples, 1L),
        markers = length(marked) == k &&
            all(unlist(slots$markers) %in% seq_len(shape[1L])),
        unknown = identical(slots$unknown, logical(k)) ||
            identical(slots$unknown, seq_len(k) == max(k, 2L)),
        needsProfile = .isFlags(slots$needsProfile, k) &&
            all(which(slots$needsProfile) %in%
                c(which(marked), which(slots$unknown))),
        genesPerType = .isNumbers(slots$genesPerType, 1L, 2),
        parameters = .isParameters(slots$parameters) &&
            (is.null(alpha) || .isNumbers(alpha, k, 1e-300))
    ), argument, prefix)
}

.isContent <- function(content, k) {
    is.list(content) && all(
        .isNumbers(content$value, k, 1e-300),
        .isNumbers(content$covariance, c(k, k)),
        .isNumbers(content$depth, k, 0, missing = TRUE),
        .isNumbers(content$weight, k, 0, 1), .hasShape(content$source, k),
        .hasShape(content$lineage, k),
        content$lineage %in% rownames(.publishedContent)
    )
}
