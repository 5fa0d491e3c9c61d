# Plots of the tables of testComposition() and testExpression().

#' Plot the results of a test
#'
#' `plotCompositionTest()` shows each type's change with its 95% interval, and
#' marks the types that were not tested.
#' `plotExpressionTest()` shows a volcano plot for each type. A last panel has
#' the genes that changed in a type that the data do not reveal: each has the
#' colour and the `logFC` of its most probable type, and the height of its
#' `geneFDR`. Both plots say what was compared with what, and give each contrast
#' its own panels.
#'
#' A joint test has no intervals. `plotCompositionTest()` then has a panel for
#' each coefficient, and `plotExpressionTest()` shows each row's largest.
#'
#' @param x Data frame. The result of [testComposition()] or [testExpression()],
#'   or some of its rows.
#' @param fdr Number from 0 to 1. Rows with a lower `FDR` stand out.
#' @param labels Whole number. How many of each type's hits are named.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 20)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' group <- rep(c("a", "b"), 10)
#' plotCompositionTest(testComposition(fit, ~group))
#' plotExpressionTest(testExpression(fit, ~group))
#' @export
plotCompositionTest <- function(x, fdr = 0.05) {
    effects <- c("estimate", "lower", "upper")
    data <- .testRows(x, "testComposition", effects, "FDR", "relativeTo")
    joint <- attr(data, "joint")
    fdr <- .checkNumber(fdr, "fdr", 0, 1)
    data$row <- factor(data$row, rev(unique(as.character(data$row))))
    data$hit <- factor(data$FDR < fdr, c(TRUE, FALSE))
    data$panel <- data$test
    if (length(joint)) {
        estimate <- unlist(data[joint], use.names = FALSE)
        names <- sub("^estimate[.]", "", joint)
        data <- data[rep(seq_len(nrow(x)), length(joint)), ]
        data <- cbind(data, estimate, lower = NA_real_, upper = NA_real_)
        data$panel <- gl(length(joint), nrow(x), labels = names)
    }
    wrap <- function(labels) .wrapped(labels, 80 / .panelsAcross(data$panel))
    tested <- !is.na(data$estimate)
    drawn <- data[tested, ]
    .newPlot(drawn, .data$estimate, .data$row, colour = .data$cellType) +
        ggplot2::geom_vline(xintercept = 0, colour = "grey50") +
        ggplot2::geom_linerange(
            ggplot2::aes(xmin = .data$lower, xmax = .data$upper),
            linewidth = 0.7, na.rm = TRUE
        ) +
        ggplot2::geom_point(
            ggplot2::aes(shape = .data$hit),
            size = 2.5, fill = "white"
        ) +
        ggplot2::geom_text(
            data = data[!tested, ], ggplot2::aes(0), label = " not tested",
            colour = "grey40", size = 3, hjust = 0
        ) +
        ggplot2::scale_shape_manual(
            if (length(joint)) "Joint FDR" else "FDR",
            values = c("TRUE" = 19, "FALSE" = 21), limits = c("TRUE", "FALSE"),
            labels = c(paste("under", fdr), "higher")
        ) +
        ggplot2::scale_y_discrete(labels = .shorten, drop = FALSE) +
        .testLabels(
            data, "log2 change in ratio", NULL, .referenceCaption(data)
        ) +
        if (nlevels(data$panel) > 1L) {
            ggplot2::facet_wrap("panel", labeller = ggplot2::as_labeller(wrap))
        }
}

.referenceCaption <- function(data) {
    references <- lapply(split(data, data$test), .referenceTypes)
    types <- references[[1L]]
    if (!all(vapply(references, setequal, NA, types))) {
        return("Each panel has its own reference types")
    }
    named <- paste(.shorten(types), collapse = " + ")
    if (length(types) > 4L) {
        named <- .counted(length(types), "reference type")
    }
    .wrapped(paste("Relative to", named, "(each without itself)"))
}

# The types that the column relativeTo of testComposition() joins by " + ". The
# name of a merged type may hold that too, so the table's own names are tried
# first, the longest before the others.
.referenceTypes <- function(table) {
    types <- .validText(levels(as.factor(table$cellState %||% table$cellType)))
    types <- gsub("([[:punct:]])", "\\\\\\1", types[order(-nchar(types))])
    pattern <- paste0("(", paste(c(types, ".+?"), collapse = "|"), ")( [+] |$)")
    sums <- .validText(table$relativeTo)
    terms <- unlist(regmatches(sums, gregexpr(pattern, sums, perl = TRUE)))
    unique(sub(" [+] $", "", terms))
}

