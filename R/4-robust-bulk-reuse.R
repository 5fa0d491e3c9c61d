# Keeps what a cohort taught about its platform, and applies it to later
# samples.

# What is kept, in a fit and in a deconvolution:
#   platform  see .newPlatform(), less what belongs to the cohort's samples;
#   genes     its rows, among the model's genes;
#   measured  the model's genes that the cohort's table had. A sample's total is
#             taken over them;
#   states    see .newStates(), with the markers as rows of the platform;
#   shared    see .newSharedError();
#   surprise  of the cohort's typical sample (see .goodnessOfFit()).
.newLearnt <- function(platform, genes, bulk, states, shares) {
    withoutSamples <- function(model) {
        if (!is.null(model)) {
            iterate <- .revise(model$iterate, w = NULL)
            .revise(model, iterate = iterate, convergence = NULL)
        }
    }
    list(
        platform = .revise(
            platform,
            closure = platform$closure[c("known", "own")],
            first = withoutSamples(platform$first),
            beside = withoutSamples(platform$beside)
        ),
        genes = genes, measured = .sharedGenes(bulk), states = states,
        shared = .sharedError(platform, states, shares$w),
        surprise = stats::median(shares$goodness$surprise)
    )
}

# `shape` is that of the model's profiles. The kernels check the rest.
.isLearntPlatform <- function(learnt, shape) {
    parts <- c("platform", "genes", "measured", "states", "shared", "surprise")
    if (!is.list(learnt) || !identical(names(learnt), parts) ||
        !identical(names(learnt$platform), names(.newPlatform(NULL, NULL))) ||
        !is.list(learnt$states)) {
        return(FALSE)
    }
    finite <- rapply(learnt$platform, function(x) all(is.finite(x)))
    all(
        finite, length(learnt$states$known) == shape[2L],
        .isIndex(learnt$genes, length(learnt$genes), shape[1L], FALSE),
        .isSharedError(learnt$shared, shape[2L]),
        .isNumbers(learnt$surprise, 1L, 0)
    )
}

# The .newSamples() of `shares`. `factors` are those of the platform's genes,
# from the profiles to the bulk.
.learntSamples <- function(shares, learnt, reference, factors) {
    genes <- learnt$genes
    platform <- learnt$platform
    used <- c(platform$first$signature$rows, unlist(learnt$states$markers))
    .newSamples(
        shares, reference, genes, factors, genes[used], genes[platform$foreign],
        learnt
    )
}

# A table may leave out genes without counts. More than this share of the
# platform's genes missing shows another annotation.
.mostMissing <- 0.05

.laterSamples <- function(learnt, reference, bulk, geneNames, run) {
    needed <- learnt$genes[.platformRows(learnt$platform)]
    lacking <- setdiff(needed, bulk$gene)
    if (length(lacking) > .mostMissing * length(needed)) {
        .abort(c(
            "{.arg bulk} lacks {length(lacking)} of the {length(needed)} genes
            that the earlier samples were deconvolved with:
            {(.examples(geneNames[lacking]))}.",
            i = "Quantify it like them and keep all rows, or pass the fit to
                learn its platform afresh."
        ), class = "ursm_genes")
    }
    shares <- .platformShares(
        learnt$platform, learnt$genes, bulk, learnt$states, run
    )
    .learntSamples(shares, learnt, reference, NA_real_)
}
