# The options of the shell command. Each is named as the argument that it is
# passed to, so that an error of the package names the option too.

.commandParser <- function() {
    value <- function(name, metavar, help) {
        optparse::make_option(
            paste0("--", name),
            type = "character", metavar = metavar, help = help
        )
    }
    flag <- function(name, help) {
        optparse::make_option(
            paste0("--", name),
            action = "store_true", default = FALSE, help = help
        )
    }
    options <- list(
        value("sc", "PATH", "Counts of cells: a table, H5AD, or 10x's output"),
        value("cellType", "NAME", "The types: a column of --sc, or a file"),
        value("subject", "NAME", "The cells' donors, likewise"),
        value("cellState", "NAME", "Finer labels within the types, likewise"),
        value("study", "NAME", "The studies of a merged atlas, likewise"),
        value("condition", "NAME", "The cells' conditions, for --denoise"),
        value("reference", "FILE", "A reference.rds, or a table of profiles"),
        value("signature", "yes|no", "Whether that table has only markers"),
        value("bulk", "PATH", "Bulk counts, genes x samples"),
        value("spots", "PATH", "Counts of spots, as from Space Ranger"),
        value("coords", "FILE", "The spots' positions, or two columns: x,y"),
        value("section", "NAME", "The spots' sections: a column, or a file"),
        value("unlog", "INVERSE", "Undo a logarithm of --bulk: '2^x - 1'"),
        value("unlog.sc", "INVERSE", "The same for --sc"),
        value("unlog.reference", "INVERSE", "The same for a table of profiles"),
        value("assay.type", "NAME", "The assay or layer that has the counts"),
        value("markers", "FILE", "Markers of missing types: cellType, gene"),
        flag("unknown", "Add a type for the RNA that no other explains"),
        value("unit", "rna|cells", "Shares of RNA (default), or of cells"),
        value("data", "FILE", "A sample sheet"),
        value("design", "FORMULA", "What to test: '~ group + (1 | donor)'"),
        value("coef", "NAME", "A column (default: the last), term or contrast"),
        flag("denoise", "Also denoise the cells, and write fit.rds"),
        flag("example", "Use the package's simulated cells and bulk"),
        value("threads", "N", "The number of threads; default: 2"),
        value("out", "FOLDER", "Where to write; it is made if need be"),
        flag("help", "Show this text")
    )
    optparse::OptionParser(
        usage = paste(
            "ursm --sc PATH --cellType NAME [--bulk PATH] --out FOLDER",
            "       ursm --reference FILE --bulk PATH --out FOLDER",
            sep = "\n"
        ),
        description = paste(
            "\nBuilds a reference from labelled cells, deconvolves with it, or",
            "both, and writes\nthe tables and a report. In R,",
            "?\"ursm-command\" lists the files."
        ),
        option_list = options, add_help_option = FALSE, prog = "ursm"
    )
}

.abortUsage <- function(message, envir = parent.frame()) {
    .abort(
        c(message, i = "See {.code ursm --help}."),
        class = "ursm_usage", envir = envir
    )
}

# A list of the options that the `words` give. Flags that are off are left out.
.parseOptions <- function(words, parser) {
    words[words == "-h"] <- "--help"
    known <- vapply(parser@options, function(option) option@long_flag, "")
    given <- sub("=.*", "", words[startsWith(words, "--")])
    # optparse would complete a part of a name, and keep the last of a repeat.
    if (!all(given %in% known)) {
        .abortUsage("There is no option {setdiff(given, known)}.")
    }
    if (anyDuplicated(given)) {
        .abortUsage("{given[anyDuplicated(given)]} is given twice.")
    }
    parsed <- tryCatch(
        optparse::parse_args(
            parser, words,
            print_help_and_exit = FALSE, positional_arguments = TRUE
        ),
        error = function(error) {
            .abortUsage("The options cannot be read: {(.plainMessage(error))}")
        }
    )
    if (length(parsed$args)) {
        .abortUsage(
            "{(.examples(parsed$args))} belongs to no option. Put a value that
            has spaces in quotes."
        )
    }
    Filter(Negate(isFALSE), parsed$options)
}

