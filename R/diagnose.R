#' How far to trust the proportions
#'
#' Gives verdicts in plain words, each with what to do: for the cohort, for each
#' type and for each sample. It needs no truth. `summary()` and `show()` lead
#' with the cohort's. In a result of [deconvolveSpots()] each spot is a sample.
#'
#' A type is judged twice. Its *differences* between samples are what a
#' comparison or a correlation uses. Its *level* errs alike in all samples, and
#' can be far off while the differences are right.
#'
#' Differences are reliable if two halves of the type's marker genes agree on
#' them, and if the references do, where there are several. Proportions of cells
#' are less reliable than those of RNA, because the RNA in a cell also varies
#' between samples. The verdicts miss an error that all markers have in common,
#' such as a missing type that is mistaken for a close relative.
#' `vignette("benchmarks", package = "ursm")` says how often they hold.
#'
#' @param x A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`, which
#'   is judged in its own unit and rows. For `print()`, the result.
#' @param ... Ignored.
#'
#' @return A list of class `UrsmDiagnosis`, with three data frames.
#'
#'   `checks` has a row for each `check` of the cohort, the gravest first, with
#'   its `verdict` (`"problem"`, `"caution"` or `"ok"`), the `finding` and the
#'   `advice`. The check `"likeness"` names the types that cannot be told apart,
#'   with the call of [mergeTypes()] that sums them.
#'
#'   `types` has `cellType`, any `cellState`, `advice`, and:
#'   * `meanFraction`: over the samples that the reference explains, or 200 of
#'     them, on which the other columns rest too;
#'   * `reliability`: from 0 to 1, the part of the variance between samples that
#'     is not error. It is `NA` with fewer than five samples;
#'   * `verdict`: `"reliable"` from 0.9 on, `"noisy"` below that, `"confounded"`
#'     if the type cannot be told from another, or `"untested"`. `reliable` is
#'     `TRUE` for the first;
#'   * `level`: `"firm"` if the shared error's 95% interval reaches less than
#'     half of the mean, `"rough"` if less than all of it, or else `"unknown"`;
#'   * `unit`: whether `meanFraction` is of RNA or of cells.
#'
#'   `samples` has `sample`, `advice`, and:
#'   * `verdict`: `"ok"`; `"foreign"` if a third or more of the RNA seems
#'     foreign to the reference; `"unexplained"` if it fits badly in another
#'     way; `"imprecise"` at three times its cohort's median own error; or
#'     `"empty"`;
#'   * `ownSe`: the root of the summed own variances of its shares of RNA.
#' @seealso [deconvolution()] for the intervals, [plotFit()], [calibrate()]
#' @examples
#' sim <- simulateUrsm(nSamples = 20, platformSd = 0.5, biologicalSd = 0.2)
#' result <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
#' diagnose(result)
#' diagnose(result)$types
#' @export
diagnose <- function(x) {
    if (missing(x)) {
        .abort("{.arg x} must be given.")
    }
    .diagnose(x)
}

#' @rdname diagnose
#' @export
print.UrsmDiagnosis <- function(x, ...) {
    checks <- x$checks
    fine <- checks$verdict == "ok"
    writeLines(c(
        .bullets(.verdictLines(checks)),
        .bullets(paste(checks$finding, checks$advice)[fine]), ""
    ))
    print(
        x$types[setdiff(names(x$types), c("reliable", "advice"))],
        digits = 2L, row.names = FALSE
    )
    flagged <- x$samples[x$samples$verdict != "ok", ]
    groups <- split(flagged$sample, flagged$verdict)
    writeLines(c(if (length(groups)) "", .bullets(sprintf(
        "%s: %s. %s", names(groups), vapply(groups, .examples, "", 10L),
        flagged$advice[match(names(groups), flagged$verdict)]
    ))))
    invisible(x)
}

