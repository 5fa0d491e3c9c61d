sim <- seeded(1L, nSamples = 12L, platformSd = 0.3)

test_that("a killed fit resumes to the same result", {
    skip_if_not_installed("callr")
    for (case in list(list("paper", 4L), list("robust", 12L))) {
        file <- withr::local_tempfile()
        # The process kills itself as it is about to save that iteration.
        expect_error(callr::r(function(sim, file, model, last) {
            count <- 0L
            trace(".saveStage", function() {
                count <<- count + 1L
                if (count == last) tools::pskill(Sys.getpid(), tools::SIGKILL)
            }, print = FALSE, where = asNamespace("ursm"))
            ursm::ursm(
                sim$sc, sim$bulk, sim$cellType,
                model = model, checkpoint = file
            )
        }, c(list(sim, file), case)), "crashed or was killed")
        done <- vapply(readRDS(file)$stages, function(stage) {
            stage[["iteration"]] %||% 1L
        }, 0L)
        expect_identical(sum(done), case[[2L]] - 1L)
        expect_identical(
            quietFit(sim, model = case[[1L]], checkpoint = file),
            quietFit(sim, model = case[[1L]])
        )
    }
})

test_that("a fit that ran out of iterations can be taken further", {
    file <- withr::local_tempfile()
    expect_warning(
        quietFit(sim, checkpoint = file, control = ursmControl(3L)),
        class = "ursm_not_converged"
    )
    expect_identical(quietFit(sim, checkpoint = file), quietFit(sim))
})

test_that("a checkpoint is used, not redone", {
    file <- withr::local_tempfile()
    quietFit(sim, model = "paper", checkpoint = file)
    saved <- readRDS(file)
    saved$stages$paper$objective[1L] <- 42
    rewriteCheckpoint(saved, file)
    fit <- quietFit(sim, model = "paper", checkpoint = file)
    expect_identical(objectives(fit)[1L], 42)
})

test_that("damage is noticed wherever it is", {
    file <- withr::local_tempfile()
    quietFit(sim, checkpoint = file)
    bytes <- readBin(file, "raw", file.size(file))
    places <- c(.thin(seq_along(bytes), 9L), length(bytes) - 35L)
    damaged <- c(
        lapply(places, function(at) replace(bytes, at, !bytes[at])),
        list(utils::head(bytes, -10L))
    )
    for (form in damaged) {
        writeBin(form, file)
        expectRefusal(quietFit(sim, checkpoint = file), "is damaged")
        expect_identical(readBin(file, "raw", length(bytes)), form)
    }
})

test_that("a checkpoint is refused for anything else, and left as it is", {
    file <- withr::local_tempfile()
    quietFit(sim, checkpoint = file)
    before <- tools::md5sum(file)
    changed <- function(part, index, value) {
        sim[[part]][index] <- value
        quietFit(sim, checkpoint = file)
    }
    expectRefusal(changed("sc", 1L, 99), "cells differ")
    expectRefusal(changed("bulk", 1:2, sim$bulk[2:1]), "samples differ")
    expectRefusal(changed("cellType", 1L, "type2"), "labels")
    expectRefusal(quietFit(sim, model = "paper", checkpoint = file), "settings")
    expect_identical(tools::md5sum(file), before)

    saveRDS(readRDS(file), file)
    expectRefusal(quietFit(sim, checkpoint = file), "is damaged")
    newer <- list(format = .checkpointFormat + 1L)
    saveRDS(structure(newer, class = "UrsmCheckpoint"), file)
    expectRefusal(quietFit(sim, checkpoint = file), "newer")
    writeLines("a thesis", file)
    expectRefusal(quietFit(sim, checkpoint = file), "not a checkpoint")
    expect_identical(readLines(file), "a thesis")
    expectRefusal(quietFit(sim, checkpoint = tempdir()), "existing folder")
})
