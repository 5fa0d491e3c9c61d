x <- smallInputs()
named <- stats::setNames(x$type, colnames(x$sc))

stateOf <- function(...) prepareSmall(...)$cells$state

test_that("types follow a factor's levels, and sort otherwise", {
    reversed <- factor(x$type, c("T", "B"))
    expect_identical(stateOf(cellType = reversed), reversed)
    numbers <- c(10, 2, 100000, 2, 10, 2)
    expect_identical(
        levels(stateOf(cellType = numbers)), c("2", "10", "100000")
    )
    forms <- list(
        S4Vectors::Rle(x$type), cbind(x$type), ordered(x$type),
        data.frame(type = named)[6:1, , drop = FALSE]
    )
    for (form in forms) {
        expectClean(prepareSmall(cellType = form))
    }
})

test_that("an unused level is dropped unless it has markers", {
    type <- factor(x$type, c("B", "NK", "T"))
    data <- prepareSmall(cellType = type)
    expectClean(data)
    expectNote(data, "cellType", "dropped", 1L, "\"NK\"")
    markers <- list(A = "ALB", NK = "ACTB")
    data <- prepareSmall(cellType = type, markers = markers)
    expect_identical(levels(data$stateType), c("B", "NK", "T", "A"))
    expect_identical(as.character(data$cells$state), x$type)
    expectNote(data, "markers", "added", 2L)
})

test_that("labels named by cell are matched by name", {
    expectClean(prepareSmall(cellType = rev(named)))
    data <- prepareSmall(cellType = c(gone = "NK", rev(named)))
    expectClean(data)
    expectNote(data, "cellType", "dropped", 1L, "\"gone\"")
    expect_identical(stateOf(cellType = named[6:2]), factor(c(NA, x$type[-1L])))
    sc <- `colnames<-`(x$sc, paste0(LETTERS[1:6], "-1"))
    mangled <- rev(stats::setNames(x$type, make.names(colnames(sc))))
    expectClean(prepareSmall(sc, cellType = mangled))
    expectRefusal(
        prepareSmall(cellType = c(named[-1L], c9 = "T")), "\"c1\"", "\"c9\""
    )
})

test_that("labels with other names are never taken by position", {
    prefixed <- rev(stats::setNames(x$type, paste0("donor1_", names(named))))
    expectRefusal(prepareSmall(cellType = prefixed), "do not match", "unname")
    expectRefusal(prepareSmall(subject = prefixed), "`subject`", "do not match")
    twice <- stats::setNames(x$type, rep(c("u", "v", "w"), 2L))
    expectRefusal(prepareSmall(cellType = twice), "do not match")
    expectRefusal(
        prepareSmall(`colnames<-`(x$sc, NULL), cellType = named), "have none"
    )
})

test_that("the names that a look-up or a numbering leaves are passed over", {
    lookUp <- c("1" = "T", "2" = "B")[rep(1:2, each = 3L)]
    expectClean(prepareSmall(`colnames<-`(x$sc, 1:6), cellType = lookUp))
    expectClean(prepareSmall(cellType = stats::setNames(x$type, 1:6)))
    reversed <- stats::setNames(rev(x$type), 1:6)
    expectRefusal(
        prepareSmall(`colnames<-`(x$sc, 6:1), cellType = reversed), "may number"
    )
})

test_that("cells and samples may share names", {
    sc <- `colnames<-`(x$sc, rep(c("a", "b", "c"), 2L))
    type <- stats::setNames(x$type, colnames(sc))
    data <- prepareSmall(sc, `colnames<-`(x$bulk, rep("s", 3L)), type)
    expect_identical(data$cells$state, factor(x$type))
    expect_identical(colnames(data$bulk$counts), rep("s", 3L))
    expectRefusal(prepareSmall(sc, cellType = rev(type)), "names repeat")
})

test_that("missing and blank labels are unlabelled cells", {
    type <- c("T", NA, " ", "B", "", "None")
    expected <- factor(c("T", NA, NA, "B", NA, NA))
    expectRefusal(prepareSmall(cellType = paste(type)), "the text \"NA\"")
    expect_identical(stateOf(cellType = type), expected)
    expect_identical(stateOf(cellType = addNA(factor(type))), expected)
    expectNote(prepareSmall(cellType = type), "cellType", "assumed", 3L)
    for (mark in c("nan", "NaN", "<NA>", "N/A", "[Not Available]")) {
        marked <- replace(type, c(3L, 5L), mark)
        expect_identical(stateOf(cellType = marked), expected)
        expect_identical(stateOf(cellType = factor(marked)), expected)
    }
    expectRefusal(prepareSmall(cellType = rep(NA, 6L)), "labels no cell")
})

test_that("any characters are kept and never evaluated", {
    odd <- c("{stop('no')}", "CD4+ T/\u03b3\u03b4 {.val 100%s}", "a\\b \"c\" ")
    type <- factor(rep(odd, 2L), odd)
    data <- prepareSmall(bulk = `colnames<-`(x$bulk, odd), cellType = type)
    expect_identical(names(data$stateType), odd)
    expect_identical(colnames(data$bulk$counts), odd)
    sc <- x$sc
    sc[, c(1L, 4L)] <- 0
    expectRefusal(prepareSmall(sc, cellType = type), odd[[1L]])
    expectRefusal(prepareSmall(cellType = odd[[1L]]), odd[[1L]])
})

test_that("one label that is typed in two ways does not make two types", {
    expectClean(prepareSmall(cellType = replace(x$type, 1:2, c("T ", " T"))))
    for (twin in list(c("B", "b "), c("T cell", "T_cell"), c("NK", "NK."))) {
        expectRefusal(prepareSmall(cellType = rep(twin, 3L)), "spelling")
    }
    expect_length(levels(prepareSmall(
        cellType = rep(c("CD4+", "CD4-"), 3L),
        condition = rep(c("Aa", "aa"), 3L)
    )$cells$condition), 2L)
})

