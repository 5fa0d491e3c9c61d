# The denoiser's effects of families, conditions and donors on a gene. Each is a
# gamma factor of moments-means.R.

# Fits the three kinds in turn to `cells`, whose groups are the families of
# `arms`. Each kind's v is multiplied by whichever of its `strengths` has the
# best `score`, which is not needed where there is only one. Returns
#   model, gain, strengths   what was chosen;
#   cells, moments   with the arms as groups;
#   profile    the model's `share` before the donors' effects;
#   estimate   the dispersions by moments after them, or NULL without donors.
.fitEffects <- function(packed, cells, arms, strengths, run,
                        score = function(model, cells) 0) {
    family <- arms$family
    moments <- .groupMoments(packed, cells, max(family), run)
    build <- .groupModels(moments, packed$noise, run, packed$levelPrior)
    best <- .chooseStrength(strengths$group, build, cells, score)
    chosen <- c(group = best$strength, condition = 0, donor = 0)

    # Each of the arms' `tiers` is drawn to the one above, all at one strength.
    above <- family
    for (tier in arms$tiers) {
        if (max(tier) > max(above)) {
            cells$group <- c(0L, tier)[arms$cell + 1L]
            moments <- .groupMoments(packed, cells, max(tier), run)
            build <- .groupModels(
                moments, packed$noise, run,
                parent = best$model, family = above[!duplicated(tier)]
            )
            best <- .chooseStrength(strengths$condition, build, cells, score)
            chosen[["condition"]] <- strengths$condition <- best$strength
            above <- tier
        }
    }
    best$model$family <- family

    model <- best$model
    if (max(cells$donor) > 1L) {
        evidence <- .donorEvidence(packed, cells, model, run)
        best <- .chooseStrength(strengths$donor, function(strength) {
            .addDonors(model, packed, cells, moments, evidence, strength, run)
        }, cells, score)
        chosen[["donor"]] <- best$strength
    }
    list(
        model = best$model, gain = best$gain, strengths = chosen, cells = cells,
        moments = moments, profile = model$share, estimate = best$estimate
    )
}

# The level of the tests for an effect.
.effectLevel <- 0.003

# A relative effect eta that was estimated over all groups applies in one of
# them only if that group's own cells show it. Otherwise genes would move
# together in a type because they do so in another.
#
# With weights t that make the residuals' variances their means, `agreement` is
# sum t (y - m) eta, less what that owes to eta having been fitted to the same
# counts. `power` is sum t m eta^2, its variance. The groups of a `family` are
# tested as one, so that dividing it costs no power.
.scoreTest <- function(agreement, power, family) {
    power <- .sumOverFamily(power, family)
    critical <- stats::qnorm(.effectLevel, lower.tail = FALSE)
    power > sqrt(.Machine$double.eps) &
        .sumOverFamily(agreement, family) > critical * sqrt(abs(power))
}

# The commonest labels that are within `limits`.
.commonLabels <- function(labels, limits) {
    size <- table(labels)
    size <- size[size >= limits$cells]
    as.character(utils::head(names(size)[order(-size)], limits$most))
}

## Conditions. A family's cells of one condition are an arm, and each arm is a
## group of the model.

# A condition has an arm of its own in a family if it has this many `cells`
# there, and is among the `most` largest such arms: at 20,000 genes a matrix of
# them takes 80 MB. The other cells of the family are one arm.
.armLimits <- list(cells = 3L, most = 500L)

# The arms of `cells`, whose groups are families. A family without cells is one.
#   family   each arm's family;
#   group    families x conditions: the arm of those cells, or 0 if there are
#            none. The first column serves the conditions with too few cells
#            to have one;
#   class    for each of those columns. Conditions of one class are pooled;
#   crowded  how many cells are pooled with others for want of cells or arms.
.chooseArms <- function(cells, nFamilies,
                        class = seq_len(max(cells$condition))) {
    size <- unname(unclass(table(
        factor(cells$group, seq_len(nFamilies)),
        factor(cells$condition, seq_along(class))
    )))
    classSize <- unname(t(rowsum(t(size), class)))
    own <- classSize >= .armLimits$cells &
        rank(-classSize, ties.method = "first") <= .armLimits$most
    # Keys order the arms by family and class, with 0 for the arm of the rest.
    width <- ncol(own) + 1L
    key <- (row(own) - 1L) * width + col(own) * own
    keys <- sort(unique(c(key[classSize > 0L], key[rowSums(size) == 0L, 1L])))
    group <- match(key, keys, nomatch = 0L) * (classSize > 0L)
    pooled <- !own & rowSums(!own & classSize > 0L) > 1L
    crowded <- pooled[, class, drop = FALSE] | col(size) == 1L
    list(
        family = keys %/% width + 1L, group = group[, class, drop = FALSE],
        class = class, crowded = sum(size[crowded])
    )
}

