#' References from public atlases
#'
#' Gives references of a human tissue, for those who have no single cells of
#' their own. `deconvolve(publicReference("blood"), bulk)` is the whole job.
#'
#' Each reference is a published table of mean profiles. Its labels were mapped
#' to common types and states by a language model, and nobody has checked that
#' map by hand. Clusters of doublets, and of cells from another tissue, are left
#' out. Closely related clusters are averaged into one state, but each malignant
#' cluster keeps its own profile. In the references of tumours, all normal
#' epithelial cells are averaged. Otherwise a tumour would be mistaken for the
#' kind of normal cell that it resembles.
#'
#' The references of `"blood"` and `"pbmc"` have the white cells alone, and not
#' the genes of red cells and platelets. The proportions are then comparable
#' with a blood count, whether or not globin was depleted.
#'
#' @section Downloads:
#' The references are not part of the package. Each file, of about 4 MB at most,
#' is downloaded once from GitHub into `tools::R_user_dir("ursm", "cache")`. It
#' is used only if its SHA-256 checksum is that of the catalogue. The download
#' is tested against a local server only, and not against GitHub itself.
#'
#' Without a network, as on a cluster, copy the files into a folder under their
#' `path` in the catalogue, and set `options(ursm.mirror = "that folder")`. The
#' option may also be the URL of such a folder.
#'
#' @param tissue String or `NULL`: `"blood"` (whole blood), `"pbmc"`, `"brain"`,
#'   `"pancreas"`, `"retina"`, `"breast cancer"`, `"lung cancer"`,
#'   `"kidney cancer"` or `"melanoma"`.
#'
#' @return A named list of `UrsmReference`, for [deconvolve()] or
#'   [deconvolveSpots()]. To add your own, as in
#'   `c(publicReference("pbmc"), own = reference)`, first give its types the
#'   same names with [mergeTypes()].
#'
#'   Without `tissue`, the catalogue: a data frame with a row for each reference
#'   of each `tissue`. It has the reference's `name` and `types`, its `licence`
#'   and `citation`, and the file's `url`, `path` and `sha256`. Please cite the
#'   references that you use. [writeReport()] lists them.
#' @seealso [ursmReference()] for any other table of profiles.
#' @examples
#' catalogue <- publicReference()
#' catalogue[c("tissue", "name", "licence")]
#' catalogue$types[catalogue$tissue == "melanoma"]
#' @export
publicReference <- function(tissue = NULL) {
    files <- .readExtdata("public-references.csv")
    labels <- .readExtdata("public-labels.csv")
    # From here on, a file has a row for each of its tissues.
    tissues <- strsplit(files$tissues, ";", fixed = TRUE)
    files <- files[rep(seq_along(tissues), lengths(tissues)), ]
    files$tissue <- unlist(tissues)
    if (is.null(tissue)) {
        return(.catalogue(files, labels))
    }
    tissue <- gsub("[-_ ]+", " ", tolower(.checkString(tissue, "tissue")))
    tissue <- .checkChoice(trimws(tissue), "tissue", unique(files$tissue))
    files <- files[files$tissue == tissue, ]
    lapply(split(files, factor(files$name, files$name)), function(file) {
        .publicTable(file, labels[labels$name == file$name, ])
    })
}

.catalogue <- function(files, labels) {
    types <- split(labels$type, labels$name)[files$name]
    files$types <- vapply(types, function(x) toString(setdiff(x, "")), "")
    files$url <- paste(files$site, files$path, sep = "/")
    `rownames<-`(files[order(match(files$tissue, files$tissue)), c(
        "tissue", "name", "types", "licence", "citation", "url", "path",
        "sha256"
    )], NULL)
}

# The reference of one `file` of the catalogue, with the map of its `labels`.
.publicTable <- function(file, labels) {
    saved <- .cachedFile(file[["site"]], file$path, file$sha256)
    profile <- if (endsWith(file$path, ".RDS")) {
        attr(readRDS(saved), "phi.cs")
    } else {
        load(saved, objects <- new.env())
        as.matrix(objects$profile_matrix)
    }
    # A label without a type is of cells that the bulk holds, but that are not
    # counted. Genes that are ten times higher there than in any type go too.
    counted <- nzchar(labels$type)
    if (!all(counted)) {
        highest <- function(columns) {
            own <- profile[, columns, drop = FALSE]
            matrixStats::rowMaxs(.normaliseColumns(own))
        }
        profile <- profile[highest(labels$label[!counted]) <=
            10 * highest(labels$label[counted]), ]
    }
    labels <- labels[counted, ]
    inOrder <- function(x) factor(x, unique(x))
    reference <- ursmReference(
        profile[, labels$label], inOrder(labels$type),
        cellState = inOrder(labels$state), signature = file$signature,
        verbose = FALSE
    )
    initialize(reference, citation = file$citation, notes = .bindNotes())
}
