# The verdicts of diagnose(), in plain words. They hold the user's names: never
# use one as a cli template.

# The data frames `checks`, `types` and `samples` of a fit or a deconvolution.
.diagnose <- function(x, argument = "x") {
    result <- .convertResult(.readResult(x, argument))
    rows <- .chooseRows(result)
    words <- .wordingOf(result)
    samples <- .sampleVerdicts(result, words)
    trust <- .typeTrust(
        result, rows$members, samples$verdict %in% c("foreign", "unexplained")
    )
    sets <- .linkedSets(
        .withConfounded(trust$alike, result, rows$members), rows$rows
    )
    labels <- .rowLabels(result$stateType, rows)
    types <- .typeVerdicts(trust, labels, sets, words)
    types$unit <- rep(result$unit, nrow(types))
    fits <- Filter(Negate(is.null), lapply(result$cohorts, `[[`, "fit"))
    checks <- rbind(
        .judgeConvergence(fits), .judgeSamples(samples, fits, words),
        .judgeErrors(result), .judgeCohorts(result, samples, words),
        .judgeCells(fits), .judgeReferences(fits), .judgeLikeness(sets, words),
        .judgeDifferences(types, rows$rows, words),
        .judgeLevels(types, rows$rows, words)
    )
    checks <- checks[order(match(checks$verdict, .verdicts)), ]
    rownames(checks) <- NULL
    structure(
        list(checks = checks, types = types, samples = samples),
        class = "UrsmDiagnosis"
    )
}

## Samples and types

# `ownSe` is the root of the summed own variances of a sample's shares of RNA.
.sampleVerdicts <- function(result, words) {
    n <- ncol(result$share)
    ownSe <- numeric(n)
    verdict <- rep("ok", n)
    for (cohort in result$cohorts) {
        j <- cohort$samples
        ownSe[j] <- if (.isSpotCohort(cohort)) {
            cohort$fit@bulk$spots$ownSe
        } else {
            diagonal <- .diagonalRows(nrow(result$share))
            sqrt(colSums(result$own(j)[diagonal, , drop = FALSE]))
        }
        most <- .trustConstants$imprecise * stats::median(ownSe[j], TRUE)
        verdict[j[which(ownSe[j] > most)]] <- "imprecise"
        # A result of format 1 has no fit, and keeps its flags in the colData.
        flags <- if (is.null(cohort$fit)) {
            list(unexplained = result$colData[["unexplained"]][j])
        } else {
            cohort$fit@bulk
        }
        verdict[j[flags[["unexplained"]] %in% TRUE]] <- "unexplained"
        verdict[j[flags[["foreign"]] %in% TRUE]] <- "foreign"
    }
    verdict[is.na(result$share[1L, ])] <- "empty"
    data.frame(
        sample = as.character(.namesOrNumbers(result$share)), verdict = verdict,
        ownSe = unname(ownSe), advice = unname(words$samples[verdict])
    )
}

# `trust` is from .typeTrust(), and `sets` lists the rows that are confounded.
.typeVerdicts <- function(trust, labels, sets, words) {
    constants <- .trustConstants
    verdict <- rep("untested", nrow(labels))
    verdict[which(trust$reliability < constants$reliable)] <- "noisy"
    verdict[which(trust$reliability >= constants$reliable)] <- "reliable"
    verdict[labels[[ncol(labels)]] %in% unlist(sets)] <- "confounded"
    level <- rep("unknown", nrow(labels))
    level[which(trust$reach < trust$mean)] <- "rough"
    level[which(trust$reach < constants$firm * trust$mean)] <- "firm"
    data.frame(
        lapply(as.list(labels), as.character),
        meanFraction = unname(trust$mean),
        reliability = as.double(trust$reliability),
        reliable = verdict == "reliable", verdict = verdict, level = level,
        advice = unname(words$types[verdict])
    )
}

## The cohort

# From the gravest on.
.verdicts <- c("problem", "caution", "ok")

.newCheck <- function(check, verdict, finding, advice = "") {
    data.frame(
        check = check, verdict = verdict, finding = finding, advice = advice
    )
}

.judgeConvergence <- function(fits) {
    if (all(vapply(fits, function(x) isTRUE(x@convergence$converged), NA))) {
        return(.newCheck("convergence", "ok", "The fit converged."))
    }
    .newCheck(
        "convergence", "problem", "The fit did not converge.",
        "Raise maxIterations in ursmControl(), and see plotConvergence()."
    )
}

