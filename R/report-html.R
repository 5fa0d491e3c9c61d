# The parts of a page. htmltools escapes all text, so no name becomes markup.

.reportLimits <- list(
    # The values that a table shows: a browser lays out this many in a second.
    shown = 5e4,
    # Those of a CSV file, which then adds about 12 MB to the page.
    saved = 1e6,
    # The significant digits in such a file.
    digits = 5L,
    # Of the figures: sharp in print, and on a dense screen.
    dotsPerInch = 160
)

.tag <- function(.name, ...) {
    htmltools::tag(.name, list(...), .noWS = "inside")
}

.bulletList <- function(items) {
    if (length(items)) .tag("ul", lapply(items, .tag, .name = "li"))
}

# The page as lines of text. `sections` is named by their headings. The policy
# bars every script, and everything from outside the file.
.htmlPage <- function(title, lead, sections) {
    ids <- paste0("section-", seq_along(sections))
    style <- readLines(system.file("report.css", package = "ursm"))
    head <- htmltools::tagList(
        .tag("meta", charset = "utf-8"),
        .tag(
            "meta",
            `http-equiv` = "Content-Security-Policy",
            content = "default-src 'none'; img-src data:; style-src
                'unsafe-inline'"
        ),
        .tag("meta", name = "viewport", content = "width=device-width"),
        .tag("title", title),
        .tag("style", htmltools::HTML(paste(style, collapse = "\n")))
    )
    body <- .tag(
        "body", .tag("h1", title), .tag("p", lead),
        .tag("nav", unname(Map(function(heading, id) {
            .tag("a", href = paste0("#", id), heading)
        }, names(sections), ids))),
        unname(Map(function(heading, id, content) {
            .tag("section", id = id, .tag("h2", heading), content)
        }, names(sections), ids, sections))
    )
    c(
        "<!DOCTYPE html>", "<html lang=\"en\">", "<head>", as.character(head),
        "</head>", as.character(body), "</html>"
    )
}

# A ggplot as an image inside the page. `size` is its width and height in
# inches.
.htmlFigure <- function(plot, size, caption) {
    file <- tempfile(fileext = ".png")
    on.exit(unlink(file))
    pixels <- round(size * .reportLimits$dotsPerInch)
    htmltools::capturePlot(
        print(plot), file,
        width = pixels[1L], height = pixels[2L], res = .reportLimits$dotsPerInch
    )
    # The device does not notice a full disk. A whole PNG ends with this chunk.
    if (!file.exists(file) || !length(grepRaw("IEND", .lastBytes(file, 12L)))) {
        .abort(c(
            "Cannot write a figure of the report in {.file {tempdir()}}.",
            i = "Check the folder of {.envvar TMPDIR}, and its free space."
        ), class = "ursm_unwritable")
    }
    .tag(
        "figure",
        .tag(
            "img",
            src = base64enc::dataURI(file = file, mime = "image/png"),
            alt = caption, style = paste0("width: ", size[1L], "in")
        ),
        .tag("figcaption", caption)
    )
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
    htmltools::tagList(
        .tag("div", class = c("table", class), tabindex = 0L, .tag(
            "table",
            .tag("thead", .tag("tr", lapply(names(table), .tag, .name = "th"))),
            .tag("tbody", htmltools::HTML(paste(lines, collapse = "")))
        )),
        if (rows > nrow(table)) {
            .tag("p", paste0(
                "These are the first ", .thousands(nrow(table)), " of ",
                .counted(rows, "row"), "."
            ))
        }
    )
}

# A link that saves a data frame as `name`.csv. `table` is evaluated only if its
# number of `values` is small enough.
.csvLink <- function(table, name, what, values = prod(dim(table))) {
    if (values > .reportLimits$saved) {
        return(.tag("p", paste0(
            "The table of ", what, " is too large for this file: take it from ",
            "the result in R."
        )))
    }
    real <- vapply(table, function(x) is.double(x) && !is.object(x), NA)
    table[real] <- lapply(table[real], signif, .reportLimits$digits)
    text <- paste0(.csvLines(table), "\n", collapse = "")
    .tag("p", class = "save", .tag(
        "a",
        download = paste0(name, ".csv"),
        href = base64enc::dataURI(charToRaw(enc2utf8(text)), "text/csv"),
        paste("Save", what, "as CSV")
    ))
}
