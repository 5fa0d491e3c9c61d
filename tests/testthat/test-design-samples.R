samples <- sprintf("S-%02d", 1:12)
sheet <- cbind(sample = samples, designPlan())
shuffle <- c(7L, 2L, 12L, 5L, 9L, 1L, 4L, 11L, 3L, 8L, 10L, 6L)
shuffled <- `rownames<-`(sheet[shuffle, ], NULL)
rowNamed <- data.frame(shuffled[-1L], row.names = shuffled$sample)

# The test's numbers, for samples without colData.
testedBy <- function(design, ..., names = samples) {
    designNumbers(design, ..., x = designResult(NULL, names))
}

# The same for `values` that are in the samples' order.
along <- function(values, ...) {
    testedBy(cbind(1, unname(values)), ...)
}
byAge <- along(sheet$age)

test_that("a sheet is matched by name, wherever its names are", {
    expect_gt(max(abs(along(shuffled$age) - byAge)), 0.1)
    sheets <- list(
        shuffled, rowNamed, shuffled[4:1], S4Vectors::DataFrame(rowNamed),
        transform(shuffled, sample = make.names(sample)),
        transform(shuffled, sample = factor(paste0(tolower(sample), " "))),
        rbind(shuffled, transform(shuffled[1:2, ], sample = c("x", "y"))),
        stats::setNames(shuffled, c("who", names(shuffled)[-1L]))
    )
    for (data in sheets) {
        expect_identical(testedBy(~age, data = data), byAge)
    }
    numbered <- transform(shuffled, sample = 100 + shuffle, row = 1:12)
    expect_identical(
        testedBy(~age, data = numbered, names = paste0("X", 101:112)), byAge
    )
    expect_message(
        testComposition(designResult(NULL), ~age, data = sheet[-1L]), "in order"
    )
    expect_identical(testedBy(~age, data = sheet[-1L]), byAge)
})

test_that("vectors, matrices and columns of tables are matched by name", {
    named <- stats::setNames(shuffled$age, shuffled$sample)
    columns <- model.matrix(~age, rowNamed)
    dotted <- `rownames<-`(columns, make.names(rownames(columns)))
    more <- c(other = 0, named)
    back <- order(shuffle)
    designs <- list(
        ~named, ~more, ~ as.vector(named), ~ named[samples], ~ shuffled$age,
        ~ rowNamed[["age"]], ~ rowNamed[, "age"], ~ shuffled$age[back],
        ~ I((named + sheet$age) / 2), ~ columns[, "age"], columns, dotted,
        ~ as.vector(x = named), ~ pmax(na.rm = TRUE, a = shuffled$age)
    )
    for (design in designs) {
        expect_identical(testedBy(design), byAge)
    }
    ageOf <- c(a = 2, b = 7, c = 4)
    looked <- ageOf[sheet$group]
    expect_identical(testedBy(~looked), along(looked))
    expect_identical(testedBy(~ ageOf[group], data = shuffled), along(looked))
})

test_that("names that do not match are an error, and never a position", {
    wrong <- paste0("T", 1:12)
    partly <- replace(samples, 3L, "S-30")
    for (names in list(wrong, partly, replace(samples, 3L, "S-04"))) {
        named <- stats::setNames(sheet$age, names)
        expectRefusal(testedBy(~named), "`named`", "do not match")
        expectRefusal(testedBy(~ log(named)), "do not match")
        expectRefusal(testedBy(cbind(1, named)), "`design`", "do not match")
        expectRefusal(testedBy(~ sheet$age, block = named), "`block`")
        expectRefusal(
            testedBy(~age, data = transform(sheet, sample = names)), "`data`"
        )
    }
    expectRefusal(testedBy(~age, data = sheet[-5L, ]), "lacks \"S-05\"")
    runs <- sheet[c(1:12, 2L), ]
    expect_identical(testedBy(~age, data = runs), byAge)
    runs$age[[13L]] <- 0
    expectRefusal(testedBy(~age, data = runs), "names repeat", "\"S-02\"")
    expectRefusal(testedBy(~age, data = sheet[-5L, -1L]), "11 rows")
    expectRefusal(
        testedBy(~age, data = transform(sheet, sample = 1:12)), "do not match"
    )
    both <- data.frame(left = samples, right = rev(samples), age = sheet$age)
    expectRefusal(testedBy(~age, data = both), "\"left\", \"right\"")
})

test_that("where the order is in doubt, the call stops", {
    columns <- model.matrix(~age, shuffled)
    expectRefusal(testedBy(columns, data = shuffled), "that of `data`")
    expectRefusal(testedBy(~ sheet$age, names = LETTERS[1:12]), "do not match")
    expect_no_warning(testedBy(~ unname(sheet$age), names = LETTERS[1:12]))
    expectRefusal(testedBy(columns, names = paste(shuffle)), "may number")
    expectRefusal(testedBy(model.matrix(~age, sheet[shuffle, ])), "unname")
    right <- along(sheet$age, block = sheet$litter)
    expect_identical(
        testedBy(~age, data = shuffled, block = shuffled$litter), right
    )
    expect_identical(testedBy(~ shuffled$age, block = shuffled$litter), right)
})

