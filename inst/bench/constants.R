# What each term of the robust model for bulk is worth for the tasks that it is
# there for (see tasks.R), study by study. It also needs the sets in
# DATA/sorted and DATA/cohorts, and from DATA/studies the two sets kang_arms and
# islets_fadista.
#
#     Rscript constants.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
sys.source(file.path(here, "tasks.R"), bench)
options(ursm.threads = 1L)

sets <- c(bench$withTruth(bench$readSets()), bench$readSets("sorted"))
sets <- c(sets, bench$readSets("cohorts"))
sets <- c(sets, bench$readSets("studies", "(kang_arms|islets)"))
sets <- Map(function(set, name) {
    set$reference <- bench$referenceOf(set)
    set$study <- bench$studyOf(name)
    set
}, sets, names(sets))
mixed <- sets[c(
    "glioma_patients", "lines_holik", "mixology_pop90", "mouse_lung_batches",
    "pancreas_umi_to_reads", "pbmc_kang_donors"
)]
complete <- c(mixed, sets[c("brain_darmanis", "pbmc_hoek")])
tissues <- sets[c("brain_darmanis", "glioma_patients", "ovary_hippen_simref")]
set.seed(1L)
tasks <- do.call(c, unname(c(
    lapply(bench$withTruth(sets), bench$cohortTasks),
    lapply(complete, bench$completeTasks), lapply(mixed, bench$probeTasks),
    lapply(mixed, bench$tableTasks),
    lapply(mixed, bench$missingTasks), lapply(mixed[4:6], bench$absentTasks),
    lapply(tissues, bench$constantTasks, sets$pbmc_hoek$bulk),
    list(
        bench$constantTasks(sets$pbmc_hoek, sets$brain_darmanis$bulk),
        bench$treatedTasks(sets$kang_arms),
        bench$acinarTasks(sets$islets_fadista)
    )
)))
field <- function(name) vapply(tasks, `[[`, "", name)

# `error` is the RMSE. For the unknown type at the defaults it is raised by a
# twentieth, since it may be zero. `interval` is the interval score: the width,
# plus 40 times any miss.
scoreTask <- function(task) {
    x <- bench$quietly(
        deconvolution(do.call(deconvolve, task$call), unit = task$unit)
    )
    truth <- task$truth
    if (task$kind == "default") {
        found <- rowSums(fractions(x)[, rownames(x) == "unknown", drop = FALSE])
        error <- sqrt(mean((found[rownames(truth)] - truth)^2))
        return(c(error = 0.05 + error, interval = NA))
    }
    assay <- function(name) {
        t(bench$denseAssay(x, name))[rownames(truth), colnames(truth)]
    }
    miss <- pmax(assay("lower") - truth, truth - assay("upper"), 0)
    c(
        error = sqrt(mean((assay("fraction") - truth)^2)),
        interval = mean(assay("upper") - assay("lower") + 40 * miss)
    )
}

# Tasks x scores, for those of some `kinds`. A change is a constant's value, or
# another object of the package by its name.
scoreWith <- function(change, kinds) {
    isObject <- startsWith(as.character(names(change)), ".")
    chosen <- which(field("kind") %in% kinds)
    scores <- parallel::mclapply(tasks[chosen], function(task) {
        for (name in names(change)[isObject]) {
            utils::assignInNamespace(name, change[[name]], "ursm")
        }
        bench$withConstants(
            ".robustConstants", change[!isObject], scoreTask(task)
        )
    }, mc.cores = 2L)
    all <- matrix(NA_real_, length(tasks), 2L)
    all[chosen, ] <- do.call(rbind, scores)
    `colnames<-`(all, c("error", "interval"))
}

# A term: the kinds of task that it is for, their score, and the change that
# takes it out.
term <- function(kinds, score, ...) {
    list(kinds = kinds, score = score, change = list(...))
}
shares <- c("cohort", "lone")
foreign <- c("unknown", "default")
first <- function(x, ...) x
internal <- function(name) utils::getFromNamespace(name, "ursm")
altered <- function(name, alter) {
    shipped <- internal(name)
    function(...) alter(shipped(...))
}
noControl <- altered(".controlLevels", function(x) 0 * x)
terms <- list(
    "heavy tails" = term(shares, "error", .tailDf = 1000),
    "overlap o" = term(shares, "error", .chooseSignature = altered(
        ".chooseSignature", function(x) replace(x, "overlap", 0)
    )),
    "reference's variance v" = term(
        shares, "error",
        .referenceVariance = altered(".referenceVariance", function(x) 0 * x)
    ),
    "more markers" = term("cohort", "error", mostMarkers = 1),
    "background" = term("cohort", "error", .controlLevels = noControl),
    "that of probes" = term("probes", "error", .controlLevels = noControl),
    "floor under a table" = term("table", "error", .liftZeros = first),
    "cohort's alpha" = term(
        "absent", "error",
        .cohortAlpha = altered(".cohortAlpha", function(x) 0 * x + 1)
    ),
    "posterior mean" = term("absent", "error", .signalMeans = first),
    "mass M" = term(shares, "error", believedSds = 0.001),
    "limit on its factors" = term(shares, "error", believedSds = 1000),
    "shared error b" = term(shares, "error", systematicPart = 0),
    "own error e" = term(shares, "error", samplePart = 0),
    "error of the total" = term(shares, "error", totalSd = 1e-4),
    "limit on a cohort's weight" = term(
        "cohort", "error",
        independentSamples = 1e6
    ),
    "spill" = term(shares, "interval", spilloverPart = 0),
    "hidden background" = term(
        c(shares, "absent"), "interval",
        hiddenBackground = 0
    ),
    "yield" = term("cohort", "interval", yieldSd = 1e-3),
    "refit with missing types" = term(
        c("markers", "unknown"), "error",
        .withMissingTypes = first
    ),
    "markers' agreement" = term(
        "markers", "error",
        .markerAgreement = function(relative) 1
    ),
    "likeness of a new type" = term(
        c("markers", "unknown"), "interval",
        likenessVariance = 0
    ),
    "floor's quantile" = term(foreign, "error", floorQuantile = 0),
    "threshold's deviations" = term(foreign, "error", excessSds = 0),
    "excess's scale" = term(foreign, "error", excessScale = 1),
    "steady genes" = term(
        c("cohort", "constant"), "error",
        .steadyExcess = altered(".steadyExcess", function(x) 0 * x)
    ),
    "their number" = term(c(foreign, "constant"), "error", tissueGenes = Inf),
    "test of dilution" = term("default", "error", varyingFraction = Inf),
    "test of the level" = term(
        c("default", "constant"), "error",
        steadyFraction = 1
    )
)

shipped <- scoreWith(list(), field("kind"))

# Ratios of the score without a term to that with it. Each study counts once.
# `heldOut` keeps the term for a study only if it gains on the others.
judge <- function(term) {
    ratio <- log(scoreWith(term$change, term$kinds) / shipped)[, term$score]
    byStudy <- tapply(ratio, field("study"), mean, na.rm = TRUE)
    byStudy <- byStudy[!is.na(byStudy)]
    kept <- sum(byStudy) - byStudy > 0
    c(
        without = exp(mean(byStudy)), heldOut = exp(mean(byStudy * kept)),
        worst = exp(max(byStudy)), gains = sum(byStudy > log(1.01)),
        loses = sum(byStudy < -log(1.01)), studies = length(byStudy)
    )
}
bench$report("Without each term", bench$bySet(terms, judge), 2L)
