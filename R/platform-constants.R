# The constants of the robust model for bulk. The numbers in brackets are the
# equations of vignette("model"), and inst/bench/constants.R measures what each
# is worth. A variance is that of a natural logarithm.

.robustConstants <- list(
    ## Variances (1 to 6)
    # A biological variance typical of donors. It stands in where there are too
    # few samples to measure one.
    usualVariance = 0.05,
    # A variance too small to matter, beside that of any real bulk.
    smallVariance = 0.01,
    # One of which little is known: a platform's before the pilot fit, and at
    # least that of a new type's level of a gene.
    wideVariance = 1,
    # Of the bulk's distance from the reference, the share that differs between
    # types. It limits how far another platform's bulk moves the profiles.
    typeShare = 0.1,

    ## Closure (4 to 6)
    # Of the variance among markers, the share that they have in common: in all
    # samples alike, and in one sample.
    sharedShare = 0.1, ownShare = 0.4,
    # Factors beyond this many standard deviations are not the platform's, and
    # count as one in a type's mass.
    believedSds = 3,
    # The standard deviation of a sample's total, which genes such as the
    # mitochondrial move. A saved platform has its own.
    totalSd = 0.02,
    # Samples share donors and batches, so a cohort of any size tells the types'
    # scales no better than this many independent samples.
    independentSamples = 10,

    ## Shared errors (13)
    # The markers' common error also scales what other types put into them. Its
    # variance there, as a share of the markers' own.
    spillShare = 0.05,
    # The bulk may hold this much more of a type's markers in other types than
    # the cells show. It is what gives an absent type a percent or two.
    hiddenBackground = 0.05,
    # Types yield unequal reads for their RNA. They are taken to differ by a
    # quarter, as their cells do in capture.
    yieldSd = 0.25,

    ## Types without cells (7 and 8)
    # The prior standard deviation of the log scale of a signal that has no
    # profile behind it: a factor of 20 either way, so that closure decides.
    scaleSpread = 1.5,
    # The least share that a prior expects of such a type, and its least signal
    # over its mean. It keeps logarithms finite.
    leastShare = 0.01,
    # With fewer samples, correlations cannot tell a false marker from a true,
    # nor a new type's level of a gene from the gene's platform factor.
    fewSamples = 5,
    # The variance of a new type's share that comes from its likeness to the
    # profiled types, which closure cannot test.
    likenessVariance = 0.1,

    ## Foreign RNA (9 and 10)
    # A gene's floor is its level in this low quantile of the samples: near the
    # least, but safe from one failed sample in fifteen.
    floorQuantile = 0.07,
    # An excess starts this far above the floor: a factor for the model's own
    # misfit, and a number of a typical gene's standard deviations.
    excessFactor = 1.1, excessSds = 4,
    # A missing type's RNA over its excess: near 2 for a distant type, and 100
    # for a close one.
    excessScale = 3,
    # The share of the genes that count as well expressed. One of them is
    # strange at strangeFold times its level in every type.
    wellExpressed = 0.2, strangeFold = 10,
    # The share of the well-expressed genes that a change of platform makes
    # strange, and what a wholly foreign tissue adds to that.
    strangeByPlatform = 0.015, strangeByTissue = 0.15,
    # The parts of a foreign tissue's RNA that may pass for profiled types, each
    # as likely as the others. Left-out types run from none to nearly all.
    likenesses = c(0, 0.25, 0.5, 0.75),
    # A sample is flagged from this foreign share on.
    flaggedShare = 1 / 3
)

# Sizes that bound the cost, and hardly change the results.
.bulkLimits <- list(
    # A larger cohort is represented by this many samples.
    cohortSamples = 200L,
    # Foreign RNA is sought among this many genes of the most reads, and
    # followed in this many of them.
    searchedGenes = 5000L, followedGenes = 200L,
    # The genes that give the typical scatter, and those that a fit names.
    typicalGenes = 500L, namedGenes = 20L
)

# Keeps variances positive where the paper's model holds.
.leastVariance <- 1e-5
