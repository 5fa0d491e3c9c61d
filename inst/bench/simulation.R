# Accuracy on the setting of Zhu, Lei, Devlin and Roeder (2018), as medians over
# ten simulated data sets:
#
#     Rscript simulation.R [gibbs]
#
# With the word gibbs it adds that engine, which takes some minutes.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

engines <- list(
    paper = list(model = "paper"), robust = list(model = "robust"),
    gibbs = list(method = "gibbs")
)
if (!"gibbs" %in% commandArgs(TRUE)) {
    engines$gibbs <- NULL
}

fitWith <- function(engine, ...) {
    suppressWarnings(do.call(ursm, c(list(...), engine)))
}

fractionLoss <- function(fit, sim) {
    truth <- sim$truth$fraction
    bench$columnLoss(t(fractions(fit)[, colnames(truth)]), t(truth))
}

jointFit <- function(engine) {
    sim <- simulateUrsm()
    profileLoss <- function(fit) {
        sum(abs(bench$denseAssay(profiles(fit), "profile") - sim$truth$profile))
    }
    time <- bench$seconds(
        fit <- fitWith(engine, sim$sc, sim$bulk, sim$cellType)
    )
    means <- bench$sampleMean(sim$sc, sim$cellType)
    zero <- as.matrix(sim$sc) == 0
    c(
        "L1 of A, sample mean" = sum(abs(means - sim$truth$profile)),
        "L1 of A, cells only" =
            profileLoss(fitWith(engine, sim$sc, NULL, sim$cellType)),
        "L1 of A, joint" = profileLoss(fit),
        "L1 of W a sample" = fractionLoss(fit, sim),
        "dropout AUC" = bench$areaUnderCurve(
            bench$denseAssay(imputation(fit, capture = 1), "dropout")[zero],
            as.matrix(sim$truth$dropout)[zero]
        ),
        bench$intervalScores(fit, sim$truth$fraction),
        seconds = time, converged = summary(fit)$converged
    )
}

withMarkers <- function(engine) {
    sim <- simulateUrsm(nCells = c(30L, 30L, 40L, 0L))
    markers <- lapply(sim$truth$markers, utils::head, 5L)
    loss <- function(...) {
        fractionLoss(fitWith(engine, ..., markers = markers), sim)
    }
    c(
        "L1 of W, a type without cells" = loss(sim$sc, sim$bulk, sim$cellType),
        "L1 of W, bulk alone" = loss(bulk = sim$bulk)
    )
}

hiddenLabels <- function(engine) {
    sim <- simulateUrsm(nSamples = 0L)
    hidden <- sample(100L, 20L)
    fit <- fitWith(engine, sim$sc, NULL, replace(sim$cellType, hidden, NA))
    found <- imputation(fit)$cellType == sim$cellType
    c("hidden labels recovered" = mean(found[hidden]))
}

withoutDropout <- function(engine) {
    sim <- simulateUrsm(nSamples = 0L, dropout = FALSE)
    fit <- fitWith(engine, sim$sc, NULL, sim$cellType)
    total <- sum(bench$denseAssay(imputation(fit, capture = 1), "imputed"))
    c("counts added without dropout" = total / sum(sim$sc) - 1)
}

results <- lapply(engines, function(engine) {
    cases <- list(jointFit, withMarkers, hiddenLabels, withoutDropout)
    if (identical(engine$method, "gibbs")) {
        cases <- cases[1:2]
    }
    do.call(cbind, lapply(seq_len(10L), function(seed) {
        unlist(lapply(cases, function(case) {
            set.seed(seed)
            case(engine)
        }))
    }))
})
over <- function(summarise) {
    columns <- lapply(results, apply, 1L, summarise)
    vapply(columns, function(x) x[names(columns$paper)], columns$paper)
}
bench$report("Medians", over(stats::median))
bench$report("Least", over(min))
bench$report("Greatest", over(max))
