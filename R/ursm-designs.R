#' Designs, sample sheets and contrasts
#'
#' How [testComposition()] and [testExpression()] read `design`, `coef`, `data`
#' and `block`. They follow limma. The column `comparison` of each result says
#' what was compared with what.
#'
#' @section The samples' variables:
#' A name in a formula is sought in `data`, in the bulk's `colData`, and among
#' your own variables, in that order. The columns that ursm adds, such as
#' `depth`, come last. `group` in [plotFractions()] follows the same rules.
#'
#' `data` is a data frame, or a text file or workbook with a header. Its row
#' names, or one of its columns, name the samples. It may be in any order, and
#' have further samples. Text becomes groups in alphabetical order: choose the
#' first with `relevel(factor(group), "control")`.
#'
#' Whatever has names is matched to the samples by them, or refused: the sheet,
#' a named vector, `sheet$group`, the rows of a design matrix. What has no names
#' must be in the samples' order. [ursm-inputs] has the rule.
#'
#' Samples without counts, or with a missing value, are left out with a message.
#' Marks such as `unknown`, `N/A` and `[Not Available]` are missing values. It
#' is an error if a column of numbers has other text among them, or if groups
#' differ only in case or spelling. A warning says if numbered donors or batches
#' are fitted as a slope.
#'
#' @section What is tested:
#' For `~ group`, with the groups control, A and B:
#'
#' | `coef` | Test |
#' |---|---|
#' | `NULL` | the last column: B against control |
#' | `"groupA"`, or `2` | A against control |
#' | `"group"`, `2:3`, or `c("groupA", "groupB")` | jointly: do any differ? |
#' | `"groupB - groupA"`, or `c(0, -1, 1)` | a contrast |
#' | `c(A = "groupA", BvsA = "groupB - groupA")` | each contrast, in one table |
#' | the result of [limma::makeContrasts()] | likewise |
#'
#' A term may also be a spline or an interaction, of up to 30 columns. In
#' `~ group * time`, the term `"group"` is the difference at the first time, and
#' `"group:time"` asks whether the groups change differently. In `~ 0 + group`,
#' `"group"` tests the differences between the groups.
#'
#' A joint test of a gene asks in which type it changed, and not at which time
#' or in which group: follow it with contrasts.
#'
#' @section Repeated samples:
#' `block = "donor"`, or `(1 | donor)` in the formula, gives each donor a random
#' effect. What differs between donors, such as a disease, is then judged by the
#' scatter between them, and what differs within donors by the scatter within
#' them. Donors may give any number of samples.
#'
#' A test between donors needs two more of them than coefficients. With fewer, a
#' test within donors gives each a fixed level, as `~ factor(donor) + time`
#' does. There can be one random effect, and no random slopes: average technical
#' replicates of one donor and time first.
#'
#' @examples
#' set.seed(1)
#' sim <- simulateUrsm(nSamples = 18)
#' result <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
#' sheet <- data.frame(
#'     sample = colnames(result), donor = rep(1:6, each = 3),
#'     group = c("control", "drugA", "drugB")
#' )
#' testComposition(result, ~ group + (1 | donor), "group", data = sheet)
#' testComposition(
#'     result, ~group, c(A = "groupdrugA", BvsA = "groupdrugB - groupdrugA"),
#'     data = sheet, block = "donor"
#' )
#' @return This page describes arguments; see each function for its value.
#' @name ursm-designs
NULL