test_that("a sheet's file is read as people write it", {
    shuffled$age <- shuffled$age + 0.5
    rowNamed$age <- shuffled$age
    file <- withr::local_tempfile()
    csv <- capture.output(write.csv(shuffled, row.names = FALSE, quote = FALSE))
    writers <- list(
        function() write.csv(shuffled, file),
        function() write.csv2(rowNamed, file),
        function() write.table(rowNamed, file),
        function() write.table(rowNamed["age"], file, sep = "\t"),
        function() writeLines(c("\ufeffsep=,", csv), file, "\r\n", TRUE),
        function() writeLines(c("Islets, 2024", "", csv, "", "By A B"), file),
        function() writeLines(c("# Mine", paste0(csv, ",,"), ",,,,,"), file),
        function() writeLines(gsub(",", " , ", csv), file)
    )
    for (write in writers) {
        write()
        expect_identical(testedBy(~age, data = file), along(sheet$age + 0.5))
    }
    writeLines(
        c("id,age", paste0(sprintf("%03d,", 12:1), c("n/a", 11:1))), file
    )
    expect_equal(
        testedBy(~age, data = file, names = sprintf("%03d", 1:12)),
        along(c(1:11, NA))
    )
    writeLines(c("id\tage", paste0(samples, "\t1,", 101:112)), file)
    expectRefusal(testedBy(~age, data = file), "line 2", "thousands")
    writeLines(replace(csv, 4L, "S-12,c"), file)
    expectRefusal(testedBy(~age, data = file), "Line 4")
    expectRefusal(testedBy(~age, data = "absent.csv"), "no such file")
})

test_that("a workbook's dates keep their year", {
    skip_if_not_installed("openxlsx")
    skip_if_not_installed("readxl")
    file <- withr::local_tempfile(fileext = ".xlsx")
    day <- as.Date(c("2021-09-02", "2022-09-02"))[1L + shuffle %% 2L]
    openxlsx::write.xlsx(cbind(day, shuffled), file)
    expect_identical(testedBy(~age, data = file), byAge)
    expect_equal(testedBy(~day, data = file), along(1:12 %% 2L))
})

test_that("the user's variables win over the columns that ursm adds", {
    result <- designResult(NULL, samples)
    tested <- function(design, ...) designNumbers(design, ..., x = result)
    expect_equal(tested(~misfit), along(result$misfit))
    misfit <- sin(1:12)
    expect_equal(tested(~misfit), along(misfit))
    data <- data.frame(misfit = cos(1:12), row.names = samples)
    expect_equal(tested(~misfit, data = data), along(cos(1:12)))
    result$misfit <- tan(1:12)
    expect_equal(tested(~misfit), along(tan(1:12)))

    given <- sqrt(1:12)
    fit <- changeStudy(data.frame(misfit = given))$fit
    for (x in list(fit, suppressMessages(deconvolution(fit)))) {
        expect_equal(
            designNumbers(~misfit, x = x), designNumbers(~given, x = x)
        )
        expect_identical(plotFractions(x, "misfit")$data$group[1:12], given)
    }
})

test_that("tests and plots give the result of the sheet in order", {
    case <- threeGroupCase()
    arm <- stats::setNames(case$plan$group, colnames(case$bulk))[24:1]
    data <- data.frame(arm)
    right <- testComposition(case$fit, ~group, 2)
    expect_lt(right$FDR[2L], 0.01)
    expect_equal(testComposition(case$fit, ~arm, 2)[1:8], right[1:8])
    expect_equal(
        testExpression(case$fit, ~arm, 2, data = data)$FDR,
        testExpression(case$fit, ~group, 2)$FDR
    )
    drawn <- plotFractions(case$fit, "group")$data
    expect_identical(plotFractions(case$fit, arm)$data, drawn)
    expect_identical(plotFractions(case$fit, "arm", data = data)$data, drawn)
    expectRefusal(plotFractions(case$fit, arm[-1L]), "lacks \"s24\"")
})

test_that("marks of a missing value make no group, and no number text", {
    for (mark in c("unknown", "[Not Available]", "'--", "nan", "N/A")) {
        marked <- lacking <- sheet
        lacking[3L, c("group", "age")] <- NA
        marked[3L, c("group", "age")] <- mark
        for (design in list(~group, ~age)) {
            expect_identical(
                testedBy(design, data = marked),
                testedBy(design, data = lacking)
            )
        }
    }
    marked$age <- factor(marked$age)
    expectRefusal(testedBy(~age, data = marked), "most of its values are")
    marked$group[3L] <- "-"
    expectRefusal(testedBy(~group, data = marked), "a group or a missing")
    table <- testDesign(
        ~ factor(group), data = marked, x = designResult(NULL, samples)
    )
    expect_match(table$comparison, "c vs -")
})

test_that("a sheet's comments, units and repeated runs change nothing", {
    rows <- paste(sheet$sample, sheet$age, sep = "\t")
    files <- list(
        c("#Identifier\tAge at diagnosis", "#STRING\tNUMBER", "id\tage", rows),
        c("id\tage", "\tyears", rows), c("id\tage", rep(rows, each = 2L))
    )
    for (lines in files) {
        expect_equal(testedBy(~age, data = writeText(lines)), byAge)
    }
})
