# One rule matches names at every entry point. Each example below is tried at
# each of them, on 24 cells, samples or spots that are called P-101 to P-124.

unitNames <- paste0("P-", 101:124)
mixed <- c(seq(2L, 24L, 2L), seq(23L, 1L, -2L))

namesCase <- cachedCase("names", function() {
    sim <- simulateUrsm(nCells = rep(8L, 3L), nSamples = 24L, dropout = FALSE)
    colnames(sim$sc) <- colnames(sim$bulk) <- unitNames
    rownames(sim$truth$fraction) <- NULL
    sim$cellType <- as.character(sim$cellType)
    sim$fit <- ursm(sim$sc, sim$bulk, sim$cellType, verbose = FALSE)
    sim
})

# `values` are in the right order and have no names. `use` takes them in any of
# the `forms`, and returns what came of them.
entryPoint <- function(values, forms, use) {
    list(values = as.data.frame(values), forms = forms, use = use)
}

entryPoints <- function() {
    sim <- namesCase()
    group <- rep(c("a", "b", "b"), 8L)
    donor <- paste0("d", rep(1:6, each = 4L))
    grid <- expand.grid(x = 1:6 / 2, y = 1:4 / 2)
    columns <- cbind(a = 1, b = group == "b")
    truth <- sim$truth$fraction
    result <- deconvolution(sim$fit)
    all <- c("vector", "rows", "column", "file")
    design <- function(...) {
        table <- data.frame(row.names = unitNames)
        readDesign(..., table = table, share = designFractions(unitNames))
    }
    labels <- function(role, values) {
        entryPoint(stats::setNames(list(values), role), all, function(x) {
            given <- replace(sim[c("sc", "bulk", "cellType")], role, list(x))
            do.call(prepareSmall, given)$cells[c("state", "subject", "study")]
        })
    }
    list(
        cellType = labels("cellType", sim$cellType),
        subject = labels("subject", donor), study = labels("study", group),
        readLabels = entryPoint(list(type = group), "file", function(x) {
            readLabels(x, unitNames)
        }),
        predict = entryPoint(list(type = sim$cellType), all, function(x) {
            predict(ursmReference(sim$fit), sim$sc, x)$flagged
        }),
        sheet = entryPoint(list(group = group), all[-1L], function(x) {
            design(~group, data = x)$adjusted
        }),
        variable = entryPoint(list(group = group), "vector", function(x) {
            design(~x)$adjusted
        }),
        design = entryPoint(columns, "matrix", function(x) {
            design(x)$adjusted
        }),
        block = entryPoint(list(donor = donor), all[1:3], function(x) {
            design(~group, block = x)
        }),
        plot = entryPoint(list(group = group), "vector", function(x) {
            plotFractions(sim$fit, group = x)$data
        }),
        coords = entryPoint(grid, c("matrix", all[-1L]), function(x) {
            placesOf(sim$bulk, x)
        }),
        section = entryPoint(list(section = group), all, function(x) {
            placesOf(sim$bulk, grid, x)
        }),
        known = entryPoint(truth, c("matrix", all[2:3]), function(x) {
            fractions(calibrate(result, x))
        })
    )
}

# Some `rows` of the `values` under `names`. NULL if the `form` cannot hold
# them.
inForm <- function(values, rows, names, form) {
    values <- `rownames<-`(values[rows, , drop = FALSE], NULL)
    keyed <- if (is.null(names)) values else cbind(values, whatever = names)
    switch(form,
        vector = stats::setNames(values[[1L]], names),
        matrix = `rownames<-`(as.matrix(values), names),
        rows = if (!anyDuplicated(names)) {
            `rownames<-`(values, if (!is.null(names)) as.character(names))
        },
        column = keyed,
        file = writeText(utils::capture.output(
            utils::write.csv(keyed, row.names = FALSE)
        ))
    )
}

# The `rows` of the values and their `names`, and where the example does not
# apply: `known` may be of some samples, but not of others.
example <- function(rows, names, except = NULL) {
    list(rows = rows, names = names, except = except)
}

matched <- list(
    "in order" = example(1:24, unitNames),
    "no names" = example(1:24, NULL),
    "another order" = example(mixed, unitNames[mixed]),
    "another case" = example(mixed, tolower(unitNames)[mixed]),
    "after read.csv()" = example(mixed, make.names(unitNames)[mixed]),
    "stray spaces" = example(mixed, paste0(unitNames, " ")[mixed]),
    "a row twice" = example(c(mixed, 2L), unitNames[c(mixed, 2L)]),
    "a further row" = example(c(1L, mixed), c("Q", unitNames[mixed]), "known")
)

partial <- c("cellType", "subject", "study", "readLabels", "predict", "known")

refused <- list(
    "other names" = example(mixed, paste0("S", 101:124)[mixed]),
    "other names, in order" = example(1:24, paste0("S", 101:124)),
    "numbers alone" = example(mixed, (101:124)[mixed]),
    "one misspelt" = example(mixed, c("P-1O2", unitNames[mixed[-1L]])),
    "one lacking" = example(mixed[-1L], unitNames[mixed[-1L]], partial),
    "two that disagree" = example(c(mixed, 1L), unitNames[c(mixed, 14L)]),
    "too few, without names" = example(1:23, NULL)
)

tryExamples <- function(examples, check) {
    points <- entryPoints()
    for (point in names(points)) {
        entry <- points[[point]]
        use <- function(x) suppressMessages(entry$use(x))
        right <- use(inForm(entry$values, 1:24, unitNames, entry$forms[[1L]]))
        for (name in names(examples)) {
            case <- examples[[name]]
            for (form in entry$forms[!point %in% case$except]) {
                x <- inForm(entry$values, case$rows, case$names, form)
                if (!is.null(x)) {
                    found <- tryCatch(use(x), ursm_error = identity)
                    check(found, right, paste(point, form, name, sep = ", "))
                }
            }
        }
    }
}

test_that("what has the names gives one result at every entry point", {
    tryExamples(matched, function(found, right, label) {
        expect_equal(found, right, label = label)
    })
})

test_that("what has other names is refused at every entry point", {
    tryExamples(refused, function(found, right, label) {
        expect_true(inherits(found, "ursm_error"), label = label)
    })
})
