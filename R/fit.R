# Assembles what the stages found as a UrsmFit, and reads it back.

# `estimate` has the final profiles (see .newEstimate()).
.newFit <- function(reference, estimate = .estimateOf(reference),
                    cells = list(), bulk = list(), draws = list(),
                    notes = reference@notes, control = list()) {
    named <- function(x) {
        `dimnames<-`(x, list(reference@genes$name, names(reference@stateType)))
    }
    own <- setdiff(slotNames("UrsmReference"), .sharedSlots)
    new("UrsmFit",
        version = .fitFormat, model = reference@model,
        method = reference@method, stateType = reference@stateType,
        genes = reference@genes, reference = attributes(reference)[own],
        profile = named(estimate$profile),
        profileSe = named(estimate$profileSe), parameters = estimate$parameters,
        cells = cells, bulk = bulk, draws = draws,
        convergence = estimate$convergence, notes = notes,
        control = unclass(control)[names(control)]
    )
}

# The UrsmReference that a checked fit holds.
.referenceOf <- function(fit) {
    slots <- c(attributes(fit)[.sharedSlots], fit@reference)
    do.call(new, c("UrsmReference", slots), quote = TRUE)
}

.canDropOut <- function(cells) {
    cells$hasDropout & cells$depth > 0 & !is.na(cells$state)
}

.dispersion <- function(fit) {
    sum(0, fit@parameters[["dispersion"]])
}

# Each cell's rate in molecules, on which its chance of a zero depends.
.moleculeRate <- function(fit) {
    as.double(fit@cells$rate) / c(fit@parameters[["amplification"]], 1)[1L]
}

# Whether the fit has a model of expression that held-out molecules chose.
.isTrained <- function(fit) {
    !is.null(fit@cells[["expression"]][["heldOut"]])
}

.cellTypes <- function(fit) {
    unname(fit@stateType)[as.integer(fit@cells$state)]
}

# FALSE for a robust fit whose denoiser was skipped.
.canImpute <- function(fit) {
    fit@model == "paper" || !isFALSE(fit@cells[["denoise"]])
}

# A checked fit with the bulk samples `j` alone.
.someSamples <- function(fit, j) {
    fit@bulk <- .someShares(fit@bulk, j)
    if (!is.null(fit@draws[["fraction"]])) {
        fit@draws$fraction <- fit@draws$fraction[, , j, drop = FALSE]
    }
    fit
}
