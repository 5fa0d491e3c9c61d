# Blood lineages: how a profile shows them, and the RNA that their cells hold.

# RNA per cell, relative to a CD4 T cell, in the tables of three programs:
#   EPIC       mRNA_cell_default; Racle et al. (2017), eLife 6, e26476. Its
#              macrophages are an assumption, and are left out;
#   quanTIseq  TIL10_mRNA_scaling.txt; Finotello et al. (2019), Genome Medicine
#              11, 34. Macrophages are the mean of M1 and M2;
#   Kassandra  cell_types.yaml, which holds the reciprocals; Zaitsev et al.
#              (2022), Cancer Cell 40, 879-894. Neutrophils are granulocytes.
# "other" is a cell of solid tissue: EPIC's uncharacterised cells, and
# Kassandra's fibroblasts and endothelium.
.publishedContent <- rbind(
    "T cell" = c(EPIC = 1, quanTIseq = 1, Kassandra = 1),
    "B cell" = c(1.02, 1.03, 1),
    "NK cell" = c(1.11, 1.84, 1),
    "monocyte" = c(3.59, 2.05, 2),
    "neutrophil" = c(0.33, 0.43, 0.37),
    "dendritic cell" = c(NA, 2.2, 3.85),
    "macrophage" = c(NA, 2.01, 10),
    "plasma cell" = c(NA, NA, 5.2),
    "other" = c(1.01, NA, 9.5)
)

# A score is the mean log of a set of genes over their usual levels, so that it
# is near zero in a cell of the set's kind.
.lineageConstants <- list(
    # The range of a gene's term, so that no gene decides alone.
    lowest = -4, highest = log(2),
    # One more gene has this term: a set of few genes proves little.
    doubt = -1.5,
    # A kind is recognised from this score on: a third of the usual levels.
    least = -1.1,
    # Plasma cells and macrophages dilute the genes of all leukocytes, which
    # need only reach an eighth.
    leukocyte = -2.1,
    # A lineage must lead by this much over any with half or twice its RNA.
    lead = 0.3,
    # Nuclei have less than a twelfth of a cell's ribosomal transcripts.
    nuclei = -2.5
)

# Sets x states: the scores of the sets in extdata/lineage-genes.csv. Genes are
# found by symbol in any case, which covers the mouse, or by Ensembl identifier,
# among the names or in a column of their table.
.geneSetScores <- function(profile, genes) {
    constants <- .lineageConstants
    sets <- utils::read.csv(
        system.file("extdata", "lineage-genes.csv", package = "ursm"),
        comment.char = "#"
    )
    row <- rep(NA_integer_, nrow(sets))
    for (names in .aliases(.geneKey(genes$name), genes$data)) {
        names <- toupper(names)
        for (wanted in sets[c("symbol", "ensembl")]) {
            row[is.na(row)] <- match(wanted, names)[is.na(row)]
        }
    }
    term <- .clamp(
        log(1e6 * profile[row, , drop = FALSE] / sets$level),
        constants$lowest, constants$highest
    )
    found <- as.vector(rowsum(1 * !is.na(row), sets$set))
    scores <- (rowsum(term, sets$set, na.rm = TRUE) + constants$doubt) /
        (found + 1)
    scores[found == 0, ] <- NA
    colnames(scores) <- NULL
    scores
}

# Each state's row of .publishedContent. Dividing cells, and so lymphomas and
# cell lines, hold far more RNA than their lineage, and count as "other".
.recogniseLineages <- function(scores) {
    constants <- .lineageConstants
    content <- rowMeans(log(.publishedContent), na.rm = TRUE)
    lineages <- setdiff(names(content), "other")
    scores[is.na(scores)] <- constants$lowest
    apply(scores, 2L, function(score) {
        best <- names(which.max(score[lineages]))
        rivals <- lineages[abs(content[lineages] - content[[best]]) > log(2)]
        clear <- score[[best]] > max(
            constants$least, score[rivals] + constants$lead
        )
        resting <- score[["leukocyte"]] > constants$leukocyte &&
            score[["dividing"]] < constants$least
        if (clear && resting) best else "other"
    })
}

# Whether the states that have cells are nuclei.
.areNuclei <- function(scores, hasCells) {
    isTRUE(
        stats::median(scores["ribosome", hasCells]) < .lineageConstants$nuclei
    )
}
