# From a user's `coef` to what is tested.

# One test, that t(weights) %*% beta is zero:
#   weights  columns of the design x tested coefficients, of which a joint test
#            has several. Its own columns are named;
#   name     what the user would call it.
.newContrast <- function(weights, name = toString(colnames(weights))) {
    list(weights = weights, name = name)
}

# A joint test has at most this many coefficients: MAX_TESTED in C.
.mostTested <- 30L

# Returns a list of contrasts, each of which is tested by itself. A NULL `coef`
# is the last column of the `model`.
.readContrasts <- function(coef, model) {
    names <- colnames(model$columns)
    if (is.null(coef)) {
        return(list(.columnContrast(length(names), model)))
    }
    if (is.character(coef) && length(coef)) {
        return(.textContrasts(replace(coef, is.na(coef), ""), model))
    }
    if (!all(is.numeric(coef), length(coef) > 0L, length(dim(coef)) <= 2L)) {
        .abortCoef("{.arg coef} must be columns of the design, or contrasts.")
    }
    if (.numbersColumns(coef, names)) {
        columns <- vapply(coef, .checkCount, 0L, "coef", 1L, length(names))
        return(list(.columnContrast(unique(columns), model)))
    }
    .numericContrasts(coef, names)
}

# `names` must be those of the design's columns where this is called.
.abortCoef <- function(message, envir = parent.frame()) {
    .abort(
        c(message, i = "The columns are {(.examples(names, 10L))}."),
        envir = envir
    )
}

# Whether numbers point at columns, as limma's 2:3 does. A contrast has a weight
# for each column, or weights that are named after some.
.numbersColumns <- function(coef, names) {
    places <- .columnPlaces(names(coef), names)
    if (length(dim(coef)) == 2L) {
        return(FALSE)
    }
    if (.namesOnEach(coef) && (length(coef) > 1L || !anyNA(places))) {
        return(isTRUE(all(places == coef)))
    }
    length(coef) == 1L ||
        (length(coef) != length(names) && isTRUE(all(coef >= 1)))
}

# As match(). makeContrasts() wants valid names, and renames "(Intercept)".
.columnPlaces <- function(wanted, names) {
    place <- .matchOnce(wanted, names)
    for (spelt in list(make.names(names), gsub("[()]", "", names))) {
        place[is.na(place)] <- .matchOnce(wanted[is.na(place)], spelt)
    }
    place
}

# That the coefficients of these `columns` are all zero.
.columnContrast <- function(columns, model) {
    names <- colnames(model$columns)
    weights <- 1 * outer(seq_along(names), columns, "==")
    .newContrast(`colnames<-`(weights, names[columns]))
}

# That a term has no effect. In ~ 0 + group its columns are the groups' levels,
# and their differences from the first are tested.
.termContrast <- function(columns, model) {
    weights <- .columnContrast(columns, model)$weights
    levels <- model$columns[, columns, drop = FALSE]
    if (length(columns) > 1L && all(levels %in% 0:1, rowSums(levels) == 1)) {
        names <- colnames(weights)
        weights <- weights[, -1L, drop = FALSE] - weights[, 1L]
        colnames(weights) <- paste(names[-1L], "-", names[1L])
    }
    .newContrast(weights)
}

# The columns of the term that `text` names, whatever its spacing, and whatever
# the order of an interaction's parts.
.termColumns <- function(text, model) {
    key <- function(label) {
        parts <- strsplit(gsub("[ `]", "", label), "(?<!:):(?!:)", perl = TRUE)
        vapply(parts, function(x) paste(sort(x), collapse = ":"), "")
    }
    which(nzchar(model$term) & key(model$term) == key(text))
}

# Names of columns and terms are tested jointly, as in limma's topTable(). Other
# text, and text with names of its own, is a contrast for each element.
.textContrasts <- function(text, model) {
    text <- stats::setNames(.validText(text), names(text))
    names <- colnames(model$columns)
    place <- .columnPlaces(text, names)
    terms <- lapply(text, .termColumns, model)
    terms[!is.na(place)] <- place[!is.na(place)]
    if (all(lengths(terms) > 0L) &&
        (is.null(names(text)) || length(text) == 1L)) {
        contrast <- if (anyNA(place)) .termContrast else .columnContrast
        return(list(contrast(sort(unique(unlist(terms))), model)))
    }
    labels <- .orElse(names(text), text)
    labels[.isBlank(labels)] <- text[.isBlank(labels)]
    unname(Map(function(text, label, columns) {
        if (length(columns) > 1L) {
            .abort(
                "The term {.val {text}} needs a joint test, which cannot be one
                of several contrasts. Test it in a call of its own."
            )
        }
        weights <- if (length(columns)) {
            1 * (seq_along(names) == columns)
        } else {
            .parseContrast(text, names)
        }
        .checkedContrast(weights, label, names)
    }, text, labels, terms))
}

