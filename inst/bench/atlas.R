# The test cases of scale.R: 20,000 genes, 10 types, log-normal profiles and a
# mean depth of 6,000. Counts have the paper's dropout, or are negative
# binomial. They are drawn given a cell's rate, which is far quicker than
# simulateUrsm()'s multinomial.

profile <- function() {
    set.seed(1L)
    simulateUrsm(
        20000L, integer(10L), 0L,
        nMarkers = 0L, nAntiMarkers = 0L, nHousekeeping = 0L, geneSd = 1.8,
        typeSd = 0.7
    )$truth$profile
}

types <- function(count) {
    factor(rep_len(seq_len(10L), count), labels = paste0("type", seq_len(10L)))
}

# Each law returns a function of a type, which draws one cell's non-zeros.
withDropout <- function(profile) {
    level <- unname(profile) * nrow(profile)
    kept <- colSums(profile * stats::plogis(-1 + 1.5 * level))
    function(k) {
        rate <- stats::rgamma(1L, 8, 8 / 6000) / kept[[k]] / nrow(profile)
        y <- stats::rpois(nrow(profile), rate * level[, k])
        rows <- which(y > 0L)
        psi <- stats::rnorm(1L, -1, 0.5) +
            stats::rnorm(1L, 1.5, 0.15) * level[rows, k]
        rows <- rows[stats::runif(length(rows)) < stats::plogis(psi)]
        list(i = rows - 1L, x = y[rows])
    }
}

negativeBinomial <- function(profile, dispersion = 0.5) {
    function(k) {
        mean <- stats::rgamma(1L, 8, 8 / 6000) * unname(profile[, k])
        y <- stats::rnbinom(nrow(profile), size = 1 / dispersion, mu = mean)
        list(i = which(y > 0L) - 1L, x = y[y > 0L])
    }
}

chunk <- function(seed, drawCell, count = 1000L) {
    set.seed(seed)
    cells <- lapply(rep_len(seq_len(10L), count), drawCell)
    rows <- lapply(cells, `[[`, "i")
    list(
        i = unlist(rows), x = unlist(lapply(cells, `[[`, "x")),
        size = lengths(rows)
    )
}

cells <- function(profile, count, law = withDropout) {
    chunks <- parallel::mclapply(
        seq_len(count / 1000), chunk, law(profile),
        mc.cores = if (.Platform$OS.type == "unix") 2L else 1L
    )
    part <- function(name) unlist(lapply(chunks, `[[`, name))
    methods::new(
        methods::getClass("dgCMatrix", where = asNamespace("Matrix")),
        i = part("i"), x = as.double(part("x")),
        p = c(0L, cumsum(part("size"))),
        Dim = c(nrow(profile), as.integer(count)),
        Dimnames = list(rownames(profile), NULL)
    )
}

# Samples of a million reads, with a factor on each gene if `platformSd` > 0.
bulk <- function(profile, count, platformSd = 0) {
    set.seed(2L)
    fraction <- prop.table(matrix(stats::rexp(10L * count), 10L), 2L)
    seen <- profile * stats::rlnorm(nrow(profile), 0, platformSd) * 1e6
    counts <- vapply(seq_len(count), function(j) {
        stats::rpois(nrow(seen), seen %*% fraction[, j])
    }, integer(nrow(seen)))
    rownames(counts) <- rownames(profile)
    list(counts = counts, fraction = fraction)
}

# A compressed file in the layout of 10x Genomics, with `copies` of the cells.
write <- function(cells, copies, file) {
    size <- length(cells@x)
    rhdf5::h5createFile(file)
    rhdf5::h5createGroup(file, "matrix")
    for (name in c("data", "indices")) {
        values <- if (name == "data") as.integer(cells@x) else cells@i
        path <- paste0("matrix/", name)
        rhdf5::h5createDataset(
            file, path, size * copies,
            storage.mode = "integer", chunk = 2^17, level = 1L
        )
        for (copy in seq_len(copies)) {
            rhdf5::h5write(
                values, file, path,
                start = (copy - 1) * size + 1, count = size
            )
        }
    }
    pointers <- c(0L, cumsum(rep(diff(cells@p), copies)))
    rhdf5::h5write(pointers, file, "matrix/indptr")
    rhdf5::h5write(dim(cells) * c(1L, copies), file, "matrix/shape")
    rhdf5::h5write(rownames(cells), file, "matrix/genes")
}
