# Tests each gene's hypotheses, and tells in which types it changed: "Expression
# within types" in vignette("model").

# The `genes`, with the priors of their sigma^2 within and between donors. Each
# gene's donors are weighted by kappa, the ratio of its two moderated scales, so
# that all of its rows scatter alike.
.withScalePriors <- function(genes, pilot, design) {
    abundance <- log(colMeans(genes$counts))
    donorDf <- 0L
    if (!is.null(design$donor)) {
        donorDf <- .donorDf(cbind(design$nuisance, design$x), design$donor)
    }
    withinDf <- design$df - donorDf
    within <- .scalePrior(pilot$squares, pilot$df, withinDf, abundance)
    donors <- .scalePrior(pilot$donorSquares, pilot$donorDf, donorDf, abundance)
    known <- within %||% donors %||% .abort(c(
        "There are too few samples to tell how the genes scatter.",
        i = "The types' levels use up degrees of freedom too. Add samples, or
            simplify {.arg design}."
    ), class = "ursm_too_few")
    # Rows that show no scatter get the other kind's, as a vague prior.
    vague <- list(scale = known$scale, df = 1 + 0 * abundance, moderated = NA)
    within <- within %||% vague
    donors <- donors %||% vague
    # Genes differ between donors in the same few ways, so all of them together
    # tell the scale little better than one. That error adds to the prior's.
    donors$df <- 1 / (1 / donors$df + 1 / max(donorDf, 1L))
    kappa <- within$moderated / donors$moderated
    kappa[is.na(kappa)] <- 1
    .revise(
        genes,
        priorScale = within$scale, priorDf = within$df, donorWeight = kappa,
        donorPriorScale = donors$scale * kappa, donorPriorDf = donors$df
    )
}

# limma's robust prior, which follows the log mean count and has fewer degrees
# of freedom for an outlying gene. Returns each gene's `scale` and `df`, and its
# `moderated` sigma^2, or NULL if too few genes show their scatter.
# A gene's squares are spread over all of the design's residual `designDf`,
# though the levels take a part of each. With the pilot's own `df`, chance would
# be blamed for the real spread of the scales, and the prior count for too much.
.scalePrior <- function(squares, df, designDf, abundance) {
    # A gene that the design all but interpolates says nothing of its scale.
    usable <- which(df > 0.5)
    if (designDf < 1L || length(usable) < .changeConstants$fewestGenes) {
        return(NULL)
    }
    trend <- if (length(unique(abundance[usable])) > 1L) abundance[usable]
    # From 3.62 on, limma has a second estimator and chooses between the two.
    # The first is the one that every version has.
    legacy <- "legacy" %in% names(formals(limma::squeezeVar))
    prior <- do.call(limma::squeezeVar, c(
        list(pmax(squares / df, 1e-4)[usable], designDf, covariate = trend),
        robust = TRUE, legacy = if (legacy) TRUE
    ))
    s0 <- prior$var.prior
    if (length(s0) > 1L) {
        s0 <- stats::approx(trend, s0, abundance, rule = 2L, ties = mean)$y
    }
    s0 <- rep_len(s0, length(abundance))
    # At most 20, since some genes always stand out from the trend.
    d0 <- .clamp(prior$df.prior, 1, 20)
    d0 <- replace(rep(min(d0), length(abundance)), usable, d0)
    list(scale = s0, df = d0, moderated = .moderated(s0, d0, squares, df))
}

# Genes x types: each type's `part` of the gene, and whether it is `testable`.
# `fraction` has the types' proportions p, as types x samples.
.testableRows <- function(study, genes, pilot, fraction) {
    # A sample tells about a type in proportion to p^2, so the effective number
    # of samples is sum(p^2)^2 / sum(p^4). Two show no scatter.
    common <- rowMeans(fraction) >= .changeConstants$rareFraction &
        rowSums(fraction^2)^2 > 2 * rowSums(fraction^4)
    noise <- .studyForC(study)
    s <- .stateParts(study, pilot$level)
    information <- .informationOn(
        study$x, study, mean(noise$counting) / colMeans(genes$counts),
        mean(noise$common) + c(s^2 %*% colMeans(noise$typed))
    ) / ncol(study$x)
    part <- t(rowsum(t(s), study$stateType))
    # A doubling must reach one standard error. That is taken at the mean count
    # and the prior's sigma^2, so it does not depend on the result.
    se <- sqrt(genes$priorScale / information) / part
    testable <- !is.na(pilot$df) & se < log(2) & .byColumn(common, nrow(part))
    if (!any(testable)) {
        .abort(c(
            "No gene can be tested in any type.",
            i = "The samples are too few for their noise. Merging types gives
                each a greater part of its genes."
        ))
    }
    list(part = part, testable = testable)
}

