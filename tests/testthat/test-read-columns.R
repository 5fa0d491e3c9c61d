counts <- cbind(A = c(15, 0, 7, 120, 33), B = c(3, 9, 0, 88, 41))
rownames(counts) <- sprintf("ENSG%011d", 1:5)

# Lines of a table with the `headings`. "A" and "B" are the samples unless
# `samples` gives their places, and every other column holds numbers too.
tableLines <- function(headings, samples = match(c("A", "B"), headings)) {
    values <- outer(1:5, seq_along(headings), function(i, j) i * j + 0.25)
    values[, headings == "FDR"] <- 1:5 / 5
    values[, samples] <- counts[, seq_along(samples)]
    c(
        paste(c("gene_id", headings), collapse = "\t"),
        apply(cbind(rownames(counts), values), 1L, paste, collapse = "\t")
    )
}

# What a file gives, and the data frames that R makes of it, without a warning.
expectSamples <- function(lines, expected = counts) {
    testthat::expect_equal(
        testthat::expect_silent(readLinesAs(lines)), expected
    )
    for (mended in c(TRUE, FALSE)) {
        frame <- utils::read.delim(text = lines, check.names = mended)
        opened <- testthat::expect_silent(.openInput(frame, "b", "samples"))
        testthat::expect_equal(opened$counts, expected)
    }
}

test_that("annotation is set aside before and after the samples", {
    annotations <- list(
        c("Gene start (bp)", "Gene end (bp)", "Gene % GC content"),
        c("Transcript count", "Transcript length (including UTRs and CDS)"),
        c("Chromosome/scaffold name", "Version (gene)", "Strand"),
        c("gene_chr", "gene_start", "gene_end", "gene_strand", "gene_length"),
        c("percentage_gene_gc_content", "start_position", "exon_count"),
        c("Chr", "Start", "End", "Length"), c("ProbeName", "ProbePool"),
        c("baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"),
        c("logFC", "logCPM", "F", "PValue", "FDR"),
        c("KO_vs_WT.log2FC", "P-value (KO vs WT)", "q_value", "Mean"),
        c("chr", "start", "end", "GC", "control_mean")
    )
    for (headings in annotations) {
        expectSamples(tableLines(c(headings, "A", "B")))
        expectSamples(tableLines(c("A", "B", headings)))
    }
    limma <- c("logFC", "AveExpr", "t", "P.Value", "adj.P.Val", "B")
    expect_identical(readLinesAs(tableLines(c(limma, "A", "B"), 7:8)), counts)
    expectRefusal(readLinesAs(tableLines(limma, NULL)), "None of its columns")
})

test_that("one measure is taken of each sample's", {
    layouts <- list(
        list(c("A_count", "B_count", "A_fpkm", "B_fpkm"), 1:2),
        list(c("A_FPKM", "A_Read_Count", "B_FPKM", "B_Read_Count"), c(2L, 4L)),
        list(c("A", "B", "ctl", "A_count", "B_count", "A_fpkm", "B_fpkm"), 4:5),
        list(c("cov.A", "FPKM.A", "cov.B", "FPKM.B"), c(2L, 4L)),
        list(c("A", "B", "norm.A", "norm.B"), 1:2),
        list(c("A (FPKM)", "A (TPM)", "B (FPKM)", "B (TPM)"), c(2L, 4L)),
        list(c("A normalized counts", "A raw", "B raw"), 2:3)
    )
    for (layout in layouts) {
        expectSamples(do.call(tableLines, layout))
    }
})

test_that("statistics that their values give away go without a warning", {
    table <- data.frame(
        gene = rownames(counts), counts, baseMean = 50, log2FoldChange = -2:2,
        padj = c(NA, 1:4 / 4)
    )
    expectSamples(capture.output(
        write.table(table, sep = "\t", row.names = FALSE)
    ))
})

test_that("a column that may be a sample is kept, or asked about", {
    whole <- function(headings) {
        gsub(".25", "", tableLines(headings, 1:2), fixed = TRUE)
    }
    kept <- list(
        c("HC_1", "HC_2", "FDR_1", "FDR_2"), c("HC", "FDR", "T1D"),
        c("Norm", "Tumor", "Met"), c("Raw", "Cov", "Flu")
    )
    for (headings in kept) {
        expect_identical(colnames(readLinesAs(whole(headings))), headings)
    }
    for (headings in list(c("Raw_1", "Norm_1"), c("Start", "End", "Length"))) {
        lines <- whole(headings)
        expectRefusal(readLinesAs(lines), "could", "`samples`")
        expect_silent(all <- readLinesAs(lines, samples = headings))
        expect_identical(colnames(all), headings)
    }
    expectRefusal(
        readLinesAs(c("Code,gene,a,b", "7,A,1,2", "9,B,3,4")),
        "before the genes"
    )
    swapped <- tableLines(c("B", "A"))
    expect_identical(readLinesAs(swapped, samples = 3:2), counts)
    expectRefusal(readLinesAs(lines, samples = "HC"), "`samples` is \"HC\"")
    expectRefusal(readLinesAs(lines, samples = c(2, 2)), "distinct")
    expectRefusal(readLinesAs(lines, genes = 2, samples = 2), "same column")
    long <- cbind(smallInputs()$bulk, Length = 900)
    expectRefusal(prepareSmall(bulk = long), "samples called \"Length\"")
})

