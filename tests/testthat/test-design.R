plan <- designPlan()
y <- sin(1:12)

test_that("every way to name a coefficient gives lm()'s", {
    beta <- coef(lm(y ~ age + group, plan))
    slope <- function(...) slopeOf(readDesign(...), y)
    expect_equal(slope(~ age + group), beta[["groupc"]])
    expect_equal(slope(~ age + group, "groupb"), beta[["groupb"]])
    expect_equal(slope(~ age + group, 2), beta[["age"]])
    expect_equal(slope(~ age + group, c(age = 2)), beta[["age"]])
    expect_equal(slope(~ age + group, c(groupb = 1)), beta[["groupb"]])
    expect_equal(slope(model.matrix(~ age + group, plan)), beta[["groupc"]])
    difference <- beta[["groupc"]] - beta[["groupb"]]
    expect_equal(slope(~ age + group, c(0, 0, -1, 1)), difference)
    expect_equal(slope(~ age + group, rbind(c(0, 0, -1, 1))), difference)
    expect_equal(
        slope(~ 0 + group + age, c(groupc = 2, groupb = -2)), 2 * difference
    )
    expect_identical(readDesign(~ age + group)$df, 8L)
})

test_that("contrasts are read from text and from makeContrasts()", {
    beta <- coef(lm(y ~ group * age, plan))
    slope <- function(coef) slopeOf(readDesign(~ group * age, coef), y)
    expect_equal(slope("groupc-groupb"), beta[[3L]] - beta[[2L]])
    expect_equal(slope("(groupb + groupc) / 2"), mean(beta[2:3]))
    expect_equal(slope("groupb + 4 * groupb:age"), beta[[2L]] + 4 * beta[[5L]])
    expect_equal(slope("-`groupc:age` + groupb.age"), beta[[5L]] - beta[[6L]])

    columns <- model.matrix(~ age + group, plan)
    beta <- unname(coef(lm(y ~ age + group, plan)))
    contrasts <- suppressWarnings(limma::makeContrasts(
        CvsB = groupc - groupb, groupb,
        levels = columns
    ))
    text <- c(CvsB = "groupc - groupb", "groupb")
    for (coef in list(contrasts, contrasts[4:1, ], text)) {
        designs <- readDesigns(columns, coef)
        expect_equal(
            vapply(designs, slopeOf, 0, y), c(beta[4L] - beta[3L], beta[3L])
        )
        expect_identical(vapply(designs, `[[`, "", "name"), c("CvsB", "groupb"))
    }
})

test_that("a term or several columns give anova()'s joint test", {
    fStatistic <- function(design) {
        rest <- qr.resid(qr(design$nuisance), y)
        gain <- sum(qr.fitted(qr(design$adjusted), rest)^2)
        gain / ncol(design$x) / ((sum(rest^2) - gain) / design$df)
    }
    last <- function(formula) rev(anova(lm(formula, plan))$F)[2L]
    columns <- model.matrix(~ age + group, plan)
    designs <- list(
        readDesign(~ age + group, "group"), readDesign(columns, 3:4),
        readDesign(columns, "group"),
        readDesign(columns, c("groupb", "groupc")),
        readDesign(~ 0 + group + age, "group")
    )
    for (design in designs) {
        expect_equal(fStatistic(design), last(y ~ age + group))
        expect_equal(
            slopeOf(design, y), unname(coef(lm(y ~ age + group, plan))[3:4])
        )
    }
    expect_equal(
        fStatistic(readDesign(~ group * age, "age:group")),
        last(y ~ group * age)
    )
    expect_equal(
        fStatistic(readDesign(~ poly(age, 3) + group, "poly(age,3)")),
        last(y ~ group + poly(age, 3))
    )
})

test_that("each design says what it compares", {
    says <- function(text, ...) {
        expect_identical(unique(testDesign(...)$comparison), text)
    }
    day <- rep(c("early", "late"), each = 6L)
    says("group: c vs a", ~ age + group)
    says("age: per unit", ~ group + age)
    says("group: b vs c", ~group, c(0, 1, -1))
    says("group: b + c vs 2 * a", ~ 0 + group, "groupb + groupc - 2 * groupa")
    says("group: any difference among a, b, c", ~group, "group")
    says("ordered(group): 0.707 * c vs 0.707 * a", ~ ordered(group), 2)
    says("group: b vs a, where day is early", ~ group * day, "groupb")
    says("(group: c vs a) by (day: late vs early)", ~ group * day)
    says("day: late vs early, where group is c", ~ group + group:day)
    says("any effect of group:day", ~ group * day, "group:day")
    says("groupc: 1 vs 0", model.matrix(~group, plan))
    says("groupb vs groupc", model.matrix(~group, plan), c(0, 1, -1))
    x <- designResult()
    expect_message(testComposition(x, ~group), "last column.*c vs a")
    expect_no_message(testComposition(x, ~ group + day))
})

