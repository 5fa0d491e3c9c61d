cells <- sprintf("AAC%02d-1", 1:12)
types <- rep(c("B cell", "T cell, it's CD4+", "C\u00e9lula"), 4L)
quoted <- paste0("\"", types, "\"")

labelsOf <- function(lines, ..., to = "UTF-8") {
    readLabels(writeText(lines, to = to), cells, ..., verbose = FALSE)
}

test_that("a table of cells is read in any of its usual forms", {
    rows <- paste(cells, quoted, sep = ",")
    forms <- list(
        rows, c("cell,type", rev(rows)), paste0(rows, ","),
        c("\ufeffbarcode;label", paste0(cells, ";", types, "\r")),
        paste(types, cells, sep = "\t"), c("x", paste(cells, quoted)),
        c("sep=,", "Our labels", "", "cell,kind", rows[1:4], ",", rows[5:12]),
        paste(make.names(cells), quoted, sep = ","),
        paste(sub("-1", "", cells), quoted, sep = ","),
        paste0(cells, "\u00a0\t ", chartr(" ", "\u00a0", types)),
        c("other-1,B cell", rows, rows[[3L]], "Source: ours"),
        c("id,donor,x,kind,note", paste0(
            cells, ",d", 1:2, ",", 1:12 / 7, ",", quoted, ",",
            c("odd", "", "", "")
        )),
        c("cluster,donor,cell_type", paste0(cells, ",c", 1:2, ",d1,", quoted)),
        c(paste(cells, collapse = "\t"), paste(types, collapse = "\t"))
    )
    for (form in forms) {
        expect_identical(labelsOf(form), types)
    }
    expect_identical(labelsOf(rows, to = "UTF-16LE"), types)
    expect_identical(labelsOf(rows, encoding = "CP850", to = "CP850"), types)
    expect_warning(western <- labelsOf(rows, to = "CP1252"), "not UTF-8")
    expect_identical(western, types)
})

test_that("what R writes by default is read back", {
    skip_if_not(l10n_info()[["UTF-8"]])
    path <- withr::local_tempfile()
    things <- list(
        types, stats::setNames(types, cells), data.frame(cells, types),
        data.frame(kind = types), data.frame(kind = types, row.names = cells),
        data.frame(donor = 1:2, cell.type = types)
    )
    for (writer in c(utils::write.csv, utils::write.csv2, utils::write.table)) {
        for (thing in things) {
            writer(thing, path)
            expect_identical(readLabels(path, cells, verbose = FALSE), types)
        }
    }
})

test_that("labels in order are never shifted", {
    forms <- list(
        types, quoted, c("cell_type", types), c("kind", types, "", ""),
        c("Our labels", "", "Type", types), append(types, "", 5L),
        c("# made in May", types), paste(quoted, collapse = ",")
    )
    for (form in forms) {
        expect_identical(labelsOf(form), types)
    }
    for (blank in c(1L, 7L, 12L)) {
        gap <- replace(types, blank, "")
        for (form in list(gap, c("cell_type", gap), sub("^$", "NA", gap))) {
            expect_identical(labelsOf(form), replace(types, blank, NA))
        }
    }
    expect_identical(labelsOf(c("x", rep(0:2, 4L))), as.character(rep(0:2, 4L)))
    expectRefusal(labelsOf(c("kind", replace(types, 7L, ""))), "a heading or")
    for (form in list(types[-1L], c("type", types[-1L]), c(types, types[1L]))) {
        expectRefusal(labelsOf(form), "for 12 cells")
    }
})

test_that("cells that the file lacks have no label", {
    rows <- paste(cells, types, sep = "\t")
    expect_message(
        labels <- readLabels(writeText(rows[-2L]), cells), "AAC02-1"
    )
    expect_identical(labels, replace(types, 2L, NA))
    expectRefusal(labelsOf(sub("AAC1(.)-1", "AAC1\\1-2", rows)), "AAC10-2")
    atlas <- c(rows[-2L], paste0("other", 1:30, "\tNK"))
    expect_identical(labelsOf(atlas), replace(types, 2L, NA))
})

test_that("a file that leaves a doubt is refused", {
    two <- c("cell\tcoarse\tfine", paste(cells, c("a", "b"), types, sep = "\t"))
    expectRefusal(labelsOf(two), "\"coarse\", \"fine\"", "`column`")
    expect_identical(labelsOf(two, column = "fine"), types)
    expect_identical(labelsOf(two, column = 3), types)
    expectRefusal(labelsOf(two, column = "type"), "`column` is \"type\"")
    rows <- paste(cells, types, sep = "\t")
    expectRefusal(labelsOf(c(rows, "AAC01-1\tNK")), "different values")
    expectRefusal(labelsOf(paste0("s1_", rows)), "s1_AAC", "AAC01-1")
    expectRefusal(labelsOf(cells), "seems to name cells")
    expectRefusal(labelsOf(c("x", seq_along(cells))), "row numbers")
    for (empty in list(character(), c("", " "))) {
        expectRefusal(labelsOf(empty), "table of labels", "empty")
    }
    expectRefusal(readLabels("absent.csv", cells), "no such file")
    expectRefusal(readLabels(writeText(rows)), "`cells`")
})

# The labels that a role gets from a table with these columns.
roleFrom <- function(role, ...) {
    path <- tempfile()
    on.exit(unlink(path))
    utils::write.csv(data.frame(cells, ...), path, row.names = FALSE, na = "")
    input <- list(counts = matrix(0, 1L, 12L, dimnames = list(NULL, cells)))
    as.character(.resolveLabels(path, input, role))
}

test_that("two plausible columns, or an empty one, are asked about", {
    two <- rep(c("a", "b"), 6L)
    asked <- alist(
        roleFrom("cellType", cell_type = types, annotation = two),
        roleFrom("cellType", type = two, celltype_major = types),
        roleFrom("cellType", type = two, lineage = types),
        roleFrom("cellType", cluster = 1:2, lineage = types),
        roleFrom("cellType", lineage = c("B", NA, NA), lane = two),
        roleFrom("cellType", cell_type = NA, label = two),
        roleFrom("subject", donor = two, patient = types),
        roleFrom("subject", cell_type = types, lane = two),
        roleFrom("subject", cell_type = types),
        roleFrom("cellType", donor = two)
    )
    for (call in asked) {
        expectRefusal(eval(call), "`column`")
    }
    expectRefusal(roleFrom("cellType", cell_type = NA, lane = two), "is empty")
    expectRefusal(roleFrom("subject", donor = NA, sample = two), "is empty")
    taken <- alist(
        roleFrom("cellType", cell_type_term_id = 1:3, cell_type = types),
        roleFrom("cellType", cell_type = types, cell_type_fine = 1:6),
        roleFrom("cellType", label = types, cluster = 1:4, n = 1:12 * 7),
        roleFrom("subject", sample = 1:6, donor_id = types, donor_sex = two),
        roleFrom("study", dataset = types, cell_type = two)
    )
    for (call in taken) {
        expect_identical(eval(call), types)
    }
})
