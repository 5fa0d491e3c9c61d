# The page of writeReport(). Its sections show the record of .newFindings().
# htmltools escapes all text, so no name becomes markup.

.reportLimits <- list(
    # The values that a table shows: a browser lays out this many in a second.
    shown = 5e4,
    # Those of a CSV file, which then adds about 12 MB to the page.
    saved = 1e6
)

# The lines of the HTML file. Its policy bars every script, and everything from
# outside the file.
.reportPage <- function(findings) {
    tests <- findings$tests
    genes <- tests$expression
    words <- findings$words
    sections <- Filter(Negate(is.null), list(
        "How far to trust it" = .trustSection(findings),
        "Shares" = .fractionsSection(findings),
        "Maps" = .mapsSection(findings),
        "Which types changed" = if (length(tests)) .typesSection(findings),
        "Which genes changed" = if (length(genes)) .genesSection(genes),
        "The input" = .inputSection(findings$summary),
        "Methods" = .methodsSection(findings)
    ))
    title <- paste("Cell types in", words$samples)
    style <- readLines(system.file("report.css", package = "ursm"))
    head <- htmltools::tagList(
        .tag("meta", charset = "utf-8"),
        .tag("meta",
            `http-equiv` = "Content-Security-Policy",
            content = "default-src 'none'; img-src data:; style-src
                'unsafe-inline'"
        ),
        .tag("meta", name = "viewport", content = "width=device-width"),
        .tag("title", title),
        .tag("style", htmltools::HTML(paste(style, collapse = "\n")))
    )
    ids <- paste0("section-", seq_along(sections))
    body <- .tag(
        "body", .tag("h1", title),
        .paragraph("The %s of %s, estimated by ursm.", words$unit, words$types),
        .tag("nav", .tags("a", href = paste0("#", ids), names(sections))),
        .tags("section", id = ids, .tags("h2", names(sections)), sections)
    )
    c(
        "<!DOCTYPE html>", "<html lang=\"en\">", "<head>", as.character(head),
        "</head>", as.character(body), "</html>"
    )
}

.trustSection <- function(findings) {
    checks <- findings$summary$diagnosis$checks
    types <- findings$summary$diagnosis$types
    one <- findings$words$one
    judged <- list2DF(list(
        Type = findings$result$rows, Mean = .percent(types$meanFraction),
        Level = types$level, Reliability = round(types$reliability, 2L),
        Differences = types$verdict
    ))
    names(judged)[2L] <- paste0("Mean ", findings$words$unit, ", %")
    samples <- .sampleTable(findings)
    flagged <- samples[samples$verdict != "ok", ]
    advice <- function(table) {
        .bulletList(unique(sprintf("%s: %s", table$verdict, table$advice)))
    }
    list(
        .tag("ul", class = "verdicts", .tags(
            "li",
            class = checks$verdict, .tags("b", checks$verdict),
            .tags("span", paste(checks$finding, checks$advice))
        )),
        .paragraph(
            "A type is judged twice. Its differences between %1$ss are what a
            comparison uses: the reliability, from 0 to 1, is the part of them
            that is not error. Its level errs alike in all %1$ss: a firm one is
            off by less than half, a rough one by less than all of it, and an
            unknown one perhaps by more. These verdicts come from the model, and
            miss what it cannot see, such as a missing type that resembles one
            of the reference.", one
        ),
        .htmlTable(judged), advice(types),
        .csvLink(types, "type-verdicts", "the types' verdicts"),
        .paragraph(
            "Flagged: %s of %s.", .thousands(nrow(flagged)),
            findings$words$samples
        ),
        if (nrow(flagged)) .htmlTable(flagged[c(one, "verdict")]),
        advice(flagged),
        .csvLink(
            samples, paste0(one, "-verdicts"), paste("every", one, "verdict")
        )
    )
}

.fractionsSection <- function(findings) {
    x <- findings$x
    assays <- SummarizedExperiment::assays(x)
    shown <- .shownRows(ncol(x), nrow(x) + 1L)
    # The samples that are shown, by types: "12.3 (8.1-16.0)".
    intervals <- lapply(seq_len(nrow(x)), function(k) {
        percent <- function(assay) .percent(assays[[assay]][k, shown])
        fraction <- percent("fraction")
        limits <- paste0("(", percent("lower"), "\u2013", percent("upper"), ")")
        replace(paste(fraction, limits), is.na(fraction), NA)
    })
    names(intervals) <- findings$result$rows
    table <- list2DF(c(.subsetRecord(findings$key, shown), intervals))
    values <- prod(dim(x))
    list(
        if (!.hasSpots(findings$result)) {
            .htmlFigure(plotFractions(x), c(9, 5), "Each bar is one sample.")
        },
        .paragraph(
            "The %s in percent, with their 95%% intervals. Part of each interval
            is an error that all rows share, so rows can differ though their
            intervals overlap.", findings$words$unit
        ),
        .htmlTable(table, ncol(x), "numbers"),
        .csvLink(.wideTable(findings), "fractions", "the shares", values),
        .csvLink(
            .assayTable(findings), "fractions-errors", "the shares with errors",
            values * (3L + length(assays))
        )
    )
}

