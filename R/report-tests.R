# The report's sections on the two tests. Each is NULL without its test.

# The false discovery rate at which the report counts a change, as the plots do.
.reportFdr <- 0.05

.compositionSection <- function(findings) {
    tests <- findings$tests
    if (is.null(tests)) {
        return(NULL)
    }
    table <- tests$composition
    plot <- plotCompositionTest(table, .reportFdr)
    rows <- ceiling(nlevels(plot$data$panel) / 3)
    htmltools::tagList(
        .tag("p", paste0(
            "The design is ", tests$design, ". Compared: ",
            paste(unique(table$comparison), collapse = "; "), ". At a false ",
            "discovery rate (FDR) of ", .reportFdr, ", the test finds ",
            .counted(sum(table$FDR < .reportFdr, na.rm = TRUE), "change"),
            ". Shares sum to one, so a change is in a type's ratio to the ",
            "other reference types. It is in log2: 1 is a doubling."
        )),
        .bulletList(.referenceLines(table)),
        .bulletList(tests$remarks),
        .htmlFigure(
            plot, c(7, 1.6 + rows * (0.4 + 0.2 * nrow(findings$x))),
            "Each type's change. Lines are 95% intervals."
        ),
        .htmlTable(table[!names(table) %in% c("comparison", "relativeTo")]),
        .csvLink(table, "test-composition", "the test of the types"),
        .groupFigure(findings)
    )
}

.referenceLines <- function(table) {
    tests <- split(table, factor(table$comparison, unique(table$comparison)))
    unique(vapply(tests, function(test) {
        paste0(
            "Reference types", if (length(tests) > 1L) {
                paste0(" (", test$comparison[[1L]], ")")
            }, ": ", toString(.referenceTypes(test$relativeTo)), "."
        )
    }, ""))
}

# The shares along the last variable that the tested coefficients name.
.groupFigure <- function(findings) {
    names <- names(findings$sheet)
    tested <- toString(attr(findings$tests$composition, "coef"))
    isTested <- vapply(names, grepl, NA, tested, fixed = TRUE)
    name <- utils::tail(names[isTested], 1L)
    if (length(name)) {
        .htmlFigure(
            plotFractions(findings$x, findings$sheet[[name]]) +
                ggplot2::labs(x = name),
            .panelsSize(nrow(findings$x)),
            "The shares of all samples, not adjusted for anything."
        )
    }
}

# The changes that the page lists. The others are in its CSV file.
.listedChanges <- 200L

.expressionSection <- function(findings) {
    table <- findings$tests$expression
    if (is.null(table)) {
        return(NULL)
    }
    isHit <- (table$FDR < .reportFdr) %in% TRUE
    isUnclear <- .isUnclear(table, .reportFdr)
    hits <- table[isHit, setdiff(names(table), c("status", "comparison"))]
    estimated <- table[table$status != "rare", ]
    htmltools::tagList(
        .tag("p", paste0(
            "At an FDR of ", .reportFdr, ", the test finds ",
            .counted(sum(isHit), "change"), " of a gene within a type, and ",
            .counted(length(unique(table$gene[isUnclear])), "changed gene"),
            " whose type is unclear. logFC is the log2 fold change. A change ",
            "in a type that gives little of a gene is seldom found: ",
            .thousands(nrow(table) - nrow(estimated)), " of the ",
            .thousands(nrow(table)), " pairs of a gene and a type had too ",
            "little to test."
        )),
        if (any(isUnclear | !is.na(table$pValue))) .volcanoFigure(table),
        if (any(isHit)) {
            .htmlTable(utils::head(hits, .listedChanges), nrow(hits))
        },
        if (any(isHit | isUnclear)) {
            .csvLink(
                table[isHit | isUnclear, ], "changed-genes", "the changed genes"
            )
        },
        .csvLink(estimated, "test-expression", "all tested genes")
    )
}

.volcanoFigure <- function(table) {
    plot <- plotExpressionTest(table, .reportFdr)
    panels <- ggplot2::ggplot_build(plot)$layout$layout
    .htmlFigure(
        plot, .gridSize(max(panels$COL), max(panels$ROW)),
        "Each point is a gene, and those in colour changed."
    )
}