# Warns if the conditions of `cells`, whose groups are states, cannot be used.
.warnAboutConditions <- function(cells, nStates) {
    arms <- .chooseArms(cells, nStates)
    labelled <- sum(cells$group > 0L)
    if (2 * arms$crowded > labelled) {
        .warn(c(
            "{.arg condition} has too many levels: {arms$crowded} of the
            {labelled} labelled cells are denoised without theirs.",
            i = "A condition needs {(.armLimits$cells)} cells of a type, and
            there can be {(.armLimits$most)} such pairs. Merge some conditions."
        ), class = "ursm_condition")
    } else if (!anyDuplicated(arms$family)) {
        .warn(
            "{.arg condition} changes nothing: no type or state has cells of
            two conditions.",
            class = "ursm_condition"
        )
    }
}

# Each cell's arm, or 0, from its family and condition in the arms' `table`.
.cellArms <- function(cells, table) {
    rbind(0L, table)[cbind(cells$group + 1L, cells$condition)]
}

# The reverse: each cell's family in `model`, or 0.
.cellFamilies <- function(cells, model) {
    c(0L, model$family)[cells$group + 1L]
}

# Replaces each column of `x` by the sum over its family's.
.sumOverFamily <- function(x, family) {
    if (!anyDuplicated(family)) {
        return(x)
    }
    unname(t(rowsum(t(x), family)))[, family, drop = FALSE]
}

## Donors

# A donor has effects of its own if it has this many `cells`, and is among the
# `most` largest. That keeps the effects far smaller than the counts.
.donorLimits <- list(cells = 5L, most = 1000L)

# Donors x groups: the sums of a power of the cells' sizes.
.donorSizes <- function(cells, nDonors, nGroups, power = 1) {
    .sumBy(cells$size^power, cells[c("donor", "group")], c(nDonors, nGroups))
}

# The evidence of the donors after the first, against the means m of `model`. A
# donor's sum has the variance inflation 1 + c + sum(phi m^2) / sum(m).
.donorEvidence <- function(packed, cells, model, run) {
    nDonors <- max(cells$donor)
    sizes <- function(power) {
        sums <- .donorSizes(cells, nDonors, ncol(model$share), power)
        t(sums[-1L, , drop = FALSE])
    }
    expected <- model$share %*% sizes(1)
    excess <- (model$dispersion * model$share^2) %*% sizes(2)
    inflation <- 1 + model$noise + ifelse(expected > 0, excess / expected, 0)
    cells$group <- (cells$donor - 1L) * (cells$group > 0L)
    count <- .groupMoments(packed, cells, nDonors - 1L, run, all = FALSE)$count
    .effectEvidence(count, expected, inflation, run)
}

# Their .gammaEffects(), or zero for a gene that is silent in the donor: it
# shows none, where a Poisson count would be zero less than once in 10,000.
.donorEffects <- function(evidence, strength) {
    silent <- evidence$observed == 0 & evidence$expected > -log(1e-4)
    replace(.gammaEffects(evidence, strength), silent, 0)
}

# Adds the donors' effects D to a model of the groups, whose moments are
# `plain`. With D' a group's mean of D over its molecules, the group is tested
# for the relative effects D / D' - 1. Where they apply its profile is divided
# by D', so that it keeps its mean. Returns the model, and the dispersions'
# `estimate` before shrinkage.
.addDonors <- function(model, packed, cells, plain, evidence, strength, run) {
    effect <- cbind(1, .donorEffects(evidence, strength))
    nGroups <- ncol(model$share)
    moments <- .groupMoments(packed, cells, nGroups, run, effect)
    # The mean of genes x donors values over each group's molecules.
    mixture <- .scaleColumns(
        .donorSizes(cells, ncol(effect), nGroups),
        ifelse(plain$size > 0, 1 / plain$size, 0)
    )
    average <- function(x) x %*% mixture
    mean <- .meanCounts(plain, model$share)
    weight <- 1 / (1 + model$noise + model$dispersion * mean)
    information <- weight * .scaleColumns(model$share, plain$size)
    centre <- pmax(average(effect), .Machine$double.eps)
    v <- strength * evidence$variance
    leverage <- cbind(0, v / (1 + v * evidence$expected))
    uses <- strength > 0 & .scoreTest(
        weight * (moments$byEffect / centre - moments$count) -
            information * average(leverage) / centre,
        information * (average(effect^2) / centre^2 - 1), model$family
    )
    # Elsewhere only the zeros of silent genes apply.
    expressed <- (effect > 0) + 0
    centre[!uses] <- average(expressed)[!uses]
    profile <- model$share / ifelse(centre > 0, centre, 1)
    squares <- .donorSizes(cells, ncol(effect), nGroups, 2)
    estimate <- .momentDispersions(
        plain, profile, model$noise, ifelse(uses, moments$bySize, plain$bySize),
        ifelse(uses, effect^2 %*% squares, expressed %*% squares)
    )
    phi <- .shrunkDispersions(plain, model$share, model$noise, NULL, estimate)
    list(estimate = estimate, model = .revise(
        model,
        share = profile, dispersion = phi, donorEffect = effect,
        usesDonor = uses
    ))
}
