expected <- matrix(
    c(15230, 1520.5, 0, 431, 9800, 0, 12, 1234567), 4L,
    dimnames = list(c("ACTB", "HLA-A", "007", "ALB"), c("M\u00fcller 1", "b-2"))
)
csv <- c(
    "gene,M\u00fcller 1,b-2", "ACTB,15230,9800", "HLA-A,1520.5,0", "007,0,12",
    "ALB,431,1234567"
)
tsv <- chartr(",", "\t", csv)

test_that("separators, line ends and compression make no difference", {
    for (sep in c(",", "\t", ";", "|")) {
        for (end in c("\n", "\r\n", "\r")) {
            path <- writeText(chartr(",", sep, csv), end)
            expect_identical(expect_silent(readCounts(path)), expected)
        }
    }
    for (open in list(gzfile, bzfile, xzfile)) {
        expect_identical(readCounts(writeText(csv, open = open)), expected)
    }
    aligned <- gsub(",", "   ", sub("(M.*1)", "\"\\1\"", csv))
    expect_identical(readLinesAs(paste0("  ", aligned)), expected)
})

test_that("encodings are decoded, and an unmarked one is not passed over", {
    marked <- c(paste0("\ufeff", csv[[1L]]), csv[-1L])
    for (to in c("UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE")) {
        expect_identical(readCounts(writeText(marked, "\r\n", to)), expected)
    }
    expect_identical(
        readCounts(writeText(tsv, to = "UTF-16BE", open = gzfile)), expected
    )
    path <- writeText(csv, to = "latin1")
    expect_warning(counts <- readCounts(path), class = "ursm_encoding")
    expect_identical(counts, expected)
    expect_identical(readCounts(path, encoding = "latin1"), expected)
    expectRefusal(readCounts(path, encoding = "no such"), "\"no such\"")
})

test_that("what R and pandas write is read back", {
    path <- withr::local_tempfile()
    plain <- `colnames<-`(expected, c("a \"x\", y", "2"))
    writers <- list(
        utils::write.csv, utils::write.csv2,
        function(x, file) utils::write.table(x, file, qmethod = "double"),
        function(x, to) utils::write.table(x, to, quote = FALSE, sep = "\t"),
        function(x, file) {
            table <- data.frame(rownames(x), x, row.names = NULL)
            utils::write.csv(stats::setNames(table, c("g", colnames(x))), file)
        }
    )
    for (writer in writers) {
        writer(plain, path)
        expect_identical(readCounts(path, verbose = FALSE), plain)
    }
})

test_that("titles, blank rows, totals and remarks are passed over", {
    forms <- list(
        c("Liver study, second run", "", csv), c("Title,,", ",,", csv, ",,"),
        c("sep=,", csv),
        c("# made in 2020", csv[1:3], "", "# part 2", csv[4:5]),
        c(csv, "Total,17181.5,1244379", "", "Source: our core facility"),
        c(csv[1:3], csv[[1L]], csv[4:5], "\u001a"), paste0(csv, ",,"),
        c(csv[[1L]], paste0(csv[-1L], ",")),
        c(paste0("#", csv[[1L]]), csv[-1L]),
        c(sub("gene,", "", csv[[1L]]), csv[-1L]),
        c(paste0(sub("gene,", "", csv[[1L]]), ","), csv[-1L]),
        c("Title", sub("gene\t", "", tsv[[1L]]), tsv[-1L]),
        c(csv[[1L]], ",-,-", gsub(",", " , ", csv[-1L])),
        paste0(csv, c(",Total", ",25030", ",1520.5", ",12", ",1234998")),
        paste0(csv, c(",about", ",\"actin,\nbeta\"", ",5\" end", ",none", ",x"))
    )
    for (form in forms) {
        expect_identical(readLinesAs(form), expected)
    }
    expect_message(readCounts(writeText(forms[[1L]])), "Liver study")
})

