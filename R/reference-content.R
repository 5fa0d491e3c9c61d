# The RNA in one cell of each state, which turns fractions of RNA into fractions
# of cells: equations 11 and 12 of vignette("model"). Published tables give the
# prior of a blood lineage, and the depths of the reference's cells update it.

# RNA per cell, relative to a CD4 T cell, in the tables of three programs:
#   EPIC       mRNA_cell_default; Racle et al. (2017), eLife 6, e26476. Its
#              macrophages are an assumption, and are left out;
#   quanTIseq  TIL10_mRNA_scaling.txt; Finotello et al. (2019), Genome Medicine
#              11, 34. Macrophages are the mean of M1 and M2;
#   Kassandra  cell_types.yaml, which holds the reciprocals; Zaitsev et al.
#              (2022), Cancer Cell 40, 879-894. Neutrophils are granulocytes.
# "other" is a cell of solid tissue: EPIC's uncharacterised cells, and
# Kassandra's fibroblasts and endothelium.
.publishedContent <- rbind(
    "T cell" = c(EPIC = 1, quanTIseq = 1, Kassandra = 1),
    "B cell" = c(1.02, 1.03, 1),
    "NK cell" = c(1.11, 1.84, 1),
    "monocyte" = c(3.59, 2.05, 2),
    "neutrophil" = c(0.33, 0.43, 0.37),
    "dendritic cell" = c(NA, 2.2, 3.85),
    "macrophage" = c(NA, 2.01, 10),
    "plasma cell" = c(NA, NA, 5.2),
    "other" = c(1.01, NA, 9.5)
)

# Standard deviations of a log content.
.contentConstants <- list(
    # Of one published table around the truth. The tables differ by about this
    # much for monocytes and NK cells, and it stands in for one more table.
    table = 0.3,
    # Of a blood type around its lineage, as of memory against naive cells.
    subset = 0.2,
    # Of any other type around the typical cell of its tissue: 95% lie within a
    # factor of five.
    type = 0.8,
    # Of a state around its type, unless that is of blood.
    state = 0.3,
    # Of the scale of the depths, which is arbitrary.
    scale = 100
)

# The standard deviation of a type's log depth around its log content.
.depthError <- c(
    # Types lyse and are captured unequally, by about a quarter.
    molecules = 0.25,
    # A nucleus holds a part of the RNA, and that part differs between types.
    nuclei = 0.35,
    # Amplified cells are sequenced to a chosen depth. Their molecules are
    # inferred from the genes that they show, which a cell's quality also moves.
    `detected genes` = 0.7
)

# A record of content, for K states:
#   value       on any scale, and `covariance`, that of its logarithm;
#   source      in words, or NA where nothing but the typical cell speaks;
#   lineage     a row of .publishedContent;
#   depth       the mean count of the state's cells, or NA;
#   weight      of that depth in the value, from 0 to 1.
.newContent <- function(value, covariance, source, lineage, depth, weight) {
    mget(names(formals(.newContent)))
}

# The default content, for the arguments of .newReference(). A profile that is
# estimated from the bulk is too vague to show a lineage.
.referenceContent <- function(estimate, data, cells) {
    stateType <- data$stateType
    if (is.null(cells)) {
        return(.estimateContent(stateType, rep("other", length(stateType))))
    }
    scores <- .geneSetScores(estimate$profile, data$genes)
    size <- cells$totals$size
    molecules <- estimate$molecules
    lineage <- .recogniseLineages(scores, stateType)
    .estimateContent(
        stateType, replace(lineage, size == 0L, "other"),
        cells$totals$reads / replace(size, size == 0L, NA),
        if (!.areSamples(cells)) {
            .measureDepths(
                cells$packed$type, cells$packed$depth, data$cells$subject,
                scores, !is.null(molecules$detection), molecules$cells$size
            )
        }
    )
}

# The posterior of the log contents, given `measured` from .measureDepths().
.estimateContent <- function(stateType, lineage,
                             depth = rep(NA_real_, length(lineage)),
                             measured = NULL) {
    posterior <- .contentPrior(stateType, lineage)
    weight <- numeric(length(lineage))
    source <- ifelse(lineage == "other", NA_character_, "published")
    if (!is.null(measured)) {
        posterior <- .weighDepths(posterior, measured)
        states <- measured$states
        weight[states] <- posterior$weight
        source[states] <- paste0(
            measured$kind, ifelse(is.na(source[states]), "", " and published")
        )
    }
    .newContent(
        exp(posterior$mean), posterior$covariance, source, lineage, depth,
        weight
    )
}

# Equation 11: the mean and covariance of the log contents.
.contentPrior <- function(stateType, lineage) {
    sd <- .contentConstants
    published <- log(unname(.publishedContent))
    centre <- rowMeans(published, na.rm = TRUE)
    tables <- rowSums(!is.na(published))
    squares <- rowSums((published - centre)^2, na.rm = TRUE) + sd$table^2
    row <- match(lineage, rownames(.publishedContent))
    other <- lineage == "other"
    same <- function(x) outer(x, x, "==")
    list(
        mean = centre[row],
        covariance = same(lineage) * (squares / tables^2)[row] +
            sd$type^2 * same(stateType) * outer(other, other) +
            diag(ifelse(other, sd$state, sd$subset)^2, length(row))
    )
}

