# Whether the change in a type's share is one of number, or one of state: what
# testComposition() takes from the model of changes.

# For each state, and a unit of each tested variable:
#   bias        states x variables: what must be added to the estimated change
#               of its log share;
#   covariance  a list with that of each variable's bias;
#   note        what a user should know of its markers, or "".
.newMarkerCheck <- function(bias, covariance, note) {
    list(bias = bias, covariance = covariance, note = note)
}

# The check of `x`. Where the model cannot be learnt, nothing is corrected.
.markerCheck <- function(x, design) {
    unchecked <- function(reason) {
        states <- length(.readResult(x)$stateType)
        .newMarkerCheck(
            matrix(0, states, ncol(design$x)),
            rep(list(matrix(0, states, states)), ncol(design$x)),
            rep(paste("markers not checked:", reason), states)
        )
    }
    tryCatch(
        .learnMarkerCheck(.readWithCounts(x, "x"), design),
        ursm_no_counts = function(error) unchecked("saved without counts"),
        ursm_too_few = function(error) unchecked("too few genes or samples"),
        ursm_error = function(error) unchecked("the counts cannot be read")
    )
}

.learnMarkerCheck <- function(result, design) {
    threads <- .defaultThreads()
    design <- .orElse(.adjustForPlatforms(design, result$cohorts), design)
    bulk <- .testedBulk(result, design$samples, threads, few = TRUE)
    model <- .learnChanges(result, design, bulk, threads)
    shifts <- model$shifts
    note <- vapply(seq_along(result$stateType), function(k) {
        notes <- vapply(shifts, function(shift) {
            .markerNote(
                shift$markers, k, which(bulk$marker[model$marked, k]),
                bulk$genes[model$marked], length(shifts) == 1L
            )
        }, "")
        notes[which.max(nzchar(notes))]
    }, "")
    bias <- do.call(cbind, lapply(shifts, `[[`, "bias"))
    .newMarkerCheck(
        .scaleColumns(bias, 1 / design$span),
        Map(`/`, lapply(shifts, `[[`, "covariance"), design$span^2), note
    )
}

# Markers are said to disagree where that may bias a share by this part.
.notedDisagreement <- 0.05

# At most this many are named.
.namedMarkers <- 5L

# Names those of state k's `own` markers that depart most, and beyond chance.
# `markers` is from .markerResponses(), and `genes` names them all. Only a
# `signed` variable has a way up.
.markerNote <- function(markers, k, own, genes, signed) {
    variance <- diag(markers$covariance)
    chance <- stats::p.adjust(markers$pValue[own], "holm") * length(variance)
    sure <- own[chance < .changedFdr]
    if (!length(sure) || variance[k] < .notedDisagreement^2) {
        return("")
    }
    departure <- markers$departure
    named <- utils::head(sure[order(-abs(departure[sure]))], .namedMarkers)
    paste("markers disagree:", toString(paste0(
        genes[named], if (signed) ifelse(departure[named] > 0, " up", " down")
    )))
}

# For each tested variable, the variance that the `check` leaves in the change
# of the log odds of the `member` states against the `reference` states, at the
# states' mean `share`.
.biasVariance <- function(check, share, member, reference) {
    share <- share + .leastPart
    slope <- proportions(share * member) - proportions(share * reference)
    vapply(check$covariance, function(x) max(sum(slope * (x %*% slope)), 0), 0)
}