.judgeSamples <- function(samples, fits, words) {
    odd <- samples$sample[samples$verdict %in% c("foreign", "unexplained")]
    if (!length(odd)) {
        return(.newCheck(
            "fit", "ok", paste("No", words$one, "is flagged as unexplained.")
        ))
    }
    foreign <- sum(samples$verdict == "foreign")
    genes <- unique(unlist(lapply(fits, function(fit) {
        if (any(fit@bulk$foreign)) fit@bulk$foreignGenes
    })))
    .newCheck(
        "fit", if (2L * length(odd) > nrow(samples)) "problem" else "caution",
        paste0(
            "The reference does not explain ", .counted(length(odd), words$one),
            ": ", .examples(odd, 10L), ".",
            if (foreign) {
                paste0(
                    " Much of the RNA of ", .counted(foreign, words$one),
                    " is foreign to the reference."
                )
            },
            if (length(genes)) {
                paste0(" It shows most in ", .examples(genes, 10L), ".")
            }
        ),
        paste0(
            words$misfit,
            if (foreign) {
                " Add the type's cells or markers, or pass unknown = TRUE."
            }
        )
    )
}

.judgeErrors <- function(result) {
    if (!all(vapply(result$cohorts, .hasFairErrors, NA))) {
        .newCheck(
            "errors", "problem", paste(
                "The intervals allow for less error than these samples show,",
                "as under the paper's model or from ursm 0.99.0."
            ), "Deconvolve them again under the robust model."
        )
    }
}

.judgeCohorts <- function(result, samples, words) {
    platforms <- length(.byPlatform(result$cohorts))
    n <- sum(samples$verdict != "empty")
    if (platforms > 1L) {
        .newCheck(
            "cohort", "caution", paste0(
                "The ", words$one, "s are of ", platforms, " platforms, whose ",
                "levels err in different ways."
            ), words$platforms
        )
    } else if (!.canLearn(n)) {
        .newCheck(
            "cohort", "caution", paste0(
                "With ", .counted(n, words$one), ", differences between ",
                words$one, "s cannot be judged."
            ), words$few
        )
    }
}

.judgeCells <- function(fits) {
    few <- unique(unlist(lapply(fits, function(fit) {
        size <- fit@reference$size
        .describeFewCells(names(fit@stateType)[
            size > 0L & size < .fewCells & !fit@reference$ofSamples
        ])
    })))
    if (length(few)) {
        .newCheck(
            "cells", "caution", few[[1L]],
            "Add cells, or label them with a similar type."
        )
    }
}

.fewCells <- 10L

.describeFewCells <- function(states) {
    if (length(states)) {
        paste0(
            "Profiles that rest on fewer than ", .fewCells,
            " cells are uncertain: ", .examples(states, 10L), "."
        )
    }
}

# The references' mean shares of RNA, where several were combined.
.judgeReferences <- function(fits) {
    separate <- if (length(fits)) fits[[1L]]@bulk[["separate"]]
    if (!length(separate)) {
        return(NULL)
    }
    means <- do.call(cbind, lapply(separate, rowMeans, na.rm = TRUE))
    range <- apply(replace(means, is.nan(means), NA), 1L, function(x) {
        if (all(is.na(x))) 0 else diff(range(x, na.rm = TRUE))
    })
    .newCheck(
        "references", "ok", sprintf(
            "The %d references differ most in %s, by %.2f on average.",
            length(separate), .examples(names(which.max(range))), max(range)
        ), "The intervals allow for that. Agreement is no proof of a level."
    )
}

.judgeLikeness <- function(sets, words) {
    if (!length(sets)) {
        return(.newCheck("likeness", "ok", "The types can be told apart."))
    }
    quoted <- function(x) encodeString(x, quote = "\"")
    entries <- vapply(sets, function(set) {
        paste0(
            quoted(paste(set, collapse = " + ")), " = c(",
            paste(quoted(set), collapse = ", "), ")"
        )
    }, "")
    named <- vapply(sets, function(set) {
        paste(quoted(set[1L]), "from", .examples(set[-1L], 10L))
    }, "")
    .newCheck(
        "likeness", "caution",
        paste0(
            words$counts, " cannot tell ", paste(named, collapse = "; nor "),
            "."
        ),
        paste0(
            "Trust only their sum:\nmergeTypes(x, list(",
            paste(entries, collapse = ", "), "))"
        )
    )
}

.judgeDifferences <- function(types, names, words) {
    noisy <- names[types$verdict == "noisy"]
    opening <- paste0(
        "Differences between ", words$one, "s are reliable for ",
        sum(types$reliable), " of ", .counted(nrow(types), "type")
    )
    if (length(noisy)) {
        .newCheck(
            "differences", "caution",
            paste0(opening, ", and noisy for ", .examples(noisy, 10L), "."),
            words$noisy
        )
    } else if (any(types$reliable)) {
        .newCheck("differences", "ok", paste0(opening, "."))
    }
}

.judgeLevels <- function(types, names, words) {
    unsure <- names[types$level != "firm"]
    if (!length(unsure)) {
        return(.newCheck("levels", "ok", "Every type's level is firm."))
    }
    .newCheck(
        "levels", "caution", paste0(
            "The level, which errs alike in all ", words$one, "s, may be off ",
            "by half or more for ", .examples(unsure, 10L), "."
        ), words$level
    )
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