# Equation 12, by reweighted least squares. The errors are Student-t, so a type
# whose depth contradicts its lineage, as when it comes from another batch, is
# left to the prior. `weight` is each depth's leverage on its own fitted value.
.weighDepths <- function(prior, measured) {
    states <- measured$states
    error <- .depthError[[measured$kind]]^2
    toStates <- prior$covariance[, states, drop = FALSE]
    signal <- toStates[states, , drop = FALSE] + .contentConstants$scale^2
    noise <- function(variance) measured$variance + diag(variance, nrow(signal))
    gap <- measured$logSize - prior$mean[states]
    gap <- gap - mean(gap)
    variance <- rep(error, length(states))
    for (round in seq_len(200L)) {
        precision <- solve(signal + noise(variance))
        pull <- as.vector(precision %*% gap)
        # The posterior mean of each squared error.
        square <- (variance * pull)^2 + variance - variance^2 * diag(precision)
        before <- variance
        variance <- error / .tailWeight(square / error)
        if (max(abs(log(variance / before))) < 1e-6) {
            break
        }
    }
    widened <- solve(signal + noise(.variancePerScale * variance))
    list(
        mean = prior$mean + as.vector(toStates %*% pull),
        covariance = prior$covariance - toStates %*% widened %*% t(toStates),
        weight = .clamp(1 - rowSums(noise(variance) * precision), 0, 1)
    )
}

# The content of the states `index`, where NA stands for a new state that
# nothing measures. Given the others x, its log content is normal around m + B
# (x - mean) as the prior says. `type` numbers the types of the old states and
# then of the new ones.
.someContent <- function(content, index, type) {
    old <- seq_along(content$value)
    nNew <- sum(is.na(index))
    lineage <- c(content$lineage, rep("other", nNew))
    prior <- .contentPrior(type, lineage)
    slope <- t(solve(
        prior$covariance[old, old], prior$covariance[old, , drop = FALSE]
    ))
    mean <- prior$mean + slope %*% (log(content$value) - prior$mean[old])
    covariance <- prior$covariance + slope %*% tcrossprod(
        content$covariance - prior$covariance[old, old], slope
    )
    at <- replace(index, is.na(index), length(old) + seq_len(nNew))
    .newContent(
        exp(mean[at]), covariance[at, at, drop = FALSE], content$source[index],
        lineage[at], content$depth[index], c(content$weight, numeric(nNew))[at]
    )
}

## Depths

# NULL if the cells' depths say nothing about their content. Otherwise
#   kind      a name of .depthError;
#   states    those that have cells;
#   logSize   of their cells, with the subjects' effects taken out;
#   variance  the covariance of logSize that cells and subjects leave.
# `state` is 0 for a cell without a label or counts. The depths of `amplified`
# cells say nothing, and their `molecules` stand in, if those were counted.
.measureDepths <- function(state, depth, subject, scores, amplified,
                           molecules) {
    used <- which(state > 0L)
    size <- (if (amplified) molecules else depth)[used]
    # UMIs vary by more than 0.15 in log depth, unless they were normalised or
    # thinned. A median beyond 200,000 is one of reads, not of molecules.
    informative <- length(size) >= 2L && (amplified ||
        (stats::sd(log(size)) > 0.15 && stats::median(size) < 2e5))
    if (!informative) {
        return(NULL)
    }
    subject <- (subject %||% integer(length(state)))[used]
    state <- factor(state[used])
    states <- as.integer(levels(state))
    # Nuclei have less than a twelfth of a cell's ribosomal transcripts.
    nuclei <- isTRUE(stats::median(scores["ribosome", states]) < -2.5)
    kind <- if (nuclei) "nuclei" else "molecules"
    c(
        list(kind = if (amplified) "detected genes" else kind, states = states),
        .typeSizes(size, state, addNA(factor(subject), ifany = TRUE))
    )
}

# Generalised least squares for y_kd = logSize_k + a_d + r_kd, where y is the
# log mean size of state k in subject d. The effects a and r are random, so
# types are compared within subjects as far as the design allows, and a type
# that has subjects of its own is the less certain.
.typeSizes <- function(size, state, subject) {
    count <- unclass(table(state, subject))
    mean <- tapply(size, list(state, subject), mean)
    ratio <- size / mean[cbind(as.integer(state), as.integer(subject))]
    # One more cell lies a whole mean away.
    sampling <- (sum((ratio - 1)^2) + 1) /
        (length(size) - sum(count > 0) + 1) / count
    y <- replace(log(mean), count == 0, 0)
    variances <- .subjectVariances(y, sampling)
    weight <- 1 / (sampling + variances$within)
    # By Sherman and Morrison, subject d has the precision diag(w) - c w w'.
    common <- 1 / (1 / variances$subject + colSums(weight))
    variance <- solve(
        diag(rowSums(weight), nrow(weight)) -
            tcrossprod(.scaleColumns(weight, sqrt(common)))
    )
    score <- rowSums(weight * y) - weight %*% (common * colSums(weight * y))
    list(logSize = as.vector(variance %*% score), variance = unname(variance))
}

# Moment estimates of the variances of a and r, from each state's residuals
# around its own mean. Two states of a subject have the same a, and not the same
# r. Entries of few cells weigh less, and one more entry has the usual
# variances, which so stand where the reference has too few subjects.
.subjectVariances <- function(y, sampling) {
    usualA <- 0.09
    usualR <- 0.01
    weight <- 1 / (1 + sampling / usualA)
    subjects <- rowSums(weight > 0)
    residual <- (y - rowSums(weight * y) / rowSums(weight)) *
        sqrt(subjects / pmax(subjects - 1, 1))
    weight <- weight * (subjects > 1)
    excess <- replace(residual^2 - sampling, weight == 0, 0)
    pairs <- function(x) sum(colSums(x)^2 - colSums(x^2))
    total <- (sum(weight * excess) + usualA + usualR) / (sum(weight) + 1)
    subject <- (pairs(weight * residual) + usualA) / (pairs(weight) + 1)
    subject <- .clamp(subject, usualR, max(total, 0) + usualR)
    list(subject = subject, within = max(total - subject, usualR))
}
