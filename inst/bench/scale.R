# Time and memory on large data (see atlas.R). Run it on a quiet Linux machine
# with 12 GB of memory, one part at a time:
#
#     Rscript scale.R FOLDER cells 10000     passes, threads, accuracy, memory
#     Rscript scale.R FOLDER reference 10000 the same cells without dropout
#     Rscript scale.R FOLDER disk 5          that many 100,000 cells, in HDF5
#     Rscript scale.R FOLDER workers 1       the same, read by two workers
#     Rscript scale.R FOLDER bound 1030000   cells, by repeating that file
#     Rscript scale.R FOLDER samples 10000   deconvolve(); fastTopics if there
#     Rscript scale.R FOLDER types 120       calibrate(), up to that many types
#
# FOLDER keeps the simulated data between runs. A pass is one
# Matrix::crossprod(counts, v) over the same cells.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
atlas <- new.env()
sys.source(file.path(here, "atlas.R"), atlas)

words <- commandArgs(TRUE)
if (length(words) != 3L) {
    stop("Usage: Rscript scale.R FOLDER PART SIZE", call. = FALSE)
}
folder <- words[1L]
dir.create(folder, showWarnings = FALSE)
profile <- atlas$profile()

# Files are written in a child process, which keeps this one's memory clean.
cached <- function(name, write) {
    file <- file.path(folder, name)
    if (!file.exists(file)) {
        parallel::mccollect(parallel::mcparallel(write(file)))
    }
    file
}

readCells <- function(count, law = "withDropout") {
    readRDS(cached(sprintf("%s%d.rds", law, count), function(file) {
        cells <- atlas$cells(profile, count, atlas[[law]])
        saveRDS(cells, file, compress = FALSE)
    }))
}

# It is timed beside each fit, since a machine's speed drifts.
secondsPerPass <- function(counts) {
    v <- stats::runif(nrow(counts))
    bench$medianSeconds(function() Matrix::crossprod(counts, v), 9L)
}

errorOf <- function(fit) {
    bench$columnLoss(bench$denseAssay(profiles(fit), "profile"), profile)
}

measureFit <- function(counts) {
    cellType <- atlas$types(ncol(counts))
    cost <- bench$measure(fit <- ursm(counts, cellType = cellType))
    c(
        cells = ncol(counts), cost, converged = summary(fit)$converged,
        error = errorOf(fit)
    )
}

inMemory <- function(count) {
    counts <- readCells(count)
    pass <- function() secondsPerPass(counts)
    first <- measureFit(counts)
    firstPasses <- first[["firstSeconds"]] / pass()
    fitWith <- function(...) ursm(counts, cellType = atlas$types(count), ...)
    later <- replicate(5L, {
        one <- bench$seconds(fitWith(threads = 1L))
        two <- bench$seconds(fitWith(threads = 2L))
        c(seconds = two, passes = two / pass(), threadGain = one / two)
    })
    paper <- fitWith(model = "paper")
    tight <- fitWith(control = ursmControl(tolerance = 1e-5))
    input <- as.double(utils::object.size(counts)) / 1e9
    c(
        first,
        firstPasses = firstPasses, apply(later, 1L, stats::median),
        paperError = errorOf(paper), tightError = errorOf(tight),
        tightConverged = summary(tight)$converged,
        nonZerosPerCell = length(counts@x) / count, gbInput = input,
        extraOverInput = (first[["gbPeak"]] - first[["gbBefore"]]) / input
    )
}

# The passes that each call takes on negative binomial cells.
referenceAlone <- function(count) {
    counts <- readCells(count, "negativeBinomial")
    cellType <- atlas$types(count)
    passes <- function(fit, ...) {
        bench$seconds(fit(counts, cellType = cellType, ...)) /
            secondsPerPass(counts)
    }
    reference <- ursmReference(counts, cellType)
    times <- replicate(5L, c(
        reference = passes(ursmReference),
        referenceOnOneThread = passes(ursmReference, threads = 1L),
        withoutDenoiser = passes(ursm, denoise = FALSE), whole = passes(ursm)
    ))
    c(
        apply(times, 1L, stats::median),
        error = errorOf(reference),
        mbReference = length(serialize(reference, NULL)) / 1e6
    )
}

openFile <- function(copies) {
    file <- cached(sprintf("cells%d.h5", copies), function(file) {
        atlas$write(readCells(100000L), copies, file)
    })
    loadNamespace("HDF5Array")
    rhdf5::h5errorHandling("normal")
    HDF5Array::TENxMatrix(file)
}

