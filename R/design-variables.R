# Evaluates the variables of a formula, each in the samples' order. `variables`
# is from .sampleVariables(), and `env` is where the formula was written.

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
        return(do.call(c, lapply(as.list(expression)[-1L], .operandsOf)))
    }
    if (is.language(expression) && nzchar(deparse1(expression))) {
        stats::setNames(list(expression), deparse1(expression))
    }
}

# The expression, with the `operands` that have these names as plain names.
.withOperandNames <- function(expression, operands) {
    if (is.language(expression) && deparse1(expression) %in% operands) {
        return(as.name(deparse1(expression)))
    }
    if (is.call(expression) && !.isCallTo(expression, .pickingCalls)) {
        expression[-1L] <- lapply(
            as.list(expression)[-1L], .withOperandNames, operands
        )
    }
    expression
}

# The values of one variable of a formula. Its operands are put in order first,
# since a function may drop their names, or mix several.
.evaluateVariable <- function(expression, variables, env) {
    operands <- lapply(.operandsOf(expression), .operandValues, variables, env)
    operands <- Filter(Negate(is.null), operands)
    call <- .withOperandNames(expression, names(operands))
    n <- length(variables$roster$needed)
    values <- tryCatch(eval(call, operands, env), error = function(error) {
        # poly() refuses missing values.
        known <- if (length(operands)) {
            which(do.call(stats::complete.cases, unname(operands)))
        }
        if (length(known) %in% c(0L, n)) {
            stop(error)
        }
        some <- eval(call, lapply(operands, .takeRows, known), env)
        .takeRows(some, match(seq_len(n), known))
    })
    name <- deparse1(expression)
    if (!.isVariable(values)) {
        .abort(c(
            "{.field {name}} must have a value for each sample, but is
            {(.describe(values))}.",
            i = .columnsHint(variables)
        ))
    }
    # What is computed from operands that are in order is in order too.
    if (length(operands) && NROW(values) == n) {
        return(values)
    }
    .inSampleOrder(values, variables, paste0("`", name, "`"))
}

# An operand's values in the samples' order, or NULL if it is something else,
# such as the breaks of cut().
.operandValues <- function(operand, variables, env) {
    if (!is.name(operand)) {
        return(.pickedValues(operand, variables, env))
    }
    name <- as.character(operand)
    column <- .userColumn(variables, name)
    if (is.null(column)) {
        column <- .ownValues(get0(name, env), variables, name)
    }
    .orElse(column, variables$added[[name]])
}

# The user's own `values` in the samples' order, if they describe the samples.
.ownValues <- function(values, variables, name) {
    roster <- variables$roster
    describes <- .isVariable(values) &&
        (NROW(values) == length(roster$needed) ||
            2 * .namedSamplesIn(values, roster) > sum(roster$needed))
    if (describes) .inSampleOrder(values, variables, paste0("`", name, "`"))
}

# How many of the samples the names of a vector or a matrix are of.
.namedSamplesIn <- function(values, roster) {
    names <- if (is.matrix(values)) rownames(values) else names(values)
    sum(seq_along(roster$names) %in% .matchNames(names, roster$names))
}

# As .operandValues(), for a call such as sheet$age or sex[donor].
.pickedValues <- function(operand, variables, env) {
    name <- deparse1(operand)
    roster <- variables$roster
    table <- .tablePickedFrom(operand, env)
    columns <- if (is.null(table)) .columnsUsed(operand, variables, env)
    values <- eval(operand, columns, env)
    if (!.isVariable(values)) {
        return(NULL)
    }
    if (identical(NROW(values), nrow(table))) {
        what <- paste0("the table of `", name, "`")
        match <- .matchRows(table, roster, what, anySize = TRUE)
        if (match$named) {
            return(.takeMatched(.cleanVariable(values), match, roster, what))
        }
    }
    # The names that a look-up by a column leaves are not the samples'.
    if (length(columns) && .namedSamplesIn(values, roster) == 0L &&
        NROW(values) == length(roster$needed)) {
        return(.takeRows(values, seq_len(NROW(values))))
    }
    .ownValues(values, variables, name)
}

# The `variables`, with the tables that a `design` takes columns of.
.withPickedTables <- function(variables, design) {
    env <- .orElse(environment(design), globalenv())
    for (operand in Filter(is.call, .operandsOf(design[[length(design)]]))) {
        table <- .tablePickedFrom(operand, env)
        if (identical(nrow(table), length(variables$roster$needed))) {
            what <- paste0("the table of `", deparse1(operand), "`")
            match <- .matchRows(table, variables$roster, what)
            variables$tables <- c(variables$tables, list(
                list(table = table, match = match, what = what)
            ))
        }
    }
    variables
}

# A list of the samples' columns that a call names.
.columnsUsed <- function(call, variables, env) {
    columns <- lapply(stats::setNames(nm = all.vars(call)), function(name) {
        .orElse(.userColumn(variables, name), if (!exists(name, env)) {
            variables$added[[name]]
        })
    })
    Filter(Negate(is.null), columns)
}

# The table of which `operand` takes whole columns, as sheet$age, sheet[[2]] and
# sheet[, "age"] do, or NULL.
.tablePickedFrom <- function(operand, env) {
    whole <- .isCallTo(operand, c("$", "[[")) ||
        (.isCallTo(operand, "[") && length(operand) >= 4L &&
            !nzchar(deparse1(operand[[3L]])))
    table <- if (whole) {
        tryCatch(eval(operand[[2L]], env), error = function(error) NULL)
    }
    if (is(table, "SummarizedExperiment")) {
        table <- SummarizedExperiment::colData(table)
    }
    if (.isFrame(table)) table
}
