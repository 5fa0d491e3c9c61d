# Keeps what is technical out of the cells' scores. Within each family they are
# made uncorrelated with the cells' sizes, and with their dropout curves where
# there are any. Otherwise genes would move together because depth varies.

# The covariates of some cells, as cells x covariates.
.technicalCovariates <- function(cells, members) {
    curve <- utils::head(cells$curve[, members, drop = FALSE], 2L)
    cbind(log(cells$size[members]), t(curve))
}

# A list with an entry for each family up to the last that has cells: NULL, or
# the `low` and `high` ends of its covariates, and the `coefficients` of the
# scores on them. The size itself is the instrument for its logarithm: so the
# residuals are uncorrelated with it, and a very deep cell is not thrown far.
.fitCentring <- function(cells, model) {
    family <- .cellFamilies(cells, model)
    lapply(seq_len(max(family)), function(k) {
        members <- which(family == k)
        if (!length(members)) {
            return(NULL)
        }
        covariates <- .technicalCovariates(cells, members)
        instruments <- cbind(
            1, cells$size[members], covariates[, -1L, drop = FALSE]
        )
        design <- qr.fitted(qr(instruments), cbind(1, covariates))
        coefficients <- qr.coef(
            qr(design), t(cells$score[, members, drop = FALSE])
        )
        list(
            low = apply(covariates, 2L, min), high = apply(covariates, 2L, max),
            coefficients = replace(coefficients, is.na(coefficients), 0)
        )
    })
}

# The scores less what `centring` predicts. Covariates beyond those that it was
# fitted to count as at the end of their range.
.centredScores <- function(cells, model, centring) {
    family <- .cellFamilies(cells, model)
    score <- cells$score
    for (k in which(lengths(centring) > 0L)) {
        members <- which(family == k)
        if (length(members)) {
            own <- centring[[k]]
            covariates <- .clamp(
                t(.technicalCovariates(cells, members)), own$low, own$high
            )
            score[, members] <- score[, members] -
                crossprod(own$coefficients, rbind(1, covariates))
        }
    }
    score
}