.mapsSection <- function(findings) {
    x <- findings$x
    sections <- nlevels(.spotPositions(findings$result)$section)
    if (sections == 0L) {
        return(NULL)
    }
    # A figure has up to four types across, and a row for each section.
    figures <- ceiling(nrow(x) / 4L)
    groups <- split(rownames(x), ceiling(seq_len(nrow(x)) * figures / nrow(x)))
    shorten <- ggplot2::as_labeller(.shorten)
    inOneRow <- ggplot2::facet_wrap("type", 1L, labeller = shorten)
    list(
        .htmlFigure(
            plotSpots(x), c(9, max(5, .panelsSize(sections)[2L])),
            "Each spot has the colour of its largest share."
        ),
        lapply(unname(groups), function(types) {
            .htmlFigure(
                plotSpots(x, types) + if (sections == 1L) inOneRow,
                c(1.4 + 1.9 * length(types), min(0.8 + 2 * sections, 40)),
                paste0("The share of ", toString(types), " in each spot.")
            )
        })
    )
}

.typesSection <- function(findings) {
    x <- findings$x
    tests <- findings$tests
    table <- tests$composition
    fdr <- .changedFdr
    plot <- plotCompositionTest(table, fdr)
    height <- ceiling(nlevels(plot$data$panel) / 3) * (0.4 + 0.2 * nrow(x))
    compared <- unique(table$comparison)
    references <- vapply(compared, function(comparison) {
        toString(.referenceTypes(table[table$comparison == comparison, ]))
    }, "")
    of <- if (length(compared) > 1L) paste0(" (", compared, ")")
    # The proportions go along the last variable that the coefficients name.
    tested <- toString(attr(table, "coef"))
    isTested <- function(name) grepl(name, tested, fixed = TRUE)
    name <- Find(isTested, names(tests$variables), right = TRUE)
    list(
        .paragraph(
            "The design is %s. Compared: %s. At a false discovery rate (FDR) of
            %s, the test finds %s. Shares sum to one, so a change is in a type's
            ratio to the other reference types. It is in log2: 1 is a
            doubling.", tests$design, paste(compared, collapse = "; "), fdr,
            .counted(sum(table$FDR < fdr, na.rm = TRUE), "change")
        ),
        .bulletList(paste0("Reference types", of, ": ", references, ".")),
        .bulletList(tests$remarks),
        .htmlFigure(
            plot, c(7, 1.6 + height),
            "Each type's change. Lines are 95% intervals."
        ),
        .htmlTable(table[!names(table) %in% c("comparison", "relativeTo")]),
        .csvLink(table, "test-composition", "the test of the types"),
        if (!is.null(name)) {
            .htmlFigure(
                plotFractions(x, tests$variables[[name]]) + ggplot2::xlab(name),
                .panelsSize(nrow(x)),
                "The shares of all samples, not adjusted for anything."
            )
        }
    )
}

.genesSection <- function(table) {
    fdr <- .changedFdr
    isHit <- (table$FDR < fdr) %in% TRUE
    isUnclear <- .isUnclear(table, fdr)
    hits <- table[isHit, setdiff(names(table), c("status", "comparison"))]
    changed <- table[isHit | isUnclear, ]
    estimated <- table[table$status != "rare", ]
    list(
        .paragraph(
            "At an FDR of %s, the test finds %s of a gene within a type, and %s
            whose type is unclear. logFC is the log2 fold change. A change in a
            type that gives little of a gene is seldom found: %s of the %s pairs
            of a gene and a type had too little to test.",
            fdr, .counted(sum(isHit), "change"),
            .counted(length(unique(table$gene[isUnclear])), "changed gene"),
            .thousands(nrow(table) - nrow(estimated)), .thousands(nrow(table))
        ),
        if (any(isUnclear | !is.na(table$pValue))) {
            plot <- plotExpressionTest(table, fdr)
            panels <- ggplot2::ggplot_build(plot)$layout$layout
            .htmlFigure(
                plot, .panelsSize(nrow(panels), max(panels$COL)),
                "Each point is a gene, and those in colour changed."
            )
        },
        # The page lists the first changes, and its CSV file has them all.
        if (nrow(hits)) .htmlTable(utils::head(hits, 200L), nrow(hits)),
        if (nrow(changed)) {
            .csvLink(changed, "changed-genes", "the changed genes")
        },
        .csvLink(estimated, "test-expression", "all tested genes")
    )
}