# The verdicts hold the user's names: never use one as a cli template.
.diagnose <- function(x, argument = "x") {
    result <- .convertResult(.readResult(x, argument))
    rows <- .chooseRows(result)
    words <- .wordingOf(result)
    samples <- .sampleVerdicts(result, words)
    odd <- samples$verdict %in% c("foreign", "unexplained")
    trust <- .typeTrust(result, rows$members, odd)
    constants <- .trustConstants
    verdict <- rep("untested", length(rows$rows))
    verdict[which(trust$reliability < constants$reliable)] <- "noisy"
    verdict[which(trust$reliability >= constants$reliable)] <- "reliable"
    verdict[unlist(trust$alike)] <- "confounded"
    level <- rep("unknown", length(verdict))
    level[which(trust$reach < trust$mean)] <- "rough"
    level[which(trust$reach < constants$firm * trust$mean)] <- "firm"
    types <- data.frame(
        lapply(as.list(.rowLabels(result$stateType, rows)), as.character),
        meanFraction = unname(trust$mean),
        reliability = as.double(trust$reliability),
        reliable = verdict == "reliable", verdict = verdict, level = level,
        advice = unname(words$types[verdict]),
        unit = rep(result$unit, length(verdict))
    )
    facts <- list(
        cohorts = result$cohorts, samples = samples, types = types,
        odd = samples$sample[odd], names = rows$rows, words = words,
        alike = lapply(trust$alike, function(set) rows$rows[set])
    )
    found <- do.call(rbind, lapply(.checkRules, function(rule) {
        c(rule(facts), "")[seq_len(3L)]
    }))
    checks <- data.frame(
        check = rownames(found), verdict = found[, 1L], finding = found[, 2L],
        advice = found[, 3L]
    )
    gravity <- match(checks$verdict, c("problem", "caution", "ok"))
    checks <- `rownames<-`(checks[order(gravity, na.last = NA), ], NULL)
    structure(
        list(checks = checks, types = types, samples = samples),
        class = "UrsmDiagnosis"
    )
}

.sampleVerdicts <- function(result, words) {
    ownSe <- numeric(ncol(result$fraction))
    verdict <- rep("ok", length(ownSe))
    for (cohort in result$cohorts) {
        j <- cohort$samples
        ownSe[j] <- .totalError(cohort, result)
        most <- .trustConstants$imprecise * stats::median(ownSe[j], TRUE)
        verdict[j[which(ownSe[j] > most)]] <- "imprecise"
        verdict[j[which(cohort$unexplained)]] <- "unexplained"
        verdict[j[which(cohort$foreign)]] <- "foreign"
    }
    verdict[is.na(result$fraction[1L, ])] <- "empty"
    data.frame(
        sample = as.character(.namesOrNumbers(result$fraction)),
        verdict = verdict, ownSe = ownSe,
        advice = unname(words$samples[verdict])
    )
}

# The checks of the cohort. Each rule gives its verdict, its finding and any
# advice, or NULL if it has nothing to say. It is given these facts:
#   cohorts, words   those of the result;
#   samples, types   their tables of verdicts, and the types' `names`;
#   odd, alike       the unexplained samples, and the sets of confounded types.
.checkRules <- list()

.checkRules$convergence <- function(facts) {
    for (cohort in facts$cohorts) {
        if (!cohort$estimate$convergence$converged) {
            return(c(
                "problem", "The fit did not converge.", paste(
                    "Raise maxIterations in ursmControl(), and see",
                    "plotConvergence()."
                )
            ))
        }
    }
    c("ok", "The fit converged.")
}

.checkRules$fit <- function(facts) {
    odd <- facts$odd
    one <- facts$words$one
    if (!length(odd)) {
        return(c("ok", paste("No", one, "is flagged as unexplained.")))
    }
    foreign <- sum(facts$samples$verdict == "foreign")
    genes <- unique(unlist(lapply(facts$cohorts, function(cohort) {
        if (any(cohort$foreign)) cohort$foreignGenes
    })))
    c(
        if (length(odd) > nrow(facts$samples) / 2) "problem" else "caution",
        paste0(
            "The reference does not explain ", .counted(length(odd), one),
            ": ", .examples(odd, 10L), ".",
            paste(
                " Much of the RNA of", .counted(foreign, one),
                "is foreign to the reference."
            )[foreign > 0L], .describeGenes(genes)
        ),
        paste0(facts$words$misfit, if (foreign) {
            " Add the type's cells or markers, or pass unknown = TRUE."
        })
    )
}

.checkRules$errors <- function(facts) {
    if (!all(vapply(facts$cohorts, .hasFairErrors, NA))) {
        c("problem", paste(
            "The intervals allow for less error than these samples show,",
            "as under the paper's model or from ursm 0.99.0."
        ), "Deconvolve them again under the robust model.")
    }
}

