# Which spots are neighbours, and what they say about each other's shares.

.neighbourConstants <- list(
    # The first ring of a square grid has eight spots, and of a hexagonal six.
    most = 8L, fewest = 6L,
    # Positions in pixels are rounded, so a ring's distances differ this much.
    slack = 1.1,
    # A neighbour with the same shares loses half its weight this rarely.
    level = 0.05
)

# Neighbours x spots: their places, or NA. They are the nearest `filled` spots
# of the same section, up to the distance at which a typical spot has six. Any
# that tie with one that is left out are left out too, whatever their order.
.findNeighbours <- function(coords, section, filled) {
    constants <- .neighbourConstants
    neighbours <- matrix(NA_integer_, constants$most, nrow(coords))
    for (spots in split(which(filled), section[filled])) {
        if (length(spots) < 2L) {
            next
        }
        found <- RANN::nn2(
            coords[spots, , drop = FALSE],
            k = min(constants$most + 2L, length(spots))
        )
        # The nearest is the spot itself.
        distance <- cbind(found$nn.dists[, -1L, drop = FALSE], Inf)
        ranks <- seq_len(min(constants$most, length(spots) - 1L))
        reach <- constants$slack *
            stats::median(distance[, min(constants$fewest, length(ranks))])
        limit <- pmin(reach, (1 - 1e-9) * distance[, length(ranks) + 1L])
        index <- found$nn.idx[, ranks + 1L, drop = FALSE]
        index[distance[, ranks] > limit] <- NA
        neighbours[ranks, spots] <- spots[t(index)]
    }
    neighbours
}

# States x spots: the sum of the neighbours' shares over the number of places
# for them. Each is weighted by its likeness to the spot, which keeps a border
# sharp. Their sum is weighted by its own likeness, which keeps a lone cell in
# its spot: the noise of one neighbour can excuse what their mean cannot.
# `alone` is the .spotPass() without them.
.nearbyShares <- function(alone, neighbours) {
    sideOf <- function(j) {
        share <- alone$share[, j, drop = FALSE]
        list(
            share = share,
            variance = alone$variance[, j, drop = FALSE] / (4 * share)
        )
    }
    runs <- .splitEvenly(seq_len(ncol(neighbours)), 2^20 / nrow(alone$share))
    do.call(cbind, lapply(runs, function(spots) {
        own <- sideOf(spots)
        nearby <- 0
        for (place in seq_len(nrow(neighbours))) {
            j <- neighbours[place, spots]
            other <- sideOf(ifelse(is.na(j), spots, j))
            weight <- .likeness(own, other) * !is.na(j)
            nearby <- nearby + .scaleColumns(other$share, weight)
        }
        mean <- list(share = .normaliseColumns(nearby + 1e-300), variance = 0)
        .scaleColumns(nearby, .likeness(own, mean) / nrow(neighbours))
    }))
}

# From 0 to 1, for each column of two records of a `share` and the `variance` of
# its root. With z^2 the largest squared difference of the roots over its
# variance, and t the Bonferroni limit of that, it is plogis((t - z^2) / 2).
.likeness <- function(one, other) {
    square <- (sqrt(one$share) - sqrt(other$share))^2 /
        (one$variance + other$variance + 1e-300)
    limit <- stats::qchisq(1 - .neighbourConstants$level / nrow(square), 1)
    stats::plogis((limit - .rowMaxima(t(square))) / 2)
}
