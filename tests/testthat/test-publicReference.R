# No test here asks the real site: each sets a mirror, and a cache of its own.

# Four states of white cells, a doublet, and red cells with a gene of their own.
publicProfile <- function() {
    sim <- seeded(1L, 300L, rep(5L, 5L), nMarkers = 20L, geneSd = 1)
    profile <- 1e4 * sim$truth$profile
    profile <- cbind(profile, rowMeans(profile[, 1:2]))
    colnames(profile) <- c("b1", "b2", "naive", "memory", "red", "doublet")
    rbind(profile, HBB = c(1, 1, 1, 1, 5000, 1))
}

publicLabels <- data.frame(
    label = c("naive", "memory", "b1", "b2", "red"),
    type = c("T", "T", "B", "B", ""), state = c("naive", "memory", "B", "B", "")
)

# A folder with a file of each kind, and their rows of a catalogue. It is the
# mirror until the calling test ends.
localMirror <- function(envir = parent.frame()) {
    folder <- withr::local_tempdir(.local_envir = envir)
    cache <- withr::local_tempdir(.local_envir = envir)
    withr::local_envvar(R_USER_CACHE_DIR = cache, .local_envir = envir)
    withr::local_options(ursm.mirror = folder, .local_envir = envir)
    paths <- c("owner/repo/1a/table.RData", "owner/repo/1a/atlas.RDS")
    files <- file.path(folder, paths)
    dir.create(dirname(files[1L]), recursive = TRUE)
    objects <- list2env(list(profile_matrix = as.data.frame(publicProfile())))
    save(list = "profile_matrix", envir = objects, file = files[1L])
    saveRDS(structure(list(), phi.cs = publicProfile()), files[2L])
    list(
        folder = folder, files = files,
        cached = function() dir(cache, recursive = TRUE, full.names = TRUE),
        catalogue = data.frame(
            path = paths, sha256 = cli::hash_file_sha256(files),
            signature = FALSE, citation = "A <b>study</b> (2020)."
        )
    )
}

fetch <- function(mirror, row = 1L) {
    .publicTable(mirror$catalogue[row, ], publicLabels)
}

test_that("the catalogue pins each file, and maps its labels consistently", {
    catalogue <- publicReference()
    expect_setequal(catalogue$tissue, c(
        "blood", "pbmc", "brain", "pancreas", "retina", "breast cancer",
        "lung cancer", "kidney cancer", "melanoma"
    ))
    expect_match(catalogue$url, "^https://[^/]+/[^/]+/[^/]+/[0-9a-f]{40}/")
    expect_match(catalogue$sha256, "^[0-9a-f]{64}$")
    expect_true(all(nzchar(catalogue$licence) & nzchar(catalogue$citation)))
    types <- split(strsplit(catalogue$types, ", "), catalogue$tissue)
    for (own in types$blood) {
        expect_true(all(c(
            "B cell", "CD4 T cell", "CD8 T cell", "NK cell", "Monocyte",
            "Neutrophil"
        ) %in% own))
    }
    tumours <- grepl("cancer|melanoma", catalogue$tissue)
    expect_identical(grepl("Malignant", catalogue$types), tumours)
    labels <- .readExtdata("public-labels.csv")
    expect_setequal(labels$name, catalogue$name)
    expect_false(anyDuplicated(labels[c("name", "label")]) > 0L)
    states <- unique(labels[c("name", "type", "state")])
    expect_false(anyDuplicated(states[c("name", "state")]) > 0L)
    expectRefusal(publicReference("liver"), "must be one of", "melanoma")
    expectRefusal(publicReference(c("blood", "pbmc")), "one non-empty string")
})

