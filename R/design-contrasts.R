# From a user's `coef` to contrasts, and what each compares, in words. A
# contrast is a matrix of weights, for the test that t(weights) %*% beta is
# zero. It has a named column for each tested coefficient.

# A list of the contrasts of a `model`, each of which is tested by itself.
.readContrasts <- function(coef, model) {
    names <- colnames(model$columns)
    unit <- `colnames<-`(diag(length(names)), names)
    if (is.character(coef) && length(coef)) {
        return(.textContrasts(coef, unit, model))
    }
    if (!all(is.numeric(coef), length(coef) > 0L, length(dim(coef)) <= 2L)) {
        .abortCoef(
            "{.arg coef} must be columns of the design, or contrasts.", names
        )
    }
    # Numbers may point at columns, as limma's 2:3 does. A contrast has a weight
    # for each column, or weights that are named after some.
    places <- .columnPlaces(names(coef), names)
    single <- length(coef) == 1L
    points <- if (rlang::is_named(coef) && !all(single, is.na(places))) {
        all(places == coef)
    } else {
        single || all(length(coef) != length(names), coef >= 1)
    }
    if (isTRUE(points) && !is.matrix(coef)) {
        columns <- vapply(coef, .checkCount, 0L, "coef", 1L, length(names))
        return(list(unit[, unique(columns), drop = FALSE]))
    }
    weights <- as.matrix(coef)
    isRow <- all(nrow(weights) == 1L, !single)
    .splitContrasts(if (isRow) t(weights) else weights, names)
}

# `names` are the design's columns, `unknown` those that it lacks, and `text` is
# for the `message` to quote.
.abortCoef <- function(message, names, unknown = NULL, text = NULL) {
    .abort(c(
        message,
        x = if (length(unknown)) "There is no column {(.examples(unknown))}.",
        i = "The columns are {(.examples(names, 10L))}."
    ))
}

# As match(). makeContrasts() wants valid names, and renames "(Intercept)".
.columnPlaces <- function(wanted, names) {
    place <- .matchOnce(wanted, names)
    for (spelt in list(make.names(names), gsub("[()]", "", names))) {
        place[is.na(place)] <- .matchOnce(wanted[is.na(place)], spelt)
    }
    place
}

