# What the tested variable seems to do to genes that do not change: equation 20
# of vignette("model").

# Returns the `study` with its amounts shifted, the `genes` with the prior of
# their scales, the last `pilot` fits, and the `inflation` lambda.
.learnBackground <- function(study, genes, threads) {
    applied <- numeric(ncol(study$amount))
    for (round in seq_len(.changeConstants$rounds)) {
        pilot <- .fitPilots(study, genes, threads)
        genes <- .learnScales(genes, pilot)
        share <- .geneShares(study, pilot)
        df <- genes$priorDf + pilot$df
        scale <- .moderatedScale(genes, pilot$squares, pilot$df)
        fitted <- which(!is.na(df))
        background <- .fitBackground(
            (pilot$effect + as.vector(share %*% applied))[fitted],
            (scale * pilot$effectVariance / pilot$scale)[fitted], df[fitted],
            share[fitted, , drop = FALSE]
        )
        study$amount <- study$amount *
            exp(outer(study$x, background$shift - applied))
        applied <- background$shift
    }
    list(
        study = study, genes = genes, pilot = pilot,
        inflation = background$inflation
    )
}

# Each gene's `effect` is Student-t around share %*% shift, with the squared
# scale inflation * variance, or changedSd^2 more if the gene changed. EM finds
# the shift, the inflation (at least one) and the share of changed genes. The
# shifts have a normal prior around their mean.
.fitBackground <- function(effect, variance, df, share) {
    constants <- .changeConstants
    precision <- (diag(ncol(share)) - 1 / ncol(share)) / constants$shiftSd^2
    shift <- rep(stats::median(effect), ncol(share))
    inflation <- 1
    changed <- constants$mostChanged / 2
    for (iteration in seq_len(constants$iterations)) {
        square <- as.vector(effect - share %*% shift)^2
        quiet <- inflation * variance
        loud <- quiet + constants$changedSd^2
        unchanged <- stats::plogis(
            .tailLoss(square / loud, df) - .tailLoss(square / quiet, df) +
                log(loud / quiet) / 2 - stats::qlogis(changed)
        )
        weight <- unchanged * .tailWeight(square / quiet, df) / quiet
        shift <- as.vector(solve(
            crossprod(share, weight * share) + precision,
            crossprod(share, weight * effect)
        ))
        inflation <- max(inflation * sum(weight * square) / sum(unchanged), 1)
        changed <- .clamp(1 - mean(unchanged), 1e-4, constants$mostChanged)
    }
    list(shift = shift, inflation = inflation)
}
