#' Sum types after the fit
#'
#' Reports several types or states as one. Their shares are summed, and the
#' interval of the sum allows for their covariance, so it can be narrow even
#' where the parts cannot be told apart.
#'
#' Nothing is fitted again. The fine types stay in the model as states, each
#' with its own profile and RNA content, and `by = "state"` still reports them.
#' Merging a reference and then deconvolving gives the same as the reverse.
#'
#' Fine labels that are summed afterwards let the mix within a coarse type
#' differ between the reference and the bulk, which coarse labels do not.
#' `vignette("benchmarks", package = "ursm")` compares the two.
#'
#' @param x A `UrsmReference`, a [UrsmFit-class] or a `UrsmDeconvolution`.
#' @param types Named list of character vectors. Each name is a new type, made
#'   of the types or states that it lists. An entry may also list the names of
#'   earlier entries, or be a nested list, which is summed to any depth. Types
#'   that are not named stay as they are.
#'
#' @return An object of the class of `x`. A new type takes the place of the
#'   first of its parts. A deconvolution is reported by type, in its own unit.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' result <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
#' merged <- mergeTypes(result, list(both = c("type1", "type2")))
#' head(as.data.frame(merged)[1:5])
#' @export
mergeTypes <- function(x, types) {
    if (missing(types)) {
        .abort("{.arg types} must be given.")
    }
    if (is(x, "UrsmDeconvolution")) {
        return(.mergeResult(x, types))
    }
    if (is(x, "UrsmReference")) {
        x <- .checkReference(x, "x")
        x@stateType <- .mergedTypes(x@stateType, types)
        return(x)
    }
    if (!is(x, "UrsmFit")) {
        .abort(
            "{.arg x} must be a reference, a fit or a deconvolution, not an
            object of class {(.examples(class(x)))}."
        )
    }
    x <- .checkFit(x, argument = "x")
    if (!is.null(x@deconvolution)) {
        x@deconvolution <- .mergeResult(x, types)
    }
    x@reference <- mergeTypes(x@reference, types)
    x
}

.mergeResult <- function(x, types) {
    result <- .convertResult(.readResult(x))
    held <- .heldStates(result)
    stateType <- .mergedTypes(result$stateType, types)
    partial <- intersect(stateType[held], stateType[!held])
    if (length(partial)) {
        .abort(c(
            "{.arg x} lacks the rows of some parts of {(.examples(partial))}.",
            i = "Merge the types first, and take the subset afterwards."
        ))
    }
    rows <- intersect(levels(stateType), stateType[held])
    .restate(.revise(
        result,
        stateType = stateType, by = "type", rows = rows, names = rows,
        cohorts = lapply(result$cohorts, function(cohort) {
            cohort$reference@stateType <- stateType
            cohort
        })
    ))
}

# The `stateType` after the merges. A name that is both a type's and a state's
# stands for the type.
.mergedTypes <- function(stateType, types) {
    types <- .checkMerges(types)
    type <- as.character(stateType)
    taken <- logical(length(type))
    for (k in seq_along(types)) {
        name <- names(types)[k]
        earlier <- names(types)[seq_len(k - 1L)]
        parts <- types[[k]]
        nested <- intersect(parts, earlier)
        .checkNewTypes(nested, type[!taken])
        spent <- setdiff(nested, type)
        if (length(spent)) {
            .abort("{.arg types} lists {(.examples(spent))} in two entries.")
        }
        again <- type %in% nested
        own <- .statesNamed(setdiff(parts, earlier), stateType)
        twice <- own & taken & !again
        if (any(twice)) {
            .abort(
                "{.arg types} puts {(.examples(names(stateType)[twice]))} into
                both {(.examples(unique(type[twice])))} and
                {(.examples(name))}."
            )
        }
        type[own | again] <- name
        taken <- taken | own
    }
    .checkNewTypes(type[taken], type[!taken])
    stats::setNames(
        factor(type, unique(type[order(stateType)])), names(stateType)
    )
}

.checkNewTypes <- function(new, unmerged) {
    clash <- intersect(new, unmerged)
    if (length(clash)) {
        .abort(c(
            "{.arg types} makes the type {(.examples(clash))}, but there is
            already one of that name.",
            i = "Choose another name, or list that type among the parts."
        ))
    }
}

# Flags the states that these names of types or states stand for.
.statesNamed <- function(names, stateType) {
    states <- setdiff(names, levels(stateType))
    strange <- setdiff(states, names(stateType))
    if (length(strange)) {
        .abort(c(
            "{.arg types} lists {(.examples(strange))}, which {.arg x} lacks.",
            i = "Its types are {(.examples(levels(stateType), 20L))}."
        ))
    }
    stateType %in% names | names(stateType) %in% states
}

# The names in a nested list, with NA for anything else.
.flattenNames <- function(x) {
    if (is.list(x)) {
        unlist(lapply(x, .flattenNames), use.names = FALSE)
    } else if (is.character(x) || is.factor(x)) {
        as.character(x)
    } else {
        NA
    }
}

# Returns a list of character vectors.
.checkMerges <- function(types) {
    named <- .isNamedList(types) && !anyDuplicated(names(types))
    types <- if (named) lapply(types, .flattenNames) else NA
    if (anyNA(unlist(types)) || any(lengths(types) == 0L)) {
        .abort(c(
            "{.arg types} must be a list of names of types, in which each entry
            has a name of its own.",
            i = "Write, say, {.code list(T = c(\"CD4T\", \"CD8T\"))}. From a
                table, use {.code split(table$fine, table$coarse)}."
        ))
    }
    types
}