# Names of columns and terms are tested jointly, as in limma's topTable(). Other
# text, and text with names of its own, is a contrast for each element. `unit`
# has the contrast of each column.
.textContrasts <- function(coef, unit, model) {
    text <- .validText(replace(coef, is.na(coef), ""))
    place <- .columnPlaces(text, colnames(unit))
    # A term may have any spacing, and an interaction its parts in any order.
    key <- function(label) {
        parts <- strsplit(gsub("[ `]", "", label), "(?<!:):(?!:)", perl = TRUE)
        vapply(parts, function(x) paste(sort(x), collapse = ":"), "")
    }
    terms <- replace(key(model$term), !nzchar(model$term), NA)
    columns <- lapply(key(text), function(term) which(terms == term))
    columns[!is.na(place)] <- place[!is.na(place)]
    if (all(lengths(columns)) && (is.null(names(coef)) || length(text) == 1L)) {
        weights <- unit[, sort(unique(unlist(columns))), drop = FALSE]
        # In ~ 0 + group the term's columns are the groups' means, and their
        # differences from the first are tested.
        x <- model$columns %*% weights
        if (all(anyNA(place), ncol(x) > 1L, x %in% 0:1, rowSums(x) == 1)) {
            weights <- weights[, -1L, drop = FALSE] - weights[, 1L]
            colnames(weights) <- paste(colnames(x)[-1L], "-", colnames(x)[1L])
        }
        return(list(weights))
    }
    weights <- do.call(cbind, Map(function(text, k) {
        if (length(k) > 1L) {
            .abort("The term {.val {text}} needs a joint test, which cannot be
                one of several contrasts. Test it in a call of its own.")
        }
        if (length(k)) unit[, k] else .evaluateContrast(text, colnames(unit))
    }, text, columns, USE.NAMES = FALSE))
    labels <- ifelse(nzchar(rlang::names2(coef)), names(coef), text)
    .splitContrasts(`dimnames<-`(weights, list(NULL, labels)), colnames(unit))
}

# The weights of the columns in text such as "(a + b) / 2 - c". As in limma's
# makeContrasts(), each name stands for its column's indicator vector. The text
# may come from a file or the shell, so it can reach nothing but arithmetic.
.evaluateContrast <- function(text, names) {
    # R could not parse factor(day)2, so such names are quoted, longest first.
    odd <- names[make.names(names) != names & !.isNumberLike(names) &
        !grepl("[`\\\\]", names)]
    literals <- paste0("\\Q", odd[order(-nchar(odd))], "\\E", collapse = "|")
    bare <- paste0("`[^`]*`(*SKIP)(*F)|(?<![\\w.])(", literals, ")(?![\\w.])")
    quoted <- if (length(odd)) gsub(bare, "`\\1`", text, perl = TRUE) else text
    call <- tryCatch(str2lang(quoted), error = function(error) NULL)
    places <- .columnPlaces(all.vars(call), names)
    names(places) <- all.vars(call)
    arithmetic <- mget(c("(", "+", "-", "*", "/"), baseenv())
    evaluate <- function(valueOf) {
        values <- c(arithmetic, lapply(places, valueOf))
        tryCatch(eval(call, values, emptyenv()), error = function(error) NULL)
    }
    weights <- evaluate(function(k) 1 * (seq_along(names) == k))
    # a * b and a + 1 give numbers too, but only a weighted sum agrees with its
    # weights at a point whose coordinates have no rational relation.
    point <- exp(1 / seq_along(names))
    there <- evaluate(function(k) point[k])
    if (!is.double(weights) || length(weights) != length(names) ||
        anyNA(weights) || !isTRUE(all.equal(there, sum(weights * point)))) {
        .abortCoef(
            "{.arg coef} has {(.examples(text))}, which is no column or term of
            the design, and no weighted sum of columns.",
            names, setdiff(names(places)[is.na(places)], text), text
        )
    }
    weights
}

# A contrast for each column of `weights`, such as makeContrasts() gives. One
# without a name is named after its weights.
.splitContrasts <- function(weights, names) {
    rows <- rownames(weights)
    byName <- !any(is.null(rows), .isBlank(rows), identical(rows, names))
    places <- if (byName) .columnPlaces(rows, names) else seq_len(nrow(weights))
    if (anyNA(places) || anyDuplicated(places) ||
        (!byName && nrow(weights) != length(names))) {
        .abortCoef(
            "A contrast in {.arg coef} needs a number for each column of the
            design, or numbers named after columns.", names, rows[is.na(places)]
        )
    }
    if (!all(is.finite(weights), colSums(weights != 0) > 0)) {
        .abortCoef("A contrast in {.arg coef} needs finite numbers, and not only
            zeros.", names)
    }
    lapply(seq_len(ncol(weights)), function(k) {
        all <- replace(numeric(length(names)), places, weights[, k])
        label <- colnames(weights)[k]
        if (all(.isBlank(label))) {
            terms <- paste(sprintf("%+g", all), names)[all != 0]
            label <- paste(terms, collapse = " ")
        }
        matrix(all, dimnames = list(NULL, label))
    })
}

# What a contrast of the `model` compares: in the words of its term if it lies
# within one, and otherwise by the names of the columns.
.comparisonOf <- function(weights, model) {
    names <- colnames(model$columns)
    used <- which(rowSums(weights != 0) > 0)
    plain <- if (ncol(weights) > 1L) {
        paste("any effect of", toString(colnames(weights)))
    } else if (length(used) > 1L || weights[used] != 1) {
        .versus(weights[, 1L], names)
    } else {
        marksGroup <- all(model$columns[, used] %in% 0:1)
        paste0(names[used], if (marksGroup) ": 1 vs 0" else ": per unit")
    }
    term <- unique(model$term[used])
    frame <- model$frame
    if (any(is.null(frame), length(term) > 1L, !nzchar(term))) {
        return(plain)
    }
    own <- weights[model$term == term, , drop = FALSE]
    # In ~ group * time, the effect of group is that at the first time.
    inTerm <- attr(attr(frame, "terms"), "factors") > 0L
    wider <- colSums(inTerm[, term] & !inTerm) == 0
    others <- !inTerm[, term] & rowSums(inTerm[, wider, drop = FALSE]) > 0
    held <- Map(function(values, name) {
        base <- if (!is.factor(values)) {
            0
        } else if (!is.ordered(values)) {
            levels(values)[rowSums(stats::contrasts(values) != 0) == 0]
        }
        if (length(base)) {
            paste("where", name, "is", base[1L])
        } else {
            paste("averaged over", name)
        }
    }, frame[others], names(frame)[others])
    toString(c(.compareInTerm(own, frame, term) %||% plain, held))
}

# "a + b vs 2 * c", for the weights 1, 1 and -2 of these `labels`.
.versus <- function(weights, labels) {
    weights <- zapsmall(weights)
    sizes <- signif(abs(weights), 3L)
    terms <- ifelse(sizes == 1, labels, paste(sizes, "*", labels))
    side <- function(flagged) {
        if (any(flagged)) paste(terms[flagged], collapse = " + ") else "0"
    }
    paste(side(weights > 0), "vs", side(weights < 0))
}

# For the `weights` of the columns of one `term` of the model `frame`. NULL if
# there is no better way than to name those columns.
.compareInTerm <- function(weights, frame, term) {
    # 1 marks a factor that is coded by contrasts, and 2 one with a column for
    # each level, which is how model.matrix() makes up for a missing intercept.
    coding <- attr(attr(frame, "terms"), "factors")
    isFactor <- vapply(frame, is.factor, NA)
    if (attr(attr(frame, "terms"), "intercept") == 0L) {
        coding[utils::head(which(coding > 0L & isFactor), 1L)] <- 2L
    }
    own <- coding[, term] > 0L
    nested <- (isFactor & coding[, term] == 2L)[own]
    parts <- frame[own]
    if (ncol(weights) > 1L) {
        groups <- if (length(parts) == 1L) levels(parts[[1L]])
        if (ncol(weights) == length(groups) - 1L) {
            paste0(names(parts), ": any difference among ", toString(groups))
        } else if (is.null(groups) && ncol(weights) == nrow(weights)) {
            paste("any effect of", term)
        }
    } else if (length(parts) == 1L) {
        .compareWithin(weights[, 1L], parts[[1L]], names(parts), nested)
    } else if (identical(weights[weights != 0], 1)) {
        .compareInteraction(which(weights != 0), parts, nested)
    }
}

# For the `weights` of the columns of one variable.
.compareWithin <- function(weights, values, name, byLevel = FALSE) {
    words <- if (is.factor(values)) {
        if (!byLevel) {
            # Each coefficient is a weighted sum of the levels' means.
            codes <- cbind(1, stats::contrasts(values))
            weights <- codes %*% solve(crossprod(codes), c(0, weights))
        }
        .versus(as.vector(weights), levels(values))
    } else if (length(weights) == 1L) {
        size <- signif(weights, 3L)
        if (size == 1) "per unit" else paste("per", size, "units")
    } else if (identical(weights[weights != 0], 1)) {
        paste("column", .namesOrNumbers(values)[weights != 0])
    }
    if (!is.null(words)) paste0(name, ": ", words)
}

# For one `column` of the interaction of these `parts`, of which the first runs
# fastest. The effect of the others is `nested` in a level of some.
.compareInteraction <- function(column, parts, nested) {
    sizes <- mapply(function(x, nested) {
        NCOL(if (is.factor(x)) stats::contrasts(x, !nested) else x)
    }, parts, nested)
    words <- mapply(function(values, name, nested, place, size) {
        if (nested) {
            paste("where", name, "is", levels(values)[place])
        } else {
            .compareWithin(1 * (seq_len(size) == place), values, name)
        }
    }, parts, names(parts), nested, arrayInd(column, sizes), sizes)
    crossed <- sprintf(if (sum(!nested) > 1L) "(%s)" else "%s", words[!nested])
    toString(c(paste(crossed, collapse = " by "), words[nested]))
}
