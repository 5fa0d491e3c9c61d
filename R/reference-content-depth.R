# What the reference's cells say about their RNA content: equation 12 of
# vignette("model").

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

.depthConstants <- list(
    # Cells of a UMI experiment vary by more than this in log depth. Less shows
    # that they were normalised or thinned.
    leastSpread = 0.15,
    # A median depth beyond this is one of reads, not of molecules.
    mostMolecules = 2e5,
    # The variances of a subject's log depth, and of one type's within it, where
    # the reference has too few subjects to show them.
    subjectVariance = 0.09, withinVariance = 0.01
)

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
    if (length(size) < 2L || !(amplified || .countsMolecules(size))) {
        return(NULL)
    }
    subject <- .orElse(subject, integer(length(state)))[used]
    state <- factor(state[used])
    states <- as.integer(levels(state))
    kind <- if (.areNuclei(scores, states)) "nuclei" else "molecules"
    c(
        list(kind = if (amplified) "detected genes" else kind, states = states),
        .typeSizes(size, state, addNA(factor(subject), ifany = TRUE))
    )
}

.countsMolecules <- function(depth) {
    stats::sd(log(depth)) > .depthConstants$leastSpread &&
        stats::median(depth) < .depthConstants$mostMolecules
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
# around its own mean. Two states of a subject share a, and not r. Entries of
# few cells weigh less, and one more entry has the usual variances.
.subjectVariances <- function(y, sampling) {
    usual <- .depthConstants
    weight <- 1 / (1 + sampling / usual$subjectVariance)
    subjects <- rowSums(weight > 0)
    residual <- (y - rowSums(weight * y) / rowSums(weight)) *
        sqrt(subjects / pmax(subjects - 1, 1))
    weight <- weight * (subjects > 1)
    excess <- replace(residual^2 - sampling, weight == 0, 0)
    pairs <- function(x) sum(colSums(x)^2 - colSums(x^2))
    total <- (sum(weight * excess) + usual$subjectVariance +
        usual$withinVariance) / (sum(weight) + 1)
    subject <- (pairs(weight * residual) + usual$subjectVariance) /
        (pairs(weight) + 1)
    subject <- .clamp(subject, usual$withinVariance, max(total, 0) +
        usual$withinVariance)
    list(subject = subject, within = max(total - subject, usual$withinVariance))
}
