# Type A's cells and samples vary along one programme, of 150 genes, and ten of
# its markers are induced in the second half of the samples.
programmeCase <- function() {
    cachedCase("programme", function() {
        world <- changeWorld()
        withr::local_seed(1L)
        loading <- c(rnorm(150L, 0, 0.5), numeric(450L))
        score <- rnorm(40L, 0, 0.7)
        induced <- setdiff(genesOf(1L, most = 600L), paste0("g", 1:150))[1:10]
        change <- outer(loading, score) +
            changeIn(1L, induced, rep(0:1, each = 20L), log(8))(1L)
        study <- changeStudy(
            twoGroups(20L), function(k) change * (k == 1L)
        )
        cells <- world$type == "A"
        world$sc[, cells] <- rpois(30000L, 4000 * world$profile[, 1L] *
            exp(outer(loading, rnorm(50L)) - loading^2 / 2))
        list(
            fit = deconvolve(ursmReference(world$sc, world$type), study$bulk),
            loading = loading, change = change, induced = induced
        )
    })()
}

logParts <- function(x, type) {
    x <- log(proportions(as.matrix(typeExpression(x, type)) + 0.1, 2L))
    x - rowMeans(x)
}

test_that("a reference finds the programme along which a type's cells vary", {
    case <- programmeCase()
    found <- ursmReference(case$fit)@programmes
    expect_identical(lapply(found, dim), rep(list(c(600L, 4L)), 4L))
    seen <- changeWorld()$profile[, 1L] > 1e-3
    expect_gt(abs(cor(found[[1L]][seen, 1L], case$loading[seen])), 0.85)
})

test_that("a programme's change is put in its own type", {
    case <- programmeCase()
    part <- changeWorld()$part
    shared <- which(part[, 1L] > 0.2 & part[, 2L] > 0.2 & case$loading != 0)
    slope <- function(type) {
        truth <- (case$change - rowMeans(case$change))[shared, ]
        sum(logParts(case$fit, type)[shared, ] * truth) / sum(truth^2)
    }
    expect_gt(slope("A"), 0.6)
    expect_lt(slope("B"), 0.25)
})

test_that("an induced gene rises most in the type that gives it", {
    case <- programmeCase()
    rise <- function(type) {
        x <- logParts(case$fit, type)[case$induced, ]
        mean(x[, 21:40] - x[, 1:20])
    }
    expect_equal(rise("A"), log(8), tolerance = 0.2)
    expect_lt(rise("B"), rise("A") / 2)
})

test_that("a type's own variation follows its part of the gene", {
    fit <- programmeCase()$fit
    own <- vapply(LETTERS[1:4], typeExpression, numeric(600L),
        fit = fit, value = "own"
    )
    expect_identical(rownames(own), paste0("g", 1:600))
    expect_true(all(own >= 0 & rowSums(own) < 1))
    part <- changeWorld()$part[, 2L]
    expect_gt(cor(own[, 2L], part, method = "spearman"), 0.85)
    expectRefusal(typeExpression(fit, "A", "mine"), "must be one of")
})

test_that("the split is that of its equation, in any block", {
    localThreads()
    lazy <- typeExpression(programmeCase()$fit, "B")
    parts <- DelayedArray::seed(lazy)@parts
    study <- .studyForC(parts$study)
    counts <- DelayedArray::seed(lazy)@counts
    twin <- vapply(1:40, function(j) {
        moves <- rowsum(
            parts$genes$loading * study$score[j, ], study$programmeState
        )
        reads <- exp(parts$genes$centre + moves) * study$amount[j, ]
        mean <- colSums(reads)
        s <- t(proportions(reads, 2L))
        variance <- study$counting[j] / mean + study$common[j] +
            as.vector(s^2 %*% study$typed[j, ])
        pull <- log((counts[, j] + 0.5) / (mean + 0.5)) / variance
        own <- s * exp(s * outer(pull, study$typed[j, ]))
        counts[, j] * own[, 2L] / rowSums(own)
    }, numeric(600L))
    whole <- as.matrix(lazy)
    expect_equal(whole, twin, ignore_attr = TRUE)
    rows <- c(5L, 2L, 5L)
    expect_identical(as.matrix(lazy[rows, 9:8]), whole[rows, 9:8])
    withr::local_options(ursm.threads = 1L)
    rm("last", envir = .lastParts)
    expect_identical(as.matrix(typeExpression(programmeCase()$fit, "B")), whole)
})

test_that("two samples are split by profile times proportion", {
    sim <- paperCase()
    fit <- sim$fit[, 1:2]
    profile <- denseAssay(profiles(fit))
    fraction <- fractions(fit)
    expected <- sim$bulk[, 1:2] * outer(profile[, 2L], fraction[, 2L]) /
        tcrossprod(profile, fraction)
    lazy <- typeExpression(fit, "type2")
    expect_s4_class(lazy, "DelayedMatrix")
    expect_equal(as.matrix(lazy), expected)
    expect_true(all(typeExpression(fit, "type2", "own") == 0))
    for (type in list("type9", 1L, NA, c("type1", "type2"), sum)) {
        expect_error(typeExpression(sim$fit, type), "must be one of")
    }
})

test_that("the types add up to the bulk, whatever its rows and samples", {
    sim <- messyCase()
    # Counts outside the model, in the sample that has no proportions.
    sim$bulk["bulkOnly", 2L] <- 9L
    sim$fit <- suppressWarnings(suppressMessages(
        deconvolve(ursmReference(sim$fit), sim$bulk)
    ))
    parts <- lapply(oddNames, function(type) {
        as.matrix(typeExpression(sim$fit, type))
    })
    expect_equal(Reduce(`+`, parts), sim$bulk)
    expect_equal(
        parts[[1L]]["bulkOnly", -2L],
        sim$bulk["bulkOnly", -2L] * fractions(sim$fit)[-2L, 1L]
    )
})

test_that("a type is the sum of its states", {
    part <- function(name) as.matrix(typeExpression(stateCase()$fit, name))
    expect_equal(part("T"), part("type1") + part("type3"))
})

test_that("a bulk too large to hold is read only where asked", {
    sim <- paperCase()
    # It would take 8 GB as a dense matrix.
    other <- Matrix::sparseMatrix(
        500000L, 2000L,
        x = 8, dimnames = list(paste0("other", 1:500000), NULL)
    )
    bulk <- rbind(Matrix::Matrix(sim$bulk[, rep_len(1:12, 2000L)]), other)
    colnames(bulk) <- NULL
    x <- suppressMessages(deconvolve(sim$fit, bulk, threads = 1L))
    expect_equal(
        typeExpression(x, "type3")[nrow(bulk), 2000L],
        8 * fractions(x)[[2000L, 3L]],
        ignore_attr = TRUE
    )
})
