# The rows of testExpression()'s table: which test each one reports, and its
# false discovery rate.

# Which types are common enough to test, from their `share` p in each sample
# (types x samples). A sample tells about a type in proportion to p^2, so the
# effective number of samples is sum(p^2)^2 / sum(p^4).
.commonTypes <- function(share) {
    constants <- .changeConstants
    as.vector(rowMeans(share) >= constants$rareShare &
        rowSums(share^2)^2 > constants$fewestSamples * rowSums(share^4))
}

# Genes x types: each type's `share` of the gene, and whether it is `testable`,
# which only the `common` types are. The standard error of a type's effect is
# about sqrt(sigma^2 V / sum(x^2)) over its share. It is taken at the mean count
# and the prior's sigma^2, so it does not depend on the result.
.testableRows <- function(study, genes, pilot, common) {
    noise <- .studyForC(study)
    ofStates <- .geneShares(study, pilot)
    variance <- mean(noise$counting) / colMeans(genes$counts) +
        mean(noise$common) + as.vector(ofStates^2 %*% colMeans(noise$typed))
    se <- sqrt(genes$priorScale * variance / sum(study$x^2))
    share <- t(rowsum(t(ofStates), study$stateType))
    testable <- !is.na(pilot$df) &
        se / share < .changeConstants$widestSe &
        .byColumn(common, nrow(share))
    if (!any(testable)) {
        .abort(c(
            "No gene can be tested in any type.",
            i = "The samples are too few for their noise. Merging types gives
                each a greater part of its genes."
        ))
    }
    list(share = share, testable = testable)
}

# Columns for the tested genes, genes within types. `share` and `testable` are
# from .testableRows(), and `span` is the design's.
.changeColumns <- function(hypotheses, share, testable, span) {
    columns <- .hypothesisColumns(ncol(share))
    tests <- list(
        alone = .testEffects(hypotheses, columns$alone, columns$none),
        alike = .testEffects(
            hypotheses, rep(columns$alike, ncol(share)), columns$none
        ),
        own = .testEffects(hypotheses, columns$both, columns$rest)
    )
    testable <- testable & !is.na(tests$alone$pValue)
    # Half of the weight goes to the types, by their shares of the gene.
    genePValue <- .combinePValues(
        cbind(tests$alike$pValue[, 1L], tests$alone$pValue),
        cbind(rowSums(testable * share), testable * share)
    )
    genePValue[is.nan(genePValue)] <- NA
    chance <- .chanceOfChange(genePValue)
    ways <- .typeProbabilities(hypotheses, chance, share)
    probability <- pmin(Reduce(`+`, ways), 1)
    changed <- chance > 0.5
    clear <- changed & probability >= .changeConstants$clearProbability
    test <- lapply(.reportedTests(tests, ways, clear), replace, !testable, NA)
    status <- matrix("tested", nrow(share), ncol(share))
    status[changed & rowSums(clear) == 0, ] <- "ambiguous"
    status[!testable] <- "rare"
    fdr <- .rowFdr(chance, probability, status == "tested")
    toLog2 <- 1 / (log(2) * span)
    lapply(list(
        logFC = toLog2 * test$effect, lower = toLog2 * test$lower,
        upper = toLog2 * test$upper,
        pValue = replace(test$pValue, status != "tested", NA),
        FDR = pmax(fdr, test$pValue), status = status,
        probability = replace(chance * probability, !testable, NA),
        geneFDR = rep(stats::p.adjust(genePValue, "BH"), ncol(share)),
        share = share
    ), as.vector)
}

# Each row's effect, its `lower` and `upper` limits, and its pValue. A row tests
# its type alone, unless the gene has `clear`ly changed in some type. Then
# * a type that is not clear has the test of its own effect, beside the rest's;
# * a clear one has the p-value of the likeliest of its `ways` to change. Its
#   effect and limits are quantiles of the posterior over all of them.
.reportedTests <- function(tests, ways, clear) {
    byWay <- function(x) do.call(cbind, lapply(x, as.vector))
    of <- function(name) byWay(lapply(tests[names(ways)], `[[`, name))
    weight <- byWay(ways) * !is.na(of("pValue"))
    beside <- rowSums(clear) > 0 & !is.na(tests$own$pValue)
    way <- match(ifelse(beside, "own", "alone"), names(ways))
    rows <- which(clear & rowSums(weight) > 0)
    way[rows] <- max.col(weight[rows, , drop = FALSE], "first")
    chosen <- function(name) of(name)[cbind(seq_along(way), way)]
    reach <- stats::qt(0.975, chosen("df")) * chosen("se")
    test <- list(
        effect = chosen("effect"), lower = chosen("effect") - reach,
        upper = chosen("effect") + reach
    )
    some <- function(x) x[rows, , drop = FALSE]
    # An own effect may be all but undetermined, so it keeps its wide prior.
    kept <- some(of("kept"))
    kept[, names(ways) != "own"] <- 1
    test <- Map(function(values, probability) {
        replace(values, rows, .mixtureQuantile(
            probability, some(weight), some(of("effect")) * kept,
            some(of("se")) * sqrt(kept), some(of("df"))
        ))
    }, test, c(0.5, 0.025, 0.975))
    c(test, list(pValue = chosen("pValue")))
}

# A row is false with the probability 1 - C P of equation 20. Its FDR is the
# mean of that over the rows that are at least as sure, or its own if P is not
# clear.
.rowFdr <- function(chance, probability, tested) {
    error <- replace(as.vector(1 - chance * probability), !tested, NA)
    clear <- as.vector(probability >= .changeConstants$clearProbability)
    ifelse(clear, .meanError(error), error)
}
