# The cells' part of a fit: their final modes, and types for the unlabelled.
# Cells that the denoiser was not fitted to, which are those and the ones of
# predict(), are then placed in its model.

# A fit's cells. From the input layer: counts, gene, rowData, colData, subject
# and condition. For each of L cells:
#   given, state      factors: the label that was passed, and the one used;
#   depth, kappa, tau, rate (the paper's u).
# And
#   hasDropout   FALSE if there is no dropout model;
#   probability  unlabelled cells x K;
#   rowShare     each row's fraction of its gene's counts;
#   dropout      N x L probabilities, from the Gibbs engine only;
#   denoise      FALSE if the user skipped the denoiser;
#   expression   otherwise, under the robust model, see .newExpression().
# `typed` is from .typeCells(), with the `theta` of every cell.
.newCells <- function(input, given, typed, packed, layer, nGenes) {
    state <- given
    state[is.na(given)] <- levels(given)[typed$state[is.na(given)]]
    c(
        input[c("counts", "gene", "rowData", "colData")],
        .cellParameters(typed$theta, layer, nGenes),
        list(
            subject = input[["subject"]], condition = input[["condition"]],
            given = given, state = state, depth = packed$depth,
            hasDropout = layer$dropout, probability = typed$probability,
            rowShare = .rowFractions(input), dropout = NULL, expression = NULL,
            denoise = TRUE
        )
    )
}

# Each row's fraction of its gene's counts: 1, unless the gene has several rows.
.rowFractions <- function(input) {
    gene <- input$gene
    fraction <- replace(rep(1, length(gene)), is.na(gene), NA)
    rows <- which(!is.na(gene) & gene %in% gene[duplicated(gene)])
    if (length(rows)) {
        apart <- list(
            counts = input$counts, gene = match(seq_along(gene), rows)
        )
        total <- 1e-12
        size <- .bulkBlockDoubles / length(rows)
        for (columns in .splitEvenly(seq_len(ncol(input$counts)), size)) {
            total <- total +
                rowSums(.denseBlock(apart, columns, seq_along(rows)))
        }
        fraction[rows] <- total / stats::ave(total, gene[rows], FUN = sum)
    }
    fraction
}

# The .newCells() of the cells that gave the `estimate`, at the final `profile`.
.fitCells <- function(estimate, profile, input, cells, run) {
    packed <- cells$packed
    layer <- .layerOf(estimate$parameters, nrow(profile))
    typed <- .typeCells(
        packed, is.na(input$state), profile, layer, cells$totals$size, run
    )
    sampled <- estimate$sampled$cells
    if (is.null(sampled)) {
        # A labelled cell may have been left out of the profiles.
        labelled <- !is.na(input$state) & packed$depth > 0
        typed$theta[, labelled] <- .cellStep(
            packed, profile, layer, estimate$theta, run, FALSE,
            replace(as.integer(input$state), !labelled, 0L)
        )$theta[, labelled]
    }
    own <- .newCells(input, input$state, typed, packed, layer, nrow(profile))
    if (is.null(sampled)) {
        return(own)
    }
    # The Gibbs engine samples the labelled cells. A zero of any other is a
    # dropout with the probability 1 - logistic(kappa + (tau - rate) A).
    labelled <- packed$type > 0L
    for (name in c("kappa", "tau", "rate")) {
        own[[name]][labelled] <- sampled[[name]][labelled]
    }
    own$dropout <- sampled$dropout
    for (l in which(!labelled & packed$depth > 0)) {
        a <- profile[, as.integer(own$state[l])]
        slope <- own$tau[l] - own$rate[l]
        own$dropout[, l] <- .dropoutCurve(a, own$kappa[l], slope, TRUE)
    }
    own
}

