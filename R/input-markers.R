# Marker genes: a named list from type to genes.

# Checks the form, and joins the entries of a type that is named twice.
.checkMarkers <- function(markers) {
    if (length(markers) == 0L) {
        return(NULL)
    }
    if (is.character(markers) || is(markers, "List")) {
        markers <- as.list(markers)
    }
    modes <- c("NULL", "character", "numeric")
    if (!.isNamedList(markers) || !all(vapply(markers, mode, "") %in% modes)) {
        .abort(c(
            "{.arg markers} must be a list of gene names, named by type.",
            i = "From a table, use {.code split(table$gene, table$type)}."
        ))
    }
    markers <- lapply(markers, function(x) if (is.factor(x)) .asText(x) else x)
    types <- unique(names(markers))
    .checkModelSize(1L, length(types), "markers")
    lapply(stats::setNames(nm = types), function(type) {
        given <- unlist(markers[names(markers) == type], use.names = FALSE)
        unique(given[!is.na(given)])
    })
}

# The markers as indices of the model's genes, or NULL. `needy` are the types
# that have nothing but their markers.
.matchMarkers <- function(markers, data, needy) {
    if (is.null(markers)) {
        return(NULL)
    }
    first <- .orElse(data$cells, data$bulk)
    aliases <- if (!is.null(data$genes[["key"]])) {
        .aliases(data$genes$key, data$genes$data)
    }
    found <- lapply(markers, .findMarkers, aliases, first$gene)
    translated <- if (!is.null(aliases) && all(is.na(unlist(found)))) {
        .translateKeys(.geneKey(unlist(markers)), data$genes$key)
    }
    if (!is.null(translated)) {
        type <- factor(rep(names(markers), lengths(markers)), names(markers))
        found <- split(translated$gene, type)
        .note(
            "markers", "matched", .countGenes(translated$gene),
            "translated the identifiers with ", translated$package
        )
    }
    for (type in intersect(names(markers), if (length(data$bulk)) needy)) {
        if (!any(found[[type]] %in% .sharedGenes(data$bulk))) {
            .abortNoMarkers(type, markers[[type]], data)
        }
    }
    lost <- Map(function(x, gene) .asText(x[is.na(gene)]), markers, found)
    .noteOn(
        unlist(lost, use.names = FALSE), "markers", "dropped", "left out",
        "marker", "not among the genes"
    )
    found <- Filter(length, lapply(found, function(x) unique(x[!is.na(x)])))
    if (length(found) > 0L) found
}

# Numbers are names if the genes have such names, and row numbers otherwise.
.findMarkers <- function(given, aliases, rowGene) {
    key <- .geneKey(given)
    if (is.numeric(given) && !any(key %in% aliases[["names"]])) {
        return(rowGene[match(given, seq_along(rowGene))])
    }
    gene <- rep(NA_integer_, length(given))
    for (alias in aliases) {
        left <- is.na(gene)
        if (any(left)) {
            gene[left] <- .matchKeys(key[left], alias)
        }
    }
    gene
}

.abortNoMarkers <- function(type, given, data) {
    inputs <- c(
        if (!is.null(data$cells)) "the cells",
        if (!is.null(data$bulk)) "the samples"
    )
    .abort(c(
        paste0(
            "The type {(.examples(type))} has no cells with counts, and none of
            its {.arg markers} is among the genes of ",
            if (length(inputs) > 1L) "both ", paste(inputs, collapse = " and "),
            "."
        ),
        "*" = "Its markers: {(.examples(given))}.",
        "*" = "The genes: {(.examples(data$genes$name[
            .sharedGenes(.orElse(data$bulk, data$cells))]))}.",
        i = "Give at least one marker that is, by the same kind of identifier."
    ), class = "ursm_genes")
}
