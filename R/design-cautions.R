# Designs that can be fitted, but are probably not what the user meant.

# Refuses a variable of text, or a factor, whose groups cannot be what was
# meant.
.checkLevels <- function(values, name) {
    .checkSpelling(values, paste0("`", name, "`"))
    if (!is.character(values)) {
        return(invisible())
    }
    levels <- .plainName(unique(as.vector(values[!is.na(values)])))
    isNumber <- .isNumberLike(levels)
    if (sum(isNumber) > .mostNumberedGroups && mean(isNumber) > 0.5 &&
        !.namesUnits(name)) {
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

# What those who give samples are called.
.donorWords <- c(
    "subject", "subj", "donor", "patient", "individual", "indiv", "person",
    "participant", "volunteer", "mouse", "rat", "animal", "pair", "family"
)

# Whether a variable's name is one of the `words`, perhaps with "id" or the
# like.
.isNamedAs <- function(name, words) {
    grepl(
        .oneOf(paste0(.oneOfWords(words), "(id|no|nr|num|number|code|name)?")),
        .headingKey(sub(".*[$]", "", name)),
        perl = TRUE
    )
}

.oneOfWords <- function(words) {
    paste0("(?:", paste(words, collapse = "|"), ")")
}

# Whether a variable's name says that its values are labels.
.namesUnits <- function(name) {
    .isNamedAs(name, c(
        .donorWords, "[ps]?id", "block", "batch", "plate", "lane", "site",
        "cent(er|re)", "litter", "cage", "line", "rep(licate)?"
    ))
}

# Whether it says that they are amounts.
.namesAmounts <- function(name) {
    grepl(paste0(
        "(\\b|_)(age|rin|pmi|bmi)|time|hour|day|week|month|year|dose|conc|",
        "weight|score|stage|grade|visit|count|depth"
    ), gsub("([a-z])([A-Z])", "\\1 \\2", name), ignore.case = TRUE)
}

# Whether a covariate's `values` look like the numbered donors of a paired
# study: there are many, each in a few samples, which differ in their `group`.
.looksPaired <- function(values, group) {
    sizes <- table(values)
    crossed <- tapply(group, values, function(x) any(x != x[1L]))
    length(sizes) >= max(sizes) && mean(crossed) > 0.75
}

# Warns of each column of the `model` that is a slope on numbered labels, by its
# name or by its values. `designs` are the model's.
.cautionNumbered <- function(model, designs) {
    tested <- do.call(cbind, lapply(designs, `[[`, "x"))
    group <- do.call(paste, as.data.frame(signif(tested, 8L)))
    names <- colnames(model$columns)
    whole <- apply(model$columns, 2L, function(values) {
        length(unique(values)) > 2L && all(values == round(values))
    })
    for (k in which(whole)) {
        name <- names[k]
        paired <- is.null(model$donor) && !.namesAmounts(name) &&
            .looksPaired(model$columns[, k], group)
        if (paired || .namesUnits(name)) {
            .warn(c(
                "{.field {name}} is fitted as a slope on its number.",
                i = "If its numbers are labels, as of donors, write
                    {.code factor({name})}, or pass it as {.arg block}. If a
                    slope is meant, write {.code scale({name})}."
            ), class = "ursm_design")
        }
    }
}

# Tells of a column of donors that repeat, which the `model` does not allow for.
.cautionRepeats <- function(model, variables) {
    names <- .columnsOf(variables)
    for (name in names[.isNamedAs(names, .donorWords) & is.null(model$donor)]) {
        values <- tryCatch(
            .userColumn(variables, name, TRUE),
            ursm_error = function(error) NULL
        )
        if (.ignoresRepeats(model, values)) {
            .inform(c(
                "Samples with the same {.field {name}} are taken to be
                independent.",
                i = "If they are repeated samples, pass
                    {.code block = \"{name}\"}."
            ))
        }
    }
}

.ignoresRepeats <- function(model, values) {
    if (is.null(values) || !.isPlainColumn(values) ||
        any(.isMissingValue(values)[model$samples])) {
        return(FALSE)
    }
    donor <- .donorNumbers(values, model$samples)
    anyDuplicated(donor) > 0L && .donorDf(model$columns, donor) > 0L
}