test_that("a table in long form is refused, and transcripts are not", {
    long <- data.frame(gene = rownames(counts), count = c(counts))
    for (sample in list(c("A", "B"), 1:2)) {
        table <- cbind(sample = rep(sample, each = 5L), long)
        for (order in list(1:3, c(2L, 1L, 3L))) {
            lines <- capture.output(write.csv(table[order], row.names = FALSE))
            expectRefusal(readLinesAs(lines), "long form")
            expectRefusal(.openInput(table[order], "b", "samples"), "long form")
        }
    }
    parts <- cbind(long, transcript = paste0("t", 1:10), biotype = "coding")
    expect_identical(
        dim(.openInput(parts[-3L], "b", "samples")$counts), c(10L, 1L)
    )
})

test_that("numbered cells can be the rows", {
    table <- data.frame(cell = 15001:15002, t(counts), row.names = NULL)
    expected <- `rownames<-`(t(counts), table$cell)
    expectSamples(
        capture.output(write.table(table, sep = "\t", row.names = FALSE)),
        expected
    )
})

test_that("samples whose names hold such words stay", {
    names <- list(
        c("A_count", "B_count"), c("Norm_1", "Cov_1"), c("RAW_1", "RAW_2"),
        c("T", "B"), c("F", "SD"), c("TPM1", "GC"), c("B_mean", "T_mean"),
        c("Reference", "Pvalb"), c("Normal", "Coverslip"), c("Norm", "Tumor"),
        c("Cov", "Norm")
    )
    for (headings in names) {
        expect_identical(
            readLinesAs(tableLines(headings, 1:2)),
            `colnames<-`(counts, headings)
        )
    }
})

test_that("a sample that only a measure heads is named after its file", {
    layouts <- list(
        list(c("Strand", "Start", "Coverage", "FPKM", "TPM"), 5L),
        list(c("coverage", "FPKM", "FPKM_conf_lo", "FPKM_conf_hi"), 2L),
        list("TPM", 1L), list(c("FPKM", "Read Count"), 2L),
        list(c("normalized_count", "raw_count"), 2L)
    )
    paths <- vapply(seq_along(layouts), function(k) {
        writeText(do.call(tableLines, layouts[[k]]), name = paste0(k, ".tsv"))
    }, "")
    expect_identical(
        readCounts(paths, verbose = FALSE),
        `colnames<-`(counts[, rep(1L, 5L)], 1:5)
    )
})

test_that("a header of two lines names the samples", {
    paired <- tableLines(c("FPKM", "count", "FPKM", "count"), c(2L, 4L))
    single <- tableLines(c("normalized_count", "normalized_count"), 1:2)
    below <- tableLines(c("A", "B", "A", "B"), 3:4)
    forms <- list(
        c("\tA\t\tB\t", paired), c("Title", "Sample\tA\tA\tB\tB", paired),
        c("Hybridization REF\tA\tB", single), c("\tTPM\t\tRaw counts\t", below),
        c("gene\tA\t\tB\t", sub("gene_id", "", paired)),
        c("\tA\tB", sub("gene_id", "", single[[1L]]), "gene\t\t", single[-1L])
    )
    for (form in forms) {
        expect_identical(readLinesAs(form), counts)
        expect_identical(readLinesAs(chartr("\t", ",", form)), counts)
    }
})

test_that("tables side by side must have their genes in one order", {
    beside <- function(again) {
        c("gene,a,gene,b", paste(LETTERS[1:4], 11:14, again, 21:24, sep = ","))
    }
    expect_identical(colnames(readLinesAs(beside(LETTERS[1:4]))), c("a", "b"))
    expectRefusal(readLinesAs(beside(LETTERS[4:1])), "the genes again")
})

test_that("numbers of rows and of probes are no samples", {
    for (heading in c("Index", "ProbePool")) {
        rows <- paste(LETTERS[1:4], 1:4, 11:14, 21:24, sep = ",")
        counts <- readLinesAs(c(paste0("gene,", heading, ",a,b"), rows))
        expect_identical(colnames(counts), c("a", "b"))
    }
})

test_that("a page that was saved in place of a table gets our own error", {
    expectRefusal(readLinesAs(c(
        "<!DOCTYPE html>", "<html><head><title>404 Not Found</title></head>",
        "<body>x y</body></html>"
    )), "Cannot read")
})