.inputSection <- function(summary) {
    verdicts <- .verdictLines(summary$diagnosis$checks)
    notes <- sub("^`sc`", "cells", summary$notes$message)
    list(
        .tag("p", if (length(notes)) {
            "This was dropped, matched or assumed:"
        } else {
            "Nothing was dropped, matched by a guess or assumed."
        }),
        .bulletList(sub("^`([^`]*)`", "\\1", notes)),
        .tag("p", "The fit also found:"),
        .bulletList(setdiff(summary$findings, verdicts))
    )
}

# A paragraph of methods for a paper, and the citation.
.methodsSection <- function(findings) {
    words <- findings$words
    fits <- .byPlatform(findings$result$cohorts)
    fits <- Filter(function(x) nrow(x$reference@profile) > 0L, fits)
    calibration <- S4Vectors::metadata(findings$x)$calibration
    known <- length(unique(calibration$heldOut$sample))
    known <- if (known) .counted(known, "sample") else "samples"
    known <- paste(known, "of known composition")
    if (!is.null(calibration[["mean"]])) {
        known <- "the known mean composition of the cohort"
    }
    packages <- c("ursm", if (!is.null(findings$tests)) "limma")
    versions <- paste(packages, vapply(packages, getNamespaceVersion, ""))
    text <- c(
        .prose(
            "The %s of %s in %s were estimated with the R package ursm, which
            implements and extends the model of Zhu et al. (2018).",
            words$unit, words$types, words$samples
        ),
        if (length(fits) > 1L) {
            paste("They were fitted as", length(fits), "separate cohorts.")
        },
        unique(unlist(lapply(fits, .referenceSentences))),
        unique(vapply(fits, .modelSentence, "")),
        switch(findings$result$unit,
            cells = .prose("Shares of RNA were converted to shares of cells by
                each type's RNA content."),
            known = .prose("The shares were calibrated on %s.", known)
        ),
        if (!is.null(findings$tests)) .testSentences(findings$tests),
        .prose(
            "The results were reported with %s under R %s.",
            paste(versions, collapse = " and "), getRversion()
        )
    )
    paper <- utils::citation("ursm")
    initials <- substr(format(paper$author, "given"), 1L, 1L)
    cited <- unique(unlist(lapply(fits, function(x) x$reference@citation)))
    c(list(.tag("p", paste(text, collapse = " ")), .paragraph(
        "%s (%s). %s. %s %s(%s), %s. doi:%s",
        toString(paste(format(paper$author, "family"), initials)), paper$year,
        gsub("[{}]", "", paper$title), paper$journal, paper$volume,
        paper$number, sub("--", "\u2013", paper$pages), paper$doi
    )), lapply(cited, function(citation) .tag("p", citation)))
}

.referenceSentences <- function(cohort) {
    reference <- cohort$reference
    combined <- length(cohort[["separate"]])
    cells <- sum(reference@size)
    marked <- names(reference@stateType)[lengths(reference@markers) > 0L]
    genes <- .counted(nrow(reference@profile), "gene")
    c(
        if (combined) {
            paste("The shares were averaged over", combined, "references.")
        } else if (cells > 0L) {
            one <- if (reference@ofSamples) "sample" else "cell"
            labelled <- .counted(cells, paste("labelled", one))
            paste0("The reference had ", genes, " in ", labelled, ".")
        } else if (any(.statesOf(reference)$profiled)) {
            paste0("The reference was a table of profiles of ", genes, ".")
        },
        if (length(reference@citation)) {
            .prose("Public references were used, which are cited below. Their
                labels were mapped to common cell types by a language model.")
        },
        if (length(marked)) {
            paste0("Marker genes were given for ", toString(marked), ".")
        },
        if (any(reference@unknown)) {
            "RNA that no type explains was estimated as one more type."
        }
    )
}

.modelSentence <- function(cohort) {
    if (cohort$reference@model == "paper") {
        by <- c(gibbs = "Gibbs sampling", laplace = "a Laplace approximation")
        .prose("The model was that of the paper, fitted by EM with
            %s.", by[[cohort$reference@method]])
    } else if (inherits(cohort, "UrsmSpots")) {
        placed <- !is.null(cohort$spots$coords)
        .prose(
            "Each gene's platform factor was learnt from sums of similar spots,
            and each spot was modelled as a sparse mixture of the types and
            ambient RNA%s.",
            if (placed) " that may borrow from its neighbours" else ""
        )
    } else {
        .prose("The robust model was used, which allows for a platform factor of
            each gene, for biological variation with heavy tails, and for the
            reference's uncertainty. The 95%% intervals include each sample's
            own error and the error that a cohort shares.")
    }
}

.testSentences <- function(tests) {
    donors <- ", allowing for repeated samples of a donor"
    c(
        .prose(
            "Changes were tested under the design %s (%s). Each type was tested
            by the log ratio of its share to that of the types that did not
            change, with samples weighted by their errors, and p-values were
            adjusted by the Benjamini-Hochberg method.",
            paste0(tests$design, if (tests$hasDonors) donors),
            paste(unique(tests$composition$comparison), collapse = "; ")
        ),
        if (!is.null(tests$expression)) {
            .prose("Each gene was tested for a change within each type, allowing
                for the shares, at a false discovery rate that counts a change
                in the wrong type as false.")
        }
    )
}

# The parts of a page ----

.tag <- function(.name, ...) {
    htmltools::tag(.name, list(...), .noWS = "inside")
}

# A tag for each element of the attributes and contents in `...`.
.tags <- function(.name, ...) {
    unname(Map(.tag, .name, ...))
}

# sprintf() for a `template` that runs over several lines.
.prose <- function(template, ...) {
    sprintf(gsub("\\s+", " ", template), ...)
}

.paragraph <- function(template, ...) {
    .tag("p", .prose(template, ...))
}

.bulletList <- function(items) {
    if (length(items)) .tag("ul", .tags("li", items))
}

.percent <- function(x) {
    replace(sprintf("%.1f", 100 * x), is.na(x), NA)
}

# The width and height, in inches, of a plot with `n` panels.
.panelsSize <- function(n, across = .panelsAcross(seq_len(n))) {
    c(min(9, 1.5 + 2.5 * across), 1.4 + 1.9 * ceiling(n / across))
}

# A ggplot as an image inside the page. `size` is its width and height in
# inches.
.htmlFigure <- function(plot, size, caption) {
    file <- tempfile(fileext = ".png")
    on.exit(unlink(file))
    # Sharp in print, and on a dense screen.
    dotsPerInch <- 160
    pixels <- round(size * dotsPerInch)
    htmltools::capturePlot(
        print(plot), file,
        width = pixels[1L], height = pixels[2L], res = dotsPerInch
    )
    # The device does not notice a full disk. A whole PNG ends with this chunk.
    if (!file.exists(file) || !length(grepRaw("IEND", .lastBytes(file, 12L)))) {
        .abort(c(
            "Cannot write a figure of the report in {.file {tempdir()}}.",
            i = "Check the folder of {.envvar TMPDIR}, and its free space."
        ), class = "ursm_unwritable")
    }
    uri <- base64enc::dataURI(file = file, mime = "image/png")
    width <- paste0("width: ", size[1L], "in")
    image <- .tag("img", src = uri, alt = caption, style = width)
    .tag("figure", image, .tag("figcaption", caption))
}

# The rows of a table of this many `columns` that a page shows.
.shownRows <- function(rows, columns) {
    seq_len(min(rows, ceiling(.reportLimits$shown / columns)))
}

# A data frame as a table. Its columns are text, or numbers, which get two
# significant digits. `rows` is the number of which these are the first.
.htmlTable <- function(table, rows = nrow(table), class = NULL) {
    force(rows)
    table <- table[.shownRows(nrow(table), ncol(table)), , drop = FALSE]
    # A tag for each value would take a minute in the largest table.
    cells <- lapply(unname(table), function(x) {
        text <- if (is.double(x)) sprintf("%.2g", x) else .validText(x)
        text <- htmltools::htmlEscape(replace(text, is.na(x), ""))
        paste0("<td>", text, "</td>", recycle0 = TRUE)
    })
    lines <- do.call(paste0, c("<tr>", cells, "</tr>\n", recycle0 = TRUE))
    head <- .tag("thead", .tag("tr", .tags("th", names(table))))
    body <- .tag("tbody", htmltools::HTML(paste(lines, collapse = "")))
    whole <- .tag("table", head, body)
    list(
        .tag("div", class = c("table", class), tabindex = 0L, whole),
        if (rows > nrow(table)) {
            .paragraph(
                "These are the first %s of %s.", .thousands(nrow(table)),
                .counted(rows, "row")
            )
        }
    )
}

# A link that saves a data frame as `name`.csv, with five significant digits.
# `table` is evaluated only if its number of `values` is small enough.
.csvLink <- function(table, name, what, values = prod(dim(table))) {
    if (values > .reportLimits$saved) {
        return(.paragraph("The table of %s is too large for this file: take it
            from the result in R.", what))
    }
    real <- vapply(table, function(x) is.double(x) && !is.object(x), NA)
    table[real] <- lapply(table[real], signif, 5L)
    text <- paste0(.csvLines(table), "\n", collapse = "")
    uri <- base64enc::dataURI(charToRaw(enc2utf8(text)), "text/csv")
    label <- paste("Save", what, "as CSV")
    link <- .tag("a", download = paste0(name, ".csv"), href = uri, label)
    .tag("p", class = "save", link)
}
