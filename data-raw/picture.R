# Draws the README's picture from the first vignette's fit. Run from the top
# folder:
#
#     R_LIBS=.build/library Rscript data-raw/picture.R

grDevices::pdf(NULL)
source(knitr::purl("vignettes/ursm.Rmd", tempfile(), quiet = TRUE))
ggplot2::ggsave(
    "man/figures/fractions.png", plotFractions(fit, group = "hours"),
    width = 7.5, height = 2.8, dpi = 110
)
