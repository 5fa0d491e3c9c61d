plan <- data.frame(
    group = rep(c("a", "b", "c"), 4L),
    age = c(3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8),
    subject = factor(rep(1:4, each = 3L))
)
present <- matrix(1, 1L, 12L, dimnames = list(NULL, letters[1:12]))

readDesign <- function(design, coef = NULL, table = plan, share = present) {
    .readDesign(design, coef, table, share)
}

slopeOf <- function(design, y) {
    sum(design$adjusted * y) / sum(design$adjusted^2)
}

test_that("every way to name a coefficient gives lm()'s", {
    y <- sin(1:12)
    beta <- coef(lm(y ~ age + group, plan))
    slope <- function(...) slopeOf(readDesign(...), y)
    expect_equal(slope(~ age + group), beta[["groupc"]])
    expect_equal(slope(~ age + group, "groupb"), beta[["groupb"]])
    expect_equal(slope(~ age + group, 2), beta[["age"]])
    expect_equal(slope(model.matrix(~ age + group, plan)), beta[["groupc"]])
    difference <- beta[["groupc"]] - beta[["groupb"]]
    expect_equal(slope(~ age + group, c(0, 0, -1, 1)), difference)
    expect_equal(
        slope(~ 0 + group + age, c(groupc = 2, groupb = -2)), 2 * difference
    )
    expect_identical(readDesign(~ age + group)$df, 8L)
})

test_that("a term of one column, and the caller's variables, are found", {
    dose <- rep(c("low", "high"), 6L)
    design <- readDesign(~ dose + age, "dose")
    expect_identical(design$name, "doselow")
    expect_identical(design$x, rep(c(1, 0), 6L))
    expect_identical(readDesign(~dose, table = NULL)$x, design$x)
    unused <- factor(dose, c("low", "high", "none"))
    expect_identical(readDesign(~unused)$name, "unusedhigh")
})

test_that("the rows of a matrix are matched to the samples by name", {
    columns <- cbind(1, plan$age)
    rownames(columns) <- letters[1:12]
    expect_identical(readDesign(columns[12:1, ])$x, plan$age)
    rownames(columns)[1L] <- "z"
    expect_error(readDesign(columns), "lacks \"a\"", class = "ursm_error")
})

test_that("samples without counts are left out, with their missing values", {
    share <- replace(present, 2L, NA)
    table <- transform(plan, age = replace(age, 2L, NA))
    expect_message(design <- readDesign(~age, NULL, table, share), "1 sample")
    expect_identical(design$samples, c(1L, 3:12))
    expect_identical(design$x, plan$age[-2L])
})

test_that("designs that cannot be tested say why", {
    refuses <- function(pattern, ...) {
        expect_error(readDesign(...), pattern, class = "ursm_error")
    }
    batch <- plan$group == "c"
    refuses("determine \"groupc\"", ~ batch + group)
    refuses("too few samples", ~ subject * group)
    refuses("colData has \"group\"", ~treatment)
    refuses("no colData", ~treatment, table = NULL)
    gap <- transform(plan, group = replace(group, 1:2, c(NA, "")))
    refuses("group is missing for 2", ~group, table = gap)
    refuses("age.* is missing for 2", ~ log(age - 1))
    refuses("same in all", ~ I(age > 0))
    refuses("is a level", ~ 0 + group)
    refuses("is a level", ~group, 1)
    refuses("is a level", ~1)
    refuses("no left side", age ~ group)
    refuses("random effects", ~ group + (1 | age))
    refuses("11 samples, but there are 12", cbind(1, 1:11))
    refuses("for sample \"b\"", cbind(1, c(1, NA, 3:12)))
    refuses("formula or a numeric matrix", plan)
    refuses("The columns are", ~group, "group")
    refuses("between 1 and 3", ~group, 4)
    refuses("A contrast", ~group, c(1, -1))
    refuses("A contrast", ~group, c(0, 0, 0))
})

test_that("strata and covariates span the nuisance columns", {
    for (formula in c(~group, ~ subject + age + group, ~ 0 + group + age)) {
        nuisance <- readDesign(formula)$nuisance
        parts <- .stratify(nuisance)
        strata <- diag(max(parts$stratum))[parts$stratum, , drop = FALSE]
        both <- cbind(strata, parts$covariate)
        expect_identical(ncol(both), ncol(nuisance))
        expect_equal(qr.fitted(qr(both), nuisance), nuisance)
    }
    paired <- .stratify(readDesign(~ subject + age)$nuisance)
    expect_identical(paired$stratum, as.integer(plan$subject))
})