# Fits each of the `wanted` cells as every state in turn. Returns probability
# (those cells x states; NA for an empty one), and each one's most probable
# state with its theta. The log evidence is Laplace's, and the prior is
# proportional to a state's number of cells plus one.
.typeCells <- function(packed, wanted, profile, layer, size, run) {
    fitted <- wanted & packed$depth > 0
    evidence <- matrix(NA_real_, sum(wanted), ncol(profile))
    best <- rep(-Inf, length(wanted))
    state <- rep(NA_integer_, length(wanted))
    theta <- cold <- matrix(NA_real_, 3L, length(wanted))
    for (k in seq_len(ncol(profile))[any(fitted)]) {
        step <- .cellStep(packed, profile, layer, cold, run, FALSE, k * fitted)
        value <- step$peak + step$volume + log(size[k] + 1)
        evidence[fitted[wanted], k] <- value[fitted]
        better <- which(fitted & value > best)
        best[better] <- value[better]
        state[better] <- k
        theta[, better] <- step$theta[, better]
    }
    odds <- exp(evidence - best[wanted])
    list(probability = odds / rowSums(odds), state = state, theta = theta)
}

## Placing cells in the denoiser's model

# The fit's `expression`, with the .newCells() in `slot` in place of its own.
# Subjects and conditions that the fit lacks get effects from these cells.
# `genes` are those of the model that they were packed on.
.expressionOfNewCells <- function(expression, slot, packed, genes, run) {
    packed$genes <- genes
    model <- expression$model
    known <- expression$donors
    isNew <- !slot$subject %in% known & packed$depth > 0
    fresh <- .commonLabels(as.character(slot$subject)[isNew], .donorLimits)
    expression$donors <- c(known, fresh)
    if (!is.null(slot$condition)) {
        expression$conditions <- .extendConditions(expression, slot$condition)
    }
    cells <- .expressionCells(
        slot, packed, expression$detection, expression$donors,
        expression$conditions$names
    )
    cells$group <- .placeInArms(expression, packed, cells, run)
    # The size is that over all of the model's genes.
    seen <- colSums(model$share[genes, , drop = FALSE]) / colSums(model$share)
    seen <- c(1, seen)[cells$group + 1L]
    cells$size <- cells$size / seen
    if (slot$hasDropout) {
        cells$curve[3L, ] <- cells$curve[3L, ] * seen
    }
    expression$cells <- cells
    if (!is.null(slot$condition)) {
        expression <- .addFreshArms(expression, packed, run)
        cells <- expression$cells
    }
    if (length(fresh)) {
        own <- .revise(cells, donor = pmax(cells$donor - length(known), 1L))
        means <- c("share", "dispersion")
        means <- .subsetRecord(expression$model, genes, means, rows = TRUE)
        effect <- matrix(1, nrow(model$share), length(fresh))
        effect[genes, ] <- .donorEffects(
            .donorEvidence(packed, own, means, run),
            expression$strength[["donor"]]
        )
        expression$model$donorEffect <- cbind(model$donorEffect, effect)
    }
    expression$cells$score <- .placeCells(expression, packed, cells, run)
    expression
}

# The fit's `conditions`, with a column of zeros for each new one in `labels`.
.extendConditions <- function(expression, labels) {
    known <- expression$conditions
    names <- union(known$names, .commonLabels(labels, .armLimits))
    group <- matrix(0L, max(expression$model$family), length(names) + 1L)
    group[seq_along(known$group)] <- as.integer(known$group)
    class <- seq_len(ncol(group))
    class[seq_along(known$class)] <- as.integer(known$class)
    list(names = names, group = group, class = class, crowded = 0L)
}

# Takes cells whose groups are states, and returns each one's arm: the likeliest
# among the parts of its condition's, or failing that among its family's.
.placeInArms <- function(expression, packed, cells, run) {
    cells$group <- c(0L, expression$group)[cells$group + 1L]
    table <- expression$conditions$group
    arm <- 0L * cells$group
    if (!is.null(table)) {
        table[, 1L] <- 0L
        arm <- .cellArms(cells, table)
    }
    # A family stands as its negative.
    key <- ifelse(arm > 0L, arm, -cells$group)
    for (k in setdiff(key, 0L)) {
        members <- key == k
        arms <- if (k > 0L) {
            union(k, which(expression$whole == k))
        } else {
            which(expression$model$family == -k)
        }
        if (length(arms) > 1L) {
            profile <- expression$model$share[packed$genes, arms, drop = FALSE]
            best <- .likeliestProfile(packed, cells, members, profile, run)
            arms <- arms[best]
        }
        arm[members] <- arms
    }
    arm
}