.checkRules$cohort <- function(facts) {
    one <- facts$words$one
    platforms <- length(.byPlatform(facts$cohorts))
    n <- sum(facts$samples$verdict != "empty")
    if (platforms > 1L) {
        c("caution", paste0(
            "The ", one, "s are of ", platforms, " platforms, whose ",
            "levels err in different ways."
        ), facts$words$platforms)
    } else if (!.enoughSamples(n)) {
        c("caution", paste0(
            "With ", .counted(n, one), ", differences between ", one,
            "s cannot be judged."
        ), facts$words$few)
    }
}

.checkRules$cells <- function(facts) {
    few <- unlist(lapply(facts$cohorts, function(cohort) {
        lapply(.cohortsBehind(cohort), function(x) {
            if (!x$reference@ofSamples) .describeFewCells(x$reference)
        })
    }))
    if (length(few)) {
        advice <- "Add cells, or label them with a similar type."
        c("caution", few[[1L]], advice)
    }
}

.checkRules$references <- function(facts) {
    each <- lapply(facts$cohorts, `[[`, "separate")
    if (min(lengths(each)) == 0L) {
        return(NULL)
    }
    separate <- do.call(Map, c(cbind, each))
    means <- do.call(cbind, lapply(separate, rowMeans, na.rm = TRUE))
    means <- .sumStates(means, facts$cohorts[[1L]]$reference@stateType)
    range <- matrixStats::rowRanges(means, na.rm = TRUE)
    range <- pmax(range[, 2L] - range[, 1L], 0)
    c("ok", sprintf(
        "The %d references differ most in %s, by %.2f on average.",
        length(separate), .examples(rownames(means)[which.max(range)]),
        max(range)
    ), "The intervals allow for that. Agreement is no proof of a level.")
}

.checkRules$likeness <- function(facts) {
    if (!length(facts$alike)) {
        return(c("ok", "The types can be told apart."))
    }
    entries <- vapply(facts$alike, function(set) {
        sum <- .examples(paste(set, collapse = " + "))
        paste0(sum, " = c(", .examples(set, Inf), ")")
    }, "")
    named <- vapply(facts$alike, function(set) {
        paste(.examples(set[1L]), "from", .examples(set[-1L], 10L))
    }, "")
    c("caution", paste0(
        facts$words$counts, " cannot tell ",
        paste(named, collapse = "; nor "), "."
    ), paste0(
        "Trust only their sum:\nmergeTypes(x, list(", toString(entries),
        "))"
    ))
}

.checkRules$differences <- function(facts) {
    types <- facts$types
    noisy <- facts$names[types$verdict == "noisy"]
    opening <- paste0(
        "Differences between ", facts$words$one, "s are reliable for ",
        sum(types$reliable), " of ", .counted(nrow(types), "type")
    )
    if (length(noisy)) {
        c("caution", paste0(
            opening, ", and noisy for ", .examples(noisy, 10L), "."
        ), facts$words$noisy)
    } else if (any(types$reliable)) {
        c("ok", paste0(opening, "."))
    }
}

.checkRules$levels <- function(facts) {
    unsure <- facts$names[facts$types$level != "firm"]
    if (!length(unsure)) {
        return(c("ok", "Every type's level is firm."))
    }
    c("caution", paste0(
        "The level, which errs alike in all ", facts$words$one,
        "s, may be off by half or more for ", .examples(unsure, 10L), "."
    ), facts$words$level)
}

# A sentence or two for each check that is not ok. If all are, one says so.
.verdictLines <- function(checks) {
    shown <- checks[checks$verdict != "ok", ]
    if (!nrow(shown)) {
        return("No check of diagnose() found a reason for doubt.")
    }
    paste0(
        ifelse(shown$verdict == "problem", "Problem: ", "Caution: "),
        shown$finding, " ", shown$advice
    )
}

# What follows a line break in a text is code, which must not be wrapped.
.bullets <- function(text) {
    as.character(unlist(lapply(strsplit(text, "\n", fixed = TRUE), function(x) {
        wrapped <- strwrap(x[1L], initial = "- ", prefix = "  ")
        c(wrapped, sprintf("  %s", x[-1L]))
    })))
}
