# The shell command, exec/ursm: its options, its run and its files.

#' ursm from a shell
#'
#' The package installs a command for pipelines, at
#' `system.file("exec", "ursm", package = "ursm")`. Link to it from a folder on
#' your `PATH`, or pass it to `Rscript`. `ursm --help` lists its options, which
#' are named as the arguments of the R functions, and
#' `vignette("howto", package = "ursm")` has an example.
#'
#' `--cellType`, `--subject`, `--cellState`, `--study` and `--condition` each
#' name a column of the cells' annotation, or a file, which may be the same one
#' (see [readLabels()]). `--markers` is a table with the headings `cellType` and
#' `gene`. `--design` is R code, which is run.
#'
#' `--reference public:blood` uses the references of [publicReference()], and
#' `--mirror` stands for its option `ursm.mirror`. Quote a tissue of two words,
#' or join them, as in `public:breast-cancer`.
#'
#' `--coords` is a file of the spots' positions, or two columns of their
#' annotation, as in `--coords x,y`. `--section` is a column of that file or of
#' the annotation, or a file of its own.
#'
#' Logarithms are refused, and the message gives the inverse that fits them.
#' Pass it as `--unlog '2^x - 1'` for the bulk, as `--unlog.sc` for the cells,
#' or as `--unlog.reference` for a table of profiles.
#'
#' @section Files in `--out`:
#' | From | Files |
#' |---|---|
#' | `--sc` | `reference.rds`, `profiles.csv`; with `--denoise`, `fit.rds` |
#' | `--bulk` or `--spots` | `report.html` (see [writeReport()]), `result.rds` |
#' | | `fractions.csv`, and its 95% limits `lower.csv` and `upper.csv` |
#' | | `verdicts.csv`, `type-verdicts.csv`, `sample-verdicts.csv` |
#' | `--design` | `test-composition.csv`, `test-expression.csv` |
#'
#' The first heading of the tables of proportions says whether they are of RNA
#' or of cells.
#'
#' All files are replaced, or none. The command stops before it fits anything if
#' it would replace one of its inputs, or would leave files of an earlier run
#' beside its own.
#'
#' @return The exit status: 0 on success, 2 if the options are wrong, and 1 on
#'   any other failure. Messages go to the standard error.
#' @examples
#' command <- system.file("exec", "ursm", package = "ursm")
#' readLines(command)
#' @name ursm-command
NULL

# Each option with the kind of its value, which a flag lacks, and its help. It
# is named as the argument that it is passed to, so that an error of the package
# names the option too.
.commandOptions <- c(
    "sc PATH" = "Counts of cells: a table, H5AD, or 10x's output",
    "cellType NAME" = "The types: a column of --sc, or a file",
    "subject NAME" = "The cells' donors, likewise",
    "cellState NAME" = "Finer labels within the types, likewise",
    "study NAME" = "The studies of a merged atlas, likewise",
    "condition NAME" = "The cells' conditions, for --denoise",
    "reference FILE" = "A reference.rds, a table of profiles, or public:blood",
    "mirror FOLDER" = "A folder or URL that has the public references",
    "signature yes|no" = "Whether that table has only markers",
    "bulk PATH" = "Bulk counts, genes x samples",
    "spots PATH" = "Counts of spots, as from Space Ranger",
    "coords FILE" = "The spots' positions, or two columns: x,y",
    "section NAME" = "The spots' sections: a column, or a file",
    "unlog INVERSE" = "Undo a logarithm of --bulk: '2^x - 1'",
    "unlog.sc INVERSE" = "The same for --sc",
    "unlog.reference INVERSE" = "The same for a table of profiles",
    "assay.type NAME" = "The assay or layer that has the counts",
    "markers FILE" = "Markers of missing types: cellType, gene",
    "unknown" = "Always add a type for unexplained RNA",
    "no.unknown" = "Never add it (default: if the data call for it)",
    "unit rna|cells" = "Shares of RNA (default), or of cells",
    "data FILE" = "A sample sheet",
    "design FORMULA" = "What to test: '~ group + (1 | donor)'",
    "coef NAME" = "A column (default: the last), term or contrast",
    "denoise" = "Also denoise the cells, and write fit.rds",
    "example" = "Use the package's simulated cells and bulk",
    "threads N" = "The number of threads; default: 2",
    "out FOLDER" = "Where to write; it is made if need be",
    "help" = "Show this text"
)
.optionNames <- sub(" .*", "", names(.commandOptions))

