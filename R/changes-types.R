# Which types changed, given that a gene did: equation 20 of vignette("model").

# Genes x types: the probability that the type changed `alone`, `alike` with the
# rest, or by an effect of its `own` beside theirs. `chance` is each gene's
# probability of a change, and `share` each type's part of the gene.
.typeProbabilities <- function(hypotheses, chance, share) {
    likelihood <- .hypothesisLikelihoods(hypotheses, ncol(share))
    prior <- .learnTypePrior(likelihood, chance, share)
    terms <- Reduce(
        function(x, y) Map(`+`, x, y), .jointTerms(likelihood, prior)
    )
    total <- rowSums(terms$alone) + .inSeveral(terms) + .Machine$double.xmin
    lapply(terms[c("alone", "alike", "own")], `/`, total)
}

# For each size of effects, the prior times the likelihood of each way in which
# a gene can change, as genes x types. Seen from type k, a change in several
# types leaves k as it is (`rest`), or changes it `alike` or by its `own`
# effect.
.jointTerms <- function(likelihood, prior) {
    among <- .changeConstants$among
    alike <- .changeConstants$alike
    Map(function(x, size) {
        several <- size * prior$kind[["several"]]
        list(
            alone = .scaleColumns(
                x$alone, size * prior$kind[["one"]] * prior$type
            ),
            rest = several * (1 - among) * x$rest,
            alike = several * among * alike * x$alike,
            own = several * among * (1 - alike) * x$both
        )
    }, likelihood, prior$size)
}

.inSeveral <- function(terms) {
    terms$rest + terms$alike + terms$own
}

# The prior chances of a change's `kind` (in one type or in several), of the
# `type` that changes alone, and of each `size`, by EM over the genes that have
# probably changed. A gene is seen from the type that gives most of it.
.learnTypePrior <- function(likelihood, chance, share) {
    constants <- .changeConstants
    changed <- which(chance > 0.5)
    likelihood <- lapply(likelihood, lapply, `[`, changed, , drop = FALSE)
    main <- cbind(seq_along(changed), max.col(share, "first")[changed])
    start <- list(
        kind = c(one = 1 - constants$several, several = constants$several),
        type = proportions(rep(1, ncol(share))),
        size = proportions(rep(1, length(likelihood)))
    )
    prior <- start
    for (iteration in seq_len(constants$iterations)) {
        joint <- lapply(.jointTerms(likelihood, prior), function(terms) {
            cbind(.inSeveral(terms)[main], terms$alone)
        })
        weight <- chance[changed] /
            (rowSums(Reduce(`+`, joint)) + .Machine$double.xmin)
        # Several types and then each alone, by sizes.
        genes <- vapply(
            joint, function(x) colSums(x * weight), numeric(ncol(share) + 1L)
        )
        counts <- list(
            kind = c(one = sum(genes[-1L, ]), several = sum(genes[1L, ])),
            type = rowSums(genes)[-1L], size = colSums(genes)
        )
        prior <- Map(function(count, start) {
            proportions(count + constants$priorGenes * start)
        }, counts, start)
    }
    prior
}

# For each of the prior's sizes, the marginal likelihoods of the hypotheses
# `alone`, `rest`, `alike` and `both`, as genes x types, over the gene's
# greatest. They are Laplace's, with sigma^2 integrated out:
# (1 + (Q - Q_best) / (df sigma^2))^(-df / 2) sqrt(ridge^slopes / det). Each
# effect's wide prior is then exchanged for one of that size.
.hypothesisLikelihoods <- function(hypotheses, nTypes) {
    objective <- hypotheses$objective
    columns <- .hypothesisColumns(nTypes)
    hasTwo <- col(objective) %in% columns$both
    single <- replace(-objective, is.na(objective) | hasTwo, -Inf)
    best <- cbind(seq_len(nrow(objective)), max.col(single, "first"))
    df <- hypotheses$df[best]
    scale <- hypotheses$scale[best]
    # A second effect cannot remove more than all of the squares.
    excess <- pmax((objective - objective[best]) / (df * scale), -0.999)
    slopes <- (1 + hasTwo) * length(hypotheses$last)
    wide <- (slopes * log(hypotheses$ridge) - hypotheses$logDet -
        df * log1p(excess)) / 2
    exchange <- function(effects, sd) {
        density <- function(sd) {
            Reduce(`+`, lapply(effects, function(effect) {
                spread <- sqrt(scale * effect$variance + sd^2)
                stats::dnorm(effect$effect, 0, spread, log = TRUE)
            }))
        }
        density(sd) - density(.changeConstants$effectSd)
    }
    logs <- lapply(.changeConstants$effectSds, function(sd) {
        wide + exchange(hypotheses$last, sd) +
            hasTwo * exchange(hypotheses$first, sd)
    })
    top <- do.call(pmax, c(logs, -.Machine$double.xmax, na.rm = TRUE))
    top <- .rowMaxima(top)
    lapply(logs, function(x) {
        of <- function(which, untried) {
            part <- exp(x[, which, drop = FALSE] - top)
            lacking <- is.na(part)
            replace(part, lacking, rep_len(untried, length(part))[lacking])
        }
        # What was not fitted says nothing of whether the type is among several.
        alike <- of(rep(columns$alike, nTypes), 0)
        list(
            alone = of(columns$alone, 0), rest = of(columns$rest, alike),
            alike = alike, both = of(columns$both, alike)
        )
    })
}
