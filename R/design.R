# From a user's `design`, `coef`, `data` and `block` to the variables that are
# tested, the covariates that they are adjusted for, and the donors.

#' Designs, sample sheets and contrasts
#'
#' How [testComposition()] and [testExpression()] read `design`, `coef`, `data`
#' and `block`. They follow limma. The column `comparison` of each result says
#' what was compared with what.
#'
#' @section The samples' variables:
#' A name in a formula is sought in `data`, in the bulk's `colData`, and among
#' your own variables, in that order. The columns that ursm adds, such as
#' `depth`, come last. `group` in [plotFractions()] follows the same rules.
#'
#' `data` is a data frame, or a text file or workbook with a header. Its row
#' names, or one of its columns, name the samples. It may be in any order, and
#' have further samples. Text becomes groups in alphabetical order: choose the
#' first with `relevel(factor(group), "control")`.
#'
#' Whatever has names is matched to the samples by them, or refused: the sheet,
#' a named vector, `sheet$group`, the rows of a design matrix. What has no names
#' must be in the samples' order. [ursm-inputs] has the rule.
#'
#' Samples without counts, or with a missing value, are left out with a message.
#' Marks such as `unknown`, `N/A` and `[Not Available]` are missing values. It
#' is an error if a column of numbers has other text among them, or if groups
#' differ only in case or spelling.
#'
#' Numbers in a variable with a name such as `donor` or `batch` are taken as
#' labels. Other numbers that look like the labels of pairs are an error, and so
#' are numbered donors in a design matrix: write `factor()` for labels, or
#' `scale()` for a slope. A survival time cannot be part of a design: see the
#' last example.
#'
#' @section What is tested:
#' For `~ group`, with the groups control, A and B:
#'
#' | `coef` | Test |
#' |---|---|
#' | `NULL` | the last column: B against control |
#' | `"groupA"`, or `2` | A against control |
#' | `"group"`, `2:3`, or `c("groupA", "groupB")` | jointly: do any differ? |
#' | `"groupB - groupA"`, or `c(0, -1, 1)` | a contrast |
#' | `c(A = "groupA", BvsA = "groupB - groupA")` | each contrast, in one table |
#' | the result of [limma::makeContrasts()] | likewise |
#'
#' A term may also be a spline or an interaction, of up to 30 columns. In
#' `~ group * time`, the term `"group"` is the difference at the first time, and
#' `"group:time"` asks whether the groups change differently. In `~ 0 + group`,
#' `"group"` tests the differences between the groups.
#'
#' A joint test of a gene asks in which type it changed, and not at which time
#' or in which group: follow it with contrasts.
#'
#' @section Repeated samples:
#' `block = "donor"`, or `(1 | donor)` in the formula, gives each donor a random
#' effect. What differs between donors, such as a disease, is then judged by the
#' scatter between them, and what differs within donors by the scatter within
#' them. Donors may give any number of samples.
#'
#' You need not say so if `data` or the `colData` has a column with a name such
#' as `donor`, `patient`, `subject` or `mouse`. If its values repeat and the
#' design leaves it out, it becomes the `block`, and a message tells you. Pass
#' `block = FALSE` if those samples are independent.
#'
#' A test between donors needs two more of them than coefficients. With fewer, a
#' test within donors gives each a fixed level, as `~ factor(donor) + time`
#' does. There can be one random effect, and no random slopes: average technical
#' replicates of one donor and time first.
#'
#' @examples
#' set.seed(1)
#' sim <- simulateUrsm(nSamples = 18)
#' result <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
#' sheet <- data.frame(
#'     sample = colnames(result), donor = rep(1:6, each = 3),
#'     group = c("control", "drugA", "drugB")
#' )
#' testComposition(result, ~ group + (1 | donor), "group", data = sheet)
#' testComposition(
#'     result, ~group, c(A = "groupdrugA", BvsA = "groupdrugB - groupdrugA"),
#'     data = sheet, block = "donor"
#' )
#'
#' # To relate a type to survival, make its proportion the predictor.
#' if (requireNamespace("survival", quietly = TRUE)) {
#'     outcome <- survival::Surv(rexp(18), rbinom(18, 1, 0.7))
#'     survival::coxph(outcome ~ log2(fractions(result)[, "type1"]))
#' }
#' @return This page describes arguments; see each function for its value.
#' @name ursm-designs
NULL

