# The report's paragraph of methods, for a paper.

.methodsSection <- function(findings) {
    result <- findings$result
    fits <- lapply(.byPlatform(result$cohorts), `[[`, "fit")
    fits <- Filter(Negate(is.null), fits)
    text <- c(
        paste0(
            "The ", .unitWords[[result$unit]], " of ",
            .counted(nrow(findings$x), paste("cell", result$by)), " in ",
            .countSamples(findings), " were estimated with the R package ursm,",
            " which implements and extends the model of Zhu et al. (2018)."
        ),
        if (length(fits) > 1L) {
            paste("They were fitted as", length(fits), "separate cohorts.")
        },
        unique(unlist(lapply(fits, .referenceSentences))),
        unique(vapply(fits, .modelSentence, "")),
        .unitSentence(findings), .testSentences(findings$tests),
        paste0(
            "The results were reported with ursm ", .versionOf("ursm"),
            if (!is.null(findings$tests)) {
                paste(" and limma", .versionOf("limma"))
            },
            " under R ", getRversion(), "."
        )
    )
    paper <- utils::citation("ursm")
    authors <- paste(
        format(paper$author, "family"),
        substr(format(paper$author, "given"), 1L, 1L)
    )
    htmltools::tagList(
        .tag("p", paste(text, collapse = " ")),
        .tag("p", paste0(
            toString(authors), " (",
            paper$year, "). ", gsub("[{}]", "", paper$title), ". ",
            paper$journal, " ", paper$volume, "(", paper$number, "), ",
            sub("--", "\u2013", paper$pages), ". doi:", paper$doi
        ))
    )
}

.versionOf <- function(package) {
    format(utils::packageVersion(package))
}

.referenceSentences <- function(fit) {
    reference <- fit@reference
    combined <- length(fit@bulk[["separate"]])
    cells <- sum(reference$size)
    marked <- names(fit@stateType)[lengths(reference$markers) > 0L]
    genes <- .counted(nrow(fit@profile), "gene")
    c(
        if (combined) {
            paste("The shares were averaged over", combined, "references.")
        } else if (cells > 0L) {
            paste0(
                "The reference had ", genes, " in ", .counted(cells, paste(
                    "labelled", if (reference$ofSamples) "sample" else "cell"
                )), "."
            )
        } else if (any(lengths(reference$markers) == 0L & !reference$unknown)) {
            paste0("The reference was a table of profiles of ", genes, ".")
        },
        if (length(marked)) {
            paste0("Marker genes were given for ", toString(marked), ".")
        },
        if (any(reference$unknown)) {
            "RNA that no type explains was estimated as one more type."
        }
    )
}

.modelSentence <- function(fit) {
    if (fit@model == "paper") {
        paste0(
            "The model was that of the paper, fitted by EM with ", c(
                gibbs = "Gibbs sampling", laplace = "a Laplace approximation"
            )[[fit@method]], "."
        )
    } else if (.areSpots(fit@bulk)) {
        paste0(
            "Each gene's platform factor was learnt from sums of similar ",
            "spots, and each spot was modelled as a sparse mixture of the ",
            "types and ambient RNA",
            if (!is.null(fit@bulk$spots$coords)) {
                " that may borrow from its neighbours"
            }, "."
        )
    } else {
        paste(
            "The robust model was used, which allows for a platform factor of",
            "each gene, for biological variation with heavy tails, and for the",
            "reference's uncertainty. The 95% intervals include each sample's",
            "own error and the error that a cohort shares."
        )
    }
}

.unitSentence <- function(findings) {
    known <- S4Vectors::metadata(findings$x)$calibration$heldOut$sample
    switch(findings$result$unit,
        cells = paste(
            "Shares of RNA were converted to shares of cells by each type's",
            "RNA content."
        ),
        known = paste0(
            "The shares were calibrated on ", if (length(known)) {
                .counted(length(unique(known)), "sample")
            } else {
                "samples"
            }, " of known composition."
        )
    )
}

.testSentences <- function(tests) {
    if (is.null(tests)) {
        return(NULL)
    }
    c(
        paste0(
            "Changes were tested under the design ", tests$design,
            if (tests$hasDonors) ", allowing for repeated samples of a donor",
            " (", paste(unique(tests$composition$comparison), collapse = "; "),
            ")."
        ),
        paste(
            "Each type was tested by the log ratio of its share to that of the",
            "types that did not change, with samples weighted by their errors,",
            "and p-values were adjusted by the Benjamini-Hochberg method."
        ),
        if (!is.null(tests$expression)) {
            paste(
                "Each gene was tested for a change within each type, allowing",
                "for the shares, at a false discovery rate that counts a",
                "change in the wrong type as false."
            )
        }
    )
}