test_that("a term of one column, and the caller's variables, are found", {
    dose <- rep(c("low", "high"), 6L)
    nameOf <- function(...) attr(testDesign(...), "coef")
    expect_identical(nameOf(~ dose + age, "dose"), "doselow")
    expect_equal(
        designNumbers(~dose, x = designResult(NULL)),
        designNumbers(cbind(1, dose == "low"))
    )
    unused <- factor(dose, c("low", "high", "none"))
    expect_identical(nameOf(~unused), "unusedhigh")
    breaks <- c(low = 0, middle = 4, high = 10)
    expect_equal(
        designNumbers(~ cut(age, breaks)), designNumbers(cbind(1, plan$age > 4))
    )
    expect_identical(nameOf(~ age:dose + dose), "age:doselow")
    expect_equal(designNumbers(~ . - litter), designNumbers(~ group + age))
})

test_that("samples without counts or values are left out, and named", {
    table <- transform(plan, age = replace(age, 2L, NA))
    x <- designResult(table, empty = 2L)
    expect_message(testComposition(x, ~age), "counts: \"b\"")
    expect_equal(designNumbers(~age, x = x), designNumbers(~age, x = x[, -2L]))

    table$group[c(4L, 7L)] <- c(NA, " ")
    x <- designResult(table)
    right <- testDesign(~ group + age, x = x[, -c(2L, 4L, 7L)])$pValue
    for (design in list(~ group + age, ~ group + poly(age, 1))) {
        expect_message(
            tested <- testComposition(x, design), "\"b\", \"d\", \"g\""
        )
        expect_equal(tested$pValue, right, tolerance = 1e-6)
    }
    expect_message(testComposition(x, cbind(1, table$age)), "design: \"b\"")
    expect_message(
        testComposition(x, ~litter, 2, block = c(NA, 1:11)), "block: \"a\""
    )
    expect_no_message(testComposition(x, ~ litter + is.na(age)))
})

test_that("numbered labels are labels, or are refused, and never a slope", {
    who <- rep(c(11, 25, 31, 47, 58, 62), 2L)
    arm <- rep(c("u", "v"), each = 6L)
    patientId <- batch <- who
    right <- designNumbers(~ factor(who) + arm)
    expect_identical(designNumbers(~ patientId + arm), right)
    expect_identical(designNumbers(~ batch + arm), right)
    expectRefusal(testDesign(~ who + arm), "factor(who)", "scale(who)")
    expectRefusal(testDesign(model.matrix(~ who + arm)), "factor(who)")
    expectRefusal(testDesign(model.matrix(~ batch + arm)), "factor(batch)")
    expect_no_error(testDesign(~ scale(who) + arm))
    donorAge <- who
    week <- rep(1:6, 2L)
    slopes <- c(~ donorAge + arm, ~ week + arm, ~ age + arm, ~ arm + who)
    for (design in slopes) {
        expect_no_warning(testDesign(design))
    }
})

test_that("missing marks and stray spaces make no group, nor numbers text", {
    tested <- function(values) designNumbers(~values)
    arm <- rep(c("Normal", "Tumor"), each = 6L)
    marks <- c("[Not Available]", "'--", "--", "not reported", "Unknown", "nan")
    for (values in list(arm, factor(arm), plan$age, rep(0:2, 4L))) {
        right <- tested(replace(values, 2L, NA))
        for (mark in marks) {
            marked <- replace(as.character(values), 2L, mark)
            expect_equal(
                tested(if (is.factor(values)) factor(marked) else marked), right
            )
        }
    }
    expect_identical(tested(replace(arm, 12L, "Tumor ")), tested(arm))
    for (groups in list(c("+", "-"), c("none", "null"), c("++", "--"))) {
        values <- rep(groups, 6L)
        expect_no_message(testComposition(designResult(), ~values))
    }
    expectRefusal(tested(c(">89", plan$age[-1L])), "\">89\"", "factor(values)")
})

test_that("one group that is typed in two ways is refused", {
    for (typo in c("Drug A", "drug_A", "drug A.", "\uff44rug A")) {
        spelt <- c(typo, rep(c("control", "drug A"), length.out = 11L))
        expectRefusal(testDesign(~spelt), "spelling")
    }
    donors <- c("p1", paste0("P", 2:12 %/% 2L))
    expectRefusal(testDesign(~age, block = donors), "spelling")
    distinct <- rep(c("CD4+", "CD4-", "1.5", "15", "Aa", "aa"), 2L)
    expect_no_warning(testDesign(~distinct))
})

test_that("a column of donors that repeat is the block", {
    donor <- rep(letters[1:6], each = 2L)
    x <- designResult(list(donor = donor, arm = gl(2L, 6L), time = 1:12 %% 2L))
    expect_message(table <- testComposition(x, ~arm), "block = FALSE")
    expect_no_message(named <- testComposition(x, ~arm, block = "donor"))
    expect_identical(table, named)
    expect_no_message(apart <- testComposition(x, ~arm, block = FALSE))
    expect_identical(apart, testComposition(designResult(list(
        arm = gl(2L, 6L)
    )), ~arm))
    expect_false(isTRUE(all.equal(apart$pValue, table$pValue)))
    expect_no_message(testComposition(x, ~ donor + time))
})