# Each option needs one of those that it lists, or must not come with them.
.optionNeeds <- list(
    cellType = "sc", subject = "sc", cellState = "sc", signature = "reference",
    mirror = "reference",
    reference = c("bulk", "spots"), denoise = c("sc", "example"),
    bulk = c("sc", "reference", "markers"), spots = c("sc", "reference"),
    unit = c("bulk", "spots", "example"), design = "data", coef = "design",
    data = c("bulk", "example"), study = "sc", condition = "denoise",
    coords = "spots", section = "spots", unlog = "bulk", unlog.sc = "sc",
    unlog.reference = "reference"
)
.optionExcludes <- list(
    sc = "reference", bulk = "spots", unknown = "no.unknown",
    example = c("sc", "reference", "bulk", "spots")
)

# The option that undoes the logarithm of each input.
.unlogOptions <- c(
    bulk = "unlog", sc = "unlog.sc", reference = "unlog.reference"
)

# The files that each kind of run writes.
.commandFiles <- list(
    reference = c("reference.rds", "profiles.csv"), denoise = "fit.rds",
    result = c(
        "result.rds", "fractions.csv", "lower.csv", "upper.csv", "verdicts.csv",
        "type-verdicts.csv", "sample-verdicts.csv", "report.html"
    ),
    design = c("test-composition.csv", "test-expression.csv")
)

# Runs the command with these `words`, and returns its exit status.
.runCommand <- function(words) {
    run <- function() {
        given <- .parseOptions(words)
        if ("help" %in% names(given)) {
            optparse::print_help(.commandParser())
        } else {
            .checkCombination(names(given))
            .runOptions(Map(.optionValue, given, names(given)))
        }
        0L
    }
    tryCatch(
        withCallingHandlers(run(),
            ursm_message = function(message) {
                .tell(message)
                rlang::cnd_muffle(message)
            },
            warning = function(warning) {
                .tell(warning, "Warning: ")
                tryInvokeRestart("muffleWarning")
            }
        ),
        error = function(error) {
            .tell(error, "Error: ")
            if (inherits(error, "ursm_usage")) 2L else 1L
        }
    )
}

# Tells of a condition, with the options in place of the arguments that they are
# passed to. A refusal of logarithms gains the option that undoes them.
.tell <- function(condition, label = "") {
    text <- gsub("`fit`", "`reference`", .plainMessage(condition), fixed = TRUE)
    text <- gsub("`options(ursm.mirror = )`", "`mirror`", text, fixed = TRUE)
    arguments <- paste0("`(", paste(.optionNames, collapse = "|"), ")`")
    input <- sub("^fit$", "reference", condition[["argument"]])
    option <- .unlogOptions[intersect(input, names(.unlogOptions))]
    # sprintf() gives nothing unless there are both an option and an inverse.
    hint <- sprintf(
        " In the command, that is --%s '%s'.", option, condition[["inverse"]]
    )
    # A reader that has left, as `head` does, must not end the run.
    try(message(label, gsub(arguments, "--\\1", text), hint), silent = TRUE)
}

