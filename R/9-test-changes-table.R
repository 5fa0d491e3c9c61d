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
.testableRows <- function(background, common) {
    study <- background$study
    genes <- background$genes
    noise <- .studyForC(study)
    ofStates <- .geneShares(study, background$pilot)
    variance <- mean(noise$counting) / colMeans(genes$counts) +
        mean(noise$common) + as.vector(ofStates^2 %*% colMeans(noise$typed))
    se <- sqrt(genes$priorScale * variance / sum(study$x^2))
    share <- t(rowsum(t(ofStates), study$stateType))
    testable <- !is.na(background$pilot$df) &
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
    alike <- .testEffect(hypotheses, columns$alike, columns$none)
    alone <- do.call(rbind, lapply(columns$alone, function(column) {
        .testEffect(hypotheses, column, columns$none)
    }))
    testable <- testable & !is.na(alone[, "pValue"])
    # Half of the weight goes to the types, by their shares of the gene.
    genePValue <- .combinePValues(
        cbind(alike[, "pValue"], matrix(alone[, "pValue"], nrow(share))),
        cbind(rowSums(testable * share), testable * share)
    )
    genePValue[is.nan(genePValue)] <- NA
    chance <- .chanceOfChange(genePValue)
    probability <- .typeProbabilities(
        .hypothesisPosterior(hypotheses, chance), hypotheses$leader
    )
    reported <- .reportedTests(hypotheses, probability, chance, alone, alike)
    status <- ifelse(reported$ambiguous, "ambiguous", "tested")
    status[!testable] <- "rare"
    test <- reported$test
    test[!testable, ] <- NA
    toLog2 <- 1 / (log(2) * span)
    reach <- stats::qt(0.975, test[, "df"]) * test[, "se"]
    list(
        logFC = toLog2 * test[, "effect"],
        lower = toLog2 * (test[, "effect"] - reach),
        upper = toLog2 * (test[, "effect"] + reach),
        pValue = replace(test[, "pValue"], status != "tested", NA),
        FDR = pmax(
            .rowFdr(chance, probability$any, status == "tested"),
            test[, "pValue"]
        ),
        status = as.vector(status),
        probability = replace(c(chance * probability$any), !testable, NA),
        geneFDR = rep(stats::p.adjust(genePValue, "BH"), ncol(share)),
        share = as.vector(share)
    )
}

# A row tests its type `alone`, unless the gene has probably changed. Then
# * if no type is clear, the rows are `ambiguous`;
# * if all types changed alike, each row has that test;
# * a type is tested in a pair if it is not the likeliest, or if that is the
#   likelier way for it to change.
.reportedTests <- function(hypotheses, probability, chance, alone, alike) {
    any <- probability$any
    changed <- chance > 0.5
    clear <- changed & .rowMaxima(any) >= .changeConstants$clearProbability
    asAlike <- rep(clear & probability$alike > 0.5, ncol(any))
    asPair <- clear & !asAlike & (col(any) != max.col(any, "first") |
        probability$pair > probability$alone)
    test <- alone
    test[asAlike, ] <- alike[row(any)[asAlike], ]
    paired <- .pairedTests(hypotheses, probability$partner)
    unfitted <- asPair & is.na(paired[, "pValue"])
    test[asPair & !unfitted, ] <- paired[asPair & !unfitted, ]
    list(test = test, ambiguous = (changed & !clear) | unfitted)
}

# Each type's test beside the leader, and the leader's beside its `partner`.
.pairedTests <- function(hypotheses, partner) {
    columns <- .hypothesisColumns((ncol(hypotheses$objective) - 2L) / 2L)
    leader <- hypotheses$leader
    ofLeader <- .testEffect(
        hypotheses, columns$beside[partner], columns$alone[partner], "first"
    )
    do.call(rbind, lapply(seq_along(columns$beside), function(type) {
        test <- .testEffect(
            hypotheses, columns$beside[type], columns$alone[leader]
        )
        leads <- which(leader == type)
        test[leads, ] <- ofLeader[leads, ]
        test
    }))
}

# A row is false with the probability 1 - C P of equation 21. Its FDR is the
# mean of that over the rows that are at least as sure, or its own if P is not
# clear.
.rowFdr <- function(chance, probability, tested) {
    error <- replace(as.vector(1 - chance * probability), !tested, NA)
    clear <- as.vector(probability >= .changeConstants$clearProbability)
    ifelse(clear, .meanError(error), error)
}
