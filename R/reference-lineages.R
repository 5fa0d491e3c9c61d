# Which blood lineage each state belongs to, for the prior of its RNA content
# (reference-content.R). Its label says so, if its genes bear that out.
# Otherwise its genes alone do.

# The kinds of cell that have a set in extdata/lineage-genes.csv, with the words
# that name them in a label, and their row of .publishedContent. Those of no row
# are listed so that they are not mistaken for one.
.cellKinds <- data.frame(matrix(
    ncol = 3L, byrow = TRUE,
    dimnames = list(NULL, c("set", "lineage", "words")), data = c(
        "T cell", "T cell", "(gd|nk)?t(cell)?s?|tregs?|th|tfh|mait|cd[48].*",
        "B cell", "B cell", "b(cell)?s?",
        "NK cell", "NK cell", "nk(cell)?s?|killer",
        "monocyte", "monocyte", "mono(cyte)?s?",
        "neutrophil", "neutrophil", "neutro(phil)?s?|granulocytes?|pmns?",
        "dendritic cell", "dendritic cell", "dendritic|[cm]?dc[s123]?",
        "plasmacytoid", "dendritic cell", "dendritic|plasmacytoid|pdcs?",
        "macrophage", "macrophage", "macs?|macro(phage)?s?|tams?|kupffer",
        "plasma cell", "plasma cell", "plasma(blast|cell)?s?|pb",
        "mast cell", "other", "mast(cell)?s?|baso(phil)?s?",
        "eosinophil", "other", "eos(inophil)?s?",
        "red cell", "other", "eryth.*|rbcs?|reticulocytes?",
        "platelet", "other", "platelets?|megakaryocytes?"
    )
))

# With one of these words, a label that names a lineage is not of resting cells.
.growingWords <- paste0(
    "cycling|dividing|prolif.*|precursors?|progenitors?|pr[eo]|(lympho)?",
    "blasts?|line|malignant|lymphoma|leuka?emi[ac]|myeloma"
)

# Microglia have the genes of macrophages, and a small part of their RNA.
.smallKindWords <- "microglial?"

# Sets x states: the scores of the sets of genes. A score is the mean log ratio
# of a set's genes to their usual levels, so it is near zero in a cell of the
# set's kind. Genes are found by symbol in any case, which covers the mouse, or
# by Ensembl identifier, among the names or in a column of their table.
.geneSetScores <- function(profile, genes) {
    sets <- .readExtdata("lineage-genes.csv")
    row <- rep(NA_integer_, nrow(sets))
    for (names in .aliases(.geneKey(genes$name), genes$data)) {
        names <- toupper(names)
        for (wanted in sets[c("symbol", "ensembl")]) {
            row[is.na(row)] <- match(wanted, names)[is.na(row)]
        }
    }
    ratio <- 1e6 * unname(profile[row, , drop = FALSE]) / sets$level
    if (isTRUE(genes[["markersOnly"]])) {
        # A signature has no absolute scale. The typical gene is put at its
        # usual level in the state that has most of it.
        highest <- stats::median(matrixStats::rowMaxs(ratio), na.rm = TRUE)
        ratio <- ratio / max(highest, 1, na.rm = TRUE)
        # It has a gene of all leukocytes only if some of them lack it.
        row[sets$set == "leukocyte"] <- ratio[sets$set == "leukocyte", ] <- NA
    }
    # The ratios are bounded, so that no gene decides alone. A pseudo-gene with
    # a log ratio of -1.5 shrinks the score of a small set.
    term <- .clamp(log(ratio), .lowestScore, log(2))
    found <- as.vector(rowsum(1 * !is.na(row), sets$set))
    scores <- (rowsum(term, sets$set, na.rm = TRUE) - 1.5) / (found + 1)
    scores[found == 0, ] <- NA
    scores
}

.lowestScore <- -4

# Each state's row of .publishedContent. Dividing cells, and so lymphomas and
# cell lines, hold far more RNA than their lineage. They count as "other",
# unless their label is that of a plain blood cell and most other states rest.
.recogniseLineages <- function(scores, stateType) {
    # A set shows at a third of its usual levels. An eighth is enough for the
    # genes of all leukocytes, which plasma cells and macrophages dilute, and
    # then to bear out a label.
    third <- -1.1
    eighth <- -2.1
    kinds <- .cellKinds
    content <- rowMeans(log(.publishedContent), na.rm = TRUE)[kinds$lineage]
    dividing <- (scores["dividing", ] > third) %in% TRUE
    # "effectorT" has the words "effector" and "t", but "HEK293T" is one word.
    labels <- paste(names(stateType), stateType)
    labels <- gsub("([a-z])([A-Z][A-Za-z]*)", "\\1 \\2 \\1\\2", labels)
    words <- strsplit(tolower(labels), "[^a-z0-9]+")
    vapply(seq_along(words), function(k) {
        says <- function(pattern) {
            any(grepl(paste0("^(", pattern, ")$"), words[[k]]))
        }
        score <- pmax(scores[kinds$set, k], .lowestScore, na.rm = TRUE)
        named <- vapply(kinds$words, says, NA)
        leukocyte <- !isTRUE(scores["leukocyte", k] < eighth)
        borneOut <- named & score > (if (leukocyte) eighth else third) &
            !any(says(.growingWords), dividing[k] && mean(dividing) > 1 / 2)
        best <- which.max(replace(score, any(borneOut) & !borneOut, NA))
        # Without a label, it must lead any kind with half or twice its RNA.
        rivals <- abs(content - content[[best]]) > log(2)
        evident <- score[[best]] > max(third, score[rivals] + 0.3) &&
            leukocyte && !dividing[k] &&
            !any(named & kinds$lineage == "other", says(.smallKindWords))
        if (any(borneOut) || evident) kinds$lineage[[best]] else "other"
    }, "")
}