# Fits and tests the hypotheses of src/change_gene.h. As genes x hypotheses:
#   objective, logDet  as the kernel gives them;
#   scale, df          see .effectScatter();
#   last, first        the effects on the type and on the rest, or both the one
#                      effect. For each tested variable they have the `effect`
#                      and its `variance` without the prior, which had `kept`
#                      1 - ridge * variance of them and of the objective's gain;
#   pValue             of the last effect, by the moderated F statistic
#                      (Q_without - Q) / (q sigma^2).
# Also each gene's `ridge`, the weight of an effect's prior in Q, and the
# `columns` in which each type changes `alone`, or `alike` with the rest, or the
# `rest` change without it, or it has its `own` effect beside theirs.
.testHypotheses <- function(study, genes, threads) {
    solved <- .fitGenes(study, genes, "hypotheses", threads)
    fits <- lapply(Filter(is.matrix, solved), t)
    ridge <- solved$scale / .changeConstants$effectSd^2
    objective <- fits$objective
    withoutPrior <- function(effect, variance) {
        kept <- pmax(1 - ridge * variance, 1e-6)
        all <- list(effect = effect / kept, variance = variance / kept)
        variables <- .splitEvenly(seq_len(ncol(effect)), ncol(objective))
        lapply(variables, .subsetRecord, record = c(all, list(kept = kept)))
    }
    last <- withoutPrior(fits$effect, fits$variance)
    n <- nlevels(study$stateType)
    k <- 2L + seq_len(n)
    columns <- list(alone = k, alike = rep(2, n), rest = k + n, own = k + 2 * n)
    without <- replace(rep(1L, ncol(objective)), columns$own, columns$rest)
    gain <- pmax(objective[, without, drop = FALSE] - objective, 0)
    scatter <- .effectScatter(genes, fits, local = TRUE)
    statistic <- gain / Reduce(`+`, lapply(last, `[[`, "kept")) / scatter$scale
    c(fits[c("objective", "logDet")], scatter, list(
        last = last, first = withoutPrior(fits$firstEffect, fits$firstVariance),
        pValue = stats::pf(statistic, length(last), scatter$df,
            lower.tail = FALSE
        ),
        ridge = ridge, columns = columns
    ))
}

# The columns of testExpression(), genes within types, from the `fits` of
# .testHypotheses() and the `rows` of .testableRows().
.changeColumns <- function(fits, rows, design) {
    alone <- fits$pValue[, fits$columns$alone, drop = FALSE]
    testable <- rows$testable & !is.na(alone)
    # Half of the weight goes to the types, by their parts of the gene.
    weight <- testable * rows$part
    genePValue <- .combinePValues(
        cbind(fits$pValue[, fits$columns$alike[1L]], alone),
        cbind(rowSums(weight), weight)
    )
    genePValue[is.nan(genePValue)] <- NA
    # C and P of equation 20.
    chance <- .chanceOfChange(genePValue)
    ways <- .typeProbabilities(fits, chance, rows$part, design$df)
    probability <- pmin(Reduce(`+`, ways), 1)
    likely <- probability >= .changeConstants$clearProbability
    clear <- chance > 0.5 & likely
    status <- array("tested", dim(clear))
    status[chance > 0.5 & rowSums(clear) == 0, ] <- "ambiguous"
    status[!testable] <- "rare"
    test <- .reportedTests(fits, ways, clear, design)
    test <- lapply(test, replace, !testable, NA)
    test$pValue[status != "tested"] <- NA
    # A row is false with the probability 1 - C P. The FDR of a likely one is
    # the mean of those probabilities that are no greater than its own.
    error <- replace(1 - chance * probability, status != "tested", NA)
    sorted <- sort(error)
    mean <- (cumsum(sorted) / seq_along(sorted))[findInterval(error, sorted)]
    lapply(c(test, list(
        FDR = pmax(ifelse(likely, mean, error), test$pValue),
        status = status,
        probability = replace(chance * probability, !testable, NA),
        geneFDR = rep(stats::p.adjust(genePValue, "BH"), ncol(alone)),
        share = rows$part
    )), as.vector)
}