# A design is a list, for n samples and q tested variables. A joint test has
# several.
#   samples   their places among all samples;
#   donor     each sample's, from 1, or NULL if the samples are independent;
#   toCoef    q x q, with named rows: turns the slopes into the user's
#             coefficients;
#   name      of those coefficients, and `comparison`, what they compare.
# This gives it its columns:
#   x         n x q: the tested variables, whose slopes are tested;
#   nuisance  n x p, of full rank: the rest of the design. It spans a constant;
#   adjusted  the part of x that `nuisance` does not explain;
#   span      each variable's step from one group to the other: the range of one
#             that marks groups, and otherwise two standard deviations;
#   df        the residual degrees of freedom.
.withColumns <- function(design, x = design$x, nuisance = design$nuisance) {
    marksGroups <- ncol(x) == 1L && length(unique(x[, 1L])) <= 3L
    utils::modifyList(design, list(
        x = x, nuisance = nuisance, adjusted = qr.resid(qr(nuisance), x),
        span = if (marksGroups) diff(range(x)) else 2 * apply(x, 2L, stats::sd),
        df = nrow(x) - ncol(nuisance) - ncol(x)
    ))
}

# A test needs this many residual degrees of freedom: two samples a group.
.fewestResidualDf <- 2L

# A list with a design for each test that the arguments ask of a `result`.
.readDesigns <- function(result, design, coef = NULL, data = NULL,
                         block = NULL) {
    variables <- .sampleVariables(result, data)
    if (missing(design)) {
        .abort("{.arg design} is missing. Write, say, {.code ~ group}.")
    }
    read <- if (inherits(design, "formula")) .formulaModel else .matrixModel
    model <- read(design, if (!isFALSE(block)) block, variables)
    .checkEstimable(model, variables$roster)
    last <- ncol(model$columns)
    contrasts <- .readContrasts(coef %||% last, model)
    designs <- lapply(contrasts, .contrastDesign, model)
    .refuseNumbered(model, designs)
    if (is.null(model$donor) && !isFALSE(block)) {
        model$donor <- .impliedDonors(model, designs, variables)
    }
    term <- model$term[last]
    if (is.null(coef) && nzchar(term) && sum(model$term == term) > 1L) {
        .inform(c(
            "Only the design's last column is tested:
            {designs[[1L]]$comparison}.",
            i = "{.code coef = \"{term}\"} tests all of that term."
        ))
    }
    designs <- lapply(designs, .alongFractions, result$fraction)
    .withDonors(designs, model$donor)
}

.checkEstimable <- function(model, roster) {
    columns <- model$columns
    if (!ncol(columns)) {
        .abort("{.arg design} has nothing to test. Write, say,
            {.code ~ group}.")
    }
    infinite <- !is.finite(columns)
    if (any(infinite)) {
        .abort("{.arg design} has infinite values for {(.examples(.pointAt(
            roster$names, model$samples[rowSums(infinite) > 0])))}, in
            {.field {colnames(columns)[colSums(infinite) > 0]}}.")
    }
    parts <- qr(columns)
    if (nrow(columns) < parts$rank + .fewestResidualDf) {
        .abort(c(
            "There are too few samples: {nrow(columns)}, for a design with
            {ncol(columns)} coefficient{?s}.",
            i = "A test needs {(.fewestResidualDf)} more samples than
                coefficients."
        ))
    }
    aliased <- parts$pivot[seq_len(ncol(columns)) > parts$rank]
    if (length(aliased)) {
        .abort(c(
            "{.arg design} cannot be estimated: its other columns determine
            {(.examples(colnames(columns)[aliased]))}.",
            i = "A variable may be confounded with another, as when each batch
                has only one group. Leave one of them out. If each donor has
                only one group, pass the donors as {.arg block}."
        ))
    }
}

