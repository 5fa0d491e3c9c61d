# The checks of a fit's model of expression (see fit-check.R).

.soundExpression <- function(fit) {
    expression <- fit@cells[["expression"]]
    if (!is.list(expression) || !is.list(expression[["model"]]) ||
        !is.list(expression[["cells"]])) {
        return(c(model = FALSE))
    }
    model <- expression$model
    shape <- c(nrow(fit@profile), NCOL(model$share))
    sound <- .soundExpressionModel(model, shape)
    if (!all(sound)) {
        return(sound)
    }
    c(
        .soundExpressionCells(expression$cells, model, length(fit@cells$depth)),
        group = .isIndex(
            expression$group, ncol(fit@profile), max(model$family), FALSE
        ),
        conditions = .isConditions(expression$conditions, model$family),
        donors = is.character(expression$donors) &&
            length(expression$donors) == ncol(model$donorEffect) - 1L,
        detection = .isDetection(expression$detection, dim(fit@profile)),
        basis = .isBasis(expression$basis, model),
        strength = is.null(expression$heldOut) ||
            .isNumbers(expression$strength, 3L, 0),
        heldOut = is.null(expression$heldOut) ||
            .isNumbers(expression$heldOut, 4L, missing = TRUE)
    )
}

# Integers from 0, for none, to `most`.
.isOptionalIndex <- function(x, n, most) {
    is.integer(x) && .isNumbers(x, n, 0, most)
}

.soundExpressionModel <- function(model, shape) {
    positive <- function(x) .isNumbers(x, shape, 0)
    factors <- c(NROW(model$loading), NCOL(model$loading))
    c(
        vapply(model[c("share", "shareVariance", "dispersion")], positive, NA),
        family = .isIndex(model$family, shape[2L], shape[2L], FALSE),
        noise = .isNumbers(model$noise, 1L, 0),
        donorEffect = .isNumbers(
            model$donorEffect, c(shape[1L], NCOL(model$donorEffect)), 0
        ),
        usesDonor = .isFlags(model$usesDonor, shape),
        factorRow = .isOptionalIndex(model$factorRow, shape[1L], factors[2L]),
        loading = .isNumbers(model$loading, factors),
        usesFactor = .isFlags(model$usesFactor, c(factors[2L], shape[2L])),
        link = .isLinks(model$link, c(factors[2L], shape[2L])),
        layer = is.null(model$layer) || (is.list(model$layer) && all(vapply(
            model$layer[c("profile", "kept", "dispersion")], positive, NA
        )))
    )
}

.soundExpressionCells <- function(cells, model, n) {
    c(
        cellGroup = .isOptionalIndex(cells$group, n, ncol(model$share)),
        donor = .isIndex(cells$donor, n, ncol(model$donorEffect), FALSE),
        cellCondition = .isOptionalIndex(cells$condition, n, Inf),
        unit = .isNumbers(cells$unit, n, .Machine$double.xmin),
        size = .isNumbers(cells$size, n, 0),
        curve = .isNumbers(
            cells$curve, c(if (is.null(model$layer)) 0L else 3L, n)
        ),
        score = .isNumbers(cells$score, c(nrow(model$loading), n))
    )
}

.isConditions <- function(conditions, family) {
    if (!is.list(conditions)) {
        return(is.null(conditions) && !anyDuplicated(family))
    }
    shape <- c(max(family), length(conditions$names) + 1L)
    is.character(conditions$names) &&
        .isOptionalIndex(conditions$group, shape, length(family)) &&
        .isNumbers(conditions$class, shape[2L], 1) &&
        .isNumbers(conditions$crowded, 1L, 0)
}

.isLinks <- function(link, shape) {
    is.null(link) || (is.list(link) && .isNumbers(link$steepness, shape, 0) &&
        .isNumbers(link$mean, shape, .Machine$double.xmin))
}

.isDetection <- function(detection, shape) {
    is.null(detection) || (is.list(detection) &&
        .isNumbers(detection$profile, shape, 0) &&
        .isNumbers(detection$scale, 1L, 0))
}

.isBasis <- function(basis, model) {
    if (!is.list(basis)) {
        return(is.null(basis) && nrow(model$loading) == 0L)
    }
    shape <- dim(model$usesFactor)
    .isIndex(basis$genes, shape[1L], nrow(model$share), FALSE) &&
        .isNumbers(basis$weight, shape, 0) &&
        .isNumbers(basis$information, shape, 0)
}