onDisk <- function(copies) {
    measureFit(openFile(copies))
}

# The one read of the file, and the whole fit, without workers and with two.
# As with any large file, the blocks go to scratch and divide about equally.
withWorkers <- function(copies) {
    counts <- openFile(copies)
    workers <- BiocParallel::bpstart(BiocParallel::MulticoreParam(2L))
    on.exit(BiocParallel::bpstop(workers))
    read <- 0
    clock <- function() proc.time()[["elapsed"]]
    suppressMessages(trace(
        ".packCells", function() read <<- -clock(),
        exit = function() read <<- read + clock(),
        where = asNamespace("ursm"), print = FALSE
    ))
    timeWith <- function(backend, threads) {
        fit <- bench$seconds(ursm(
            counts,
            cellType = atlas$types(ncol(counts)), threads = threads,
            BPPARAM = backend,
            control = ursmControl(blockSize = 12500L, memory = 0)
        ))
        c(read = read, fit = fit)
    }
    alone <- timeWith(NULL, 2L)
    shared <- timeWith(workers, 1L)
    c(alone = alone, workers = shared, gain = alone / shared)
}

bound <- function(count) {
    parts <- rep(list(openFile(5L)), ceiling(count / 500000))
    c(
        measureFit(do.call(DelayedArray::cbind, parts)[, seq_len(count)]),
        nonZeros = sum(as.double(rep_len(diff(readCells(100000L)@p), count)))
    )
}

# Runs fastTopics on fixed profiles until its log likelihood is within 0.01 a
# sample of ours. Its time for that many iterations is then taken afresh.
againstFastTopics <- function(counts) {
    ours <- function() deconvolve(profile, counts, model = "paper")
    likelihood <- function(w) sum(counts * log(profile %*% t(w)))
    goal <- likelihood(fractions(ours())) - 0.01 * ncol(counts)
    byRow <- t(counts) + 0
    start <- fastTopics::init_poisson_nmf(
        byRow,
        F = profile, L = matrix(rowSums(byRow) / 10, ncol(counts), 10L),
        verbose = "none"
    )
    peer <- function(iterations) {
        fastTopics::fit_poisson_nmf(
            byRow,
            fit0 = start, numiter = iterations, update.factors = NULL,
            control = list(nc = 2L), verbose = "none"
        )
    }
    for (iterations in c(1:10, 12, 15, 20, 30, 50, 100)) {
        time <- bench$seconds(fit <- peer(iterations))
        reached <- likelihood(fastTopics::poisson2multinom(fit)$L) >= goal
        if (reached) break
    }
    c(
        peerIterations = iterations, peerReached = reached, peerSeconds = time,
        timesFaster = time / bench$medianSeconds(ours)
    )
}

manySamples <- function(count) {
    bulk <- atlas$bulk(profile, count, platformSd = 0.5)$counts
    timeOf <- function(model, columns) {
        counts <- bulk[, seq_len(columns)]
        bench$medianSeconds(function() deconvolve(profile, counts, model), 3L)
    }
    sizes <- stats::setNames(nm = count / c(4, 2, 1))
    c(
        robustSeconds = vapply(sizes, timeOf, 0, model = "robust"),
        paperSeconds = vapply(sizes, timeOf, 0, model = "paper"),
        if (requireNamespace("fastTopics", quietly = TRUE)) {
            againstFastTopics(atlas$bulk(profile, 500L)$counts)
        }
    )
}

# Seconds to calibrate 100 samples on three of them.
manyTypes <- function(count) {
    vapply(stats::setNames(nm = count / c(4, 2, 1)), function(nTypes) {
        set.seed(1L)
        sim <- simulateUrsm(
            nGenes = 8000L, nCells = rep(3000L %/% nTypes, nTypes),
            nSamples = 100L, geneSd = 1.5, platformSd = 0.5, biologicalSd = 0.2
        )
        result <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
        known <- sim$truth$fraction[1:3, ]
        bench$medianSeconds(function() calibrate(result, known), 3L)
    }, 0)
}

parts <- list(
    cells = inMemory, reference = referenceAlone, disk = onDisk,
    workers = withWorkers, bound = bound, samples = manySamples,
    types = manyTypes
)
part <- parts[[match.arg(words[2L], names(parts))]]
options(scipen = 10L)
bench$report(toString(words[-1L]), part(as.integer(words[3L])), 4L)
