# Times the Gibbs engine. Run it on a quiet machine:
#
#     Rscript gibbs-speed.R [draws] [repetitions]
#
# It compares the Polya-Gamma sampler with those of BayesLogit and pgdraw on one
# thread, and times one E-step of 150 sweeps, and a whole default fit, on the
# setting of Zhu, Lei, Devlin and Roeder (2018).

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

given <- as.numeric(commandArgs(trailingOnly = TRUE))
draws <- if (length(given) >= 1L) given[1L] else 2e6
repetitions <- if (length(given) >= 2L) given[2L] else 5

set.seed(1L)
sim <- simulateUrsm()

# In the sampler's real use no two draws share a tilt.
psi <- t(sim$truth$profile[, sim$cellType]) * sim$truth$tau + sim$truth$kappa
tilts <- list(
    "paper's setting" = rep_len(t(psi), draws),
    "0" = numeric(draws),
    "0 to 3" = stats::runif(draws, 0, 3),
    "3 to 20" = stats::runif(draws, 3, 20),
    "20 to 500" = stats::runif(draws, 20, 500)
)
samplers <- list(
    ursm = function(tilt) .Call(ursm:::C_gibbs_polya_gamma, tilt, 1L),
    BayesLogit = function(tilt) BayesLogit::rpg(length(tilt), 1, tilt),
    BayesLogitDevroye = function(tilt) {
        BayesLogit::rpg.devroye(length(tilt), 1, tilt)
    },
    pgdraw = function(tilt) pgdraw::pgdraw(1, tilt)
)
nanoseconds <- t(vapply(tilts, function(tilt) {
    vapply(samplers, function(sampler) {
        1e9 * bench$medianSeconds(function() sampler(tilt), repetitions) / draws
    }, 0)
}, numeric(length(samplers))))
speedUp <- apply(nanoseconds[, -1L], 1L, min) / nanoseconds[, "ursm"]
writeLines("Nanoseconds for a Polya-Gamma draw, by tilt:")
print(round(cbind(nanoseconds, speedUp), 1L))

data <- ursm:::.prepareInputs(sim$sc, sim$bulk, sim$cellType)
counts <- ursm:::.gibbsCounts(data)
iterate <- list(
    seed = 1:2, iteration = 0L,
    parameters = ursm:::.startParameters(counts$naive, data, ursmControl())
)
writeLines("\nSeconds on the paper's setting:")
for (threads in 1:2) {
    run <- list(control = ursmControl(), threads = threads)
    step <- function() ursm:::.gibbsEStep(iterate, counts, run)
    writeLines(sprintf(
        "one E-step, %d thread(s): %.2f", threads,
        bench$medianSeconds(step, repetitions)
    ))
}
if (repetitions > 1) {
    whole <- system.time(ursm(
        sim$sc, sim$bulk, sim$cellType,
        method = "gibbs", threads = 2L, verbose = FALSE
    ))
    writeLines(sprintf("default fit, 2 threads: %.1f", whole[["elapsed"]]))
}
