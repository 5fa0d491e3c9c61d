# The RNA content that a user asks for, and the table that shows it.

# The record for the argument `content`, given the `default` one.
.chooseContent <- function(default, content, stateType) {
    states <- names(stateType)
    if (is.null(content)) {
        lacking <- states[is.na(default$source)]
        if (all(is.na(default$depth)) && length(lacking) == length(states)) {
            .abortWithoutCells(lacking)
        }
        if (length(lacking) && length(states) > 1L) {
            # A type stands for its states, if none of them is measured.
            whole <- !stateType %in% stateType[!is.na(default$source)]
            labels <- ifelse(whole, as.character(stateType), states)
            lacking <- unique(labels[is.na(default$source)])
            .warn(c(
                "Nothing measures the RNA content of {(.examples(lacking))}, so
                that of a typical cell is taken.",
                "*" = "A content is measured by a blood lineage's genes, or by
                    the depths of cells that were not normalised.",
                i = "Pass {.arg content}, or use {.fn calibrate}."
            ), class = "ursm_content")
        }
        return(default)
    }
    n <- length(states)
    if (!identical(content, "depth")) {
        return(.revise(
            default,
            value = .givenContent(content, stateType),
            covariance = matrix(0, n, n), source = rep("given", n),
            weight = numeric(n)
        ))
    }
    # The mean depths as they are. Their error is that of the default, and their
    # distance from it.
    depth <- default$depth
    if (!isTRUE(all(depth > 0))) {
        .abortWithoutCells(states[is.na(depth) | depth <= 0])
    }
    distance <- log(depth / default$value)
    .revise(
        default,
        value = depth, source = rep("depth", n), weight = rep(1, n),
        covariance = default$covariance + tcrossprod(distance - mean(distance))
    )
}

.abortWithoutCells <- function(states) {
    .abort(c(
        "The RNA content of {(.examples(states))} is unknown, because the
        reference has no such cells.",
        i = "Pass {.arg content} with a value for every type."
    ))
}

# Each state's value in a user's vector.
.givenContent <- function(content, stateType) {
    if (!.isNumbers(content, length(content), 1e-100, 1e100) ||
        !rlang::is_named(content) || anyDuplicated(names(content))) {
        .abort(paste(
            "{.arg content} must be {.val depth}, or positive numbers, each",
            "with the name of a different type or state."
        ))
    }
    index <- match(names(stateType), names(content))
    index[is.na(index)] <- match(stateType, names(content))[is.na(index)]
    if (anyNA(index)) {
        .abort(
            "{.arg content} has no value for
            {(.examples(names(stateType)[is.na(index)]))}."
        )
    }
    as.double(content)[index]
}

# Only ratios of contents matter, so the values and their 95% limits are shown
# relative to the geometric mean of the states.
.contentTable <- function(content, stateType) {
    value <- content$value / exp(mean(log(content$value)))
    covariance <- content$covariance
    variance <- diag(covariance) - 2 * rowMeans(covariance) + mean(covariance)
    reach <- exp(.reach95 * sqrt(pmax(variance, 0)))
    by <- if (.hasStates(stateType)) "state" else "type"
    data.frame(
        .labelColumns(stateType, by),
        content = value, lower = value / reach, upper = value * reach,
        source = replace(content$source, is.na(content$source), "typical cell"),
        lineage = replace(content$lineage, content$lineage == "other", NA),
        depth = content$depth, depthWeight = content$weight, row.names = NULL
    )
}

# One table for the `contents` of several cohorts, which are numbered if their
# contents differ. NULL if they have none.
.contentTables <- function(contents, stateType) {
    tables <- lapply(Filter(length, contents), .contentTable, stateType)
    if (length(unique(tables)) > 1L) {
        return(do.call(rbind, Map(cbind, cohort = seq_along(tables), tables)))
    }
    if (length(tables)) tables[[1L]]
}

# The table of the RNA contents that the fractions were divided by, if any.
.usedContent <- function(result) {
    .contentTables(
        lapply(result$cohorts, function(cohort) cohort$conversion$content),
        result$stateType
    )
}
