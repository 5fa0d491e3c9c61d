# Which type changed, given that a gene did: equation 21 of vignette("model").

# Genes x hypotheses: the posterior probabilities, with none for no change.
# `chance` is each gene's probability of a change.
.hypothesisPosterior <- function(hypotheses, chance) {
    constants <- .changeConstants
    likelihood <- .hypothesisLikelihoods(hypotheses)
    nTypes <- (ncol(hypotheses$objective) - 2L) / 2L
    even <- list(
        type = rep(1 / nTypes, nTypes),
        size = rep(1 / length(likelihood), length(likelihood))
    )
    alone <- .hypothesisColumns(nTypes)$alone
    changed <- which(chance > 0.5)
    some <- lapply(likelihood, function(x) x[changed, , drop = FALSE])
    learnt <- even
    for (iteration in seq_len(constants$iterations)) {
        joint <- .jointPosterior(some, learnt, hypotheses$leader[changed])
        counts <- vapply(
            joint, function(x) colSums(x * chance[changed]),
            numeric(ncol(hypotheses$objective))
        )
        learnt <- Map(
            function(count, prior) {
                proportions(count + constants$priorGenes * prior)
            },
            list(type = rowSums(counts)[alone], size = colSums(counts)), even
        )
    }
    Reduce(`+`, .jointPosterior(likelihood, learnt, hypotheses$leader))
}

# For each size of effects, genes x hypotheses: the posterior of both. `learnt`
# has the prior of the `type` that changes alone, and that of the `size`.
.jointPosterior <- function(likelihood, learnt, leader) {
    constants <- .changeConstants
    type <- learnt$type
    ofLeader <- replace(type[leader], is.na(leader), 0)
    each <- function(x) matrix(.byColumn(x, length(leader)), ncol = length(x))
    prior <- cbind(
        each(c(0, constants$alike)),
        each((1 - constants$alike - constants$pair) * type),
        constants$pair * outer(ofLeader, type, "+") / max(length(type) - 1, 1)
    )
    joint <- Map(function(x, size) size * x * prior, likelihood, learnt$size)
    total <- rowSums(Reduce(`+`, joint)) + 1e-300
    lapply(joint, `/`, total)
}

# For each of the prior's sizes, genes x hypotheses: the marginal likelihood,
# over the gene's greatest. It is Laplace's, with sigma^2 integrated out:
# (1 + (Q - Q_best) / (df sigma^2))^(-df / 2) sqrt(ridge^effects / det). Each
# effect's wide prior is then exchanged for one of that size.
.hypothesisLikelihoods <- function(hypotheses) {
    objective <- hypotheses$objective
    columns <- .hypothesisColumns((ncol(objective) - 2L) / 2L)
    isPair <- col(objective) %in% columns$beside
    single <- replace(-objective, is.na(objective) | isPair, -Inf)
    best <- cbind(seq_len(nrow(objective)), max.col(single, "first"))
    df <- hypotheses$df[best]
    scale <- hypotheses$scale[best]
    # A pair cannot remove more than all of the squares.
    excess <- pmax((objective - objective[best]) / (df * scale), -0.999)
    wide <- ((1 + isPair) * log(hypotheses$ridge) - hypotheses$logDet -
        df * log1p(excess)) / 2
    exchange <- function(effect, sd) {
        density <- function(sd) {
            spread <- sqrt(scale * effect$variance + sd^2)
            stats::dnorm(effect$effect, 0, spread, log = TRUE)
        }
        density(sd) - density(.changeConstants$effectSd)
    }
    logs <- lapply(.changeConstants$effectSds, function(sd) {
        x <- wide + exchange(hypotheses$last, sd) +
            isPair * exchange(hypotheses$first, sd)
        replace(x, is.na(x), -Inf)
    })
    top <- pmax(.rowMaxima(Reduce(pmax, logs)), -.Machine$double.xmax)
    lapply(logs, function(x) exp(x - top))
}

# From the `posterior`, genes x types: the probability that the type changed
# `alone`, in a `pair`, and in `any` way. For each gene, that of all `alike`,
# and the leader's likeliest `partner`.
.typeProbabilities <- function(posterior, leader) {
    columns <- .hypothesisColumns((ncol(posterior) - 2L) / 2L)
    alone <- posterior[, columns$alone, drop = FALSE]
    beside <- posterior[, columns$beside, drop = FALSE]
    isLeader <- col(beside) == leader & !is.na(leader)
    pair <- beside + isLeader * rowSums(beside)
    alike <- posterior[, columns$alike]
    list(
        alone = alone, pair = pair, alike = alike,
        any = pmin(alone + pair + alike, 1), partner = max.col(beside, "first")
    )
}
