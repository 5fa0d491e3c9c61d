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

# States x spots: the sum of the neighbours' shares, each weighted by its
# likeness to the spot, over the number of places for neighbours. `alone` is the
# .spotPass() without them.
.nearbyShares <- function(alone, neighbours) {
    nearby <- array(0, dim(alone$share))
    for (spots in .splitEvenly(seq_len(ncol(nearby)), 2^20 / nrow(nearby))) {
        for (place in seq_len(nrow(neighbours))) {
            own <- spots[!is.na(neighbours[place, spots])]
            other <- neighbours[place, own]
            nearby[, own] <- nearby[, own] + .scaleColumns(
                alone$share[, other, drop = FALSE],
                .likeness(alone, own, other) / nrow(neighbours)
            )
        }
    }
    nearby
}

# From 0 to 1, for pairs of spots. It keeps a border sharp, and a lone cell in
# its spot. With z^2 the largest squared difference of their sqrt(share) over
# its variance, and t the Bonferroni limit of that, it is plogis((t - z^2) / 2).
.likeness <- function(alone, own, other) {
    sides <- lapply(list(own, other), function(j) {
        share <- alone$share[, j, drop = FALSE]
        list(
            root = sqrt(share),
            variance = alone$variance[, j, drop = FALSE] / (4 * share)
        )
    })
    square <- (sides[[1L]]$root - sides[[2L]]$root)^2 /
        (sides[[1L]]$variance + sides[[2L]]$variance + 1e-300)
    limit <- stats::qchisq(1 - .neighbourConstants$level / nrow(square), 1)
    stats::plogis((limit - .rowMaxima(t(square))) / 2)
}
