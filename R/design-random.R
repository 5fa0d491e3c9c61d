# The donors of a design: its term (1 | donor), or `block`.

# The right side of a formula, as its `fixed` part or NULL, and a list of its
# `random` terms.
.splitRandomEffects <- function(side) {
    if (.isCallTo(side, c("|", "||"))) {
        return(list(random = list(side)))
    }
    if (!.isCallTo(side, c("+", "-", "("))) {
        return(list(fixed = side))
    }
    operands <- as.list(side)[-1L]
    # What is subtracted is never a term of its own.
    open <- !.isCallTo(side, "-") | seq_along(operands) < length(operands)
    parts <- lapply(operands[open], .splitRandomEffects)
    fixed <- c(
        Filter(Negate(is.null), lapply(parts, `[[`, "fixed")), operands[!open]
    )
    list(
        fixed = if (length(fixed)) as.call(c(side[[1L]], fixed)),
        random = do.call(c, lapply(parts, `[[`, "random"))
    )
}

.abortRandomEffects <- function() {
    .abort(c(
        "{.arg design} can have one random effect, which is a level for each
        donor.",
        i = "Write {.code ~ group + (1 | donor)}, and make any other a fixed
            effect."
    ))
}

# The donors that the `random` term or `block` gives, or NULL.
.joinBlocks <- function(random, block, variables, env) {
    if (!length(random)) {
        return(block)
    }
    term <- random[[1L]]
    if (length(random) > 1L || !identical(deparse1(term[[2L]]), "1") ||
        .isCallTo(term[[3L]], c("/", "+", "*"))) {
        .abortRandomEffects()
    }
    donor <- .randomLevels(term[[3L]], variables, env)
    if (!is.null(block) && !identical(
        .donorNumbers(block, variables$roster$needed),
        .donorNumbers(donor, variables$roster$needed)
    )) {
        .abort(
            "{.arg block} and the random effect of {.arg design} differ. Give
            one of them."
        )
    }
    donor
}

# In (1 | site:donor), each pair of values is one level.
.randomLevels <- function(call, variables, env) {
    if (.isCallTo(call, ":")) {
        parts <- lapply(as.list(call)[-1L], .randomLevels, variables, env)
        codes <- lapply(parts, .donorNumbers, TRUE)
        lacking <- Reduce(`|`, lapply(parts, .isMissingValue))
        return(replace(do.call(paste, codes), lacking, NA))
    }
    levels <- .orElse(
        if (is.name(call)) .userColumn(variables, as.character(call), TRUE),
        .evaluateVariable(call, variables, env)
    )
    if (NCOL(levels) > 1L) .abortRandomEffects() else levels
}

.testedDonors <- function(block, samples) {
    if (is.character(block) || is.factor(block)) {
        .checkSpelling(block[samples], "`block`")
    }
    .donorNumbers(block, samples)
}

.donorNumbers <- function(block, samples) {
    if (!is.null(block)) {
        donor <- .plainName(.asText(block[samples]))
        match(donor, unique(donor))
    }
}
