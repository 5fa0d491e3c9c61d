#' What can be passed as data
#'
#' [ursmReference()], [deconvolve()], [ursm()] and `predict()` take data as they
#' come. An ordinary input gives the same result as its clean form, and an
#' ambiguous one is an error that names the argument and the remedy. Whatever is
#' dropped, merged or assumed is said once, and recorded. Inputs are never
#' modified, and sparse ones are never made dense.
#'
#' @section Containers:
#' `sc` and `bulk` have genes as rows. Either can be:
#'
#' | Input | Counts used by default |
#' |---|---|
#' | matrix, or any numeric class of the Matrix package | |
#' | DelayedArray, such as an HDF5Array; BPCells matrix | read in blocks |
#' | the path of a file or folder, or several | as [readCounts()] finds them |
#' | data frame or tibble | the columns of numbers |
#' | named vector | one sample |
#' | SummarizedExperiment and its subclasses | `"counts"`, or the first assay |
#' | Seurat, version 3 to 5 | `"RNA"`, `"Spatial"`, or the active assay |
#' | ExpressionSet | `"counts"`, or `"exprs"` |
#' | DGEList, or a list from tximport | `counts` |
#' | a list from Seurat's `Read10X()` | `"Gene Expression"` |
#'
#' The subclasses include SingleCellExperiment and DESeqDataSet. `assay.type`
#' picks another assay, by name or number, for both inputs or for each, as in
#' `c(sc = "counts", bulk = "tpm")`. The split layers of a Seurat assay are
#' joined, and stay on disk if they are there. SCTransform's corrected counts
#' are used only if `assay.type` names them. The annotation of genes, cells and
#' samples is kept.
#'
#' Every column of a numeric matrix is a sample, so a bulk matrix with a column
#' such as `Length` is refused. A data frame has its gene names in the row names
#' or in a column. Its other text is set aside, and so are the columns of
#' numbers that [readCounts()] would leave out. A bare matrix, data frame or
#' file with genes as columns is transposed, if the labels or the names show it.
#'
#' @section Names of cells, samples and spots:
#' One rule matches labels, sample sheets, design matrices, positions and known
#' proportions to the counts: **whatever has names is matched by them, or
#' refused**. Only what has no names is taken in the order of the counts.
#'
#' * A table's names are its row names, or the column whose values are the
#'   names, whatever its heading. The table may be in any order. Rows that
#'   share a name must agree. Rows of other cells or samples are left out,
#'   except that [calibrate()] refuses them.
#' * Case, surrounding spaces, and what [read.csv()] does to punctuation do not
#'   matter. Barcodes match whether they end in `-1`, in `.1` or in neither.
#' * Row numbers do not count as names. A table that has only those is refused
#'   if they show that its rows were reordered.
#' * A look-up such as `types[cluster]` is named by the clusters. Those names
#'   are ignored, and it is taken in order.
#' * A vector without names is refused beside a table that is in another order
#'   than the counts, since it could be in either order.
#'
#' If your labels have different names but are in the right order, remove the
#' names with [unname()].
#'
#' @section Genes:
#' The model's genes are those of `sc`, or of `bulk` if there is no `sc`. Genes
#' that `bulk` lacks still get profiles and imputation; genes only in `bulk` are
#' left out. Results keep the order and spelling of the input.
#'
#' * Rows whose names are equal, apart from surrounding spaces and an Ensembl
#'   version, are summed.
#' * Names that find no partner are compared again without regard to case or
#'   punctuation (`HLA-A` and `hla.a`), and matched if only one fits.
#' * If fewer than half of the names match, as with symbols against Ensembl
#'   identifiers, the columns of `rowData()` on both sides are tried. Then
#'   symbols and Ensembl or Entrez identifiers are translated, if the species'
#'   annotation package, such as org.Hs.eg.db, is installed.
#' * Features that are not RNA are left out: antibodies, guides, hashtags, peaks
#'   and control probes. The feature types of the file or of `rowData()` decide.
#'   Without any, names such as `CD3_TotalSeqB`, `HTO-1` and `BLANK_0006` do:
#'   remove any others yourself.
#' * Rows without a name and summary rows (`__no_feature`, `N_unmapped`,
#'   `Total`) are left out.
#' * A name that a spreadsheet made a date, such as `2-Sep`, is matched to its
#'   gene. `1-Mar` and `2-Mar` could each be two genes and are not; nor are
#'   dates written in numbers alone.
#' * If neither input has names and they have as many rows, they are matched by
#'   position, and the genes are called `gene1`, `gene2` and so on.
#'
#' It is an error to share fewer genes than there are types, or to share fewer
#' than 100 that are also under 5% of the shorter list.
#'
#' @section Values:
#' Values must be on a linear scale: counts, estimated counts, TPM, FPKM, CPM or
#' shares of the total. Missing, infinite and negative values are errors, and so
#' are log-scale and scaled data. For logarithms, the message gives the line of
#' R that undoes them.
#'
#' Logarithms are recognised as values up to 32 that are not whole, and that
#' lack the long upper tail of expression or turn into multiples of one read
#' when exponentiated. Each column is judged by itself. Small values that could
#' be on either scale are refused: if they are linear, multiply them by 1000.
#' Logarithms that were rounded to whole numbers cannot be recognised.
#'
#' Under the robust model, a bulk sample whose values are mostly whole has as
#' many reads as they add up to. Any other counts as a million reads, or as
#' fewer if most of its genes are zero and its small values are single reads.
#'
#' Empty genes, cells and samples keep their place in the results.
#'
#' @section Labels:
#' `cellType`, `subject`, `cellState`, `condition` and `study` are character,
#' factor or integer vectors, the name of a column in the annotation of `sc`, or
#' a data frame or file as for [readLabels()]. Types follow the levels of a
#' factor, and are sorted otherwise. Labels may hold any characters.
#'
#' * Labels that differ only in case or spelling, such as `T cell` and `t_cell`,
#'   are an error. Spaces around a label do not count.
#' * Without `cellType`, column names that repeat are the types, as in the
#'   references of CIBERSORTx.
#' * A cell whose type is `NA`, blank, or a mark such as `nan` or `None` is
#'   unlabelled. [ursm()] types it. The text `"NA"` is refused as a type.
#' * A level that no cell has is dropped, unless `markers` names it. Types that
#'   only `markers` names come last.
#' * A type whose cells are all empty is an error, unless it has markers.
#' * Each state lies within one type. A cell without a type takes that of its
#'   state, and the cells of a type that have no state form one more state.
#' * Cells without a subject count as one more subject, and likewise for a
#'   condition or a study. A subject's name in two studies is two subjects.
#' * The robust model leaves a cell out of the profiles if one huge count would
#'   decide them. The cell keeps its label, and `summary()` names it.
#'
#' `markers` is a list, named by type, of gene names or row numbers. A type
#' without cells needs at least one marker that is in `bulk` and, if it is
#' given, in `sc`. Bulk alone, without markers, is not identifiable.
#'
#' @section Limits:
#' Larger inputs are refused before anything is allocated.
#'
#' | | At most |
#' |---|---|
#' | genes (rows) | 1,000,000 |
#' | types or states | 200 |
#' | genes times types or states | 20,000,000 |
#' | cells | 100,000,000 |
#' | samples | 1,000,000 |
#' | spots | 20,000,000 |
#' | one value | 2^53 |
#' | a text file, unpacked, other than Matrix Market | 2 GiB |
#' | lines of a table of counts, and fields of any line | 2,000,000 |
#' | lines of a file of labels, beyond the cells | 10,000,000 |
#' | cells of a workbook's sheet | 100,000,000 |
#' | compression of a text over 32 MiB | 500-fold |
#'
#' A sparse matrix in memory holds at most 2^31 - 1 non-zeros. A DelayedArray
#' can hold more.
#'
#' @section Files:
#' [readCounts()] lists the formats. Of an H5AD file, `assay.type` names the
#' matrix, and `cellType` and the other labels name columns of `obs`.
#'
#' A fit does not copy counts that are on disk, so their file must stay where it
#' is. If its contents change, whatever needs the counts stops. For
#' `HDF5Array`'s own sparse readers on Debian, call
#' `rhdf5::h5errorHandling("normal")` first.
#'
#' @return This page describes arguments; see each function for its value.
#' @examples
#' sim <- simulateUrsm()
#' # A data frame with its genes in a column, in another order and case.
#' bulk <- data.frame(gene = toupper(rownames(sim$bulk)), sim$bulk[, 1:3])
#' bulk <- bulk[rev(seq_len(nrow(bulk))), ]
#' rownames(bulk) <- NULL
#' fractions(ursm(sim$sc, bulk, sim$cellType))
#' @name ursm-inputs
NULL
