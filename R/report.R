# The sections of writeReport(), each from the record of .newFindings().

# The lines of the HTML file.
.reportPage <- function(findings) {
    result <- findings$result
    sections <- list(
        "How far to trust it" = .trustSection(findings),
        "Shares" = .sharesSection(findings),
        "Maps" = if (.hasPlaces(result)) .mapsSection(findings),
        "Which types changed" = .compositionSection(findings),
        "Which genes changed" = .expressionSection(findings),
        "The input" = .inputSection(findings),
        "Methods" = .methodsSection(findings)
    )
    .htmlPage(
        paste("Cell types in", .countSamples(findings)),
        paste0(
            "The ", .unitWords[[result$unit]], " of ",
            .counted(nrow(findings$x), paste("cell", result$by)),
            ", estimated by ursm."
        ),
        Filter(Negate(is.null), sections)
    )
}

.countSamples <- function(findings) {
    .counted(ncol(findings$x), .wordingOf(findings$result)$one)
}

.percent <- function(x) {
    replace(sprintf("%.1f", 100 * x), is.na(x), NA)
}

# The width and height, in inches, of a plot with so many panels.
.gridSize <- function(across, down) {
    c(min(9, 1.5 + 2.5 * across), 1.4 + 1.9 * down)
}

.panelsSize <- function(n) {
    across <- .panelsAcross(seq_len(n))
    .gridSize(across, ceiling(n / across))
}

.trustSection <- function(findings) {
    diagnosis <- findings$summary$diagnosis
    checks <- diagnosis$checks
    types <- diagnosis$types
    one <- .wordingOf(findings$result)$one
    htmltools::tagList(
        .tag("ul", class = "verdicts", unname(Map(function(verdict, ...) {
            .tag(
                "li",
                class = verdict, .tag("b", verdict), .tag("span", paste(...))
            )
        }, checks$verdict, checks$finding, checks$advice))),
        .tag("p", paste0(
            "A type is judged twice. Its differences between ", one, "s are ",
            "what a comparison uses: the reliability, from 0 to 1, is the ",
            "part of them that is not error. Its level errs alike in all ",
            one, "s: a firm one is off by less than half, a rough one by ",
            "less than all of it, and an unknown one perhaps by more. These ",
            "verdicts come from the model, and miss what it cannot see, such ",
            "as a missing type that resembles one of the reference."
        )),
        .htmlTable(stats::setNames(
            list2DF(list(
                findings$result$rows, .percent(types$meanFraction), types$level,
                round(types$reliability, 2L), types$verdict
            )),
            c(
                "Type", paste0("Mean ", .unitWords[[types$unit[[1L]]]], ", %"),
                "Level", "Reliability", "Differences"
            )
        )),
        .adviceList(types),
        .csvLink(types, "type-verdicts", "the types' verdicts"),
        .flaggedSamples(findings, one)
    )
}

.adviceList <- function(table) {
    .bulletList(unique(sprintf("%s: %s", table$verdict, table$advice)))
}

.flaggedSamples <- function(findings, one) {
    samples <- .sampleTable(findings)
    flagged <- samples[samples$verdict != "ok", ]
    htmltools::tagList(
        .tag("p", paste0(
            "Flagged: ", .thousands(nrow(flagged)), " of ",
            .countSamples(findings), "."
        )),
        if (nrow(flagged)) .htmlTable(flagged[c(one, "verdict")]),
        .adviceList(flagged),
        .csvLink(
            samples, paste0(one, "-verdicts"), paste("every", one, "verdict")
        )
    )
}

.sharesSection <- function(findings) {
    x <- findings$x
    values <- prod(dim(x))
    htmltools::tagList(
        if (!.hasSpots(findings$result)) {
            .htmlFigure(
                plotFractions(x), c(9, 5), "Each bar is one sample."
            )
        },
        .tag("p", paste0(
            "The ", .unitWords[[findings$result$unit]], " in percent, with ",
            "their 95% intervals. Part of each interval is an error that all ",
            "rows share, so rows can differ though their intervals overlap."
        )),
        .htmlTable(.intervalTable(findings), ncol(x), "numbers"),
        .csvLink(.wideShares(findings), "fractions", "the shares", values),
        .csvLink(
            .longShares(findings), "fractions-errors", "the shares with errors",
            values * (3L + length(SummarizedExperiment::assays(x)))
        )
    )
}

# The samples that are shown, by types: "12.3 (8.1-16.0)".
.intervalTable <- function(findings) {
    x <- findings$x
    shown <- .shownRows(ncol(x), nrow(x) + 1L)
    percent <- function(assay) {
        .percent(t(SummarizedExperiment::assay(x, assay)[, shown]))
    }
    share <- percent("fraction")
    text <- sprintf(
        "%s (%s\u2013%s)", share, percent("lower"), percent("upper")
    )
    columns <- split(
        replace(text, is.na(share), NA),
        .byColumn(seq_len(nrow(x)), length(shown))
    )
    list2DF(c(
        lapply(.sampleKey(findings), `[`, shown),
        stats::setNames(columns, findings$result$rows)
    ))
}

# The most types in one figure of maps, which has a row for each section.
.mapsAcross <- 4L

.mapsSection <- function(findings) {
    x <- findings$x
    sections <- nlevels(.spotPositions(findings$result)$section)
    figures <- ceiling(nrow(x) / .mapsAcross)
    groups <- split(rownames(x), ceiling(seq_len(nrow(x)) * figures / nrow(x)))
    height <- min(0.8 + 2 * sections, 40)
    htmltools::tagList(
        .htmlFigure(
            plotSpots(x), c(9, max(5, .panelsSize(sections)[2L])),
            "Each spot has the colour of its largest share."
        ),
        lapply(unname(groups), function(types) {
            plot <- plotSpots(x, types)
            if (sections == 1L) {
                plot <- plot + ggplot2::facet_wrap(
                    "type", 1L,
                    labeller = function(labels) lapply(labels, .shorten)
                )
            }
            .htmlFigure(
                plot, c(1.4 + 1.9 * length(types), height),
                paste0("The share of ", toString(types), " in each spot.")
            )
        })
    )
}

.inputSection <- function(findings) {
    summary <- findings$summary
    verdicts <- .verdictLines(summary$diagnosis$checks)
    notes <- sub("^`sc`", "cells", summary$notes$message)
    notes <- sub("^`([^`]*)`", "\\1", notes)
    htmltools::tagList(
        .tag("p", if (length(notes)) {
            "This was dropped, matched or assumed:"
        } else {
            "Nothing was dropped, matched by a guess or assumed."
        }),
        .bulletList(notes),
        .tag("p", "The fit also found:"),
        .bulletList(setdiff(summary$findings, verdicts))
    )
}
