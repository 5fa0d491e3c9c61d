# The files that the shell command writes.

# The files that each kind of run writes.
.commandFiles <- list(
    reference = c("reference.rds", "profiles.csv"), denoise = "fit.rds",
    result = c(
        "result.rds", "fractions.csv", "lower.csv", "upper.csv", "verdicts.csv",
        "type-verdicts.csv", "sample-verdicts.csv", "report.html"
    ),
    design = c("test-composition.csv", "test-expression.csv")
)

# Finds, before the fit, what would make the command fail after it.
.checkCommandPaths <- function(given) {
    has <- function(...) any(c(...) %in% names(given))
    for (name in c("sc", "bulk", "spots", "reference", "markers", "data")) {
        if (has(name) && !file.exists(given[[name]])) {
            .abort("{.arg {name}}: there is no {.file {given[[name]]}}.")
        }
    }
    folder <- given[["out"]]
    dir.create(folder, showWarnings = FALSE, recursive = TRUE)
    if (!dir.exists(folder) || file.access(folder, 2L) != 0L) {
        .abort("{.arg out}: cannot write in the folder {.file {folder}}.")
    }
    inputs <- unlist(Filter(is.character, given[names(given) != "out"]))
    written <- c(
        "reference"[has("sc", "example")], "denoise"[has("denoise")],
        "result"[has("bulk", "spots", "example")], "design"[has("design")]
    )
    for (file in file.path(folder, unlist(.commandFiles[written]))) {
        .prepareOutput(file, "out", inputs)
    }
    # A reference may stay beside the results that were made with it.
    own <- .isAmongFiles(
        file.path(folder, "reference.rds"), given[["reference"]]
    )
    kept <- c(written, if (own) c("reference", "denoise"))
    others <- file.path(
        folder, unlist(.commandFiles[setdiff(names(.commandFiles), kept)])
    )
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

# For .writeWhole(), named by file. `fitted` is from .fitCommand().
.commandWriters <- function(fitted, findings) {
    objects <- list(
        reference.rds = fitted$reference, fit.rds = fitted$fit,
        result.rds = findings$x
    )
    tables <- c(
        if (!is.null(fitted$reference)) {
            list(profiles.csv = .profileFrame(
                .orElse(fitted$result, fitted$reference)
            ))
        },
        if (!is.null(findings)) .resultTables(findings)
    )
    texts <- lapply(Filter(Negate(is.null), tables), .csvLines)
    texts$report.html <- if (!is.null(findings)) .reportPage(findings)
    c(
        lapply(Filter(Negate(is.null), objects), function(object) {
            function(file) .saveChecked(object, file)
        }),
        lapply(texts, function(lines) function(file) .writeUtf8(lines, file))
    )
}

.profileFrame <- function(x) {
    profile <- SummarizedExperiment::assay(profiles(x), "profile")
    list2DF(c(list(gene = rownames(profile)), .columnList(profile)))
}

.resultTables <- function(findings) {
    diagnosis <- findings$summary$diagnosis
    list(
        fractions.csv = .wideShares(findings),
        lower.csv = .wideShares(findings, "lower"),
        upper.csv = .wideShares(findings, "upper"),
        verdicts.csv = diagnosis$checks, "type-verdicts.csv" = diagnosis$types,
        "sample-verdicts.csv" = .sampleTable(findings),
        "test-composition.csv" = findings$tests$composition,
        "test-expression.csv" = findings$tests$expression
    )
}

# Returns the lines that say what was written.
.writeOutputs <- function(writers, folder) {
    files <- names(writers)
    .writeWhole(file.path(folder, files), writers, "out")
    c(
        "", strwrap(paste0("Wrote ", toString(files), ".")),
        if ("report.html" %in% files) {
            paste("The report is", file.path(folder, "report.html"))
        } else {
            paste("The reference is", file.path(folder, "reference.rds"))
        }
    )
}
