# From what a model has estimated to a UrsmFit.

# What every model and method returns, for N genes and K states:
#   profile, profileSe   N x K;
#   parameters, convergence, draws   as in a fit;
#   theta         3 x cells: the Laplace engine's modes;
#   sampledCells  the Gibbs engine's instead (see .newSampled());
#   samples       NULL without bulk, or a .newSamples().
# The robust model adds
#   spread        N x K: the standard deviation of log(profile);
#   reference     as in a fit;
#   molecules     their gauge and noise (see .measureMolecules()).
.newEstimate <- function(profile, profileSe, parameters, convergence,
                         draws = list(), theta = NULL, sampledCells = NULL,
                         samples = NULL, spread = NULL, reference = list(),
                         molecules = NULL) {
    list(
        profile = profile, profileSe = profileSe, parameters = parameters,
        convergence = convergence, draws = draws, theta = theta,
        sampledCells = sampledCells, samples = samples, spread = spread,
        reference = reference, molecules = molecules
    )
}

.newFit <- function(estimate, data, cells, model, method, run) {
    states <- names(data$stateType)
    genes <- data$genes$name
    parameters <- estimate$parameters
    if (!is.null(parameters$alpha)) {
        names(parameters$alpha) <- states
    }
    cellSlot <- list()
    if (!is.null(cells)) {
        cellSlot <- .cellSlot(estimate, data$cells, cells, run)
        if (model == "robust") {
            cellSlot$expression <- .fitExpression(
                cellSlot, cells$packed, estimate$molecules, estimate$profile,
                genes, run
            )
        }
    }
    bulkSlot <- list()
    if (!is.null(data$bulk)) {
        bulkSlot <- .bulkSlot(estimate$samples, data$bulk, states, genes)
    }
    named <- function(x) `dimnames<-`(x, list(genes, states))
    new("UrsmFit",
        version = .fitFormat, model = model, method = method,
        stateType = data$stateType, genes = data$genes,
        profile = named(estimate$profile),
        profileSe = named(estimate$profileSe), parameters = parameters,
        reference = estimate$reference, cells = cellSlot, bulk = bulkSlot,
        draws = estimate$draws, convergence = estimate$convergence,
        notes = data$notes, control = unclass(run$control)
    )
}
