# From a user's `design` and `block` to a model, which is a list of:
#   samples  the places of those that can be tested, among all samples;
#   columns  the design matrix, with a row for each;
#   term     the name of each column's term, or "";
#   frame    the model frame of a formula, or NULL;
#   donor    each sample's, from 1, or NULL without a random effect.

.formulaModel <- function(formula, block, variables) {
    .refuseSurvival("Surv" %in% all.names(formula))
    if (length(formula) != 2L) {
        .abort("{.arg design} must have no left side, as in {.code ~ group}.")
    }
    env <- environment(formula) %||% globalenv()
    operands <- .operandsOf(formula[[2L]])
    for (name in names(operands)) {
        variables$tables[[name]] <- .tableOf(operands[[name]], variables, env)
    }
    donors <- .readBlock(block, variables)
    explain <- function(error) {
        .abort(c(
            "{.arg design} cannot be evaluated.",
            i = .columnsHint(variables)
        ), parent = error)
    }
    .orExplain(explain = explain, {
        terms <- .fixedTerms(formula, variables)
        if (length(attr(terms, "donors"))) {
            donors <- .joinDonors(attr(terms, "donors"), donors, variables, env)
        }
        calls <- as.list(attr(terms, "variables"))[-1L]
        # A variable that was subtracted has no say in which samples are tested.
        used <- rowSums(matrix(attr(terms, "factors"), length(calls))) > 0
        values <- .evaluateVariables(calls[used], variables, env)
        samples <- .describedSamples(c(values, donors), variables$roster)
        calls[!used] <- list(numeric(length(samples)))
        calls[used] <- Map(.modelVariable, values, names(values), list(samples))
        attr(terms, "predvars") <- as.call(c(quote(list), calls))
        frame <- stats::model.frame(terms, list2DF(nrow = length(samples)))
        columns <- stats::model.matrix(terms, frame)
    })
    list(
        samples = samples, columns = columns, frame = frame,
        term = c("", labels(terms))[attr(columns, "assign") + 1L],
        donor = .donorNumbers(donors, samples)
    )
}

.matrixModel <- function(design, block, variables) {
    donors <- .readBlock(block, variables)
    if (is(design, "Matrix")) {
        design <- as.matrix(design)
    }
    if (!is.matrix(design) || !is.numeric(design)) {
        .abort(c(
            "{.arg design} must be a formula or a numeric matrix.",
            i = "Write {.code ~ group}, and pass a table as {.arg data}."
        ))
    }
    names <- colnames(design) %||% character(ncol(design))
    .refuseSurvival(any(grepl("Surv(", names, fixed = TRUE)))
    blank <- .isBlank(names)
    colnames(design) <- replace(names, blank, paste("column", which(blank)))
    columns <- .inSampleOrder(design, variables, "`design`")
    values <- c(list(design = columns), donors)
    samples <- .describedSamples(values, variables$roster)
    # model.matrix() leaves each column's term number, and the names of the
    # factors. A factor's own columns start with its name.
    term <- character(ncol(design))
    number <- attr(design, "assign")
    if (length(number) == ncol(design)) {
        factors <- as.character(names(attr(design, "contrasts")))
        for (name in factors[order(nchar(factors))]) {
            own <- startsWith(names, name) & !grepl(":", names, fixed = TRUE)
            term[number %in% setdiff(number[own], number[!own])] <- name
        }
        # Two terms may start alike, as "age" and "age2" do.
        term[term %in% term[number != number[match(term, term)]]] <- ""
    }
    list(
        samples = samples, columns = columns[samples, , drop = FALSE],
        term = term, donor = .donorNumbers(donors, samples)
    )
}

