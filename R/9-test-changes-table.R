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
    alike <- .testEffects(
        hypotheses, rep(columns$alike, ncol(share)), columns$none
    )
    alone <- .testEffects(hypotheses, columns$alone, columns$none)
    testable <- testable & !is.na(alone$pValue)
    # Half of the weight goes to the types, by their shares of the gene.
    genePValue <- .combinePValues(
        cbind(alike$pValue[, 1L], alone$pValue),
        cbind(rowSums(testable * share), testable * share)
    )
    genePValue[is.nan(genePValue)] <- NA
    chance <- .chanceOfChange(genePValue)
    ways <- .typeProbabilities(hypotheses, chance, share)
    probability <- pmin(Reduce(`+`, ways), 1)
    changed <- chance > 0.5
    clear <- probability >= .changeConstants$clearProbability
    test <- .reportedTests(ways, changed & rowSums(clear) > 0, clear, list(
        alone = alone, alike = alike,
        own = .testEffects(hypotheses, columns$both, columns$rest)
    ))
    status <- matrix("tested", nrow(share), ncol(share))
    status[changed & rowSums(clear) == 0, ] <- "ambiguous"
    status[!testable] <- "rare"
    test <- lapply(test, replace, !testable, NA)
    toLog2 <- 1 / (log(2) * span)
    lapply(list(
        logFC = toLog2 * test$effect, lower = toLog2 * test$lower,
        upper = toLog2 * test$upper,
        pValue = replace(test$pValue, status != "tested", NA),
        FDR = pmax(.rowFdr(chance, probability, status == "tested"), test$pValue),
        status = status,
        probability = replace(chance * probability, !testable, NA),
        geneFDR = rep(stats::p.adjust(genePValue, "BH"), ncol(share)),
        share = share
    ), as.vector)
}

# A row tests its type alone, unless the gene has changed in a `known` type. Then
# a `clear` type has the test of its likeliest way to change. Any other has that
# of its own effect, which allows for a change in the rest.
.reportedTests <- function(ways, known, clear, tests) {
    flat <- function(parts) vapply(parts, as.vector, numeric(length(clear)))
    way <- matrix(names(ways)[max.col(flat(ways), "first")], nrow(clear))
    way[!clear] <- "own"
    way[!known, ] <- "alone"
    way[way == "own" & is.na(tests$own$pValue)] <- "alone"
    test <- Map(function(alone, alike, own) {
        ifelse(way == "alone", alone, ifelse(way == "alike", alike, own))
    }, tests$alone, tests$alike, tests$own)
    reach <- stats::qt(0.975, test$df) * test$se
    test$lower <- test$effect - reach
    test$upper <- test$effect + reach
    rows <- which(clear & known)
    of <- function(name) flat(lapply(tests, `[[`, name))[rows, , drop = FALSE]
    k <- of("kept"); k[, 1:2] <- 1
    for (name in c("effect", "lower", "upper")) test[[name]][rows] <- .mixtureQuantile(
        c(effect = .5, lower = .025, upper = .975)[[name]], flat(ways)[rows, , drop = FALSE], of("effect") * k, of("se") * sqrt(k), of("df"))
    test
}

.mixtureQuantile <- function(probability, weight, centre, se, df) {
    weight <- weight * !is.na(centre)
    weight <- weight / rowSums(weight)
    each <- centre + stats::qt(probability, df) * se
    high <- .rowMaxima(replace(each, is.na(each), -Inf))
    low <- -.rowMaxima(replace(-each, is.na(each), -Inf))
    for (halving in 1:20) {
        middle <- (low + high) / 2
        below <- rowSums(weight * stats::pt((middle - centre) / se, df), na.rm = TRUE) < probability
        low[below] <- middle[below]
        high[!below] <- middle[!below]
    }
    (low + high) / 2
}

# A row is false with the probability 1 - C P of equation 21. Its FDR is the
# mean of that over the rows that are at least as sure, or its own if P is not
# clear.
.rowFdr <- function(chance, probability, tested) {
    error <- replace(as.vector(1 - chance * probability), !tested, NA)
    clear <- as.vector(probability >= .changeConstants$clearProbability)
    ifelse(clear, .meanError(error), error)
}