# Each row's logFC, its `lower` and `upper` limits, and its pValue. A row tests
# its type alone, unless the gene has `clear`ly changed in some type. Then
# * a type that is not clear has the test of its own effect, beside the rest's;
# * a clear one has the p-value of the likeliest of its `ways` to change. Its
#   effect and limits are quantiles of the posterior over all of them.
# A joint test has no limits, and the logFC of each coefficient is that of the
# way that gives the p-value.
.reportedTests <- function(fits, ways, clear, design) {
    # Rows x ways: alone, alike and own.
    columns <- unlist(fits$columns[names(ways)])
    byWay <- function(x) matrix(x[, columns], ncol = 3L)
    pValue <- byWay(fits$pValue)
    weight <- do.call(cbind, lapply(ways, c)) * !is.na(pValue)
    way <- ifelse(rowSums(clear) > 0 & !is.na(pValue[, 3L]), 3L, 1L)
    mixed <- which(clear & rowSums(weight) > 0)
    way[mixed] <- max.col(weight[mixed, , drop = FALSE], "first")
    chosen <- cbind(seq_along(way), way)
    toLog2 <- 1 / (log(2) * design$span)
    if (length(toLog2) > 1L) {
        slopes <- lapply(fits$last, function(x) byWay(x$effect)[chosen])
        slopes <- .scaleColumns(do.call(cbind, slopes), toLog2)
        effects <- .coefficientColumns(slopes, design, "logFC")
        return(c(effects, list(pValue = pValue[chosen])))
    }
    slope <- lapply(fits$last[[1L]], byWay)
    se <- sqrt(byWay(fits$scale) * slope$variance)
    df <- byWay(fits$df)
    # An own effect may be all but undetermined, so it keeps its wide prior.
    kept <- cbind(1, 1, slope$kept[, 3L])
    mixture <- .subsetRecord(list(
        weight = weight, centre = slope$effect * kept, se = se * sqrt(kept),
        df = df
    ), mixed, rows = TRUE)
    quantiles <- c(logFC = 0.5, lower = 0.025, upper = 0.975)
    effects <- lapply(quantiles, function(p) {
        single <- slope$effect[chosen] + stats::qt(p, df[chosen]) * se[chosen]
        replace(single, mixed, .mixtureQuantile(p, mixture)) * toLog2
    })
    c(effects, list(pValue = pValue[chosen]))
}

# Genes x types: P of equation 20, split by whether the type changed `alone`,
# `alike` with the rest, or by an effect of its `own` beside theirs. The prior
# chances of a change's `kind` (in one type or in several), of the `type` that
# changes alone, and of each `size` come from EM over the genes whose `chance`
# of a change is high. There a gene is seen from the type with its main `part`.
.typeProbabilities <- function(fits, chance, part, df) {
    # The other types need not change alike, and some mix of them can mimic a
    # change in this one. That is easier where it gives little of the gene, and
    # where the K types are many for the design's residual `df`. So the evidence
    # against "the rest alone" is raised to the power part^(K / (K + df)).
    power <- part^(ncol(part) / (ncol(part) + df))
    likelihood <- lapply(.hypothesisLikelihoods(fits), function(x) {
        mimicked <- x$rest^power * pmax(x$alike, x$own)^(1 - power)
        .revise(x, rest = pmax(x$rest, mimicked))
    })
    changed <- which(chance > 0.5)
    ofChanged <- lapply(likelihood, .subsetRecord, changed, rows = TRUE)
    main <- cbind(seq_along(changed), max.col(part, "first")[changed])
    inSeveral <- function(terms) terms$rest + terms$alike + terms$own
    prior <- start <- list(
        kind = c(one = 0.75, several = 0.25),
        type = proportions(rep(1, ncol(part))),
        size = proportions(rep(1, length(likelihood)))
    )
    for (iteration in seq_len(.changeConstants$iterations)) {
        joint <- lapply(.jointTerms(ofChanged, prior), function(terms) {
            cbind(inSeveral(terms)[main], terms$alone)
        })
        weight <- chance[changed] /
            (rowSums(Reduce(`+`, joint)) + .Machine$double.xmin)
        # The genes that changed in several types and then in each, by sizes.
        n <- vapply(joint, function(x) colSums(x * weight), c(0, start$type))
        counts <- list(
            kind = c(one = sum(n[-1L, ]), several = sum(n[1L, ])),
            type = rowSums(n)[-1L], size = colSums(n)
        )
        # The start is worth ten genes.
        prior <- Map(function(n, p) proportions(n + 10 * p), counts, start)
    }
    bySize <- .jointTerms(likelihood, prior)
    terms <- Reduce(function(x, y) Map(`+`, x, y), bySize)
    total <- rowSums(terms$alone) + inSeveral(terms) + .Machine$double.xmin
    lapply(terms[c("alone", "alike", "own")], `/`, total)
}

