# Learns from the genes' pilot fits how counts scatter, and how far levels are
# from the reference's: equations 17 and 18 of vignette("model").

# The study, with its noise, level variance and amounts learnt.
.learnNoise <- function(study, genes, threads) {
    constants <- .changeConstants
    chosen <- .thin(order(colMeans(genes$counts)), constants$learntGenes)
    genes <- .someGenes(genes, chosen)
    for (round in seq_len(constants$rounds)) {
        pilot <- .fitPilots(study, genes, threads, detail = TRUE)
        fitted <- which(!is.na(pilot$df))
        pilot <- .someGenes(pilot, fitted)
        levels <- .levelErrors(pilot, .someGenes(genes, fitted), study)
        size <- .sampleSizes(pilot)
        study$noise <- .noiseTerms(pilot, pilot$residual - size, study)
        study$levelVariance <- levels$variance
        study$amount <- study$amount * exp(outer(size, levels$offset, "+"))
    }
    study
}

# The error in each sample's log depth: the weighted mean of its residuals. A
# few abundant genes can move the total, but have no more weight than others.
.sampleSizes <- function(pilot) {
    weight <- .scaleColumns(pilot$weight, 1 / pilot$scale)
    rowSums(weight * pilot$residual) / rowSums(weight)
}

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
        offset = offset,
        variance = .clamp(study$levelVariance * ratio, limits[1L], limits[2L])
    )
}

# The terms c of v = sum(c f), by EM. A residual r with leverage h has
# E[r^2] = (1 - h) sigma^2 v, so each c is multiplied by
# sum(f r^2 / (sigma^2 v^2)) / sum(f (1 - h) / v).
.noiseTerms <- function(pilot, residual, study) {
    constants <- .changeConstants
    f <- .noiseFactors(pilot, study$amount)
    free <- pmax(1 - pilot$leverage, 0)
    square <- residual^2
    df <- constants$startDf + colSums(free)
    terms <- study$noise
    for (iteration in seq_len(constants$iterations)) {
        precision <- 1 / as.vector(f %*% terms)
        scaled <- square * precision
        scaled <- .scaleColumns(
            scaled, df / (constants$startDf + colSums(scaled))
        )
        ratio <- crossprod(f, as.vector(scaled * precision)) /
            crossprod(f, as.vector(free * precision))
        # The floor keeps the weights finite for counts without noise.
        terms <- pmax(terms * as.vector(ratio), 1e-4 * constants$startNoise)
    }
    terms
}

# The factor f of each term, with a row for each sample and gene.
.noiseFactors <- function(pilot, amount) {
    level <- exp(pilot$level)
    squaredTotal <- (amount %*% level)^2
    overStates <- function(factor) {
        as.vector((factor * amount^2) %*% level^2 / squaredTotal)
    }
    cbind(
        reads = as.vector(1 / pilot$mean),
        molecules = as.vector(.relativeDepth(amount) / pilot$mean),
        common = 1, typed = overStates(1), cells = overStates(.perCell(amount))
    )
}

# The genes, with limma's prior of their scales, which follows the mean count.
.learnScales <- function(genes, pilot) {
    abundance <- log(colMeans(genes$counts))
    # A gene that the design all but interpolates says nothing of its scale.
    usable <- which(pilot$df > 0.5)
    if (length(usable) < .changeConstants$fewestGenes) {
        .abort(c(
            "There are too few samples to tell how the genes scatter.",
            i = "The types' levels use up degrees of freedom too. Add samples,
                or simplify {.arg design}."
        ))
    }
    trend <- length(unique(abundance[usable])) > 1L
    prior <- limma::squeezeVar(
        pmax(pilot$squares / pilot$df, 1e-4)[usable], pilot$df[usable],
        covariate = if (trend) abundance[usable]
    )
    genes$priorScale[] <- if (length(prior$var.prior) > 1L) {
        stats::approx(
            abundance[usable], prior$var.prior, abundance,
            rule = 2L, ties = mean
        )$y
    } else {
        prior$var.prior
    }
    genes$priorDf[] <- min(prior$df.prior, .changeConstants$mostDf)
    genes
}
