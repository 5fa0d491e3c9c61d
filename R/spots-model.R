# Spots under fixed profiles and a prior for each (see src/laplace_spot.h).

# What all spots share. A `share` here is one of a spot's counts.
#   profile      genes x states: the reference's `profile` times the platform's
#                `geneFactor`, over the measured `genes`, with sums of one;
#   mass         each state's part of the reference's profile in those genes. A
#                share over it is in proportion to the share of RNA;
#   composition  states x sections: the mean shares;
#   settings     see .spotSettings.
.newSpotModel <- function(profile, geneFactor, genes, composition) {
    measured <- profile[genes, , drop = FALSE]
    adjusted <- array(0, dim(profile))
    adjusted[genes, ] <- .normaliseColumns(measured * geneFactor)
    list(
        profile = adjusted, mass = unname(colSums(measured)),
        composition = unname(composition),
        settings = c(section = 1, ambient = 0, neighbours = 0)
    )
}

# The Dirichlet prior of spots in these `section`s, with the shares `nearby` or
# NULL.
.spotAlpha <- function(model, section, nearby) {
    alpha <- model$settings[["section"]] *
        model$composition[, as.integer(section), drop = FALSE]
    if (!is.null(nearby)) {
        alpha <- alpha + model$settings[["neighbours"]] * nearby
    }
    pmax(alpha, .leastAlpha)
}

# The mode needs a positive alpha, and this one moves no share.
.leastAlpha <- 1e-4

# What C_fit_spots takes for each spot. The fit starts from `share`, unless that
# is NULL: at the mode, w sums to the spot's `total` and its alpha.
.spotParameters <- function(model, section, alpha, share, total) {
    list(
        alpha = alpha,
        ambient = model$settings[["ambient"]] *
            model$composition[, as.integer(section), drop = FALSE],
        w = if (is.null(share)) {
            array(NA_real_, dim(alpha))
        } else {
            .scaleColumns(share, total + colSums(alpha))
        }
    )
}

# A spot's fit ends with a Newton step that gains less than this, and so starts
# within a seventh of a standard error of the mode.
.spotTolerance <- 0.01

# What C_fit_spots takes of the model, and its `mass`. A gene's contrast c is
# the squared coefficient of variation of its level between the states, weighted
# by their mean shares: what one of its counts tells about the shares. With A
# the profile, `linear` is A' c and `square` is A' diag(c) A.
.kernelModel <- function(model) {
    profile <- model$profile
    share <- rowMeans(model$composition)
    level <- as.vector(profile %*% share)
    contrast <- as.vector((profile / (level + 1e-300) - 1)^2 %*% share)
    list(
        profile = t(profile), contrast = contrast,
        tolerance = .spotTolerance,
        linear = crossprod(profile, contrast),
        square = crossprod(profile * contrast, profile), mass = model$mass
    )
}

.spotModes <- function(pages, kernelModel, parameters, threads) {
    .Call(C_fit_spots, pages, kernelModel, parameters, threads)
}

# The pages of the spots `j` of the input layer's record, or of the shares'.
.packSpots <- function(spots, j, nGenes) {
    runs <- .splitEvenly(j, .entriesPerScan / nrow(spots$counts))
    lapply(runs, function(columns) {
        .Call(
            C_pack_page, .readColumns(spots$counts, columns, "spots"), 1L,
            length(columns), spots$gene, nGenes, 1L
        )
    })
}

# Fits all spots, under the shares `nearby` and from the shares `start`, if
# those are given. Returns what .spotKernel() gives for each.
.spotPass <- function(packed, model, section, run, nearby = NULL,
                      start = NULL) {
    own <- function(columns) {
        some <- function(x) if (!is.null(x)) x[, columns, drop = FALSE]
        .spotParameters(
            model, section[columns],
            .spotAlpha(model, section[columns], some(nearby)), some(start),
            packed$depth[columns]
        )
    }
    .mapBlocks(
        packed$blocks, .spotKernel, own,
        list(model = .kernelModel(model), threads = run$threads), run
    )
}

# For each spot of a block:
#   share, variance   the mode, and the variances of its entries;
#   dispersion   the factor by which the variances exceed the Poisson's, since
#                cells differ from their profile: sum c (y - m)^2 / sum c m, for
#                counts y with the means m, and at least one;
#   ownSe        the root of the summed variances of the shares of RNA;
#   settled      0 if the search did not end.
.spotKernel <- function(pages, own, shared) {
    model <- shared$model
    modes <- .spotModes(pages, model, own, shared$threads)
    w <- modes$w
    mixed <- .scaleColumns(w, 1 - colSums(own$ambient)) +
        .scaleColumns(own$ambient, colSums(w))
    squares <- modes$residual + colSums(mixed * (model$square %*% mixed))
    expected <- as.vector(crossprod(model$linear, mixed))
    dispersion <- pmax(squares / (expected + 1e-300), 1)
    variance <- function(modes) {
        .scaleColumns(.fractionVariances(modes$w, modes$covariance), dispersion)
    }
    list(sums = list(), each = list(
        share = .normaliseColumns(w), variance = variance(modes),
        dispersion = dispersion,
        ownSe = sqrt(colSums(variance(.rescaleTypes(modes, 1 / model$mass)))),
        settled = modes$settled
    ))
}