test_that("donors that are unclear are refused", {
    donor <- rep(letters[1:6], each = 2L)
    unclear <- list(
        list(donor = replace(donor, 1L, NA)),
        list(donor = donor, mouse = rep(1:4, 3L))
    )
    for (columns in unclear) {
        x <- designResult(c(columns, list(arm = gl(2L, 6L))))
        expectRefusal(testComposition(x, ~arm), "block = \"donor\"", "FALSE")
    }
    misspelt <- c("p1", paste0("P", (3:13) %/% 2L))
    x <- designResult(list(donor = misspelt, arm = gl(2L, 6L)))
    expectRefusal(testComposition(x, ~arm), "spelling")
})

test_that("a survival time is refused, however it is passed", {
    skip_if_not_installed("survival")
    outcome <- survival::Surv(1:12, 1:12 %% 3L > 0L)
    designs <- list(
        ~outcome, ~ age + survival::Surv(1:12, 1:12 > 4L),
        survival::Surv(1:12, 1:12 > 4L) ~ age,
        model.matrix(~ survival::Surv(1:12, 1:12 %% 3L > 0L))
    )
    for (design in designs) {
        expectRefusal(testDesign(design), "coxph")
    }
})

test_that("designs that cannot be tested say why", {
    refuses <- function(pattern, ...) expectRefusal(testDesign(...), pattern)
    batch <- plan$group == "c"
    refuses("determine \"groupc\"", ~ batch + group)
    refuses("too few samples", ~ litter * group)
    refuses("colData has \"group\"", ~treatment)
    refuses("no colData", ~treatment, x = designResult(NULL))
    refuses("infinite values for \"b\", \"d\"", ~ log(age - 1))
    refuses("same in all", ~ I(age > 0))
    refuses("No sample has", ~ I(age + NA))
    refuses("is a level", ~ 0 + group)
    refuses("is a level", ~group, 1)
    refuses("is a level", ~1)
    refuses("is a level", ~ (1 | litter))
    refuses("nothing to test", ~0)
    refuses("nothing to test", ~ -1)
    refuses("nothing to test", matrix(0, 12L, 0L))
    refuses("no left side", age ~ group)
    refuses("offset", ~ group + offset(age))
    refuses("class \"function\"", ~time)
    refuses("cannot be evaluated", ~ log(group))
    refuses("cannot be evaluated", ~ age^group)
    refuses("cannot be evaluated", ~., x = designResult(NULL))
    refuses("11 rows for 12 samples", cbind(1, 1:11))
    refuses("3 values for 12 samples", ~ I(1:3))
    refuses("for \"b\"", cbind(1, c(1, Inf, 3:12)))
    refuses("formula or a numeric matrix", plan)
    refuses("The columns are", ~group, "dose")
    refuses("no column \"groupa\"", ~group, "groupb - groupa")
    nonlinear <- c("groupb * groupc", "groupb * groupb", "groupb + 1", "2")
    for (text in c(nonlinear, "groupb / groupc", "groupb -", "")) {
        refuses("no weighted sum", ~group, text)
    }
    refuses("call of its own", ~group, c("group", "groupb - groupc"))
    refuses("between 1 and 3", ~group, 4)
    refuses("between 1 and 3", ~group, 3:4)
    refuses("A contrast", ~group, c(1, -1))
    refuses("A contrast", ~group, c(0, 0, 0))
    refuses("A contrast", ~group, "groupb - groupb")
    refuses("no column \"B\"", ~group, c(B = 1, groupc = -1))
})

test_that("the text of a contrast can run nothing but arithmetic", {
    file <- withr::local_tempfile()
    calls <- c("file.create", "base::file.create", "(\\(x) file.create(x))")
    for (text in sprintf("groupb * %s(%s)", calls, deparse(file))) {
        expectRefusal(testDesign(~group, text), "no weighted sum")
    }
    expect_false(file.exists(file))
    expectRefusal(testDesign(~group, "pi * groupb"), "no column \"pi\"")
})

test_that("strata and covariates span the nuisance columns", {
    for (formula in c(~group, ~ litter + age + group, ~ 0 + group + age)) {
        nuisance <- readDesign(formula)$nuisance
        parts <- .stratify(nuisance)
        strata <- diag(max(parts$stratum))[parts$stratum, , drop = FALSE]
        both <- cbind(strata, parts$covariate)
        expect_identical(ncol(both), ncol(nuisance))
        expect_equal(qr.fitted(qr(both), nuisance), nuisance)
    }
    paired <- .stratify(readDesign(~ litter + age)$nuisance)
    expect_identical(paired$stratum, as.integer(plan$litter))
})
