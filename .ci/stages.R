# Checks that each stage of R/ uses only what the table of CONTRIBUTING.md
# allows it. The files of the exports may use anything.

# For each row of the table, the `prefixes` of its files and the stages that it
# `mayCall`. A stage goes by any of its prefixes.
readRules <- function(path) {
    # The first such row is the heading.
    rows <- grep("^[|] `([^|]*[|]){4}", readLines(path), value = TRUE)[-1L]
    cells <- strsplit(gsub("[` ]", "", rows), "|", fixed = TRUE)
    column <- function(n) strsplit(vapply(cells, `[[`, "", n + 1L), ",")
    list(prefixes = column(1L), mayCall = column(3L))
}

# The names that a file defines at its top level, and all those that it uses.
readNames <- function(path) {
    code <- parse(path, keep.source = TRUE)
    assigns <- vapply(code, function(x) {
        is.call(x) && identical(x[[1L]], quote(`<-`))
    }, NA)
    tokens <- utils::getParseData(code)
    tokens <- tokens[tokens$terminal, ]
    isField <- c("", utils::head(tokens$text, -1L)) %in% c("$", "@", "::")
    # An export's name is often a variable's too, so only its calls count.
    counts <- tokens$token == "SYMBOL_FUNCTION_CALL" |
        (tokens$token == "SYMBOL" & startsWith(tokens$text, "."))
    list(
        defined = vapply(code[assigns], function(x) deparse(x[[2L]]), ""),
        used = unique(tokens$text[counts & !isField])
    )
}

rules <- readRules("CONTRIBUTING.md")
files <- list.files("R", "[.]R$")
prefixes <- unlist(rules$prefixes)
rowOf <- function(prefix) {
    row <- rep(seq_along(rules$prefixes), lengths(rules$prefixes))
    # The files of the exports are row 0.
    c(row, 0L)[match(prefix, prefixes, length(prefixes) + 1L)]
}
stage <- rowOf(sub("(-.*)?[.]R$", "", files))
allowed <- lapply(rules$mayCall, rowOf)
found <- lapply(file.path("R", files), readNames)
defined <- lapply(found, `[[`, "defined")
home <- stats::setNames(
    rep(seq_along(files), lengths(defined)), unlist(defined)
)

later <- Map(
    function(row, x) x[rowOf(x) >= row], seq_along(allowed), rules$mayCall
)
hasHelp <- vapply(file.path("R", files), function(path) {
    any(startsWith(readLines(path), "#' @"))
}, NA)
faults <- c(
    sprintf("%s has no stage and no help page", files[stage == 0L & !hasHelp]),
    sprintf(
        "%s is not a stage",
        setdiff(unlist(rules$mayCall), c(prefixes, "exports"))
    ),
    sprintf("the table lets a stage call the later %s", unlist(later)),
    sprintf("%s is defined twice", names(home)[duplicated(names(home))])
)
for (f in which(stage > 0L)) {
    homes <- home[names(home) %in% found[[f]]$used]
    barred <- homes[!stage[homes] %in% c(stage[f], allowed[[stage[f]]])]
    faults <- c(
        faults,
        sprintf("%s uses %s of %s", files[f], names(barred), files[barred])
    )
}
writeLines(faults)
message(length(faults), " faults in ", length(files), " files")
quit(status = as.integer(length(faults) > 0L))
