# Starting values for the paper's model, after the paper's supplement.

# The least entry of a profile: a fixed share of the mean entry, 1 / N.
.profileFloor <- function(nGenes) {
    1e-4 / nGenes
}

# The N x K mean of the cells' shares (the paper's equation 4.2), with a column
# of NA for each state that has no cells.
.naiveProfile <- function(data, cells) {
    if (is.null(cells)) {
        nGenes <- length(data$genes$name)
        return(matrix(NA_real_, nGenes, length(data$stateType)))
    }
    cells$totals$mean
}

# Genes x states: TRUE where the gene is a marker of the state's type.
.markerTable <- function(data) {
    genes <- seq_along(data$genes$name)
    marks <- vapply(as.character(data$stateType), function(type) {
        genes %in% data$markers[[type]]
    }, logical(length(genes)), USE.NAMES = FALSE)
    matrix(marks, length(genes))
}

# The paper's parameters, from `control$start` or else from the `naive` profile.
.startParameters <- function(naive, data, control) {
    nGenes <- nrow(naive)
    start <- control$start
    profile <- if (is.null(start$profile)) {
        .completeProfile(unname(naive), data)
    } else {
        .givenProfile(start$profile, data)
    }
    # The supplement's dropout rates: 60% at zero and 30% at the mean entry.
    kappa <- c(stats::qlogis(0.4), 1)
    kappa[seq_along(start$kappa)] <- start$kappa
    tau <- c(stats::qlogis(0.7) - stats::qlogis(0.4), 0.5) * nGenes
    tau[seq_along(start$tau)] <- start$tau
    list(
        profile = .floorProfile(profile),
        alpha = .givenAlpha(start$alpha, names(data$stateType)),
        muKappa = kappa[1L], sigmaKappa = kappa[2L],
        muTau = tau[1L], sigmaTau = tau[2L]
    )
}

# Scales each column to sum to one, with the entries that would fall below the
# floor held at it. A column of zeros becomes flat.
.floorProfile <- function(profile, least = .profileFloor(nrow(profile))) {
    for (k in seq_len(ncol(profile))) {
        column <- profile[, k]
        column <- if (any(column > 0)) column / max(column) else column + 1
        held <- logical(length(column))
        repeat {
            column <- column * (1 - least * sum(held)) / sum(column[!held])
            sunk <- !held & column < least
            if (!any(sunk)) {
                break
            }
            held <- held | sunk
        }
        column[held] <- least
        profile[, k] <- column
    }
    profile
}

.givenAlpha <- function(alpha, states) {
    if (is.null(alpha)) {
        return(rep(1, length(states)))
    }
    if (length(alpha) == 1L && is.null(names(alpha))) {
        return(rep(as.double(alpha), length(states)))
    }
    at <- .matchStart(names(alpha), length(alpha), states, "alpha", "type")
    as.double(alpha[at])
}

.givenProfile <- function(profile, data) {
    rows <- .matchStart(
        rownames(profile), nrow(profile), data$genes$name, "profile", "gene"
    )
    columns <- .matchStart(
        colnames(profile), ncol(profile), names(data$stateType), "profile",
        "type"
    )
    profile <- unname(profile[rows, columns, drop = FALSE]) + 0
    if (any(colSums(profile) == 0)) {
        .abort("{.code start$profile} must not have a column of zeros.")
    }
    profile
}

# Where each of the model's genes or types is among the `count` values of a
# starting value: by name if they have names, otherwise by position.
.matchStart <- function(given, count, wanted, setting, what) {
    if (is.null(given)) {
        if (count != length(wanted)) {
            .abort(paste(
                "{.code start${setting}} has values for {count} {what}(s),",
                "but the model has {length(wanted)}."
            ))
        }
        return(seq_len(count))
    }
    absent <- setdiff(wanted, given)
    if (length(absent)) {
        .abort(
            "{.code start${setting}} lacks the {what} {(.examples(absent))}."
        )
    }
    twice <- intersect(given[duplicated(given)], wanted)
    if (length(twice)) {
        .abort(
            "{.code start${setting}} repeats the {what} {(.examples(twice))}."
        )
    }
    match(wanted, given)
}

# Fills in the columns of the states without cells, from the bulk.
.completeProfile <- function(naive, data) {
    missing <- is.na(colSums(naive))
    if (!any(missing)) {
        return(naive)
    }
    known <- naive[, !missing, drop = FALSE]
    typical <- if (all(missing)) 1 / nrow(naive) else rowMeans(known)
    naive[, missing] <- typical
    samples <- which(data$bulk$total > 0)
    if (!length(samples)) {
        return(naive)
    }
    genes <- .sharedGenes(data$bulk)
    counts <- .denseBlock(data$bulk, .thin(samples, 300L), genes)
    onShared <- naive[genes, , drop = FALSE]
    fitted <- .profileFromBulk(
        .normaliseColumns(counts), .floorProfile(onShared), missing,
        .markerTable(data)[genes, , drop = FALSE]
    )
    mass <- sum(onShared[, which(missing)[1L]])
    naive[genes, missing] <- fitted[, missing] * if (mass > 0) mass else 1
    naive
}

# Factorises the bulk's `share`s as profile x fraction by multiplicative
# updates, moving only the `missing` columns. `marks` (genes x states) flags
# each state's markers; the zeros that they put in other columns stay zero.
.profileFromBulk <- function(share, profile, missing, marks) {
    for (k in which(missing)) {
        foreign <- rowSums(marks) > 0 & !marks[, k]
        profile[, k] <- .markedMean(share, marks[, k]) * !foreign
    }
    fraction <- matrix(1 / ncol(profile), ncol(profile), ncol(share))
    work <- as.double(length(share)) * ncol(profile)
    for (step in seq_len(.clamp(2e8 / work, 5, 200))) {
        ratio <- share / (profile %*% fraction + 1e-300)
        gain <- tcrossprod(ratio, fraction[missing, , drop = FALSE])
        fraction <- .normaliseColumns(
            fraction * crossprod(profile, ratio) + 1e-12
        )
        moved <- profile[, missing, drop = FALSE] * gain
        profile[, missing] <- moved /
            rep(colSums(moved) + 1e-300, each = nrow(moved))
    }
    profile
}

# The mean of the samples with the weights s^4, where s is a sample's mean level
# of the markers, each relative to its own mean.
.markedMean <- function(share, marked) {
    level <- rowMeans(share)
    marked <- marked & level > 0
    if (!any(marked)) {
        return(level)
    }
    signal <- colMeans(share[marked, , drop = FALSE] / level[marked])
    weight <- (signal / max(signal))^4
    as.vector(share %*% weight) / sum(weight)
}

# Normalises, and lifts what falls below the floor.
.ontoSimplex <- function(profile) {
    least <- .profileFloor(nrow(profile))
    profile[] <- pmax.int(.normaliseColumns(profile), least)
    profile
}

# Each entry of a profile has a gamma prior worth this many molecules, centred
# on the gene's mean over the types.
.priorReads <- 0.5
