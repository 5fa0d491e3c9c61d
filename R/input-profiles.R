# A table of mean profiles, which passes the checks of any counts. It becomes
# list(genes, profile, stateType, notes), with a column of `profile` for each
# state.

# The table of `x`, whose columns are named by type.
.profileTable <- function(x, signature, argument) {
    if (is(x, "UrsmProfiles")) {
        x <- SummarizedExperiment::assay(x, "profile")
    }
    if (length(dim(x)) != 2L && !(.isPath(x) && all(file.exists(x)))) {
        .abort(
            "{.arg {argument}} must be a reference, a fit, a genes x types table
            of profiles, or the path of one."
        )
    }
    .withNotes({
        input <- .openInput(x, argument, "samples")
        counts <- input$counts
        types <- colnames(counts)
        .checkModelSize(nrow(counts), ncol(counts), argument)
        unnamed <- is.null(types) || is.null(rownames(counts))
        if (any(unnamed, .isBlank(types), duplicated(types))) {
            .abort(
                "{.arg {argument}} must have distinct type names as column
                names, and gene names, as row names or in a column."
            )
        }
        own <- .collectGenes(rownames(counts), input$rowData, argument)
        genes <- .revise(own$genes, least = length(types))
        scan <- c(.scanInput(counts, own$gene, argument), own["gene"])
        profile <- .denseBlock(scan, seq_along(types), seq_along(genes$name))
        signature <- signature %||% .isSignature(profile, argument)
        .newTable(profile, genes, .ownStates(types), signature, argument)
    })
}

# The table of `data` from .prepareInputs(), or NULL if its labelled columns are
# cells or samples: see .signatureOrNoTable(). Columns of one state are
# averaged. If the user gave no states, each column becomes one.
.tableOfColumns <- function(data, hasStates, signature = NULL) {
    cells <- data$cells
    columns <- which(!is.na(cells$state))
    excluded <- any(
        length(c(cells$subject, cells$study, cells$condition)) > 0L,
        !length(columns) %in% seq_len(.limits$types),
        identical(levels(data$stateType), .noType)
    )
    if (is.null(signature) && excluded) {
        return(NULL)
    }
    .checkModelSize(1L, length(columns), "sc")
    x <- .denseBlock(cells, columns, seq_along(data$genes$name))
    state <- droplevels(cells$state[columns])
    signature <- signature %||% .signatureOrNoTable(x, anyDuplicated(state))
    if (is.null(signature)) {
        return(NULL)
    }
    stateType <- droplevels(data$stateType[levels(state)])
    .withNotes(earlier = data$notes, {
        if (!hasStates && anyDuplicated(state)) {
            names <- colnames(cells$counts)[columns] %||% as.character(state)
            stateType <- stateType[as.integer(state)]
            names(stateType) <- make.unique(names)
            state <- factor(names(stateType), names(sort(stateType)))
            stateType <- sort(stateType)
        }
        .note(
            "sc", "assumed", length(columns), "took the columns for the mean ",
            "profiles of ", .counted(nlevels(state), "state")
        )
        if (!isTRUE(signature)) {
            x <- .scaleColumns(x, 1 / pmax(colSums(x), 1e-300))
        }
        means <- t(rowsum(t(x), state) / tabulate(state))
        .newTable(unname(means), data$genes, stateType, signature, "sc")
    })
}

# Whether the columns `x` are a signature, or NULL if they are no table.
# `repeated` says whether any state has several.
.signatureOrNoTable <- function(x, repeated) {
    whole <- all(x == round(x))
    deep <- stats::median(colSums(x)) > .mostCellCounts
    filled <- mean(x[rowSums(x) > 0, ] > 0)
    # Counts are of cells or samples, unless they may be a rounded signature.
    # That has several genes for each state, and hardly any zeros.
    possible <- if (whole) {
        all(!repeated, filled > 0.9, nrow(x) >= 5L * ncol(x))
    } else {
        !repeated || filled > 0.5
    }
    if (!possible || ncol(x) < 2L) {
        return(NULL)
    }
    signature <- .isSignature(x, "sc")
    counted <- if (repeated) deep else whole
    if (signature || !counted) signature
}

# A cell seldom has more counts than this, and a sample seldom has fewer.
.mostCellCounts <- 5e4

# A signature gets a row for the rest of the transcriptome, which gives all
# columns one total and so keeps their scale. No bulk has that row, so its size
# cancels.
.newTable <- function(profile, genes, stateType, signature, argument) {
    total <- colSums(profile)
    if (any(total == 0)) {
        .abort(
            "{.arg {argument}} has columns whose sum is zero:
            {(.examples(names(stateType)[total == 0]))}."
        )
    }
    if (.checkFlag(signature, "signature")) {
        .note(
            argument, "assumed", length(total), "took the profiles for a ",
            "signature of marker genes, and kept their common scale"
        )
        profile <- rbind(profile, 2 * max(total) - total)
        genes <- list(
            name = c(genes$name, "(other genes)"), key = c(genes$key, NA),
            data = genes$data[c(seq_along(genes$name), 1L), , drop = FALSE],
            least = genes$least, markersOnly = TRUE
        )
    }
    list(genes = genes, profile = profile, stateType = stateType)
}

# Whether the rows were chosen for differing between the types, so that the
# columns are parts of transcriptomes on one scale and not each a whole one.
.isSignature <- function(profile, argument) {
    total <- colSums(profile)
    # It matters only if the totals differ. Published signatures have a few
    # hundred to a few thousand genes.
    alike <- max(total) < 1.01 * min(total)
    if (alike || nrow(profile) > 5000L || any(total == 0)) {
        return(FALSE)
    }
    # Genes that no type has at over three times the median type's value hold
    # 40% or more of a transcriptome, and under 25% of a table of markers.
    scaled <- .normaliseColumns(profile)
    rank <- ceiling(ncol(scaled) / 2)
    median <- matrixStats::rowOrderStats(scaled, which = rank, useNames = FALSE)
    common <- matrixStats::rowMaxs(scaled, useNames = FALSE) <= 3 * median
    marked <- sum(scaled[common, ]) / ncol(scaled) < 0.25
    # Whole numbers may be sums over unequal numbers of cells, so then the user
    # must say.
    if (marked && all(profile == round(profile))) {
        .abort(c(
            "{.arg {argument}} may hold marker genes only, and the proportions
            depend on whether it does.",
            i = "Set {.code signature = TRUE} if its columns are on one scale,
            such as CPM, or {.code FALSE} if each has all the genes that were
            measured."
        ), class = "ursm_signature")
    }
    marked
}
