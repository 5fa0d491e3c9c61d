# From a user's `design` and `coef` to the variable that is tested, and the
# covariates that it is adjusted for.

# A design, for the n samples that have counts:
#   samples   their places among all samples;
#   name      of the coefficient;
#   x         the tested variable, whose slope is that coefficient;
#   nuisance  n x q, of full rank: the rest of the design. It spans a constant;
#   adjusted  the part of x that `nuisance` does not explain;
#   span      its step from one group to the other: the range of a variable that
#             marks groups, and otherwise two standard deviations;
#   df        the residual degrees of freedom.
.newDesign <- function(samples, name, x, nuisance) {
    marksGroups <- length(unique(x)) <= 3L
    list(
        samples = samples, name = name, x = x, nuisance = nuisance,
        adjusted = qr.resid(qr(nuisance), x),
        span = if (marksGroups) diff(range(x)) else 2 * stats::sd(x),
        df = length(x) - ncol(nuisance) - 1L
    )
}

# A test needs this many residual degrees of freedom: two samples a group.
.fewestResidualDf <- 2L

# `table` is the samples' colData. `share` has a column for each, which is
# missing without counts. A NULL `coef` is the last column of the design.
.readDesign <- function(design, coef, table, share) {
    if (missing(design)) {
        .abort("{.arg design} is missing. Write, say, {.code ~ group}.")
    }
    names <- colnames(share)
    usable <- !is.na(unname(colSums(share)))
    columns <- if (inherits(design, "formula")) {
        .formulaColumns(design, table, usable)
    } else {
        .matrixColumns(design, names, length(usable))[usable, , drop = FALSE]
    }
    .checkKnownValues(columns, .orElse(names, seq_along(usable))[usable])
    if (!all(usable)) {
        .inform("Left out {sum(!usable)} sample{?s} without counts.")
    }
    .checkEstimable(columns)
    contrast <- .chooseContrast(coef, columns)
    # X beta = x (c' beta) + Z gamma, with m the contrast's largest entry,
    # x = X_m / c_m, and Z_l = X_l - x c_l for the other columns l.
    m <- which.max(abs(contrast$weights))
    x <- unname(columns[, m]) / contrast$weights[m]
    nuisance <- unname(columns - outer(x, contrast$weights))[, -m, drop = FALSE]
    if (qr(cbind(nuisance, 1))$rank > ncol(nuisance)) {
        .abort(c(
            "The coefficient {.val {contrast$name}} is a level, not a change.",
            i = "Give {.arg design} an intercept, as in {.code ~ group}, and
                test another column. Or pass a contrast as {.arg coef}."
        ))
    }
    .newDesign(which(usable), contrast$name, x, nuisance)
}

# As in lm(), a variable that the table lacks is sought where the formula was
# written. The attribute "term" gives each column's term.
.formulaColumns <- function(formula, table, usable) {
    if (length(formula) != 2L) {
        .abort("{.arg design} must have no left side, as in {.code ~ group}.")
    }
    table <- .annotation(table, length(usable))
    data <- list2DF(Filter(.isPlainColumn, as.list(table)), length(usable))
    failed <- function(error) {
        .abort(c(
            "{.arg design} cannot be evaluated.",
            i = if (ncol(data)) {
                "The samples' colData has {(.examples(names(data), 10L))}."
            } else {
                "The samples have no colData. Name variables of your own, with
                a value for each sample, or pass a design matrix."
            }
        ), parent = error)
    }
    frame <- tryCatch(
        stats::model.frame(formula, data, na.action = stats::na.pass),
        error = failed
    )
    .checkRowCount(nrow(frame), length(usable))
    terms <- attr(frame, "terms")
    random <- any(grepl("|", names(frame), fixed = TRUE))
    if (random || !is.null(attr(terms, "offset"))) {
        .abort(c(
            "{.arg design} can have neither offsets nor random effects.",
            i = "For paired samples, write {.code ~ subject + group}."
        ))
    }
    frame <- frame[usable, , drop = FALSE]
    frame[] <- Map(.designVariable, frame, names(frame))
    columns <- tryCatch(stats::model.matrix(terms, frame), error = failed)
    attr(columns, "term") <-
        c("", attr(terms, "term.labels"))[attr(columns, "assign") + 1L]
    columns
}

# One variable of a formula, without levels that no sample has.
.designVariable <- function(values, name) {
    blank <- if (is.numeric(values)) {
        !is.finite(values)
    } else {
        is.na(values) | as.character(values) == ""
    }
    if (any(blank)) {
        .abort(c(
            "{.field {name}} is missing for {sum(blank)} sample{?s}.",
            i = "Fill it in, or leave {cli::qty(sum(blank))}{?that sample/those
                samples} out of the bulk."
        ))
    }
    if (NROW(unique(values)) < 2L) {
        .abort("{.field {name}} is the same in all samples.")
    }
    # droplevels() would also drop a factor's own contrasts.
    unused <- is.factor(values) && !all(levels(values) %in% values)
    if (unused) droplevels(values) else values
}

