# What the plots of the two tests share.

# The table of the function `test`, which must have the columns `numbers` and
# `others`. It may have been through a file, which turns factors into strings.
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
    data
}

# The levels of cellType are the fit's types, so colours match its other plots.
.testColours <- function(data) {
    .labelScale("colour", data$cellType, data$cellType, legend = FALSE)
}

.effectTitle <- function(title, x) {
    coef <- attr(x, "coef")
    if (is.null(coef)) title else paste0(title, " (", .shorten(coef, 48L), ")")
}
