# A table of profiles, for deconvolve(). It passes the checks of any counts.

# Returns list(genes, profile), with a column of `profile` for each type.
.prepareProfiles <- function(x, argument = "fit") {
    if (is(x, "UrsmProfiles")) {
        x <- SummarizedExperiment::assay(x, "profile")
    }
    if (length(dim(x)) != 2L && !(.isPath(x) && all(file.exists(x)))) {
        .abort(
            "{.arg {argument}} must be a reference, a fit, a genes x types table
            of profiles, or the path of one."
        )
    }
    input <- .openInput(x, argument, "samples")
    counts <- input$counts
    types <- colnames(counts)
    .checkModelSize(nrow(counts), ncol(counts), argument)
    if (!.namesOnEach(stats::setNames(nm = types)) || anyDuplicated(types)) {
        .abort(
            "{.arg {argument}} must have distinct type names as column names."
        )
    }
    if (is.null(rownames(counts))) {
        .abort(
            "{.arg {argument}} must have gene names, as row names or in a
            column."
        )
    }
    own <- .collectGenes(rownames(counts), input$rowData, argument)
    own$genes$least <- length(types)
    scan <- .scanInput(counts, own$gene, argument)
    if (any(scan$total == 0)) {
        .abort(
            "{.arg {argument}} has columns whose sum is zero:
            {(.examples(types[scan$total == 0]))}."
        )
    }
    profile <- .denseBlock(
        list(counts = scan$counts, gene = own$gene), seq_along(types),
        seq_along(own$genes$name)
    )
    colnames(profile) <- types
    list(genes = own$genes, profile = profile)
}

.signatureConstants <- list(
    # A gene is shared if no type has more than this many times the median one.
    sharedFold = 3,
    # Shared genes hold 40% or more of a transcriptome, and under this share of
    # a table of markers.
    sharedMass = 0.25,
    # Published signatures have a few hundred to a few thousand genes.
    mostGenes = 5000L,
    # Totals that differ by less are the same.
    sameTotals = 1.01
)

# Whether the rows were chosen for differing between the types.
.holdsMarkersOnly <- function(profile) {
    constants <- .signatureConstants
    if (nrow(profile) > constants$mostGenes) {
        return(FALSE)
    }
    share <- .normaliseColumns(profile)
    # Just under a half takes the lower of two middle values.
    median <- .rowQuantiles(share, 0.499)
    shared <- .rowMaxima(share) <= constants$sharedFold * median
    sum(share[shared, ]) / ncol(share) < constants$sharedMass
}

# Whether the columns are parts of transcriptomes on one scale, and not each a
# whole one on its own. It matters only if their totals differ. `nMeasured` is
# the number of the bulk's genes. Whole numbers may be sums over cells, and a
# bulk of the same few genes may be a panel, so then the user must say.
.isSignature <- function(profile, nMeasured, argument) {
    total <- colSums(profile)
    if (max(total) < .signatureConstants$sameTotals * min(total) ||
        !.holdsMarkersOnly(profile)) {
        return(FALSE)
    }
    if (2 * nrow(profile) < nMeasured && any(profile != round(profile))) {
        return(TRUE)
    }
    .abort(c(
        "{.arg {argument}} may hold marker genes only, and the proportions
        depend on whether it does.",
        i = "Set {.code signature = TRUE} if its columns are on one scale, such
            as CPM, or {.code FALSE} if each has all the genes that were
            measured."
    ), class = "ursm_signature")
}

# Adds a row for the rest of the transcriptome, which gives all columns one
# total and so keeps their scale. No bulk has it, so its size cancels.
.withOtherGenes <- function(table, argument) {
    total <- colSums(table$profile)
    genes <- table$genes
    data <- genes$data
    .note(
        argument, "assumed", length(total), "took the profiles for a ",
        "signature of marker genes, and kept their common scale"
    )
    list(
        genes = list(
            name = c(genes$name, "(other genes)"), key = c(genes$key, NA),
            data = data[c(seq_len(nrow(data)), 1L), , drop = FALSE],
            least = genes$least, markersOnly = TRUE
        ),
        profile = rbind(table$profile, 2 * max(total) - total)
    )
}

# The .prepareProfiles() of a table, as a `signature` if it is one, with
# `notes`.
.profileTable <- function(x, signature, nMeasured, argument) {
    .withNotes({
        table <- .prepareProfiles(x, argument)
        signature <- if (is.null(signature)) {
            .isSignature(table$profile, nMeasured, argument)
        } else {
            .checkFlag(signature, "signature")
        }
        if (signature) .withOtherGenes(table, argument) else table
    })
}