test_that("a file becomes a reference of its mapped labels, and is cited", {
    mirror <- localMirror()
    reference <- fetch(mirror)
    expect_identical(fetch(mirror, 2L), reference)
    found <- denseAssay(profiles(reference, by = "state"), "profile")
    expect_identical(colnames(found), c("naive", "memory", "B"))
    expect_false("HBB" %in% rownames(found))
    profile <- proportions(publicProfile()[rownames(found), ], 2L)
    expect_equal(found[, "B"], rowMeans(profile[, 1:2]), tolerance = 1e-4)

    truth <- rbind(1:6, 3, 6:1)
    bulk <- round(1e5 * found %*% truth)
    colnames(bulk) <- paste0("s", 1:6)
    x <- deconvolve(list(a = reference, b = reference), rbind(bulk, HBB = 1e6))
    expect_lt(max(abs(fractions(x)[, "B"] - 6:1 / 10)), 0.01)
    page <- readLines(writeReport(x, withr::local_tempfile(fileext = ".html")))
    expect_length(grep("A &lt;b&gt;study", page, fixed = TRUE), 1L)
})

test_that("a file is fetched once, and again if its copy has changed", {
    mirror <- localMirror()
    reference <- fetch(mirror)
    cached <- mirror$cached()
    expect_length(cached, 1L)
    writeLines("changed", cached)
    expect_identical(fetch(mirror), reference)
    unlink(mirror$files)
    expect_identical(fetch(mirror), reference)
    expect_identical(mirror$cached(), cached)
})

test_that("a cut, changed or missing file is refused, and leaves nothing", {
    mirror <- localMirror()
    bytes <- readBin(mirror$files[1L], "raw", 1e6)
    for (wrong in list(bytes[1:100], rev(bytes), raw())) {
        writeBin(wrong, mirror$files[1L])
        expectRefusal(fetch(mirror), "table.RData", "checksum is wrong")
    }
    unlink(mirror$files[1L])
    expectRefusal(fetch(mirror), "not there", "owner/repo/1a/table.RData")
    expectRefusal(publicReference("Breast_Cancer"), "BRCA", "ursm.mirror")
    expect_length(mirror$cached(), 0L)
    withr::local_options(ursm.mirror = 1)
    expectRefusal(fetch(mirror), "ursm.mirror")
})

test_that("a mirror may be a server, whose failures leave nothing either", {
    skip_if_not_installed("httpuv")
    mirror <- localMirror()
    withr::local_envvar(no_proxy = "127.0.0.1")
    port <- httpuv::randomPort()
    server <- httpuv::startServer(
        "127.0.0.1", port, list(staticPaths = list("/" = mirror$folder))
    )
    withr::defer(server$stop())
    # A password also silences the progress bar, which would show it.
    withr::local_options(
        ursm.mirror = sprintf("http://me:secret@127.0.0.1:%d/", port)
    )
    before <- c(dir(tempdir()), getOption("timeout"))
    expect_s4_class(fetch(mirror), "UrsmReference")
    writeBin(readBin(mirror$files[2L], "raw", 100L), mirror$files[2L])
    expectRefusal(fetch(mirror, 2L), "checksum is wrong")
    unlink(mirror$files[2L])
    error <- expect_error(fetch(mirror, 2L), class = "ursm_download")
    expect_false(grepl("secret", conditionMessage(error)))
    server$stop()
    expectRefusal(fetch(mirror, 2L), "Cannot get")
    expect_s4_class(fetch(mirror), "UrsmReference")
    expect_length(mirror$cached(), 1L)
    expect_identical(c(dir(tempdir()), getOption("timeout")), before)
})

test_that("the command takes a public tissue, and a mirror", {
    mirror <- localMirror()
    bulk <- writeText(c("gene,s1", "CD3D,5"))
    run <- function(reference) {
        evaluate_promise(.runCommand(c(
            "--reference", reference, "--bulk", bulk,
            "--mirror", file.path(mirror$folder, "owner"),
            "--out", file.path(mirror$folder, "out")
        )))
    }
    expect_match(run("public:blood")$messages, "owner.*not there.*--mirror")
    expect_match(run("public:liver")$messages, "must be one of")
    expect_identical(getOption("ursm.mirror"), mirror$folder)
})