test_that("the first row is not mistaken for a header, nor the reverse", {
    for (name in c("\u4ec7\u5e06", "X", "ID", "nan")) {
        counts <- readLinesAs(sub("ACTB", name, csv))
        expect_identical(rownames(counts), c(name, rownames(expected)[-1L]))
    }
    for (header in c("gene,1,2", ",1,2", "1,2")) {
        counts <- readLinesAs(c(header, csv[-1L]))
        expect_identical(counts, `colnames<-`(expected, 1:2))
    }
    unusual <- c("locus,1,2", csv[-1L])
    expect_message(readCounts(writeText(unusual)), "header = TRUE")
    expect_identical(
        readLinesAs(unusual, header = TRUE), `colnames<-`(expected, 1:2)
    )
    expect_identical(
        readLinesAs(csv[-1L]), `colnames<-`(expected, c("sample_1", "sample_2"))
    )
    expectRefusal(readLinesAs(c("locus,a", "A,some", "B,1", "C,2")), "line 2")
})

test_that("numbers are read in any spelling that is certain", {
    spelled <- function(sep, ...) {
        rows <- paste(rownames(expected), matrix(c(...), 4L)[, 1L],
            matrix(c(...), 4L)[, 2L],
            sep = sep
        )
        readLinesAs(c(chartr(",", sep, csv[[1L]]), rows))
    }
    expect_identical(
        spelled(";", "15.230", "1.520,5", 0, 431, "9.800", 0, 12, "1.234.567"),
        expected
    )
    expect_identical(
        spelled("\t", "15 230", "1520,5", 0, 431, "9,8E3", 0, 12, "1'234'567"),
        expected
    )
    english <- c("15,230", "1,520.5", 0, 431, "9,800", 0, 12, "1,234,567")
    expect_identical(spelled(",", paste0("\"", english, "\"")), expected)
    expect_identical(readLinesAs(c("gene,a", "A,5000000001"))[[1L]], 5000000001)
})

test_that("a mark that could mean either is an error until it is settled", {
    for (mark in c(".", ",")) {
        for (sep in c(";", "\t")) {
            lines <- paste(c("gene", "A", "B"),
                c("s", 980, paste0(1, mark, 234)),
                sep = sep
            )
            expectRefusal(readLinesAs(lines), "234\" on line 3", "dec =")
            other <- chartr(".,", ",.", mark)
            expect_identical(readLinesAs(lines, dec = mark)[[2L]], 1.234)
            expect_identical(readLinesAs(lines, dec = other)[[2L]], 1234)
        }
    }
})

test_that("featureCounts and GCT lose their annotation", {
    counts <- sub("^[^\t]*", "", tsv)
    counted <- c("# Program:featureCounts v2.0.1; Command:\"fc\"", paste0(
        c("Geneid", rownames(expected)),
        c("\tChr\tStart\tEnd\tStrand\tLength", "\t1;1\t5;9\t7;12\t+;+\t7",
            rep("\t2\t100\t199\t-\t100", 3L)),
        counts
    ))
    expect_identical(readLinesAs(counted), expected)
    expect_message(readCounts(writeText(counted)), "5 columns")
    grouped <- c("gene\tLength\ts", "A\t14404\t980", "B\t2000\t1.520")
    expectRefusal(readLinesAs(grouped), "dec =")
    gct <- paste0(
        c("Name", paste0("id", 1:4)), "\t",
        c("Description", rownames(expected)), counts
    )
    expect_identical(
        readLinesAs(c("#1.2", "4\t2", gct)),
        withRows(expected, paste0("id", 1:4))
    )
    newer <- c("#1.3", "4\t2\t1\t1", gct[[1L]], "age\tna\t40\t50", gct[-1L])
    expect_identical(readLinesAs(newer, genes = "Description"), expected)
    expectRefusal(readLinesAs(c("#1.2", "5\t2", gct)), "promises 5 genes")
    expectRefusal(readLinesAs(gct, genes = "symbol"), "`genes`", "\"Name\"")
})

