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
# about sqrt(sigma^2 / sum(x^2 / V)) over its share. It is taken at the mean
# count and the prior's sigma^2, so it does not depend on the result.
.testableRows <- function(study, genes, pilot, common) {
    noise <- .studyForC(study)
    ofStates <- .geneShares(study, pilot)
    information <- .informationOn(
        study$x, study, mean(noise$counting) / colMeans(genes$counts),
        mean(noise$common) + as.vector(ofStates^2 %*% colMeans(noise$typed))
    ) / ncol(study$x)
    se <- sqrt(genes$priorScale / information)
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
# from .testableRows().
.changeColumns <- function(hypotheses, share, testable, design) {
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
    test <- lapply(
        .reportedTests(tests, ways, clear, design), replace, !testable, NA
    )
    status <- matrix("tested", nrow(share), ncol(share))
    status[changed & rowSums(clear) == 0, ] <- "ambiguous"
    status[!testable] <- "rare"
    fdr <- .rowFdr(chance, probability, status == "tested")
    lapply(c(test[names(test) != "pValue"], list(
        pValue = replace(test$pValue, status != "tested", NA),
        FDR = pmax(fdr, test$pValue), status = status,
        probability = replace(chance * probability, !testable, NA),
        geneFDR = rep(stats::p.adjust(genePValue, "BH"), ncol(share)),
        share = share
    )), as.vector)
}

# Each row's logFC, its `lower` and `upper` limits, and its pValue. A row tests
# its type alone, unless the gene has `clear`ly changed in some type. Then
# * a type that is not clear has the test of its own effect, beside the rest's;
# * a clear one has the p-value of the likeliest of its `ways` to change. Its
#   effect and limits are quantiles of the posterior over all of them.
# A joint test has no limits, and the logFC of each coefficient is that of the
# way that gives the p-value.
.reportedTests <- function(tests, ways, clear, design) {
    byWay <- function(x) do.call(cbind, lapply(x, as.vector))
    tests <- tests[names(ways)]
    of <- function(name) byWay(lapply(tests, `[[`, name))
    weight <- byWay(ways) * !is.na(of("pValue"))
    beside <- rowSums(clear) > 0 & !is.na(tests$own$pValue)
    way <- match(ifelse(beside, "own", "alone"), names(ways))
    rows <- which(clear & rowSums(weight) > 0)
    way[rows] <- max.col(weight[rows, , drop = FALSE], "first")
    chosen <- function(values) values[cbind(seq_along(way), way)]
    toLog2 <- 1 / (log(2) * design$span)
    effects <- if (length(toLog2) > 1L) {
        slopes <- byWay(lapply(seq_along(toLog2), function(k) {
            toLog2[k] * chosen(byWay(lapply(tests, function(x) x$slopes[[k]])))
        }))
        .coefficientColumns(slopes, design, "logFC")
    } else {
        fields <- stats::setNames(nm = c("effect", "se", "df", "kept"))
        limits <- .effectQuantiles(lapply(fields, of), chosen, weight, rows)
        lapply(limits, `*`, toLog2)
    }
    c(effects, list(pValue = chosen(of("pValue"))))
}

# The median and the 95% limits of the effects. `fits` has the fields of
# .testEffects() as rows x ways, of which chosen() takes one for each row. The
# `rows` mix all ways by their `weight`.
.effectQuantiles <- function(fits, chosen, weight, rows) {
    some <- lapply(fits, `[`, rows, , drop = FALSE)
    # An own effect may be all but undetermined, so it keeps its wide prior.
    some$kept[, colnames(some$kept) != "own"] <- 1
    one <- lapply(fits, chosen)
    lapply(c(logFC = 0.5, lower = 0.025, upper = 0.975), function(probability) {
        replace(
            one$effect + stats::qt(probability, one$df) * one$se, rows,
            .mixtureQuantile(
                probability, weight[rows, , drop = FALSE],
                some$effect * some$kept, some$se * sqrt(some$kept), some$df
            )
        )
    })
}

# A row is false with the probability 1 - C P of equation 20. Its FDR is the
# mean of that over the rows that are at least as sure, or its own if P is not
# clear.
.rowFdr <- function(chance, probability, tested) {
    error <- replace(as.vector(1 - chance * probability), !tested, NA)
    clear <- as.vector(probability >= .changeConstants$clearProbability)
    ifelse(clear, .meanError(error), error)
}
