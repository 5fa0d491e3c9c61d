# The cells' part of a fit: their final modes, and types for the unlabelled.

# Fits each of the `wanted` cells as every state in turn. Returns probability
# (those cells x states; NA for an empty one), and each one's most probable
# state with its theta. The log evidence is Laplace's, and the prior is
# proportional to a state's number of cells plus one.
.typeCells <- function(packed, wanted, profile, layer, size, run) {
    fitted <- wanted & packed$depth > 0
    evidence <- matrix(NA_real_, sum(wanted), ncol(profile))
    best <- rep(-Inf, length(wanted))
    state <- rep(NA_integer_, length(wanted))
    theta <- matrix(NA_real_, 3L, length(wanted))
    if (!any(fitted)) {
        return(list(probability = evidence, state = state, theta = theta))
    }
    cold <- theta
    for (k in seq_len(ncol(profile))) {
        step <- .cellStep(
            packed, profile, layer, cold, run,
            sums = FALSE, type = ifelse(fitted, k, 0L)
        )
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

# A fit's cells. From the input layer: counts, gene, rowData, colData, subject
# and condition. For each of L cells:
#   given, state      factors: the label that was passed, and the one used;
#   depth, kappa, tau, rate (the paper's u).
# And
#   hasDropout   FALSE if the dropout layer is off;
#   probability  unlabelled cells x K;
#   rowShare     each row's share of its gene's counts;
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
            rowShare = .rowShares(input), dropout = NULL, expression = NULL,
            denoise = TRUE
        )
    )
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
        step <- .cellStep(
            packed, profile, layer, estimate$theta, run, FALSE,
            replace(as.integer(input$state), !labelled, 0L)
        )
        typed$theta[, labelled] <- step$theta[, labelled]
    }
    own <- .newCells(input, input$state, typed, packed, layer, nrow(profile))
    if (is.null(sampled)) own else .mergeSampled(sampled, own, packed, profile)
}

# The Gibbs engine samples the labelled cells. A zero of any other is a dropout
# with the probability 1 - logistic(kappa + (tau - rate) A).
.mergeSampled <- function(sampled, own, packed, profile) {
    labelled <- packed$type > 0L
    for (name in c("kappa", "tau", "rate")) {
        own[[name]][labelled] <- sampled[[name]][labelled]
    }
    own$dropout <- sampled$dropout
    for (l in which(!labelled & packed$depth > 0)) {
        own$dropout[, l] <- stats::plogis(
            own$kappa[l] + (own$tau[l] - own$rate[l]) *
                profile[, as.integer(own$state[l])],
            lower.tail = FALSE
        )
    }
    own
}

# Each row's share of its gene's counts: 1, unless the gene has several rows.
.rowShares <- function(input) {
    gene <- input$gene
    share <- replace(rep(1, length(gene)), is.na(gene), NA)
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
        share[rows] <- total / stats::ave(total, gene[rows], FUN = sum)
    }
    share
}
