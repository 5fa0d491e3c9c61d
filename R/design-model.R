# From a user's `design` and `block` to a design matrix for the samples that can
# be tested.

#   samples  their places among all samples;
#   columns  the design matrix, with a row for each;
#   term     the name of each column's term, or "";
#   frame    the model frame of a formula, or NULL;
#   donor    each sample's, from 1, or NULL without a random effect.
.newModel <- function(samples, columns, term, frame = NULL, donor = NULL) {
    list(
        samples = samples, columns = columns, term = term, frame = frame,
        donor = donor
    )
}

.readModel <- function(design, block, variables) {
    if (missing(design)) {
        .abort("{.arg design} is missing. Write, say, {.code ~ group}.")
    }
    if (inherits(design, "formula")) {
        variables <- .withPickedTables(variables, design)
    }
    if (!is.null(block)) {
        block <- .sampleValues(block, variables, "block", asLabels = TRUE)
    }
    if (inherits(design, "formula")) {
        .formulaModel(design, block, variables)
    } else {
        .matrixModel(design, block, variables)
    }
}

# Runs R's own code on a design.
.orAbortDesign <- function(code, variables) {
    .orExplain(code, function(error) {
        .abort(c(
            "{.arg design} cannot be evaluated.",
            i = .columnsHint(variables)
        ), parent = error)
    })
}

.formulaModel <- function(formula, block, variables) {
    if (length(formula) != 2L) {
        .abort("{.arg design} must have no left side, as in {.code ~ group}.")
    }
    env <- .orElse(environment(formula), globalenv())
    parts <- .splitRandomEffects(formula[[2L]])
    formula[[2L]] <- .orElse(parts$fixed, 1)
    .orAbortDesign(variables = variables, {
        block <- .joinBlocks(parts$random, block, variables, env)
        terms <- .fixedTerms(formula, parts$random, variables)
        calls <- as.list(attr(terms, "variables"))[-1L]
        # A variable that was subtracted has no say in which samples are tested.
        used <- rowSums(matrix(attr(terms, "factors"), length(calls))) > 0
        values <- lapply(calls[used], .evaluateVariable, variables, env)
        names(values) <- vapply(calls[used], deparse1, "")
        samples <- .describedSamples(
            c(values, list(block = block)), variables$roster
        )
        calls[!used] <- list(numeric(length(samples)))
        calls[used] <- Map(
            .designVariable, values, names(values), list(samples)
        )
        attr(terms, "predvars") <- as.call(c(quote(list), calls))
        frame <- stats::model.frame(terms, list2DF(nrow = length(samples)))
        columns <- stats::model.matrix(terms, frame)
    })
    term <- c("", attr(terms, "term.labels"))[attr(columns, "assign") + 1L]
    .newModel(samples, columns, term, frame, .testedDonors(block, samples))
}

# A `.` stands for the user's columns, less the samples' names and the donors.
.fixedTerms <- function(formula, random, variables) {
    sheet <- variables$sheet
    dot <- names(if (is.null(sheet)) variables$given else sheet$table)
    dot <- setdiff(
        dot, c(dot[sheet$match$key], "", unlist(lapply(random, all.vars)))
    )
    terms <- stats::terms(
        formula,
        data = if (length(dot)) list2DF(stats::setNames(as.list(dot), dot))
    )
    calls <- as.list(attr(terms, "variables"))[-1L]
    if (any(vapply(calls, .isCallTo, NA, c("|", "||")))) {
        .abortRandomEffects()
    }
    if (!is.null(attr(terms, "offset"))) {
        .abort("{.arg design} cannot have an offset.")
    }
    terms
}

# Flags the samples for which a vector or a matrix lacks a value.
.isMissingValue <- function(values) {
    rowSums(matrix(is.na(.cleanLabels(values, "labels")), NROW(values))) > 0
}

# A message names at most this many of the samples that are left out.
.namedSamples <- 20L

# The places of the samples that have counts, and all of the named `values`.
.describedSamples <- function(values, roster) {
    needed <- roster$needed
    if (!all(needed)) {
        .inform(
            "Left out {sum(!needed)} sample{?s} without counts:
            {(.samplesAt(roster, !needed, .namedSamples))}."
        )
    }
    values <- Filter(Negate(is.null), values)
    lacking <- lapply(values, function(x) .isMissingValue(x) & needed)
    left <- Reduce(`|`, lacking, FALSE)
    causes <- unique(names(Filter(any, lacking)))
    if (!any(needed & !left)) {
        .abort(c(
            "No sample has counts and all values of the design.",
            i = if (length(causes)) "Look at {.field {causes}}."
        ))
    }
    if (any(left)) {
        .inform(
            "Left out {sum(left)} sample{?s} without a value of
            {.field {causes}}: {(.samplesAt(roster, left, .namedSamples))}."
        )
    }
    which(needed & !left)
}

# One variable of a formula for the `samples`, without levels that none has.
.designVariable <- function(values, name, samples) {
    values <- .takeRows(values, samples)
    if (any(is.infinite(values))) {
        .abort("{.field {name}} has infinite values.")
    }
    if (NROW(unique(values)) < 2L) {
        .abort("{.field {name}} is the same in all samples.")
    }
    if (is.character(values) || is.factor(values)) {
        .checkLevels(values, name)
    }
    if (is.character(values) || (is.logical(values) && !is.matrix(values))) {
        return(factor(values))
    }
    # droplevels() would also drop a factor's own contrasts.
    unused <- is.factor(values) && !all(levels(values) %in% values)
    if (unused) droplevels(values) else values
}

.matrixModel <- function(design, block, variables) {
    if (is(design, "Matrix")) {
        design <- as.matrix(design)
    }
    if (!is.matrix(design) || !is.numeric(design)) {
        .abort(c(
            "{.arg design} must be a formula or a numeric matrix.",
            i = "Write {.code ~ group}, and pass a table as {.arg data}."
        ))
    }
    labels <- .orElse(colnames(design), character(ncol(design)))
    blank <- labels %in% c(NA, "")
    colnames(design) <- replace(labels, blank, paste("column", which(blank)))
    columns <- .inSampleOrder(design, variables, "`design`")
    samples <- .describedSamples(
        list(design = columns, block = block), variables$roster
    )
    infinite <- seq_len(nrow(columns)) %in% samples &
        rowSums(is.infinite(columns)) > 0
    if (any(infinite)) {
        .abort(
            "{.arg design} has infinite values for
            {(.samplesAt(variables$roster, infinite))}."
        )
    }
    .newModel(
        samples, columns[samples, , drop = FALSE], .matrixTerms(design),
        donor = .testedDonors(block, samples)
    )
}

# model.matrix() leaves each column's term number, and the names of the factors.
# A factor's own columns start with its name.
.matrixTerms <- function(design) {
    term <- character(ncol(design))
    number <- attr(design, "assign")
    if (length(number) != ncol(design)) {
        return(term)
    }
    factors <- as.character(names(attr(design, "contrasts")))
    for (name in factors[order(nchar(factors))]) {
        own <- startsWith(colnames(design), name) &
            !grepl(":", colnames(design), fixed = TRUE)
        term[number %in% setdiff(number[own], number[!own])] <- name
    }
    # Two terms may start alike, as "age" and "age2" do.
    first <- number[match(term, term)]
    replace(term, term %in% term[number != first], "")
}
