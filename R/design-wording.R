# Says in words what a contrast compares with what.

# One string for the `weights` of a contrast of the `model`.
.comparisonOf <- function(weights, model) {
    used <- which(rowSums(weights != 0) > 0)
    term <- unique(model$term[used])
    if (is.null(model$frame) || length(term) > 1L || !nzchar(term)) {
        return(.compareColumns(weights, model))
    }
    roles <- .variableRoles(model$frame, term)
    own <- weights[model$term == term, , drop = FALSE]
    words <- if (ncol(weights) > 1L) {
        .compareJointly(own, roles, term)
    } else if (length(roles) == 1L) {
        .compareWithin(own[, 1L], roles[[1L]])
    } else if (length(used) == 1L && sum(own) == 1) {
        .compareInteraction(which(own != 0), roles)
    }
    paste(c(
        .orElse(words, .compareColumns(weights, model)),
        .heldAt(model$frame, term)
    ), collapse = ", ")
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

# With nothing but the names of the columns.
.compareColumns <- function(weights, model) {
    names <- colnames(model$columns)
    if (ncol(weights) > 1L) {
        return(paste("any effect of", toString(colnames(weights))))
    }
    used <- which(weights != 0)
    if (length(used) > 1L || weights[used] != 1) {
        return(.versus(weights[, 1L], names))
    }
    marksGroup <- all(model$columns[, used] %in% 0:1)
    paste0(names[used], if (marksGroup) ": 1 vs 0" else ": per unit")
}

# For each variable of a `term` of the model `frame`:
#   name     its own;
#   levels   those of a factor, or else the names of its columns;
#   weights  levels x its columns in the term: each column's coefficient, as a
#            sum of the levels' means;
#   kind     "contrasts" or "levels" for a factor, by how the term codes it, and
#            otherwise "slope".
.variableRoles <- function(frame, term) {
    terms <- attr(frame, "terms")
    coding <- attr(terms, "factors")
    isFactor <- vapply(frame, is.factor, NA)
    if (attr(terms, "intercept") == 0L) {
        # model.matrix() then gives the first factor a column for each level.
        coding[utils::head(which(coding > 0L & isFactor), 1L)] <- 2L
    }
    lapply(which(coding[, term] > 0L), function(k) {
        .variableRole(frame[[k]], names(frame)[k], coding[k, term] == 1L)
    })
}

.variableRole <- function(values, name, contrasted) {
    if (!is.factor(values)) {
        columns <- .orElse(colnames(values), seq_len(NCOL(values)))
        return(list(
            name = name, levels = columns, weights = diag(length(columns)),
            kind = "slope"
        ))
    }
    weights <- diag(nlevels(values))
    if (contrasted) {
        codes <- cbind(1, stats::contrasts(values))
        weights <- (codes %*% solve(crossprod(codes)))[, -1L, drop = FALSE]
    }
    list(
        name = name, levels = levels(values), weights = weights,
        kind = if (contrasted) "contrasts" else "levels"
    )
}

# For the `weights` of one variable's columns. NULL if there is no better way
# than to name those.
.compareWithin <- function(weights, role) {
    if (role$kind != "slope") {
        levels <- as.vector(role$weights %*% weights)
        paste0(role$name, ": ", .versus(levels, role$levels))
    } else if (length(weights) == 1L) {
        size <- signif(weights, 3L)
        unit <- if (size == 1) "unit" else paste(size, "units")
        paste0(role$name, ": per ", unit)
    } else if (sum(weights != 0) == 1L && sum(weights) == 1) {
        paste0(role$name, ": column ", role$levels[weights != 0])
    }
}

# For the `column` of an interaction, in which the first variable runs fastest.
.compareInteraction <- function(column, roles) {
    sizes <- vapply(roles, function(role) ncol(role$weights), 0L)
    words <- unlist(Map(function(role, place, size) {
        if (role$kind == "levels") {
            paste("where", role$name, "is", role$levels[place])
        } else {
            .compareWithin(1 * (seq_len(size) == place), role)
        }
    }, roles, arrayInd(column, sizes), sizes))
    nested <- vapply(roles, `[[`, "", "kind") == "levels"
    if (sum(!nested) > 1L) {
        words[!nested] <- paste0("(", words[!nested], ")")
    }
    paste(
        c(paste(words[!nested], collapse = " by "), words[nested]),
        collapse = ", "
    )
}

# NULL unless the `weights` test the whole `term`.
.compareJointly <- function(weights, roles, term) {
    role <- roles[[1L]]
    if (length(roles) == 1L && role$kind != "slope") {
        if (ncol(weights) == length(role$levels) - 1L) {
            paste0(role$name, ": any difference among ", toString(role$levels))
        }
    } else if (ncol(weights) == nrow(weights)) {
        paste("any effect of", term)
    }
}

# In ~ group * time, the effect of group is that at the first time. Returns such
# a remark for each variable that the `term` interacts with.
.heldAt <- function(frame, term) {
    coding <- attr(attr(frame, "terms"), "factors") > 0L
    own <- coding[, term]
    wider <- colSums(coding[own, , drop = FALSE]) == sum(own)
    others <- which(!own & rowSums(coding[, wider, drop = FALSE]) > 0)
    vapply(others, function(k) {
        name <- names(frame)[k]
        if (!is.factor(frame[[k]])) {
            return(paste("where", name, "is 0"))
        }
        base <- rowSums(stats::contrasts(frame[[k]]) != 0) == 0 &
            !is.ordered(frame[[k]])
        if (any(base)) {
            paste("where", name, "is", levels(frame[[k]])[base][1L])
        } else {
            paste("averaged over", name)
        }
    }, "", USE.NAMES = FALSE)
}