# For each of the `members`, the column a of `profile` that gives it the highest
# quasi-likelihood, sum t (y log a - s a). t = 1 / (1 + phi m) keeps a few high
# genes from deciding.
.likeliestProfile <- function(packed, cells, members, profile, run) {
    profile <- .normaliseColumns(profile)
    size <- cells$size[members]
    level <- mean(size) * rowMeans(profile)
    weight <- 1 / (1 + .dispersionPrior$typical * level)
    sums <- .weightedSums(packed, cells, members, weight * log(profile), run)
    max.col(t(sums) - outer(size, colSums(weight * profile)), "first")
}

# The cells' scores. Genes that they lack are unknown, and get no weight.
.placeCells <- function(expression, packed, cells, run) {
    basis <- expression$basis
    if (is.null(basis)) {
        return(matrix(0, 0L, length(cells$group)))
    }
    known <- basis$genes %in% packed$genes
    basis$weight <- basis$weight * known
    basis$information <- basis$information * known
    basis$loading <- expression$model$loading
    .scoreCells(
        packed, expression$model, basis, cells, run, expression$centring
    )$score
}

# Gives an arm to each condition and family that the fit did not see together,
# if `expression$cells` has enough of them. It starts as a copy of the arm in
# which most of them were placed, and gets effects from these cells.
.addFreshArms <- function(expression, packed, run) {
    cells <- expression$cells
    model <- expression$model
    table <- expression$conditions$group
    family <- .cellFamilies(cells, model)
    pair <- family + nrow(table) * (cells$condition - 1L)
    pair[family == 0L | cells$condition == 1L] <- NA
    pair[which(table[pair] > 0L)] <- NA
    fresh <- as.integer(.commonLabels(pair, .armLimits))
    if (!length(fresh)) {
        return(expression)
    }
    arm <- match(pair, fresh, nomatch = 0L)
    copied <- vapply(seq_along(fresh), function(a) {
        which.max(tabulate(cells$group[arm == a]))
    }, 0L)
    cells$group <- arm
    effect <- .freshArmEffects(model, copied, packed, cells, run)
    added <- length(model$family) + seq_along(fresh)
    groups <- c(seq_along(model$family), copied)
    model <- .subsetRecord(model, groups, c(
        "family", "share", "shareVariance", "dispersion", "usesDonor",
        "usesFactor"
    ))
    nested <- c("link", "layer")
    model[nested] <- lapply(model[nested], .subsetRecord, groups)
    model$share[, added] <- model$share[, added] * effect
    basis <- .subsetRecord(expression$basis, groups, c("weight", "information"))
    if (!is.null(basis)) {
        # The weight is 1 / (1 + c + phi m), and the effect multiplies m.
        effect <- effect[basis$genes, , drop = FALSE]
        plain <- (1 + model$noise) * basis$weight[, added, drop = FALSE]
        change <- 1 / (plain + (1 - plain) * effect)
        basis$weight[, added] <- basis$weight[, added] * change
        basis$information[, added] <-
            basis$information[, added] * change * effect
    }
    expression$cells$group[arm > 0L] <- added[arm]
    expression$conditions$group[fresh] <- added
    .revise(expression, model = model, basis = basis)
}

# Genes x the groups of `cells`: the effects that those show beyond the means of
# the `copied` groups of `model`.
.freshArmEffects <- function(model, copied, packed, cells, run) {
    genes <- packed$genes
    donor <- model$donorEffect[genes, , drop = FALSE]
    cells$donor[cells$donor > ncol(donor)] <- 1L
    nArms <- length(copied)
    mixture <- .normaliseColumns(.donorSizes(cells, ncol(donor), nArms))
    prior <- model$share[genes, copied, drop = FALSE] * ifelse(
        model$usesDonor[genes, copied, drop = FALSE], donor %*% mixture,
        (donor > 0) %*% mixture
    )
    moments <- .groupMoments(packed, cells, nArms, run)
    evidence <- .groupEvidence(moments, prior, model$noise, run)
    effect <- matrix(1, nrow(model$share), nArms)
    effect[genes, ] <- .gammaEffects(evidence, 1)
    effect
}
