# Learns from the genes' pilot fits how counts scatter, and how far levels are
# from the reference's: equations 16 and 17 of vignette("model").

# With a the fitted log level less the reference's, v its prior variance and
# e = 1 - posterior / prior variance its degrees of freedom, E[a] = e * offset
# and var(a) = e v. Returns each state's `offset`, under a N(0, 1) prior, and
# the level `variance` after a step towards the latter equation.
.levelErrors <- function(pilot, genes, study) {
    prior <- genes$variance + study$levelVariance
    away <- pilot$level - genes$centre
    learnt <- pmax(1 - pilot$levelVariance / prior, 0)
    offset <- rowSums(away / prior) / (rowSums(learnt / prior) + 1)
    ratio <- sum(((away - offset * learnt) / prior)^2) /
        (sum(learnt / prior) + 1e-8)
    limits <- .changeConstants$levelVariances
    list(
        offset = .shortStep(offset),
        variance = .clamp(study$levelVariance * ratio, limits[1L], limits[2L])
    )
}

# The terms c of v = sum(c f), by EM. A residual r with leverage h has
# E[r^2] = (1 - h) sigma^2 v, so each c is multiplied by
# sum(f r^2 / (sigma^2 v^2)) / sum(f (1 - h) / v). The states' `typed` terms are
# drawn to their pooled value.
.noiseTerms <- function(pilot, study) {
    constants <- .changeConstants
    pilot <- .someGenes(pilot, .thin(order(colMeans(pilot$mean)), max(
        constants$noiseValues %/% nrow(pilot$mean), constants$noiseGenes
    )))
    f <- .noiseFactors(pilot, study)
    free <- pmax(1 - pilot$leverage, 0)
    square <- pilot$residual^2
    df <- constants$startDf + colSums(free)
    terms <- study$noise
    for (iteration in seq_len(constants$iterations)) {
        precision <- 1 / f$combine(terms)
        scaled <- square * precision
        scaled <- .scaleColumns(
            scaled, df / (constants$startDf + colSums(scaled))
        )
        # Each term's degrees of freedom, and its sum of squares.
        expected <- Map(`*`, terms, f$totals(free * precision))
        observed <- Map(
            function(term, total) term^2 * total,
            terms, f$totals(scaled * precision)
        )
        pooled <- sum(observed$typed) / sum(expected$typed)
        observed$typed <- observed$typed + constants$typedDf * pooled
        expected$typed <- expected$typed + constants$typedDf
        # The floor keeps the weights finite for counts without noise.
        terms <- Map(
            function(observed, expected, start) {
                pmax(observed / expected, 1e-4 * start)
            },
            observed, expected, constants$startNoise
        )
    }
    terms
}

# The factors f of the terms, each samples x genes, as two functions:
# combine(c) is sum(c f), and totals(weight) has sum(weight * f) for each term.
# A state's `typed` factor is its squared share, which is never stored.
.noiseFactors <- function(pilot, study) {
    amount <- study$amount
    level <- exp(pilot$level)
    perTotal <- (amount %*% level)^-2
    amount2 <- amount^2
    level2 <- level^2
    plain <- cbind(
        reads = as.vector(1 / pilot$mean),
        molecules = as.vector(study$depth / pilot$mean), common = 1,
        cells = as.vector((.perCell(amount) * amount2) %*% level2 * perTotal)
    )
    list(
        combine = function(terms) {
            amount2 %*% (terms$typed * level2) * perTotal +
                as.vector(plain %*% unlist(terms[colnames(plain)]))
        },
        totals = function(weight) {
            c(
                as.list(crossprod(plain, as.vector(weight))[, 1L]),
                list(typed = rowSums(
                    crossprod(amount2, weight * perTotal) * level2
                ))
            )
        }
    )
}