# Each option needs one of those that it lists, or must not come with them.
.optionNeeds <- list(
    cellType = "sc", subject = "sc", cellState = "sc", signature = "reference",
    reference = c("bulk", "spots"), denoise = c("sc", "example"),
    bulk = c("sc", "reference", "markers"), spots = c("sc", "reference"),
    unit = c("bulk", "spots", "example"), design = "data", coef = "design",
    data = c("bulk", "example"), study = "sc", condition = "denoise",
    coords = "spots", section = "spots", unlog = "bulk", unlog.sc = "sc",
    unlog.reference = "reference"
)
.optionExcludes <- list(
    sc = "reference", bulk = "spots",
    example = c("sc", "reference", "bulk", "spots")
)

.anyOption <- function(names) {
    paste0("--", names, collapse = " or ")
}

.checkCombination <- function(given) {
    for (name in given) {
        clash <- intersect(.optionExcludes[[name]], given)
        if (length(clash)) {
            .abortUsage("--{name} cannot come with {(.anyOption(clash))}.")
        }
        needs <- .optionNeeds[[name]]
        if (length(needs) && !any(needs %in% given)) {
            .abortUsage("--{name} needs {(.anyOption(needs))}.")
        }
    }
    for (needs in list(c("sc", "reference", "bulk", "example"), "out")) {
        if (!any(needs %in% given)) {
            .abortUsage("Give {(.anyOption(needs))}.")
        }
    }
}

# The options with the values that the functions take.
.convertOptions <- function(options) {
    .checkCombination(names(options))
    converters <- list(
        threads = function(text) {
            .checkCount(suppressWarnings(as.numeric(text)), "threads")
        },
        unit = function(text) {
            .checkChoice(tolower(text), "unit", c("rna", "cells"))
        },
        signature = function(text) {
            .checkChoice(tolower(text), "signature", c("yes", "no")) == "yes"
        },
        coords = function(text) {
            columns <- trimws(strsplit(text, ",", fixed = TRUE)[[1L]])
            if (file.exists(text) || length(columns) != 2L) text else columns
        },
        design = .asFormula, unlog = .asInverse, unlog.sc = .asInverse,
        unlog.reference = .asInverse
    )
    for (name in names(options)) {
        if (identical(options[[name]], "")) {
            .abortUsage("--{name} is empty.")
        }
        options[[name]] <- tryCatch(
            .orElse(converters[[name]], identity)(options[[name]]),
            ursm_error = function(error) .abortUsage("{(.plainMessage(error))}")
        )
    }
    options
}

# The option that undoes the logarithm of each input.
.unlogOptions <- c(
    bulk = "unlog", sc = "unlog.sc", reference = "unlog.reference"
)

# The function of `x` that the `text` gives. It can use only arithmetic.
.asInverse <- function(text) {
    allowed <- mget(c("(", "+", "-", "*", "/", "^", "exp", "expm1"), baseenv())
    inverse <- function(x) {
        eval(str2lang(text), c(allowed, list(x = x)), emptyenv())
    }
    tried <- tryCatch(vapply(1:3, inverse, 0), error = function(error) NA)
    if (!isTRUE(diff(tried, differences = 2L) > 0 && tried[2L] > tried[1L])) {
        .abort("{.arg unlog} must be the inverse of a logarithm of {.code x},
            such as '2^x - 1' or 'expm1(x)' in quotes.")
    }
    inverse
}

.asFormula <- function(text) {
    call <- tryCatch(str2lang(text), error = function(error) NULL)
    if (!.isCallTo(call, "~")) {
        .abort("{.arg design} must be a formula, such as '~ group' in quotes.")
    }
    eval(call, globalenv())
}
