# The parts of an HDF5 file, through rhdf5. `file` is an open one, and `name` a
# path within it. Dimensions are in R's order, the reverse of the file's.

# Calls `read` on the open file.
.withHdf5 <- function(path, read) {
    .needReader("rhdf5", path)
    # Where HDF5Array and rhdf5 share one library, as on Debian, any read by the
    # first unsets the second's handler of errors.
    rhdf5::h5errorHandling("normal")
    file <- rhdf5::H5Fopen(as.vector(path), "H5F_ACC_RDONLY")
    on.exit(rhdf5::H5Fclose(file))
    read(file)
}

# HDF5 fails on a name whose group is missing, so each level is asked for.
.h5Has <- function(file, name) {
    parts <- strsplit(name, "/", fixed = TRUE)[[1L]]
    for (depth in seq_along(parts)) {
        above <- paste(parts[seq_len(depth - 1L)], collapse = "/")
        found <- (depth == 1L || .h5IsGroup(file, above)) &&
            rhdf5::H5Lexists(file, paste(parts[seq_len(depth)], collapse = "/"))
        if (!found) {
            return(FALSE)
        }
    }
    TRUE
}

.h5IsGroup <- function(file, name) {
    object <- rhdf5::H5Oopen(file, name)
    on.exit(rhdf5::H5Oclose(object))
    rhdf5::H5Iget_type(object) == "H5I_GROUP"
}

.h5Members <- function(file, name) {
    if (name != "/" && !(.h5Has(file, name) && .h5IsGroup(file, name))) {
        return(character())
    }
    group <- rhdf5::H5Gopen(file, name)
    on.exit(rhdf5::H5Gclose(group))
    .asUtf8(rhdf5::h5ls(group, recursive = FALSE, datasetinfo = FALSE)$name)
}

# The first of the `attributes` that it has. NULL if there is none, or it is
# empty.
.h5Attribute <- function(file, name, attributes) {
    object <- rhdf5::H5Oopen(file, name)
    on.exit(rhdf5::H5Oclose(object))
    attribute <- Find(function(x) rhdf5::H5Aexists(object, x), attributes)
    if (is.null(attribute)) {
        return(NULL)
    }
    handle <- rhdf5::H5Aopen(object, attribute)
    on.exit(rhdf5::H5Aclose(handle), add = TRUE, after = FALSE)
    if (all(.h5Extent(rhdf5::H5Aget_space(handle)) > 0)) {
        .fromHdf5(rhdf5::H5Aread(handle, bit64conversion = "double"))
    }
}

.h5Extent <- function(space) {
    on.exit(rhdf5::H5Sclose(space))
    as.double(rhdf5::H5Sget_simple_extent_dims(space)$size)
}

.h5Size <- function(file, name) {
    dataset <- rhdf5::H5Dopen(file, name)
    on.exit(rhdf5::H5Dclose(dataset))
    .h5Extent(rhdf5::H5Dget_space(dataset))
}

# A whole dataset, whose declared length is checked first: it must be `size`, or
# without that at most the limit of cells. Compression shrinks nothing by more
# than .deflateRatio, so a length beyond that was never written.
.h5Vector <- function(file, name, size = NULL) {
    found <- .h5Size(file, name)
    path <- rhdf5::H5Fget_name(file)
    if (length(found) != 1L || any(found != size)) {
        .abortFile(path, c(
            x = "{(.examples(name))} has {(.thousands(prod(found)))} entries,
            which does not fit its counts."
        ))
    }
    most <- min(.limits$cells + 1, .deflateRatio * file.size(path))
    .checkFileLimit(found, most, paste("entries in", .examples(name)), path)
    if (found == 0) {
        return(logical())
    }
    dataset <- rhdf5::H5Dopen(file, name)
    on.exit(rhdf5::H5Dclose(dataset))
    .fromHdf5(rhdf5::H5Dread(dataset, bit64conversion = "double"))
}

.deflateRatio <- 1032

# The numbers in runs of the last dimension, each of `count` from `start`.
.h5Runs <- function(file, name, start, count) {
    dataset <- rhdf5::H5Dopen(file, name)
    on.exit(rhdf5::H5Dclose(dataset))
    whole <- utils::head(.h5Extent(rhdf5::H5Dget_space(dataset)), -1L)
    space <- rhdf5::H5Dget_space(dataset)
    on.exit(rhdf5::H5Sclose(space), add = TRUE, after = FALSE)
    read <- function(start, count) {
        rhdf5::H5Sselect_hyperslab(
            space, "H5S_SELECT_SET",
            start = c(rep(1, length(whole)), start),
            count = rep(1, length(whole) + 1L), block = c(whole, count)
        )
        memory <- rhdf5::H5Screate_simple(c(whole, count))
        on.exit(rhdf5::H5Sclose(memory))
        .fromHdf5(
            rhdf5::H5Dread(dataset, space, memory, bit64conversion = "double")
        )
    }
    runs <- Map(read, start[count > 0], count[count > 0])
    .orElse(unlist(runs, use.names = FALSE), integer())
}

# As a plain vector. rhdf5 gives unsigned bytes as raw, and h5py's flags as a
# factor.
.fromHdf5 <- function(x) {
    if (is.data.frame(x)) {
        return(list2DF(lapply(x, .fromHdf5)))
    }
    x <- as.vector(if (is.factor(x)) as.logical(as.character(x)) else x)
    if (is.raw(x)) as.integer(x) else if (is.character(x)) .asUtf8(x) else x
}

.asUtf8 <- function(x) {
    valid <- validUTF8(x)
    x[valid] <- `Encoding<-`(x[valid], "UTF-8")
    x
}
