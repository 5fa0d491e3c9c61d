# From a user's `design`, `coef`, `data` and `block` to the variables that are
# tested, and the covariates that they are adjusted for.

# A design, for n samples and q tested variables. A joint test has several.
#   samples   their places among all samples;
#   x         n x q: the tested variables, whose slopes are tested;
#   nuisance  n x p, of full rank: the rest of the design. It spans a constant;
#   donor     each sample's, from 1, or NULL if the samples are independent;
#   adjusted  the part of x that `nuisance` does not explain;
#   span      each variable's step from one group to the other: the range of one
#             that marks groups, and otherwise two standard deviations;
#   df        the residual degrees of freedom;
#   toCoef    q x q, with named rows: turns the slopes into the user's
#             coefficients;
#   name      of those coefficients, and `comparison`, what they compare.
.newDesign <- function(samples, x, nuisance, donor = NULL,
                       toCoef = diag(NCOL(x)), name = "", comparison = "") {
    x <- unname(as.matrix(x))
    marksGroups <- ncol(x) == 1L && length(unique(x[, 1L])) <= 3L
    list(
        samples = samples, x = x, nuisance = nuisance, donor = donor,
        adjusted = qr.resid(qr(nuisance), x),
        span = if (marksGroups) diff(range(x)) else 2 * apply(x, 2L, stats::sd),
        df = nrow(x) - ncol(nuisance) - ncol(x), toCoef = toCoef, name = name,
        comparison = comparison
    )
}

# A test needs this many residual degrees of freedom: two samples a group.
.fewestResidualDf <- 2L

# A list with a design for each test that the arguments ask of a `result`.
.readDesigns <- function(result, design, coef = NULL, data = NULL,
                         block = NULL) {
    variables <- .sampleVariables(result, data)
    model <- .readModel(design, block, variables)
    .checkEstimable(model$columns)
    designs <- lapply(.readContrasts(coef, model), .contrastDesign, model)
    .cautionNumbered(model, designs)
    .cautionRepeats(model, variables)
    term <- model$term[ncol(model$columns)]
    if (is.null(coef) && nzchar(term) && sum(model$term == term) > 1L) {
        .inform(c(
            "Only the design's last column is tested:
            {designs[[1L]]$comparison}.",
            i = "{.code coef = \"{term}\"} tests all of that term."
        ))
    }
    share <- result$share[, model$samples, drop = FALSE]
    .withTestableDonors(lapply(designs, .alongShares, share))
}

.checkEstimable <- function(columns) {
    if (!ncol(columns)) {
        .abort(
            "{.arg design} has nothing to test. Write, say, {.code ~ group}."
        )
    }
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
                has only one group. Leave one of them out. If each donor has
                only one group, pass the donors as {.arg block}."
        ))
    }
}

# With C the contrast's weights and m those of its rows that are furthest from
# singular, X beta = x (C' beta) + Z gamma, for x = X_m (C_m')^-1 and
# Z_l = X_l - x C_l' in the other columns l.
.contrastDesign <- function(contrast, model) {
    weights <- contrast$weights
    if (ncol(weights) > .mostTested) {
        .abort(
            "A joint test can have up to {(.mostTested)} coefficients, and
            {.arg coef} has {ncol(weights)}."
        )
    }
    columns <- unname(model$columns)
    m <- qr(t(weights), LAPACK = TRUE)$pivot[seq_len(ncol(weights))]
    x <- columns[, m, drop = FALSE] %*% solve(t(weights[m, , drop = FALSE]))
    nuisance <- (columns - tcrossprod(x, weights))[, -m, drop = FALSE]
    if (qr(cbind(nuisance, 1))$rank > ncol(nuisance)) {
        .abort(c(
            "The coefficient {.val {contrast$name}} is a level, not a change.",
            i = "Give {.arg design} an intercept, as in {.code ~ group}, and
                test another column. Or pass a contrast as {.arg coef}."
        ))
    }
    .newDesign(
        model$samples, x, nuisance, model$donor,
        `rownames<-`(diag(ncol(x)), colnames(weights)), contrast$name,
        .comparisonOf(weights, model)
    )
}

# A joint test must not depend on how its groups were coded, but priors and
# corrections take its variables one at a time. So these are made orthogonal,
# of one length, and such that the first goes most with the `share`s (states x
# samples).
.alongShares <- function(design, share) {
    if (ncol(design$x) == 1L) {
        return(design)
    }
    parts <- svd(design$adjusted)
    turn <- svd(crossprod(parts$u, t(sqrt(share))), ncol(design$x))$u
    toCoef <- parts$v %*% (turn / parts$d)
    .newDesign(
        design$samples, parts$u %*% turn, design$nuisance, design$donor,
        design$toCoef %*% toCoef, design$name, design$comparison
    )
}

# The table of a test: `test(design)` gives a data frame for each of `designs`.
.joinTests <- function(designs, test) {
    names <- vapply(designs, `[[`, "", "name")
    tables <- Map(function(design, name) {
        table <- test(design)
        table$comparison <- rep(design$comparison, nrow(table))
        if (length(designs) == 1L) {
            return(table)
        }
        cbind(contrast = rep(name, nrow(table)), table)
    }, designs, make.unique(names))
    table <- do.call(rbind, unname(tables))
    rownames(table) <- NULL
    structure(table, coef = names)
}

# For a joint test, a column for each of the user's coefficients, from `slopes`
# (rows x tested variables).
.coefficientColumns <- function(slopes, design, heading) {
    values <- tcrossprod(slopes, design$toCoef)
    stats::setNames(
        lapply(seq_len(ncol(values)), function(k) values[, k]),
        paste0(heading, ".", rownames(design$toCoef))
    )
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