test_that("one type, and a type of one cell, are types", {
    expect_identical(stateOf(cellType = rep("T", 6L)), factor(rep("T", 6L)))
    lone <- c("NK", x$type[-1L])
    expect_identical(stateOf(cellType = lone), factor(lone))
    expect_identical(stateOf(x$sc[, 1L], cellType = "T"), factor("T"))
})

test_that("labels of the wrong form are refused", {
    expectRefusal(prepareSmall(cellType = NULL), "`cellType` is needed")
    expectRefusal(prepareSmall(cellType = x$type[-1L]), "5 values", "6 cells")
    expectRefusal(prepareSmall(subject = 1:2), "`subject` has 2")
    expectRefusal(prepareSmall(cellType = 1:6 / 4), "0.25")
    for (bad in list(as.list(x$type), sum, x$sc)) {
        expectRefusal(prepareSmall(cellType = bad), "`cellType` must be")
    }
    expectRefusal(prepareSmall(NULL), "`sc` is not given")
})

test_that("a type whose cells are all empty needs markers", {
    sc <- rbind(x$sc, "__no_feature" = 5)
    sc[1:6, 1:3] <- 0
    expectRefusal(prepareSmall(sc), "Every cell labelled \"T\"")
    markers <- list("T" = "CD3E")
    expect_identical(stateOf(sc, markers = markers), factor(x$type))
    expectRefusal(prepareSmall(sc, NULL, markers = markers), "labelled \"T\"")
})

test_that("cells without a subject make one more", {
    subject <- factor(c("b", "b", NA, "a", "a", "a"), c("b", "c", "a"))
    data <- prepareSmall(subject = subject)
    expect_identical(levels(data$cells$subject), c("b", "a", "unknown"))
    expect_identical(as.integer(data$cells$subject), c(1L, 1L, 3L, 2L, 2L, 2L))
    expectNote(data, "subject", "assumed", 1L)
})

test_that("states nest in types", {
    state <- c("cd8", "cd4", "cd4", "naive", "naive", "memory")
    data <- prepareSmall(cellState = state, markers = list(A = "ALB"))
    expect_identical(data$stateType, factor(
        c(memory = "B", naive = "B", cd4 = "T", cd8 = "T", A = "A"),
        c("B", "T", "A")
    ))
    expect_identical(data$cells$state, factor(state, names(data$stateType)))
    expectRefusal(
        prepareSmall(cellState = replace(state, 1L, "naive")),
        "\"naive\"", "\"T\", \"B\""
    )
    expectRefusal(
        prepareSmall(cellState = state, markers = list(cd4 = "CD3E")),
        "named by type"
    )
})

test_that("a cell with only a type or only a state keeps what it has", {
    data <- prepareSmall(
        cellType = c("T", NA, "T", "B", NA, NA),
        cellState = c("cd4", "cd4", NA, NA, "lost", NA)
    )
    expect_identical(data$stateType, factor(c(B = "B", cd4 = "T", "T" = "T")))
    expect_identical(
        as.character(data$cells$state), c("cd4", "cd4", "T", "B", NA, NA)
    )
    expectNote(data, "cellType", "assumed", 1L)
    expectNote(data, "cellState", "assumed", 2L)
    expectNote(data, "cellState", "dropped", 1L, "\"lost\"")
})

test_that("markers are matched as genes are", {
    data <- prepareSmall(markers = list(
        "T" = factor(c("cd3e", "cd3e", "CD8A")), B = 5, "T" = "SEPT2"
    ))
    expect_identical(data$markers, list("T" = c(4L, 3L), B = 5L))
    expectNote(data, "markers", "dropped", 1L, "\"CD8A\"")
    sc <- SummarizedExperiment::SummarizedExperiment(
        list(counts = withRows(x$sc, paste0("id", 1:6))),
        rowData = data.frame(symbol = rownames(x$sc))
    )
    data <- prepareSmall(sc, markers = list(A = c("ALB", "id1")))
    expect_identical(data$markers, list(A = c(6L, 1L)))
})

test_that("markers that cannot identify a type are refused", {
    expectRefusal(prepareSmall(markers = list(A = "XIST")), "\"A\"", "\"XIST\"")
    expectRefusal(
        prepareSmall(bulk = x$bulk[-6L, ], markers = list(A = "ALB")), "\"ALB\""
    )
    expectRefusal(
        prepareSmall(bulk = NULL, markers = list(A = "ALB")), "both `bulk` and"
    )
    expectRefusal(prepareSmall(markers = list(t = "CD3E")), "Spell the types")
    table <- data.frame(type = "T", gene = "CD3E")
    for (bad in list(list("CD3E"), "CD3E", table, list(a = list("x")), sum)) {
        expectRefusal(prepareSmall(markers = bad), "`markers` must be")
    }
})

test_that("bulk alone takes its types from the markers", {
    expectRefusal(ursm(bulk = x$bulk), "not identifiable")
    markers <- list("T" = "CD3E", B = "MS4A1")
    bulk <- rbind(x$bulk, Total = 1)
    data <- prepareSmall(NULL, bulk, NULL, markers = markers)
    expect_null(data$cells)
    expect_identical(data$genes$name, rownames(x$bulk))
    expect_identical(data$stateType, factor(c("T" = "T", B = "B"), c("T", "B")))
    expect_identical(data$markers, list("T" = 4L, B = 5L))
    expect_identical(data$bulk$total, c(1615, 1445, 1533))
})
