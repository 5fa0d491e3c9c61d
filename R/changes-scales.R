# Each gene's sigma^2 of equation 17, moderated as in limma.

# The genes, with the priors of their scales within and between donors. Each
# gene's donors are weighted by kappa, the ratio of its two moderated scales, so
# that all of its rows scatter alike.
.learnScales <- function(genes, pilot, design) {
    abundance <- log(colMeans(genes$counts))
    donorDf <- if (is.null(design$donor)) {
        0L
    } else {
        .donorDf(cbind(design$nuisance, design$x), design$donor)
    }
    within <- .scalePrior(
        pilot$squares, pilot$df, design$df - donorDf, abundance
    )
    between <- .scalePrior(
        pilot$donorSquares, pilot$donorDf, donorDf, abundance
    )
    known <- .orElse(within, between)
    if (is.null(known)) {
        .abort(c(
            "There are too few samples to tell how the genes scatter.",
            i = "The types' levels use up degrees of freedom too. Add samples,
                or simplify {.arg design}."
        ), class = "ursm_too_few")
    }
    # Rows that show no scatter get the other kind's, as a vague prior.
    vague <- list(scale = known$scale, df = rep(1, length(abundance)))
    kappa <- rep(1, length(abundance))
    if (!is.null(within) && !is.null(between)) {
        kappa <- .moderated(within, pilot$squares, pilot$df) /
            .moderated(between, pilot$donorSquares, pilot$donorDf)
        kappa[is.na(kappa)] <- 1
    }
    within <- .orElse(within, vague)
    between <- .orElse(between, vague)
    .revise(
        genes,
        priorScale = within$scale, priorDf = within$df, donorWeight = kappa,
        donorPriorScale = between$scale * kappa, donorPriorDf = between$df
    )
}

# limma's prior of the scales, which follows the log mean count: each gene's
# `scale` and `df`, or NULL if too few genes show their scatter. It is the
# robust one, which has fewer degrees of freedom for an outlying gene.
# A gene's squares are spread over all of the design's residual `designDf`,
# though the levels take a part of each. With the pilot's own `df`, chance would
# be blamed for the real spread of the scales, and the prior would count for too
# much.
.scalePrior <- function(squares, df, designDf, abundance) {
    # A gene that the design all but interpolates says nothing of its scale.
    usable <- which(df > 0.5)
    if (designDf < 1L || length(usable) < .changeConstants$fewestGenes) {
        return(NULL)
    }
    trend <- length(unique(abundance[usable])) > 1L
    # From 3.62 on, limma has a second estimator and chooses between the two.
    # The first is the one that every version has.
    first <- if ("legacy" %in% names(formals(limma::squeezeVar))) {
        list(legacy = TRUE)
    }
    prior <- do.call(limma::squeezeVar, c(list(
        pmax(squares / df, 1e-4)[usable], designDf,
        covariate = if (trend) abundance[usable], robust = TRUE
    ), first))
    scale <- if (length(prior$var.prior) > 1L) {
        stats::approx(
            abundance[usable], prior$var.prior, abundance,
            rule = 2L, ties = mean
        )$y
    } else {
        rep(prior$var.prior, length(abundance))
    }
    priorDf <- .clamp(prior$df.prior, 1, .changeConstants$mostDf)
    list(
        scale = scale,
        df = replace(rep(min(priorDf), length(abundance)), usable, priorDf)
    )
}

# Each gene's sigma^2, from its `prior` (s0, d0) and `squares` on `df` degrees
# of freedom: (d0 s0 + squares) / (d0 + df). Genes are entries or rows.
.moderated <- function(prior, squares, df) {
    (prior$df * prior$scale + squares) / (prior$df + df)
}

# The `scale` and `df` of the effects of the kernel's `fits`, with genes as
# entries or rows. Within donors, and between them, the scale is that from all
# rows. If `local`, it is at least that from the rows which the effect rests on,
# and has their df.
.moderatedScatter <- function(genes, fits, local) {
    of <- function(prior, all, some) {
        prior <- stats::setNames(genes[prior], c("scale", "df"))
        some <- fits[if (local) some else all]
        list(df = prior$df + some[[2L]], scale = pmax(
            .moderated(prior, fits[[all[1L]]], fits[[all[2L]]]),
            .moderated(prior, some[[1L]], some[[2L]])
        ))
    }
    .combineScatters(
        of(
            c("priorScale", "priorDf"), c("squares", "df"),
            c("localSquares", "localDf")
        ),
        of(
            c("donorPriorScale", "donorPriorDf"), c("donorSquares", "donorDf"),
            c("donorLocalSquares", "donorLocalDf")
        ),
        fits$donorPart
    )
}