test_that("files of one sample each are joined by gene", {
    tally <- c("__no_feature\t900", "__ambiguous\t12")
    paths <- c(
        writeText(c("A\t5", "B\t0", tally), name = "liver.gz", open = gzfile),
        heart = writeText(c("B\t7", "A\t1", tally)),
        writeText(c("N_unmapped\t9\t9\t9", "N_noFeature\t4\t5\t6", "A\t3\t1\t2",
            "B\t8\t0\t8"), name = "star.tab"),
        writeText(c("Name\tLength\tEffectiveLength\tTPM\tNumReads",
            "A\t900\t750.5\t10.1\t2.5", "B\t400\t250\t0\t0"), name = "quant.sf")
    )
    expect_identical(readCounts(paths, verbose = FALSE), rbind(
        A = c(liver = 5, heart = 1, star = 3, quant = 2.5), B = c(0, 7, 8, 0)
    ))
    expect_message(readCounts(paths[[1L]]), "2 summary rows")
    other <- writeText(c("A\t5", "C\t1"))
    expectRefusal(readCounts(c(paths[[2L]], other)), "\"B\", \"C\"")
})

test_that("identifiers that are numbers are kept as names", {
    rows <- c("60,5,6", "3105,7,8")
    counts <- rbind("60" = c(a = 5, b = 6), "3105" = c(7, 8))
    for (header in c("gene_id,a,b", ",a,b", "a,b")) {
        expect_identical(readLinesAs(c(header, rows)), counts)
    }
    expect_identical(
        readLinesAs(c("60\t5", "3105\t7")), cbind(sample = counts[, "a"])
    )
    expectRefusal(readLinesAs(c("locus,a,b", rows)), "genes = 1")
    expect_identical(readLinesAs(c("locus,a,b", rows), genes = 1), counts)
})

test_that("missing values are NA with a warning", {
    for (mark in c("", "NA", "n/a", "#N/A")) {
        expect_warning(
            counts <- readLinesAs(sub("12$", mark, csv)), "\\(4\\)",
            class = "ursm_missing"
        )
        expect_equal(counts, replace(expected, 7L, NA))
    }
})

test_that("a damaged or foreign file is an error that says where", {
    expectRefusal(readLinesAs(sub(",12$", "", csv)), "Line 4 has 2 fields")
    expectRefusal(readLinesAs(sub(",12$", ",1,2", csv)), "Line 4 has 4 fields")
    expectRefusal(readLinesAs(c(csv, "CD")), "Line 6")
    expectRefusal(readLinesAs(sub("12$", "ca 12", csv)), "\"ca 12\" on line 4")
    expectRefusal(readLinesAs(c("gene,a", csv[-1L])), "names 2 columns")
    expectRefusal(readLinesAs(csv[[1L]]), "no rows")
    expectRefusal(readLinesAs(character()), "empty")
    expectRefusal(readLinesAs("%%MatrixMarket matrix"), "Matrix Market")
    expectRefusal(readLinesAs("PK\003\004"), "workbook")
    expectRefusal(readCounts(tempdir()), "folder")
    expectRefusal(readCounts("{stop()}.csv"), "{stop()}.csv", "no such file")
    expectRefusal(readCounts(1), "`path`")
    path <- withr::local_tempfile()
    saveRDS(expected, path)
    expectRefusal(readCounts(path), "readRDS")
})

test_that("a compressed file that was cut short is an error", {
    lines <- paste0("g", seq_len(3000L), ",", seq_len(3000L)^2 %% 977)
    for (open in list(gzfile, bzfile, xzfile)) {
        path <- writeText(lines, open = open)
        bytes <- readBin(path, "raw", file.size(path))
        writeBin(c(bytes, bytes), path)
        expect_identical(nrow(readCounts(path)), 6000L)
        writeBin(utils::head(bytes, -200L), path)
        expectRefusal(readCounts(path), "cut short")
    }
})
