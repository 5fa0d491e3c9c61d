test_that("the extra variances vanish where the paper's model holds", {
    sim <- seeded(1L)
    fit <- quietFit(sim)
    extra <- c("platformVariance", "biologicalVariance", "dispersion")
    expect_lt(max(unlist(coef(fit)[extra])), 0.02)
    expect_gt(coef(fit)$dropoutEvidence, 100)
    expect_lt(profileLoss(fit, sim), 0.11)
    expect_lt(fractionLoss(fit, sim), 0.04)
    expect_gt(coverage(fit, sim), 0.9)
})

sim <- seeded(
    1L, 1000L, c(80L, 80L, 80L), 40L,
    geneSd = 1.5, dispersion = 0.5, platformSd = 0.7, biologicalSd = 0.3
)
fit <- quietFit(sim)

test_that("platform effects are estimated, and do less harm", {
    expect_equal(coef(fit)$dispersion, 0.5, tolerance = 0.2)
    # These are squared scales of Student-t laws, about half of the variances of
    # the simulation's normal ones.
    expect_equal(coef(fit)$platformVariance / 0.7^2, 0.55, tolerance = 0.25)
    noisy <- seeded(1L, 1000L, nSamples = 40L, biologicalSd = 0.6)
    expect_no_warning(found <- coef(quietFit(noisy)))
    between <- found$biologicalVariance + found$typeVariance
    expect_equal(between / 0.6^2, 0.55, tolerance = 0.25)
    expect_lt(found$platformVariance, 0.02)
    fixed <- deconvolve(fit, sim$bulk, model = "paper")
    expect_lt(fractionLoss(fit, sim), fractionLoss(fixed, sim))
    expect_gt(coverage(fit, sim), 0.9)
})

test_that("the profiles' standard errors describe their errors", {
    found <- allAssays(profiles(fit))
    z <- (found$profile - sim$truth$profile) / found$se
    inside <- mean(abs(z[sim$truth$profile > 0.5 / 1000]) < 1.96)
    expect_gt(inside, 0.85)
    expect_lt(inside, 0.99)
})

test_that("one gene with half of the reads does not matter", {
    swamped <- sim
    swamped$bulk[1L, ] <- colSums(sim$bulk)
    expect_warning(again <- quietFit(swamped), "gene1", class = "ursm_foreign")
    expect_lt(mean(abs(fractions(again) - fractions(fit))), 0.01)
})

test_that("TPM, FPKM and a single sample are deconvolved", {
    tpm <- prop.table(sim$bulk, 2L) * 1e6
    fromTpm <- deconvolve(fit, tpm)
    expect_lt(fractionLoss(fromTpm, sim), 1.5 * fractionLoss(fit, sim))
    expect_equal(
        fractions(deconvolve(fit, tpm / 3.7)), fractions(fromTpm),
        tolerance = 1e-6
    )
    one <- deconvolve(fit, sim$bulk[, 1L])
    expect_lt(sum(abs(fractions(one) - sim$truth$fraction[1L, ])), 0.2)
})

test_that("data without dropout are left nearly as they are", {
    for (dispersion in c(0, 0.5)) {
        clean <- seeded(
            2L, 500L, c(100L, 100L), 0L,
            dropout = FALSE, dispersion = dispersion, geneSd = 1
        )
        fit <- quietFit(clean[c("sc", "cellType")])
        imputed <- denseAssay(imputation(fit, capture = 1), "imputed")
        expect_lt(sum(imputed) / sum(clean$sc), 1.02)
        expect_lt(coef(fit)$dropoutEvidence, 0)
    }
})

test_that("the prior leaves the dropout curve of shallow cells unbiased", {
    shallow <- seeded(
        2L, 4000L, c(300L, 300L, 300L), 0L,
        geneSd = 1.8, typeSd = 0.7, cellDepth = 1200
    )[c("sc", "cellType", "truth")]
    fit <- quietFit(shallow)
    expect_equal(coef(fit)$muKappa, -1, tolerance = 0.25)
    expect_lt(
        profileLoss(fit, shallow),
        1.05 * profileLoss(quietFit(shallow, model = "paper"), shallow)
    )
})

test_that("subjects that differ widen the profiles' errors", {
    cells <- seeded(3L, nCells = c(120L, 120L), nSamples = 0L)
    subject <- rep(1:4, 60L)
    cells$sc[1:50, subject == 1L] <- cells$sc[1:50, subject == 1L] * 8
    fitWith <- function(subject) {
        ursmReference(cells$sc, cells$cellType, subject)
    }
    alone <- fitWith(NULL)
    expect_identical(fitWith(rep(1L, 240L)), alone)
    ratio <- fitWith(subject)@variance / alone@variance
    expect_gt(stats::median(ratio[41:50, ]), 3)
})

test_that("a foreign sample and twin types are warned about", {
    bulk <- sim$bulk
    bulk[, 3L] <- rev(bulk[, 3L])
    expect_warning(deconvolve(fit, bulk), "sample3", class = "ursm_unexplained")

    twins <- sim
    levels(twins$cellType)[4L] <- "twin"
    twins$cellType[1:40] <- "twin"
    expect_warning(quietFit(twins), "type1 / twin", class = "ursm_confounded")
})

test_that("the priors' scores are the slopes of their values", {
    profile <- sampleCase(6L, 3L)$loss$profile
    anchor <- rev(profile[, 1L])
    prior <- function(profile) {
        terms <- list(score = 0 * profile + 1, information = 0 * profile + 2)
        law <- list(anchor = anchor, reads = .priorReads, freedom = 0.75)
        .Call(C_with_centred_prior, profile, law, terms)
    }
    expect_equal(
        c(prior(profile)$score) - 1,
        numericGradient(function(x) prior(exp(x))$value, log(profile))
    )
    centre <- anchor + 0.75 * (rowMeans(profile) - anchor)
    expect_equal(
        c(prior(profile)$information) - 2, c(.priorReads * profile / centre)
    )
    factors <- function(x) .Call(C_factor_prior, x, 2, 0 * x + 0.5, 3, 1L)
    ratio <- log(profile * 6) / 3
    expect_equal(
        c(factors(ratio)$score),
        numericGradient(function(x) sum(factors(x)$value), ratio),
        tolerance = 1e-3
    )
})