# The terms of equation 20 for each size of effects: the `prior` times the
# `likelihood` of each way in which a gene can change, as genes x types.
.jointTerms <- function(likelihood, prior) {
    # If a gene changed in several types, the chance that a given one is among
    # them is under clearProbability: no type is named without its own evidence.
    among <- 0.7
    # It then changed as much as the others with this chance.
    alike <- 0.6
    Map(function(x, size) {
        one <- size * prior$kind[["one"]]
        several <- size * prior$kind[["several"]]
        list(
            alone = .scaleColumns(x$alone, one * prior$type),
            rest = several * (1 - among) * x$rest,
            alike = several * among * alike * x$alike,
            own = several * among * (1 - alike) * x$own
        )
    }, likelihood, prior$size)
}

# For each of four sizes of effects, the marginal likelihoods of each kind of
# hypothesis, as genes x types, over the gene's greatest. They are Laplace's,
# with sigma^2 integrated out:
# (1 + (Q - Q_best) / (df sigma^2))^(-df / 2) sqrt(ridge^slopes / det). Each
# effect's wide prior is then exchanged for one of that size.
.hypothesisLikelihoods <- function(fits) {
    objective <- fits$objective
    hasTwo <- col(objective) %in% fits$columns$own
    single <- replace(-objective, is.na(objective) | hasTwo, -Inf)
    best <- cbind(seq_len(nrow(objective)), max.col(single, "first"))
    df <- fits$df[best]
    scale <- fits$scale[best]
    # A second effect cannot remove more than all of the squares.
    excess <- pmax((objective - objective[best]) / (df * scale), -0.999)
    slopes <- (1 + hasTwo) * length(fits$last)
    wide <- (slopes * log(fits$ridge) - fits$logDet - df * log1p(excess)) / 2
    density <- function(effects, sd) {
        Reduce(`+`, lapply(effects, function(x) {
            stats::dnorm(x$effect, 0, sqrt(scale * x$variance + sd^2), TRUE)
        }))
    }
    exchange <- function(effects, sd) {
        density(effects, sd) - density(effects, .changeConstants$effectSd)
    }
    logs <- lapply(c(0.25, 0.5, 1, 2), function(sd) {
        wide + exchange(fits$last, sd) + hasTwo * exchange(fits$first, sd)
    })
    top <- do.call(pmax, c(logs, -.Machine$double.xmax, na.rm = TRUE))
    top <- matrixStats::rowMaxs(top, useNames = FALSE)
    lapply(logs, function(x) {
        x <- lapply(fits$columns, function(j) exp(x[, j, drop = FALSE] - top))
        fill <- function(x, untried) ifelse(is.na(x), untried, x)
        single <- lapply(x[c("alone", "alike")], fill, 0)
        # What was not fitted says nothing of whether the type is among several.
        c(single, lapply(x[c("rest", "own")], fill, single$alike))
    })
}

# A quantile of each row's mixture of Student-t laws, by bisection between those
# of its parts. These have a `weight`, `centre`, `se` and `df`, and one with
# missing values must have no weight.
.mixtureQuantile <- function(probability, parts) {
    each <- parts$centre + stats::qt(probability, parts$df) * parts$se
    each[parts$weight == 0] <- NA
    low <- matrixStats::rowMins(each, na.rm = TRUE, useNames = FALSE)
    high <- matrixStats::rowMaxs(each, na.rm = TRUE, useNames = FALSE)
    wanted <- probability * rowSums(parts$weight)
    # Thirty halvings leave a billionth of that range.
    for (halving in seq_len(30L)) {
        middle <- (low + high) / 2
        mass <- stats::pt((middle - parts$centre) / parts$se, parts$df)
        below <- rowSums(parts$weight * mass, na.rm = TRUE) < wanted
        low[below] <- middle[below]
        high[!below] <- middle[!below]
    }
    (low + high) / 2
}

# The Cauchy combination of each row of `p`, which holds under any dependence
# between small p-values. Missing ones have no weight.
.combinePValues <- function(p, weight) {
    weight <- weight * !is.na(p)
    # A p-value of one would outweigh all others.
    score <- stats::qcauchy(.clamp(p, 1e-300, 0.99), lower.tail = FALSE)
    mean <- rowSums(weight * score, na.rm = TRUE) / rowSums(weight)
    stats::pcauchy(mean, lower.tail = FALSE)
}

# One less the local false discovery rate: 1 - 1 / f(p), with f the decreasing
# density of the p-values that has the greatest likelihood. The least local rate
# is then the least of Benjamini and Hochberg's. Zero for a missing p-value.
.chanceOfChange <- function(p) {
    ranked <- order(p, na.last = NA)
    chance <- numeric(length(p))
    if (length(ranked)) {
        gaps <- diff(c(0, p[ranked])) * length(ranked)
        chance[ranked] <- pmax(1 - stats::isoreg(gaps)$yf, 0)
    }
    chance
}