# With C a contrast's `weights` and m those of its rows that are furthest from
# singular, X beta = x (C' beta) + Z gamma, for x = X_m (C_m')^-1 and
# Z_l = X_l - x C_l' in the other columns l.
.contrastDesign <- function(weights, model) {
    most <- 30L # MAX_TESTED in C
    if (ncol(weights) > most) {
        .abort("A joint test can have up to {most} coefficients, and {.arg coef}
            has {ncol(weights)}.")
    }
    name <- toString(colnames(weights))
    columns <- unname(model$columns)
    m <- qr(t(weights), LAPACK = TRUE)$pivot[seq_len(ncol(weights))]
    x <- columns[, m, drop = FALSE] %*% solve(t(weights[m, , drop = FALSE]))
    nuisance <- (columns - tcrossprod(x, weights))[, -m, drop = FALSE]
    if (qr(cbind(nuisance, 1))$rank > ncol(nuisance)) {
        .abort(c(
            "The coefficient {.val {name}} is a level, not a change.",
            i = "Give {.arg design} an intercept, as in {.code ~ group}, and
                test another column. Or pass a contrast as {.arg coef}."
        ))
    }
    .withColumns(list(
        samples = model$samples, comparison = .comparisonOf(weights, model),
        name = name, toCoef = `rownames<-`(diag(ncol(x)), colnames(weights))
    ), unname(x), nuisance)
}

# Refuses a column of the `model` that seems to be a slope on numbered labels,
# by its name or by its values. `designs` are the model's.
.refuseNumbered <- function(model, designs) {
    tested <- do.call(cbind, lapply(designs, `[[`, "x"))
    group <- do.call(paste, as.data.frame(signif(tested, 8L)))
    amounts <- paste0(
        "(\\b|_)(age|rin|pmi|bmi)|time|hour|day|week|month|year|dose|conc|",
        "weight|score|stage|grade|visit|count|depth"
    )
    whole <- apply(model$columns, 2L, function(values) {
        length(unique(values)) > 2L && all(values == round(values))
    })
    for (k in which(whole)) {
        name <- colnames(model$columns)[k]
        values <- model$columns[, k]
        # A paired study has many donors, each in a few samples, which differ in
        # what is tested.
        crossed <- tapply(group, values, function(x) any(x != x[1L]))
        words <- gsub("([a-z])([A-Z])", "\\1 \\2", name)
        paired <- is.null(model$donor) & mean(crossed) > 0.75 &
            length(crossed) >= max(table(values)) &
            !grepl(amounts, words, ignore.case = TRUE)
        if (paired || .namesLabels(name)) {
            .abort(c(
                "{.field {name}} would be fitted as a slope on its number.",
                i = "If its numbers are labels, as of donors, write
                    {.code factor({name})}, or pass it as {.arg block}. If a
                    slope is meant, write {.code scale({name})}."
            ), class = "ursm_design")
        }
    }
}

# Each sample's donor, if a column says by its name that it holds donors, some
# of them repeat, and the `designs` of the `model` do not allow for them.
.impliedDonors <- function(model, designs, variables) {
    names <- .columnsOf(variables)
    names <- stats::setNames(nm = names[.namesLabels(names, TRUE)])
    donors <- Filter(length, lapply(names, function(name) {
        values <- .userColumn(variables, name, asLabels = TRUE)
        if (!.isPlainColumn(values) || is.logical(values)) {
            return(NULL)
        }
        donor <- .donorNumbers(list(values), model$samples, FALSE)
        donor[.isMissingValue(values)[model$samples]] <- NA
        if (!anyDuplicated(donor, incomparables = NA)) {
            return(NULL)
        }
        # The donors may be covariates, or be what the formula compares.
        spans <- function(x) .donorDf(x, match(donor, unique(donor))) == 0L
        isFitted <- all(vapply(designs, function(x) spans(x$nuisance), NA)) ||
            name %in% all.vars(attr(model$frame, "terms")) &&
                spans(model$columns)
        if (!isFitted) donor
    }))
    if (!length(donors)) {
        return(NULL)
    }
    name <- names(donors)[1L]
    if (length(unique(donors)) > 1L || anyNA(donors[[1L]])) {
        .abort(c(
            "Some samples have the same {.field {names(donors)}}, but that does
            not tell each sample's donor.",
            i = "Name the column of donors, as in {.code block = \"{name}\"},
                which leaves out samples without one. If all samples are
                independent, pass {.code block = FALSE}."
        ), class = "ursm_design")
    }
    donor <- .donorNumbers(.readBlock(name, variables), model$samples)
    .inform(c(
        "Samples with the same {.field {name}} are tested as repeated samples.",
        i = "If they are independent, pass {.code block = FALSE}."
    ))
    donor
}

# A joint test must not depend on how its groups were coded, but priors and
# corrections take its variables one at a time. So these are made orthonormal,
# and such that the first goes most with the `fractions` (states x samples).
.alongFractions <- function(design, fractions) {
    if (ncol(design$x) == 1L) {
        return(design)
    }
    parts <- svd(design$adjusted)
    roots <- t(sqrt(fractions[, design$samples, drop = FALSE]))
    turn <- svd(crossprod(parts$u, roots), ncol(design$x))$u
    design$toCoef <- design$toCoef %*% (parts$v %*% (turn / parts$d))
    .withColumns(design, parts$u %*% turn)
}

# Donors that repeat get a random effect. If they are too few for a variance,
# each gets a fixed level, provided that what is tested differs within them.
.withDonors <- function(designs, donor) {
    if (!anyDuplicated(donor)) {
        return(designs)
    }
    columns <- cbind(designs[[1L]]$nuisance, designs[[1L]]$x)
    if (.donorDf(columns, donor) >= .fewestResidualDf) {
        return(lapply(designs, c, list(donor = donor)))
    }
    levels <- diag(max(donor))[donor, , drop = FALSE]
    fixed <- lapply(designs, function(design) {
        .addCovariates(design, levels) %||% .abort(c(
            "There are too few donors to test {.val {design$name}}:
            {max(donor)}.",
            i = "What differs between donors needs {(.fewestResidualDf)} more of
                them than coefficients, however many samples each gave."
        ))
    })
    .inform("The design leaves too few donors for a random effect, so each has
        a level of its own.")
    fixed
}

# The design, with those of the `columns` as covariates that it does not yet
# span. NULL if it can then not be tested.
.addCovariates <- function(design, columns) {
    columns <- cbind(design$nuisance, columns)
    parts <- qr(columns)
    if (parts$rank == ncol(design$nuisance)) {
        return(design)
    }
    columns <- columns[, parts$pivot[seq_len(parts$rank)], drop = FALSE]
    wider <- .withColumns(design, nuisance = columns)
    all <- cbind(columns, design$x)
    possible <- wider$df >= .fewestResidualDf && qr(all)$rank == ncol(all) &&
        (is.null(design$donor) || .donorDf(all, design$donor) > 0L)
    if (possible) wider
}

# The table of a test: `test(design)` gives a data frame for each of `designs`.
.joinTests <- function(designs, test) {
    of <- function(field) vapply(designs, `[[`, "", field)
    tables <- lapply(unname(designs), test)
    sizes <- vapply(tables, nrow, 0L)
    table <- `rownames<-`(do.call(rbind, tables), NULL)
    table$comparison <- rep(of("comparison"), sizes)
    if (length(designs) > 1L) {
        table <- cbind(contrast = rep(make.unique(of("name")), sizes), table)
    }
    structure(table, coef = of("name"))
}

# For a joint test, a column for each of the user's coefficients, from `slopes`
# (rows x tested variables).
.coefficientColumns <- function(slopes, design, heading) {
    columns <- as.list(as.data.frame(tcrossprod(slopes, design$toCoef)))
    stats::setNames(columns, paste0(heading, ".", rownames(design$toCoef)))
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

# For repeated samples, by equation 23 of vignette("model"), both tests split a
# matrix of `values` into rows: each sample's departure from its donor's
# weighted mean, and then those means. These rows are independent, and each kind
# has its own scatter. Without donors, the rows are the values.
.donorRows <- function(values, donor, weight = rep(1, NROW(values))) {
    values <- as.matrix(values)
    if (is.null(donor)) {
        return(values)
    }
    means <- unname(rowsum(weight * values, donor)) /
        as.vector(rowsum(weight, donor))
    rbind(values - means[donor, , drop = FALSE], means)
}

# The weights of those rows, where a donor's effect has `ratio` times the
# variance of a sample of weight one: W / (1 + ratio W) for a mean whose samples
# weigh W.
.rowWeights <- function(weight, donor, ratio) {
    if (is.null(donor)) {
        return(weight)
    }
    total <- as.vector(rowsum(weight, donor))
    c(weight, total / (1 + ratio * total))
}

# The degrees of freedom that a design's `columns` leave between the donors.
.donorDf <- function(columns, donor) {
    within <- .donorRows(columns, donor)[seq_along(donor), , drop = FALSE]
    # Against the columns' own sizes, rounding errors are no differences.
    size <- sqrt(colSums(columns^2))
    singular <- svd(.scaleColumns(within, 1 / size), 0L, 0L)$d
    max(donor) + sum(singular > 1e-7) - ncol(columns)
}

# The next `ratio`, if the rows of the donors, whose samples weigh `total`,
# scatter `excess` times as much as those within them. It solves
# 1 + next W = excess (1 + ratio W), at the harmonic mean of W. What lies beyond
# the limit of 1000 still shows in the scatter between donors.
.nextDonorRatio <- function(ratio, excess, total) {
    .clamp(excess * ratio + (excess - 1) * mean(1 / total), 0, 1000)
}

# The variance of an effect, in units of its weights, is
# (1 - part) s_within + part s_between, where `part` of its influence lies
# between donors. `within` and `between` each have that `scale` s and its `df`.
# Returns the same, with Satterthwaite's degrees of freedom.
.combineScatters <- function(within, between, part) {
    a <- (1 - part) * within$scale
    b <- part * between$scale
    # A kind of row that has no part may have no degrees of freedom either.
    squares <- a^2 / pmax(within$df, 1e-8) + b^2 / pmax(between$df, 1e-8)
    list(scale = a + b, df = (a + b)^2 / squares)
}
