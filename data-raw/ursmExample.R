# Makes data/ursmExample.rda. Run from the top folder, with ursm installed:
#
#     R_LIBS=.build/library Rscript data-raw/ursmExample.R

ursmExample <- withr::with_seed(1L, ursm::simulateUrsm(nSamples = 40L))
save(ursmExample, file = "data/ursmExample.rda", compress = "xz")