.matrixColumns <- function(design, names, nSamples) {
    if (is(design, "Matrix")) {
        design <- as.matrix(design)
    }
    if (!is.matrix(design) || !is.numeric(design) || !ncol(design)) {
        .abort(c(
            "{.arg design} must be a formula or a numeric matrix.",
            i = "Write {.code ~ group}, or use {.fn model.matrix} on a table."
        ))
    }
    .checkRowCount(nrow(design), nSamples)
    design <- .inSampleOrder(design, names)
    labels <- .orElse(colnames(design), character(ncol(design)))
    blank <- labels %in% c(NA, "")
    colnames(design) <- replace(labels, blank, paste("column", which(blank)))
    design
}

# Rows that are named after the samples are put in their order. model.matrix()
# numbers its rows, and such numbers are not names.
.inSampleOrder <- function(design, names) {
    rows <- rownames(design)
    numbered <- identical(rows, as.character(seq_len(nrow(design))))
    if (numbered || !any(rows %in% names) || identical(rows, names)) {
        return(design)
    }
    unmatched <- c(setdiff(names, rows), names[duplicated(names)])
    if (length(unmatched)) {
        .abort(paste(
            "The row names of {.arg design} match only some samples. It lacks",
            "{(.examples(unmatched))}."
        ))
    }
    design[names, , drop = FALSE]
}

.checkRowCount <- function(rows, nSamples) {
    if (rows != nSamples) {
        .abort(c(
            "{.arg design} describes {rows} sample{?s}, but there are
            {nSamples}.",
            i = if (rows < nSamples && rows > 1L) {
                "{.fn model.matrix} drops samples with missing values."
            }
        ))
    }
}

.checkKnownValues <- function(columns, names) {
    blank <- rowSums(!is.finite(columns)) > 0
    if (any(blank)) {
        .abort(paste(
            "{.arg design} has missing or infinite values for",
            "{cli::qty(sum(blank))}sample{?s} {(.examples(names[blank]))}."
        ))
    }
}

.checkEstimable <- function(columns) {
    decomposition <- qr(columns)
    needed <- decomposition$rank + .fewestResidualDf
    if (nrow(columns) < needed) {
        .abort(c(
            "There are too few samples: {nrow(columns)}, for a design with
            {ncol(columns)} coefficient{?s}.",
            i = "A test needs {(.fewestResidualDf)} more samples than
                coefficients."
        ))
    }
    aliased <- colnames(columns)[
        decomposition$pivot[seq_len(ncol(columns)) > decomposition$rank]
    ]
    if (length(aliased)) {
        .abort(c(
            "{.arg design} cannot be estimated: its other columns determine
            {(.examples(aliased))}.",
            i = "A variable may be confounded with another, as when each batch
                or subject has only one group. Leave one of them out."
        ))
    }
}

# The `weights` of the columns' coefficients that `coef` stands for, and its
# `name`.
.chooseContrast <- function(coef, columns) {
    names <- colnames(columns)
    if (is.numeric(coef) && length(coef) > 1L) {
        return(.checkContrast(coef, names))
    }
    column <- if (is.null(coef)) {
        length(names)
    } else if (is.numeric(coef)) {
        .checkCount(coef, "coef", 1L, length(names))
    } else {
        .namedCoefficient(coef, names, attr(columns, "term"))
    }
    list(weights = 1 * (seq_along(names) == column), name = names[column])
}

# A term that has one column can stand for it: "group" for "grouptreated".
.namedCoefficient <- function(coef, names, terms) {
    if (is.character(coef) && length(coef) == 1L) {
        column <- which((if (coef %in% names) names else terms) == coef)
        if (length(column) == 1L && nzchar(coef)) {
            return(column)
        }
    }
    .abort(c(
        "{.arg coef} must be one column of the design, or a contrast.",
        i = "The columns are {(.examples(names, 10L))}."
    ))
}

.checkContrast <- function(coef, names) {
    weights <- drop(coef)
    named <- .namesOnEach(weights)
    matched <- if (named) {
        all(names(weights) %in% names) && !anyDuplicated(names(weights))
    } else {
        length(weights) == length(names)
    }
    if (!matched || !all(is.finite(weights)) || all(weights == 0)) {
        .abort(c(
            "A contrast in {.arg coef} needs a number for each column of the
            design, or numbers named after columns, and not only zeros.",
            i = "The columns are {(.examples(names, 10L))}."
        ))
    }
    if (named) {
        weights <- replace(
            numeric(length(names)), match(names(weights), names), weights
        )
    }
    terms <- paste(sprintf("%+g", weights), names)[weights != 0]
    list(weights = as.vector(weights), name = paste(terms, collapse = " "))
}

# Splits the nuisance columns into strata, each with a free level, and the rest:
#   stratum    each sample's, from 1;
#   covariate  orthonormal columns that are orthogonal to the strata.
# Columns of zeros and ones that do not overlap give the strata, smallest first,
# and the samples that are left form one more.
.stratify <- function(nuisance) {
    stratum <- integer(nrow(nuisance))
    indicators <- which(colSums(nuisance != 0 & nuisance != 1) == 0)
    for (column in indicators[order(colSums(nuisance)[indicators])]) {
        members <- nuisance[, column] == 1
        if (all(stratum[members] == 0L)) {
            stratum[members] <- column
        }
    }
    stratum <- match(stratum, unique(stratum))
    strata <- 1 * outer(stratum, seq_len(max(stratum)), "==")
    basis <- qr.Q(qr(cbind(strata, nuisance)))
    rest <- setdiff(seq_len(ncol(nuisance)), seq_len(ncol(strata)))
    list(stratum = stratum, covariate = basis[, rest, drop = FALSE])
}
