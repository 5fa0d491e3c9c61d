# What the plots of the two tests share.

# The table of the function `test`, which must have the columns `numbers` and
# `others`. It may have been through a file, which turns factors into strings.
# It gains `row`, the type or state, and `test`, which says what was compared.
.testRows <- function(x, numbers, others, test) {
    areNumbers <- function(column) is.numeric(column) || all(is.na(column))
    sound <- is.data.frame(x) && nrow(x) > 0L &&
        all(c("cellType", numbers, others) %in% names(x)) &&
        all(vapply(x[numbers], areNumbers, NA)) && !anyNA(x$cellType)
    if (!sound) {
        .abort("{.arg x} must be rows of the result of {.fn {test}}.")
    }
    data <- as.data.frame(x)
    data$cellType <- as.factor(data$cellType)
    data[others] <- lapply(data[others], as.character)
    data$row <- as.factor(.orElse(data[["cellState"]], data$cellType))
    data$test <- .testLabels(x)
    data
}

# A table of ursm 0.99.1 names only its coefficient, in an attribute.
.testLabels <- function(x) {
    words <- .orElse(x[["comparison"]], toString(attr(x, "coef")))
    words <- rep_len(as.character(words), nrow(x))
    name <- as.character(x[["contrast"]])
    # A name that the user gave is one word, and a sum of columns is not.
    given <- which(make.names(name) == name)
    words[given] <- paste(name[given], "=", words[given])
    factor(words, unique(words))
}

# The columns of a joint test's coefficients, which have this `heading`.
.jointColumns <- function(x, heading) {
    if (is.data.frame(x) && !heading %in% names(x)) {
        columns <- names(x)[startsWith(names(x), paste0(heading, "."))]
        if (length(columns)) columns
    }
}

# The levels of cellType are the fit's types, so colours match its other plots.
.testColours <- function(data) {
    .labelScale("colour", data$cellType, data$cellType, legend = FALSE)
}

# What was compared, unless there are several tests, which head their panels.
.testSubtitle <- function(data) {
    if (nlevels(data$test) == 1L && nzchar(levels(data$test))) {
        .wrapped(levels(data$test))
    }
}

# The rows of testExpression() whose gene changed, but in no clear type.
.isUnclear <- function(table, fdr) {
    (table$status == "ambiguous" & table$geneFDR < fdr) %in% TRUE
}

# The types that the column relativeTo of testComposition() names.
.referenceTypes <- function(sums) {
    unique(unlist(strsplit(.validText(sums), " + ", fixed = TRUE)))
}