.refuseSurvival <- function(isSurvival) {
    if (isSurvival) {
        .abort(c(
            "{.arg design} cannot hold a survival time, whose censored values
            are not its true ones.",
            i = "Make the proportion the predictor in a Cox model, as in
                {.code survival::coxph(Surv(time, status) ~
                log2(fractions(x)[, \"T cell\"]))}."
        ), class = "ursm_design")
    }
}

# The terms of a formula, less its random effect. Their attribute "donors" has
# that effect's variables: site and donor for (1 | site:donor).
.fixedTerms <- function(formula, variables) {
    given <- stats::terms(formula, allowDotAsName = TRUE)
    calls <- as.list(attr(given, "variables"))[-1L]
    isRandom <- vapply(calls, .isCallTo, NA, c("|", "||"))
    donors <- NULL
    if (any(isRandom)) {
        random <- calls[isRandom][[1L]]
        grouping <- stats::terms(stats::as.formula(call("~", random[[3L]])))
        coding <- matrix(attr(given, "factors"), length(calls))
        degree <- attr(given, "order")[coding[isRandom, ] > 0L]
        if (sum(isRandom) > 1L || !identical(degree, 1L) ||
            deparse1(random[[2L]]) != "1" || length(labels(grouping)) != 1L) {
            .abortRandomEffects()
        }
        donors <- as.list(attr(grouping, "variables"))[-1L]
        formula[[2L]] <- call("-", formula[[2L]], call("(", random))
    }
    # A `.` stands for the user's columns, less the samples' names and donors.
    dot <- names(variables$sheet$table %||% variables$given)
    key <- dot[variables$sheet$match$key]
    dot <- setdiff(dot, c(key, "", unlist(lapply(donors, all.vars))))
    data <- if (length(dot)) list2DF(as.list(stats::setNames(nm = dot)))
    terms <- stats::terms(formula, data = data)
    if (!is.null(attr(terms, "offset"))) {
        .abort("{.arg design} cannot have an offset.")
    }
    structure(terms, donors = donors)
}

.abortRandomEffects <- function() {
    .abort(c(
        "{.arg design} can have one random effect, which is a level for each
        donor.",
        i = "Write {.code ~ group + (1 | donor)}, and make any other a fixed
            effect."
    ))
}

# Donors are a list of variables, each called "block". Samples that agree in all
# of them have one donor.
.readBlock <- function(block, variables) {
    if (!is.null(block)) {
        list(block = .sampleValues(block, variables, "block", asLabels = TRUE))
    }
}

# The donors that the `calls` of a random effect give. Any `block` must agree.
.joinDonors <- function(calls, block, variables, env) {
    donors <- lapply(calls, function(call) {
        values <- .userColumn(variables, deparse1(call), asLabels = TRUE) %||%
            .evaluateVariables(list(call), variables, env)[[1L]]
        if (NCOL(values) > 1L) .abortRandomEffects() else values
    })
    numbers <- function(x) .donorNumbers(x, variables$roster$needed, FALSE)
    if (length(block) && !identical(numbers(block), numbers(donors))) {
        .abort("{.arg block} and the random effect of {.arg design} differ. Give
            one of them.")
    }
    stats::setNames(donors, rep("block", length(donors)))
}

.donorNumbers <- function(donors, samples, check = length(donors) == 1L) {
    codes <- lapply(unname(donors), function(values) {
        if (check && (is.character(values) || is.factor(values))) {
            .checkSpelling(values[samples], "`block`")
        }
        text <- .plainName(.asText(values[samples]))
        match(text, text)
    })
    donor <- do.call(paste, codes)
    if (length(donors)) match(donor, unique(donor))
}

# The values of a formula's variables, such as ns(sheet$age, k), for all
# samples. A function may drop names, or mix values in several orders, so the
# operands are aligned first, and the `calls` are evaluated in that data frame.
.evaluateVariables <- function(calls, variables, env) {
    operands <- do.call(c, lapply(calls, .operandsOf))
    operands <- operands[!duplicated(names(operands))]
    aligned <- Filter(length, lapply(operands, .operandValues, variables, env))
    n <- length(variables$roster$needed)
    # sheet$age becomes the name `sheet$age`.
    rename <- function(x) {
        if (is.call(x) && deparse1(x) %in% names(aligned)) {
            x <- as.name(deparse1(x))
        } else if (is.call(x) && !.isCallTo(x, .pickingCalls)) {
            x[-1L] <- lapply(as.list(x)[-1L], rename)
        }
        x
    }
    names(calls) <- vapply(calls, deparse1, "")
    Map(function(call, name) {
        data <- aligned[names(aligned) %in% names(.operandsOf(call))]
        values <- tryCatch(eval(rename(call), data, env), error = function(e) {
            # poly() refuses missing values.
            known <- if (length(data)) which(stats::complete.cases(data))
            if (length(known) %in% c(0L, n)) {
                stop(e)
            }
            some <- eval(rename(call), lapply(data, .takeRows, known), env)
            .takeRows(some, match(seq_len(n), known))
        })
        if (!.isVariable(values)) {
            .abort(c(
                "{.field {name}} must have a value for each sample, but is
                {(.describe(values))}.",
                i = .columnsHint(variables)
            ))
        }
        if (length(data) && NROW(values) == n) {
            return(values)
        }
        .inSampleOrder(values, variables, paste0("`", name, "`"))
    }, calls, names(calls))
}

# These calls pick or order values, so nothing within them may be reordered.
.pickingCalls <- c("$", "@", "[", "[[", "::", "unname", "with", "function")

.isCallTo <- function(expression, names) {
    is.call(expression) && is.name(expression[[1L]]) &&
        as.character(expression[[1L]]) %in% names
}

# The operands of an expression: its names and picking calls. ns(sheet$age, k)
# has sheet$age and k.
.operandsOf <- function(expression) {
    if (is.call(expression) && !.isCallTo(expression, .pickingCalls)) {
        arguments <- unname(as.list(expression))[-1L]
        return(do.call(c, lapply(arguments, .operandsOf)))
    }
    if (is.language(expression) && nzchar(deparse1(expression))) {
        stats::setNames(list(expression), deparse1(expression))
    }
}

# An operand's values in the samples' order, or NULL if it is something else,
# such as the breaks of cut().
.operandValues <- function(operand, variables, env) {
    name <- deparse1(operand)
    if (is.name(operand)) {
        own <- .userColumn(variables, name) %||%
            .ownValues(get0(name, env), variables, name)
        return(own %||% variables$added[[name]])
    }
    from <- .tableOf(operand, variables, env)
    # In sex[donor], the samples' column `donor` looks up the values.
    used <- stats::setNames(nm = all.vars(operand)[is.null(from)])
    columns <- Filter(length, lapply(used, function(name) {
        .userColumn(variables, name) %||%
            if (!exists(name, env)) variables$added[[name]]
    }))
    values <- eval(operand, columns, env)
    if (isTRUE(from$match$named) && .isVariable(values) &&
        NROW(values) == nrow(from$table)) {
        values <- .cleanVariable(values)
        return(.takeMatched(values, from$match, variables$roster, from$what))
    }
    .ownValues(values, variables, name, lookedUp = length(columns) > 0L)
}

# The user's own `values` in the samples' order, if they describe the samples.
# Those that a column has `lookedUp` are in order, whatever other names it left.
.ownValues <- function(values, variables, name, lookedUp = FALSE) {
    if (!.isVariable(values)) {
        return(NULL)
    }
    roster <- variables$roster
    names <- if (is.matrix(values)) rownames(values) else names(values)
    named <- sum(seq_along(roster$names) %in% .matchNames(names, roster$names))
    fits <- NROW(values) == length(roster$needed)
    if (fits && lookedUp && named == 0L) {
        .takeRows(values, seq_len(NROW(values)))
    } else if (fits || 2 * named > sum(roster$needed)) {
        .inSampleOrder(values, variables, paste0("`", name, "`"))
    }
}

# The table of which `operand` takes whole columns, as sheet$age, sheet[[2]] and
# sheet[, "age"] do, with its match to the samples. NULL if there is none.
.tableOf <- function(operand, variables, env) {
    whole <- .isCallTo(operand, c("$", "[[")) ||
        (.isCallTo(operand, "[") && length(operand) >= 4L &&
            !nzchar(deparse1(operand[[3L]])))
    table <- if (whole) {
        tryCatch(eval(operand[[2L]], env), error = function(error) NULL)
    }
    if (is(table, "SummarizedExperiment")) {
        table <- SummarizedExperiment::colData(table)
    }
    if (.isFrame(table)) {
        what <- paste0("the table of `", deparse1(operand), "`")
        known <- Find(function(x) identical(x$table, table), variables$tables)
        match <- known$match %||%
            .matchRows(table, variables$roster, what, anySize = TRUE)
        list(table = table, match = match, what = what)
    }
}

# Flags the samples for which a vector or a matrix lacks a value.
.isMissingValue <- function(values) {
    rowSums(matrix(is.na(.cleanLabels(values, "labels")), NROW(values))) > 0
}

# The places of the samples that have counts, and all of the named `values`.
.describedSamples <- function(values, roster) {
    needed <- roster$needed
    if (!all(needed)) {
        .inform("Left out {sum(!needed)} sample{?s} without counts:
            {(.samplesAt(roster, !needed, 20L))}.")
    }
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
        .inform("Left out {sum(left)} sample{?s} without a value of
            {.field {causes}}: {(.samplesAt(roster, left, 20L))}.")
    }
    which(needed & !left)
}

# One variable of a formula for the `samples`, without levels that none has.
.modelVariable <- function(values, name, samples) {
    .refuseSurvival(identical(colnames(values), c("time", "status")))
    values <- .takeRows(values, samples)
    if (NROW(unique(values)) < 2L) {
        .abort("{.field {name}} is the same in all samples.")
    }
    if (is.character(values) || is.factor(values)) {
        .checkLevels(values, name)
    }
    # factor() would also drop a factor's own contrasts.
    unused <- !all(levels(values) %in% values)
    isLabel <- is.character(values) || !is.matrix(values) &&
        (is.logical(values) || .numbersLabels(values, name))
    if (isLabel || unused) factor(values) else values
}

# Whether a variable numbers donors, batches or the like. Two numbers give the
# same fit as a slope, and keep their coefficient's name.
.numbersLabels <- function(values, name) {
    is.numeric(values) && .namesLabels(name) && length(unique(values)) > 2L &&
        all(values == round(values))
}

# Refuses text or a factor whose groups cannot be what was meant.
.checkLevels <- function(values, name) {
    .checkSpelling(values, paste0("`", name, "`"))
    levels <- if (is.character(values)) unique(values[!is.na(values)])
    levels <- .plainName(levels)
    isNumber <- .isNumberLike(levels)
    if (sum(isNumber) > .mostNumberedGroups && mean(isNumber) > 0.5 &&
        !.namesLabels(name)) {
        .abort(c(
            "{.field {name}} is text, which would be fitted as {length(levels)}
            groups, but most of its values are numbers.",
            x = if (!all(isNumber)) "It has {(.examples(levels[!isNumber]))}.",
            i = "Make it a number, with {.code NA} for what is missing. If
                groups are meant, write {.code factor({name})}."
        ), class = "ursm_design")
    }
    # Beside "+", a dash is a group.
    doubtful <- intersect(levels, c(".", "NA", "-"[!any(grepl("[+]", levels))]))
    if (length(doubtful) > 0L && length(levels) > 2L) {
        .abort(c(
            "In {.field {name}}, {(.examples(doubtful))} could be a group or a
            missing value.",
            i = "Replace it by {.code NA} or by a name. To keep it as a group,
                write {.code factor({name})}."
        ), class = "ursm_design")
    }
}

# Whether variables' `names` say that their values are labels: of donors or,
# unless `onlyDonors`, of batches and the like.
.namesLabels <- function(names, onlyDonors = FALSE) {
    words <- c(
        "subject|subj|donor|patient|individual|indiv|person|participant",
        "volunteer|mouse|rat|animal|pair|family",
        if (!onlyDonors) "[ps]?id|block|batch|plate|lane|site|cent(er|re)",
        if (!onlyDonors) "litter|cage|line|rep(licate)?"
    )
    pattern <- .oneOf(paste0("(", words, ")(id|no|nr|num|number|code|name)?"))
    grepl(pattern, .headingKey(sub(".*[$]", "", names)), perl = TRUE)
}
