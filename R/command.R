# The shell command, exec/ursm: see ?"ursm-command".

# Runs the command with these `words`, and returns its exit status.
.runCommand <- function(words) {
    parser <- .commandParser()
    tell <- function(label, condition) {
        text <- .withOptionNames(.plainMessage(condition), parser)
        .ifHeard(message(label, text, .unlogHint(condition)))
    }
    tryCatch(
        withCallingHandlers(
            {
                options <- .parseOptions(words, parser)
                if ("help" %in% names(options)) {
                    optparse::print_help(parser)
                } else {
                    .runOptions(.convertOptions(options))
                }
                0L
            },
            ursm_message = function(message) {
                tell("", message)
                rlang::cnd_muffle(message)
            },
            warning = function(warning) {
                tell("Warning: ", warning)
                tryInvokeRestart("muffleWarning")
            }
        ),
        error = function(error) {
            tell("Error: ", error)
            if (inherits(error, "ursm_usage")) 2L else 1L
        }
    )
}

# A reader that has left, as `head` does, must not end the run.
.ifHeard <- function(output) {
    try(output, silent = TRUE)
}

# For a refusal of logarithms, the option that undoes them.
.unlogHint <- function(condition) {
    input <- sub("^fit$", "reference", condition[["argument"]])
    if (!is.null(condition[["inverse"]]) && input %in% names(.unlogOptions)) {
        sprintf(
            " In the command, that is --%s '%s'.", .unlogOptions[[input]],
            condition[["inverse"]]
        )
    }
}

# A message with the options in place of the arguments that they are passed to.
.withOptionNames <- function(text, parser) {
    text <- gsub("`fit`", "`reference`", text, fixed = TRUE)
    for (option in parser@options) {
        text <- gsub(
            paste0("`", option@dest, "`"), option@long_flag, text,
            fixed = TRUE
        )
    }
    text
}

.runOptions <- function(given) {
    .checkCommandPaths(given)
    restore <- options(
        ursm.threads = .orElse(given[["threads"]], getOption("ursm.threads"))
    )
    on.exit(options(restore))
    inputs <- .commandInputs(given)
    fitted <- .fitCommand(inputs)
    result <- fitted$result
    findings <- if (!is.null(result)) {
        .newFindings(
            deconvolution(result, unit = .orElse(given[["unit"]], "rna")),
            given[["design"]], given[["data"]], given[["coef"]]
        )
    }
    written <- .writeOutputs(.commandWriters(fitted, findings), given[["out"]])
    shown <- utils::capture.output(
        .showOutcome(fitted, findings, inputs[["truth"]])
    )
    .ifHeard(writeLines(c(shown, written)))
}

# The options, with the example and the files that only the command reads.
.commandInputs <- function(given) {
    if ("example" %in% names(given)) {
        data <- new.env()
        utils::data("ursmExample", package = "ursm", envir = data)
        given <- c(given, data$ursmExample)
    }
    if ("markers" %in% names(given)) {
        given$markers <- .readMarkerFile(given[["markers"]])
    }
    if ("design" %in% names(given)) {
        .checkSheetHas(given[["data"]], all.vars(given[["design"]]))
    }
    path <- given[["reference"]]
    if (!is.null(path) && grepl("[.]rds$", path, ignore.case = TRUE)) {
        given$reference <- tryCatch(
            suppressWarnings(readRDS(path)),
            error = function(error) {
                .abort("{.file {path}} is not a whole file of {.fn saveRDS}.")
            }
        )
    }
    for (input in names(.unlogOptions)[.unlogOptions %in% names(given)]) {
        option <- .unlogOptions[[input]]
        if (.isFitted(given[[input]])) {
            .abort("{.arg {option}} is for a table of profiles, not a fit.")
        }
        attr(given[[input]], "unlog") <- given[[option]]
    }
    given
}

# A slip in the design must not wait for the end of the fit.
.checkSheetHas <- function(path, variables) {
    columns <- names(.silently(.readSheetFile(path))$columns)
    lacking <- setdiff(variables, c(columns, .sampleMeasures))
    if (length(lacking)) {
        .abort(
            "{.arg design} names {(.examples(lacking))}, but {.arg data} has
            {(.examples(columns, 10L))}."
        )
    }
}

.readMarkerFile <- function(path) {
    table <- .readSheetFile(path, NULL, "markers", "markers")$columns
    columns <- match(c("gene", "celltype"), .headingKey(names(table)))
    if (anyNA(columns)) {
        .abort(
            "{.arg markers} needs the headings {.val cellType} and {.val gene},
            but has {(.examples(names(table)))}."
        )
    }
    split(table[[columns[1L]]], table[[columns[2L]]])
}

# Returns whichever of these there is: the `reference` of the cells, their `fit`
# if they were denoised, and the `result`, which is a deconvolution.
.fitCommand <- function(inputs) {
    run <- function(f, first, names) {
        do.call(f, c(first, inputs[intersect(names, names(inputs))]))
    }
    shared <- c("markers", "unknown", "assay.type")
    fitted <- list()
    reference <- inputs[["reference"]]
    if (is.null(reference)) {
        denoise <- "denoise" %in% names(inputs)
        fit <- run(
            ursm, list(denoise = denoise),
            c(
                "sc", "bulk", "cellType", "subject", "cellState", "study",
                "condition", shared
            )
        )
        reference <- if ("sc" %in% names(inputs)) ursmReference(fit)
        fitted <- list(
            reference = reference, fit = if (denoise) fit,
            result = if (length(fit@bulk)) deconvolution(fit)
        )
        shared <- "assay.type"
    } else if ("bulk" %in% names(inputs)) {
        fitted$result <- run(
            deconvolve, list(reference), c("bulk", "signature", shared)
        )
    }
    if ("spots" %in% names(inputs)) {
        fitted$result <- run(
            deconvolveSpots, list(reference),
            c("spots", "coords", "section", "signature", shared)
        )
    }
    fitted
}

# `truth` is that of the example, or NULL.
.showOutcome <- function(fitted, findings, truth) {
    if (is.null(findings)) {
        print(summary(.orElse(fitted$fit, fitted$reference)))
        return(invisible())
    }
    print(findings$summary)
    share <- fractions(findings$x)
    cat("\nThe first ", .unitWords[[findings$result$unit]], ":\n", sep = "")
    print(round(utils::head(share), 3L))
    if (!is.null(truth) && findings$result$unit == "rna") {
        writeLines(sprintf(
            "Root mean square error, against the simulation's truth: %.3f",
            sqrt(mean((share - truth$fraction)^2))
        ))
    }
}