#' @rdname plotCompositionTest
#' @export
plotExpressionTest <- function(x, fdr = 0.05, labels = 3L) {
    rates <- c("pValue", "FDR", "geneFDR")
    data <- .testRows(x, "testExpression", "logFC", rates, c("gene", "status"))
    joint <- attr(data, "joint")
    fdr <- .checkNumber(fdr, "fdr", 0, 1)
    labels <- .checkCount(labels, "labels", 0L)
    data <- .volcanoPoints(data, joint, fdr)
    changed <- data[data$isUnclear | (data$FDR < fdr) %in% TRUE, ]
    # The highest are named below their points, where a small panel has room.
    top <- stats::ave(changed$height, changed$test, FUN = function(h) max(0, h))
    changed$side <- ifelse(changed$height > 0.8 * top, 1.6, -0.6)
    named <- changed[data.table::rowid(changed$row, changed$test) <= labels, ]
    title <- paste0(if (length(joint)) "Largest ", "log2 fold change")
    hits <- .counted(sum(!changed$isUnclear), "hit")
    unclear <- length(unique(changed$gene[changed$isUnclear]))
    caption <- paste0(hits, " at an FDR of ", fdr, if (unclear) {
        paste0(
            ", and ", .counted(unclear, "changed gene"), " of unclear type",
            "\n(in the likeliest type's colour, at the height of geneFDR)"
        )
    })
    plot <- .newPlot(data, .data$logFC, .data$height) +
        ggplot2::geom_point(colour = "grey75", size = 0.7, stroke = 0) +
        ggplot2::geom_point(
            ggplot2::aes(colour = .data$cellType), changed,
            shape = ifelse(changed$isUnclear, 1L, 16L), size = 1.3
        ) +
        ggplot2::geom_text(
            ggplot2::aes(label = .shorten(.data$gene), vjust = .data$side),
            named,
            size = 2.6, hjust = "inward", check_overlap = TRUE
        ) +
        ggplot2::scale_y_continuous(expand = c(0.02, 0, 0.08, 0)) +
        .testLabels(data, title, "-log10 p-value", caption)
    if (nlevels(data$test) == 1L) {
        return(plot + .facetBy(data, "row"))
    }
    # A test's label stands upright beside its row of panels, in short lines.
    wrap <- ggplot2::as_labeller(function(labels) .wrapped(labels, 24L))
    plot + ggplot2::facet_grid(test ~ row, scales = "free_y", labeller = wrap)
}

# The rows that have a point, the highest first, with its `height`. A gene of
# unclear type has one, in a last panel: that of its most probable type. The
# logFC of a test with `joint` columns is the one furthest from zero.
.volcanoPoints <- function(data, joint, fdr) {
    if (length(joint)) {
        changes <- as.matrix(data[joint])
        largest <- max.col(abs(changes), "first")
        data$logFC <- changes[cbind(seq_along(largest), largest)]
    }
    data$probability <- data[["probability"]] %||% 0
    data <- data[order(-data$probability), ]
    data$isUnclear <- .isUnclear(data, fdr)
    repeated <- duplicated(data[data$isUnclear, c("gene", "test")])
    data$isUnclear[data$isUnclear] <- !repeated
    data <- data[data$isUnclear | !is.na(data$pValue), ]
    if (!nrow(data)) {
        .abort("{.arg x} has no row that was tested.")
    }
    panel <- .freeName("Type unclear", levels(data$row))
    levels(data$row) <- c(levels(data$row), panel)
    data$row[data$isUnclear] <- panel
    chance <- ifelse(data$isUnclear, data$geneFDR, data$pValue)
    data$height <- -log10(pmax(chance, .Machine$double.xmin))
    data[order(-data$height), ]
}

# The rows of testExpression() whose gene changed, but in no clear type.
.isUnclear <- function(table, fdr) {
    (table$status == "ambiguous" & table$geneFDR < fdr) %in% TRUE
}

# The table of the function `test`, which must have the columns `effects`,
# `numbers` and `others`. It may have been through a file, which turns factors
# into strings. It gains `row`, the type or state, and `test`, which says what
# was compared. A joint test has a column for each coefficient in place of the
# `effects`, and their names are the attribute "joint".
.testRows <- function(x, test, effects, numbers, others) {
    names <- as.character(names(x))
    joint <- names[startsWith(names, paste0(effects[1L], ".")) &
        !effects[1L] %in% names]
    numbers <- c(if (length(joint)) joint else effects, numbers)
    areNumbers <- function(column) is.numeric(column) || all(is.na(column))
    sound <- is.data.frame(x) && nrow(x) > 0L &&
        all(c("cellType", numbers, others) %in% names) &&
        all(vapply(x[numbers], areNumbers, NA), !is.na(x$cellType))
    if (!sound) {
        .abort("{.arg x} must be rows of the result of {.fn {test}}.")
    }
    data <- as.data.frame(x)
    data$cellType <- as.factor(data$cellType)
    data[others] <- lapply(data[others], as.character)
    data$row <- as.factor(data[["cellState"]] %||% data$cellType)
    words <- rep_len(as.character(data[["comparison"]] %||% ""), nrow(data))
    name <- as.character(data[["contrast"]])
    # A name that the user gave is one word, and a sum of columns is not.
    given <- which(make.names(name) == name)
    words[given] <- paste(name[given], "=", words[given])
    data$test <- factor(words, unique(words))
    structure(data, joint = joint)
}

# The colours and titles of a plot of .testRows(). The levels of cellType are
# the fit's types, so the colours match its other plots. The subtitle says what
# was compared, unless there are several tests, which head their panels.
.testLabels <- function(data, x, y, caption) {
    tests <- levels(data$test)
    subtitle <- if (length(tests) == 1L && nzchar(tests)) .wrapped(tests)
    list(
        .labelScale("colour", data$cellType, data$cellType, legend = FALSE),
        ggplot2::labs(x = x, y = y, subtitle = subtitle, caption = caption)
    )
}