# The weights of the columns in text such as "(a + b) / 2 - c". Nothing in it is
# run. Columns are quoted first, since R could not parse "factor(day)2".
.parseContrast <- function(text, names) {
    odd <- names[make.names(names) != names & !.isNumberLike(names) &
        !grepl("[`\\\\]", names)]
    quoted <- if (length(odd)) {
        literals <- paste0("\\Q", odd[order(-nchar(odd))], "\\E")
        gsub(
            paste0(
                "`[^`]*`(*SKIP)(*F)|(?<![\\w.])(", .oneOfWords(literals),
                ")(?![\\w.])"
            ), "`\\1`", text,
            perl = TRUE
        )
    }
    call <- tryCatch(str2lang(.orElse(quoted, text)), error = function(e) NULL)
    form <- .linearForm(call, names)
    if (anyNA(form) || form[1L] != 0) {
        strange <- setdiff(all.vars(call), names)
        strange <- strange[is.na(.columnPlaces(strange, names))]
        .abortCoef(c(
            "{.arg coef} has {(.examples(text))}, which is no column or term of
            the design, and no weighted sum of columns.",
            x = if (length(strange) && !identical(strange, text)) {
                "There is no column {(.examples(strange))}."
            }
        ))
    }
    form[-1L]
}

# An expression as a constant and then a weight for each column. It has NA if it
# is not linear in the columns.
.linearForm <- function(call, names) {
    if (is.numeric(call)) {
        return(c(call, numeric(length(names))))
    }
    if (is.name(call)) {
        place <- .columnPlaces(as.character(call), names)
        return(c(0, seq_along(names) == place))
    }
    if (!.isCallTo(call, c("(", "+", "-", "*", "/")) ||
        !length(call) %in% 2:3) {
        return(NA_real_)
    }
    parts <- lapply(as.list(call)[-1L], .linearForm, names)
    left <- if (length(parts) == 2L) parts[[1L]] else 0
    right <- parts[[length(parts)]]
    constant <- function(x) if (isTRUE(all(x[-1L] == 0))) x[1L] else NA
    switch(as.character(call[[1L]]),
        "-" = left - right,
        "/" = left / constant(right),
        "*" = if (is.na(constant(left))) {
            left * constant(right)
        } else {
            constant(left) * right
        },
        left + right
    )
}

# A vector of weights, or a matrix with a column of them for each contrast, as
# from makeContrasts().
.numericContrasts <- function(coef, names) {
    weights <- as.matrix(coef)
    if (nrow(weights) == 1L && ncol(weights) > 1L) {
        weights <- t(weights)
    }
    rows <- rownames(weights)
    byName <- !any(is.null(rows), .isBlank(rows), identical(rows, names))
    places <- if (byName) .columnPlaces(rows, names) else seq_len(nrow(weights))
    if (anyNA(places) || anyDuplicated(places) ||
        (!byName && nrow(weights) != length(names))) {
        .abortCoef(c(
            "A contrast in {.arg coef} needs a number for each column of the
            design, or numbers named after columns.",
            x = if (anyNA(places)) {
                "There is no column {(.examples(rows[is.na(places)]))}."
            }
        ))
    }
    lapply(seq_len(ncol(weights)), function(k) {
        all <- replace(numeric(length(names)), places, weights[, k])
        .checkedContrast(all, colnames(weights)[k], names)
    })
}

# A contrast without a `label` is named after its weights.
.checkedContrast <- function(weights, label, names) {
    if (!all(is.finite(weights)) || all(weights == 0)) {
        .abortCoef(
            "A contrast in {.arg coef} needs finite numbers, and not only
            zeros."
        )
    }
    if (is.null(label) || .isBlank(label)) {
        terms <- paste(sprintf("%+g", weights), names)[weights != 0]
        label <- paste(terms, collapse = " ")
    }
    .newContrast(matrix(weights, dimnames = list(NULL, label)))
}
