# Checkpoints. One file holds the EM loop or the result of each stage reached so
# far, and a fingerprint of the data and settings that it belongs to.

# Raise this when .newLoop(), an iterate or the denoiser's records change, and
# extend .migrateCheckpoint().
.checkpointFormat <- 3L

.checkCheckpointPath <- function(file) {
    if (!is.null(file)) .prepareOutput(file, "checkpoint")
}

# `saved` is NULL, or what the file holds, in the current format.
.openCheckpoint <- function(file, saved, fingerprint) {
    same <- vapply(names(fingerprint), function(name) {
        .samePrint(saved$fingerprint[[name]], fingerprint[[name]])
    }, TRUE)
    if (!is.null(saved) && !all(same)) {
        .abort(c(
            "{.arg checkpoint} {.file {file}} belongs to another fit: its
            {names(same)[!same]} differ.",
            i = "Choose another file, or delete this one to start again."
        ), class = "ursm_other_checkpoint")
    }
    rlang::new_environment(list(
        file = file, fingerprint = fingerprint, stages = as.list(saved$stages)
    ))
}

# Later stages started from this one's earlier result, so they are dropped.
.saveStage <- function(checkpoint, stage, loop) {
    if (is.null(checkpoint)) {
        return(invisible())
    }
    checkpoint$stages[[stage]] <- loop
    kept <- seq_len(match(stage, names(checkpoint$stages)))
    checkpoint$stages <- checkpoint$stages[kept]
    .writeCheckpoint(list(
        format = .checkpointFormat, fingerprint = checkpoint$fingerprint,
        stages = checkpoint$stages
    ), checkpoint$file)
}

# A stage without iterations: what the checkpoint holds of it, or else `value`,
# which is evaluated only then, and saved. It is redone if its `inputs`, which
# the fingerprint does not cover, have changed.
.checkpointed <- function(checkpoint, stage, value, inputs = NULL) {
    saved <- checkpoint$stages[[stage]]
    if (is.null(saved) || !identical(saved$inputs, inputs)) {
        saved <- list(value = value, inputs = inputs)
        .saveStage(checkpoint, stage, saved)
    }
    saved$value
}

# The serialised object is followed by this mark and by the MD5 sum of its
# bytes. readRDS() still reads such a file.
.checksumMark <- "ursm-md5"

.checksumOf <- function(file) {
    charToRaw(paste0(.checksumMark, tools::md5sum(file)))
}

.writeCheckpoint <- function(saved, file) {
    .writeWhole(file, list(function(partial) {
        .serialiseTo(structure(saved, class = "UrsmCheckpoint"), partial)
        .appendBytes(.checksumOf(partial), partial)
    }), "checkpoint")
}

# Whether the file matches its checksum, or NA if it has none.
.isIntact <- function(file) {
    ending <- .lastBytes(file, nchar(.checksumMark) + 32L)
    if (!.startsWithBytes(ending, .checksumMark)) {
        return(NA)
    }
    copy <- tempfile()
    on.exit(unlink(copy))
    body <- .firstBytes(file, file.size(file) - length(ending))
    .orAbortWrite(copy, .appendBytes(body, copy), "TMPDIR")
    identical(.checksumOf(copy), ending)
}

# R's reader trusts what it reads, so the checksum is compared first.
.readCheckpoint <- function(file) {
    intact <- if (file.access(file, 4L) == 0L) .isIntact(file) else NA
    saved <- if (!isFALSE(intact)) {
        tryCatch(
            readRDS(file),
            error = function(e) NULL, warning = function(w) NULL
        )
    }
    known <- is.list(saved) && inherits(saved, "UrsmCheckpoint")
    needsChecksum <- known && isTRUE(saved$format == .checkpointFormat)
    if (isFALSE(intact) || (is.na(intact) && needsChecksum)) {
        .abort(c(
            "{.arg checkpoint} {.file {file}} is damaged: it does not match its
            checksum.",
            i = "It was left as it is. Delete it to start again."
        ), class = "ursm_damaged_checkpoint")
    }
    if (!known) {
        .abort(c(
            "{.arg checkpoint} {.file {file}} is not a checkpoint of ursm, or
            is cut short.",
            i = "It was left as it is. Choose another file."
        ), class = "ursm_other_checkpoint")
    }
    if (!isTRUE(saved$format <= .checkpointFormat)) {
        .abort(
            "{.arg checkpoint} {.file {file}} was written by a newer ursm:
            update the package."
        )
    }
    saved
}

# Margins of the counts, which a change in any one count alters, and the
# settings that steer the iterations. Their limit is not one of those, so a fit
# can be taken further.
.fingerprint <- function(data, cells, model, method, run) {
    steering <- c(
        "tolerance", "burnIn", "samples", "thin", "bulkUpdate", "start",
        "fixed", "genesPerType"
    )
    totals <- cells$totals
    bulk <- data$bulk
    samples <- if (!is.null(bulk)) {
        genes <- .sharedGenes(bulk)
        margin <- 0
        for (j in .sampleBlocks(bulk, genes, run)) {
            margin <- margin + .denseBlock(bulk, j, genes) %*% sqrt(j)
        }
        list(genes, unname(bulk$total), as.vector(margin))
    }
    list(
        genes = data$genes$name,
        labels = list(
            names(data$stateType), as.integer(data$stateType),
            cells$packed$type, as.integer(data$cells$subject), data$markers
        ),
        studies = as.integer(data$cells$study),
        cells = if (!is.null(cells)) {
            list(
                cells$packed$depth, rowSums(totals$pooled),
                rowSums(totals$mean, na.rm = TRUE), rowSums(totals$detected)
            )
        },
        samples = samples,
        settings = list(model, method, unclass(run$control)[steering])
    )
}

# The same for bulk and a reference, whose profiles stand for its cells.
.cohortFingerprint <- function(reference, bulk, run) {
    data <- list(
        genes = reference@genes, stateType = reference@stateType,
        markers = reference@markers, bulk = bulk
    )
    print <- .fingerprint(data, NULL, reference@model, "laplace", run)
    weights <- sqrt(seq_along(reference@stateType))
    .revise(print, cells = list(
        as.vector(reference@profile %*% weights),
        as.vector(reference@variance %*% weights)
    ))
}

# Sums may differ in their last digits on another processor.
.samePrint <- function(a, b) {
    if (is.list(a) && is.list(b)) {
        return(length(a) == length(b) && all(unlist(Map(.samePrint, a, b))))
    }
    if (is.double(a) && is.double(b) && length(a) == length(b)) {
        return(isTRUE(all(abs(a - b) <= 1e-11 * (abs(a) + abs(b)))))
    }
    identical(a, b)
}
