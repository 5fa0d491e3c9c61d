# Designs that can be fitted, but are probably not what the user meant.

# Text with more different numbers than this was meant to be numbers. Groups
# such as "0", "10" and "vehicle" are fewer.
.mostNumberedGroups <- 5L

# For a variable of text, or a factor.
.cautionLevels <- function(values, name) {
    levels <- .validText(unique(as.vector(values)))
    key <- tolower(.trimSpace(levels))
    alike <- levels[key %in% key[duplicated(key)] & nchar(key) > 2L]
    if (length(alike)) {
        .warn(c(
            "{.field {name}} has groups that differ only in case or spaces:
            {(.examples(alike))}.",
            i = "They are fitted apart. If they are one, spell them alike."
        ), class = "ursm_design")
    }
    isNumber <- .isNumberLike(.trimSpace(levels))
    if (is.character(values) && sum(isNumber) > .mostNumberedGroups &&
        mean(isNumber) > 0.5 && !.namesUnits(name)) {
        .warn(c(
            "{.field {name}} is text, so it is fitted as {length(levels)}
            groups, and not as a number.",
            x = if (!all(isNumber)) "It has {(.examples(levels[!isNumber]))}.",
            i = "Use {.fn as.numeric}, with {.code NA} for what is missing. If
                groups are meant, use {.fn factor}."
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

# Warns of each column of the `model` that is a slope on numbered labels. Its
# name may say so. Or it is a covariate that looks like the donors of a paired
# study: many whole numbers, each in a few samples, which differ in what is
# tested. `designs` are the model's.
.cautionNumbered <- function(model, designs) {
    tested <- do.call(cbind, lapply(designs, `[[`, "x"))
    group <- do.call(paste, as.data.frame(tested))
    for (k in seq_len(ncol(model$columns))) {
        values <- model$columns[, k]
        name <- colnames(model$columns)[k]
        sizes <- table(values)
        if (length(sizes) < 3L || any(values != round(values))) {
            next
        }
        crossed <- tapply(group, values, function(x) any(x != x[1L]))
        paired <- is.null(model$donor) && !.namesAmounts(name) &&
            length(sizes) >= max(sizes) && mean(crossed) > 0.75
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
    if (!is.null(model$donor)) {
        return(invisible())
    }
    names <- .columnsOf(variables)
    for (name in names[.isNamedAs(names, .donorWords)]) {
        values <- tryCatch(
            .userColumn(variables, name, TRUE),
            ursm_error = function(error) NULL
        )
        if (is.null(values) || !.isPlainColumn(values) ||
            any(.isMissingValue(values)[model$samples])) {
            next
        }
        donor <- .donorNumbers(values, model$samples)
        if (anyDuplicated(donor) && .donorDf(model$columns, donor) > 0L) {
            .inform(c(
                "Samples with the same {.field {name}} are taken to be
                independent.",
                i = "If they are repeated samples, pass
                    {.code block = \"{name}\"}."
            ))
        }
    }
}
