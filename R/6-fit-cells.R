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

# kappa, tau and rate on the paper's scale, and on that of the counts.
.cellParameters <- function(theta, layer, nGenes) {
    if (!layer$dropout) {
        theta[1:2, ] <- NA
    }
    rate <- exp(theta[3L, ]) * nGenes * layer$amplification
    list(
        kappa = theta[1L, ], tau = theta[2L, ] * nGenes,
        rate = replace(rate, is.na(rate), 0)
    )
}

# Lays the cells out as a fit's `cells` slot.
.cellSlot <- function(estimate, input, cells, run) {
    packed <- cells$packed
    profile <- estimate$profile
    layer <- .layerOf(estimate$parameters, nrow(profile))
    unlabelled <- is.na(input$state)
    typed <- .typeCells(
        packed, unlabelled, profile, layer, cells$totals$size, run
    )
    state <- input$state
    state[unlabelled] <- levels(state)[typed$state[unlabelled]]
    labelled <- packed$type > 0L
    theta <- typed$theta
    if (is.null(estimate$sampledCells)) {
        step <- .cellStep(packed, profile, layer, estimate$theta, run, FALSE)
        theta[, labelled] <- step$theta[, labelled]
    }
    own <- .cellParameters(theta, layer, nrow(profile))
    if (!is.null(estimate$sampledCells)) {
        own <- .mergeSampled(estimate$sampledCells, own, packed, state, profile)
    }
    totals <- cells$totals
    c(input[c("counts", "gene", "rowData", "colData", "subject")], own, list(
        given = input$state, state = state, depth = packed$depth,
        hasDropout = layer$dropout, probability = typed$probability,
        rowShare = .rowShares(input), size = totals$size,
        content = totals$reads / replace(totals$size, totals$size == 0L, NA)
    ))
}

# The Gibbs engine samples the labelled cells. A zero of any other is a dropout
# with the probability 1 - logistic(kappa + (tau - rate) A).
.mergeSampled <- function(sampled, own, packed, state, profile) {
    labelled <- packed$type > 0L
    for (name in names(own)) {
        own[[name]][labelled] <- sampled[[name]][labelled]
    }
    own$dropout <- sampled$dropout
    for (l in which(!labelled & packed$depth > 0)) {
        own$dropout[, l] <- stats::plogis(
            own$kappa[l] +
                (own$tau[l] - own$rate[l]) * profile[, as.integer(state[l])],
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
        size <- max(.bulkBlockDoubles %/% length(rows), 1)
        for (columns in .splitEvenly(seq_len(ncol(input$counts)), size)) {
            total <- total +
                rowSums(.denseBlock(apart, columns, seq_along(rows)))
        }
        share[rows] <- total / stats::ave(total, gene[rows], FUN = sum)
    }
    share
}

# Each cell's rate in molecules, on which its chance of a zero depends.
.moleculeRate <- function(fit) {
    as.double(fit@cells$rate) / c(fit@parameters[["amplification"]], 1)[1L]
}
