# Conditions divide the groups. The states that are pooled are a family, and its
# cells of one condition are an arm. Each arm is a group of the model, whose
# share is its family's times a gamma effect (see denoiser-effects.R).
#
# Arms are a record of
#   family   each arm's family;
#   group    families x conditions: the arm of those cells, or 0 if there were
#            none. The first column serves the conditions with too few cells
#            to have one;
#   class    for each of those columns. Conditions of one class share arms;
#   crowded  how many cells share an arm with others for want of cells or arms.

# A condition has an arm of its own in a family if it has this many cells there.
# The other cells of the family share one arm.
.leastArmCells <- 3L

# Only so many conditions have arms of their own, counted once in each family:
# those with the most cells. At 20,000 genes a matrix of them takes 80 MB.
.mostArms <- 500L

# The arms of `cells`, whose groups are families. A family without cells is one
# arm.
.chooseArms <- function(cells, nFamilies,
                        class = seq_len(max(cells$condition))) {
    size <- unname(unclass(table(
        factor(cells$group, seq_len(nFamilies)),
        factor(cells$condition, seq_along(class))
    )))
    classSize <- unname(t(rowsum(t(size), class)))
    own <- classSize >= .leastArmCells &
        rank(-classSize, ties.method = "first") <= .mostArms
    # Keys order the arms by family and class, with 0 for the shared arm.
    width <- ncol(own) + 1L
    key <- (row(own) - 1L) * width + col(own) * own
    keys <- sort(unique(c(key[classSize > 0L], key[rowSums(size) == 0L, 1L])))
    group <- match(key, keys, nomatch = 0L) * (classSize > 0L)
    shared <- !own & rowSums(!own & classSize > 0L) > 1L
    crowded <- shared[, class, drop = FALSE] | col(size) == 1L
    list(
        family = keys %/% width + 1L, group = group[, class, drop = FALSE],
        class = class, crowded = sum(size[crowded])
    )
}

# What a fit keeps of its `arms`, whose families are in its model, with the
# `names` of the conditions after the first.
.newConditions <- function(names, arms) {
    c(list(names = names), arms[c("group", "class", "crowded")])
}

# Warns if the conditions of `cells`, whose groups are states, cannot be used.
.warnAboutConditions <- function(cells, nStates) {
    arms <- .chooseArms(cells, nStates)
    labelled <- sum(cells$group > 0L)
    if (2 * arms$crowded > labelled) {
        .warn(c(
            "{.arg condition} has too many levels: {arms$crowded} of the
            {labelled} labelled cells are denoised without theirs.",
            i = "A condition needs {(.leastArmCells)} cells of a type, and
            there can be {(.mostArms)} such pairs. Merge some conditions."
        ), class = "ursm_condition")
    } else if (!anyDuplicated(arms$family)) {
        .warn(
            "{.arg condition} changes nothing: no type or state has cells of
            two conditions.",
            class = "ursm_condition"
        )
    }
}

# Whether each arm has others in its family.
.isDivided <- function(family) {
    family %in% family[duplicated(family)]
}

# Takes cells whose groups are families, and gives them their arms, or 0.
.intoArms <- function(cells, arms) {
    members <- which(cells$group > 0L)
    cells$group[members] <-
        arms$group[cbind(cells$group, cells$condition)[members, , drop = FALSE]]
    cells
}

# Each cell's family in `model`, or 0.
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

# As .groupEvidence(), around the `prior` share of each arm's family. An arm
# that is its whole family says nothing about conditions.
.armEvidence <- function(moments, family, prior, priorVariance, noise,
                         threads) {
    divided <- .isDivided(family)
    evidence <- .effectEvidence(
        .scaleColumns(moments$count, divided),
        .scaleColumns(prior, moments$size * divided),
        .groupInflation(moments, noise), threads
    )
    c(evidence, list(prior = prior, priorVariance = priorVariance))
}

# Divides the groups of `model` and `cells` into `arms`. Returns the cells,
# their moments, and a function that gives the model at a strength.
.divideGroups <- function(model, packed, cells, arms, run) {
    family <- arms$family
    cells <- .intoArms(cells, arms)
    moments <- .groupMoments(packed, cells, length(family), run)
    evidence <- .armEvidence(
        moments, family, model$share[, family, drop = FALSE],
        model$shareVariance[, family, drop = FALSE], model$noise, run$threads
    )
    list(cells = cells, moments = moments, modelAt = function(strength) {
        divided <- .groupModel(moments, evidence, strength, model$noise)
        whole <- !.isDivided(family)
        divided$shareVariance[, whole] <- evidence$priorVariance[, whole]
        .revise(divided, family = family)
    })
}