.commandParser <- function() {
    values <- sub("^\\S+ ?", "", names(.commandOptions))
    options <- Map(
        optparse::make_option, paste0("--", .optionNames),
        action = ifelse(nzchar(values), "store", "store_true"),
        type = ifelse(nzchar(values), "character", "logical"),
        metavar = values, help = unname(.commandOptions)
    )
    optparse::OptionParser(
        usage = paste0(
            "ursm --sc PATH --cellType NAME [--bulk PATH] --out FOLDER\n",
            "       ursm --reference FILE --bulk PATH --out FOLDER\n",
            "       ursm --reference public:blood --bulk PATH --out FOLDER"
        ),
        description = paste(
            "\nBuilds a reference from labelled cells, deconvolves with it, or",
            "both, and writes\nthe tables and a report. In R,",
            "?\"ursm-command\" lists the files."
        ),
        option_list = unname(options), add_help_option = FALSE, prog = "ursm"
    )
}

.abortUsage <- function(message, envir = parent.frame()) {
    .abort(
        c(message, i = "See {.code ursm --help}."),
        class = "ursm_usage", envir = envir
    )
}

# A list of the options that the `words` give. Flags that are off are left out.
.parseOptions <- function(words) {
    words[words == "-h"] <- "--help"
    given <- sub("=.*", "", words[startsWith(words, "--")])
    unknown <- setdiff(given, paste0("--", .optionNames))
    # optparse would complete a part of a name, and keep the last of a repeat.
    if (length(unknown)) {
        .abortUsage("There is no option {unknown}.")
    }
    if (anyDuplicated(given)) {
        .abortUsage("{given[anyDuplicated(given)]} is given twice.")
    }
    parsed <- tryCatch(
        optparse::parse_args(
            .commandParser(), words,
            print_help_and_exit = FALSE, positional_arguments = TRUE
        ),
        error = function(error) {
            .abortUsage("The options cannot be read: {(.plainMessage(error))}")
        }
    )
    if (length(parsed$args)) {
        .abortUsage("{(.examples(parsed$args))} belongs to no option. Put a
            value that has spaces in quotes.")
    }
    Filter(Negate(isFALSE), parsed$options)
}

.checkCombination <- function(given) {
    refuse <- function(start, names) {
        .abortUsage("{start} {paste0('--', names, collapse = ' or ')}.")
    }
    for (name in given) {
        clash <- intersect(.optionExcludes[[name]], given)
        if (length(clash)) {
            refuse(paste0("--", name, " cannot come with"), clash)
        }
        needs <- .optionNeeds[[name]]
        if (length(needs) && !any(needs %in% given)) {
            refuse(paste0("--", name, " needs"), needs)
        }
    }
    for (needs in list(c("sc", "reference", "bulk", "example"), "out")) {
        if (!any(needs %in% given)) {
            refuse("Give", needs)
        }
    }
}

# The `text` of the option `name`, as the value that the functions take.
.optionValue <- function(text, name) {
    if (identical(text, "")) {
        .abortUsage("--{name} is empty.")
    }
    choice <- function(...) .checkChoice(tolower(text), name, c(...))
    tryCatch(switch(name,
        threads = .checkCount(suppressWarnings(as.numeric(text)), name),
        unit = choice("rna", "cells"),
        signature = choice("yes", "no") == "yes",
        coords = {
            columns <- trimws(strsplit(text, ",", fixed = TRUE)[[1L]])
            if (file.exists(text) || length(columns) != 2L) text else columns
        },
        design = {
            call <- tryCatch(str2lang(text), error = function(error) NULL)
            if (!.isCallTo(call, "~")) {
                .abort("{.arg design} must be a formula, such as '~ group' in
                    quotes.")
            }
            eval(call, globalenv())
        },
        if (name %in% .unlogOptions) .asInverse(text) else text
    ), ursm_error = function(error) .abortUsage("{(.plainMessage(error))}"))
}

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

.runOptions <- function(given) {
    .checkCommandPaths(given)
    threads <- given[["threads"]] %||% getOption("ursm.threads")
    mirror <- given[["mirror"]] %||% getOption("ursm.mirror")
    restore <- options(ursm.threads = threads, ursm.mirror = mirror)
    on.exit(options(restore))
    inputs <- .commandInputs(given)
    fitted <- .fitCommand(inputs)
    findings <- if (!is.null(fitted$result)) {
        x <- deconvolution(fitted$result, unit = given[["unit"]] %||% "rna")
        .newFindings(x, given[["design"]], given[["data"]], given[["coef"]])
    }
    written <- .writeOutputs(fitted, findings, given[["out"]])
    shown <- utils::capture.output(if (is.null(findings)) {
        print(summary(fitted$fit %||% fitted$reference))
    } else {
        print(findings$summary)
        fraction <- fractions(findings$x)
        cat("\nThe first ", findings$words$unit, ":\n", sep = "")
        print(round(utils::head(fraction), 3L))
        if (!is.null(inputs$truth) && findings$result$unit == "rna") {
            writeLines(sprintf(
                "Root mean square error, against the simulation's truth: %.3f",
                sqrt(mean((fraction - inputs$truth$fraction)^2))
            ))
        }
    })
    # The files are whole, whether or not anybody still reads the output.
    try(writeLines(c(shown, "", written)), silent = TRUE)
}

# The tissue of `--reference public:TISSUE`, if that is given.
.publicTissue <- function(given) {
    text <- grep("^public:", given[["reference"]], TRUE, value = TRUE)
    sub("^[^:]*:", "", text)
}

# Finds, before the fit, what would make the command fail after it.
.checkCommandPaths <- function(given) {
    has <- function(...) any(c(...) %in% names(given))
    reference <- "reference"[!length(.publicTissue(given))]
    for (name in c("sc", "bulk", "spots", reference, "markers", "data")) {
        if (has(name) && !file.exists(given[[name]])) {
            .abort("{.arg {name}}: there is no {.file {given[[name]]}}.")
        }
    }
    folder <- given[["out"]]
    dir.create(folder, showWarnings = FALSE, recursive = TRUE)
    if (!dir.exists(folder) || file.access(folder, 2L) != 0L) {
        .abort("{.arg out}: cannot write in the folder {.file {folder}}.")
    }
    paths <- function(kinds) file.path(folder, unlist(.commandFiles[kinds]))
    inputs <- unlist(Filter(is.character, given[names(given) != "out"]))
    written <- c(
        "reference"[has("sc", "example")], "denoise"[has("denoise")],
        "result"[has("bulk", "spots", "example")], "design"[has("design")]
    )
    for (file in paths(written)) {
        .prepareOutput(file, "out", inputs)
    }
    # A reference may stay beside the results that were made with it.
    own <- .isAmongFiles(paths("reference")[1L], given[["reference"]])
    kept <- c(written, if (own) c("reference", "denoise"))
    others <- paths(setdiff(names(.commandFiles), kept))
    earlier <- others[file.exists(others) & !.isAmongFiles(others, inputs)]
    if (length(earlier) > 0L) {
        .abort(c(
            "{.arg out} has {.file {basename(earlier)}} of an earlier run, which
            this one would not replace.",
            i = "Choose another {.arg out}, or remove those files."
        ))
    }
    lapply(others, .removeParts)
}

# The options, with the example and the files that only the command reads.
.commandInputs <- function(given) {
    if ("example" %in% names(given)) {
        data <- new.env()
        utils::data("ursmExample", package = "ursm", envir = data)
        given <- c(given, data$ursmExample)
    }
    if ("markers" %in% names(given)) {
        file <- .readSheetFile(given$markers, NULL, "markers", "markers")
        headings <- names(file$columns)
        columns <- match(c("gene", "celltype"), .headingKey(headings))
        if (anyNA(columns)) {
            .abort("{.arg markers} needs the headings {.val cellType} and
                {.val gene}, but has {(.examples(headings))}.")
        }
        given$markers <- do.call(split, unname(file$columns[columns]))
    }
    # A slip in the design must not wait for the end of the fit. The tests read
    # the sheet again, since the samples' names tell its rows from remarks.
    if ("design" %in% names(given)) {
        sheet <- suppressMessages(suppressWarnings(.readSheetFile(given$data)))
        columns <- names(sheet$columns)
        lacking <- setdiff(all.vars(given$design), c(columns, .sampleMeasures))
        if (length(lacking)) {
            .abort("{.arg design} names {(.examples(lacking))}, but {.arg data}
                has {(.examples(columns, 10L))}.")
        }
    }
    path <- given[["reference"]]
    tissue <- .publicTissue(given)
    if (length(tissue)) {
        given$reference <- publicReference(tissue)
    } else if (any(grepl("[.]rds$", path, ignore.case = TRUE))) {
        given$reference <- tryCatch(
            suppressWarnings(readRDS(path)),
            error = function(error) {
                .abort("{.file {path}} is not a whole file of {.fn saveRDS}.")
            }
        )
    }
    for (input in names(.unlogOptions)[.unlogOptions %in% names(given)]) {
        option <- .unlogOptions[[input]]
        if (!is.character(given[[input]])) {
            .abort("{.arg {option}} is for a table of profiles, not a fit.")
        }
        attr(given[[input]], "unlog") <- given[[option]]
    }
    given
}

# Returns whichever of these there is: the `reference` of the cells, their `fit`
# if they were denoised, and the `result`, which is a deconvolution.
.fitCommand <- function(inputs) {
    has <- function(name) name %in% names(inputs)
    # Each function gets those of the inputs that it has an argument for.
    run <- function(f) do.call(f, inputs[names(inputs) %in% names(formals(f))])
    if (has("no.unknown")) {
        inputs$unknown <- FALSE
    }
    fitted <- list()
    if (!has("reference")) {
        inputs$denoise <- has("denoise")
        fit <- run(ursm)
        fitted <- list(
            reference = if (has("sc")) ursmReference(fit),
            fit = if (inputs$denoise) fit,
            result = if (has("bulk")) deconvolution(fit)
        )
        # That reference has the types of these two options already.
        inputs[c("markers", "unknown")] <- NULL
        inputs$reference <- fitted$reference
    } else if (has("bulk")) {
        inputs$fit <- inputs$reference
        fitted$result <- run(deconvolve)
    }
    if (has("spots")) {
        fitted$result <- run(deconvolveSpots)
    }
    fitted
}

# Writes all the files of a run or none, and returns the lines that say so.
.writeOutputs <- function(fitted, findings, folder) {
    files <- Filter(Negate(is.null), list(
        reference.rds = fitted$reference, fit.rds = fitted$fit,
        result.rds = findings$x
    ))
    if (!is.null(fitted$reference)) {
        x <- profiles(fitted$result %||% fitted$reference)
        profile <- as.data.frame(SummarizedExperiment::assay(x, "profile"))
        files$profiles.csv <- list2DF(c(list(gene = rownames(x)), profile))
    }
    if (!is.null(findings)) {
        files$fractions.csv <- .wideTable(findings)
        files$lower.csv <- .wideTable(findings, "lower")
        files$upper.csv <- .wideTable(findings, "upper")
        files$verdicts.csv <- findings$summary$diagnosis$checks
        files$`type-verdicts.csv` <- findings$summary$diagnosis$types
        files$`sample-verdicts.csv` <- .sampleTable(findings)
        files$`test-composition.csv` <- findings$tests$composition
        files$`test-expression.csv` <- findings$tests$expression
        files$report.html <- .reportPage(findings)
    }
    writers <- lapply(files, function(x) {
        function(file) {
            if (!isS4(x)) {
                return(.writeUtf8(if (is.list(x)) .csvLines(x) else x, file))
            }
            # saveRDS() does not notice a disk that fills as the file is closed.
            saveRDS(x, file)
            readRDS(file)
        }
    })
    .writeWhole(file.path(folder, names(files)), writers, "out")
    main <- if (is.null(findings)) "reference.rds" else "report.html"
    c(
        strwrap(paste0("Wrote ", toString(names(files)), ".")),
        paste("The", sub("[.].*", "", main), "is", file.path(folder, main))
    )
}
