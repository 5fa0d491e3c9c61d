# The constants of the robust model for bulk. The numbers in brackets are the
# equations of vignette("model"), and inst/bench/constants.R measures how much
# the results owe to each value. A variance is that of a natural logarithm.

.robustConstants <- list(
    ## Signature genes (1 to 3)
    # Of the bulk's distance from the reference, the share that differs between
    # types. A cohort cannot measure it, since it looks like composition. Much
    # more would exceed the whole scatter that real cohorts show.
    typeShare = 0.1,
    # The same for the errors of genes that several types express, which move
    # together and so do not average out.
    overlapShare = 2,
    # A biological variance typical of donors. It stands in where there are too
    # few samples to measure one.
    usualVariance = 0.05,
    # A variance too small to matter, beside that of any real bulk.
    smallVariance = 0.01,
    # The weight, in samples, of flat proportions in the concentration of their
    # prior. It keeps that finite in a small or uniform cohort.
    flatSamples = 2,
    # Their weight in the prior's mean: enough to keep a rare type alive, and
    # too little to lift an absent one.
    evenSamples = 0.5,

    ## Closure (4 to 6)
    # Of the variance among a type's markers, the share that they have in
    # common: in all samples alike, and in one sample.
    sharedShare = 0.1, ownShare = 0.4,
    # Of the platform's variance, the share that all types' markers have in
    # common against the rest of the genes.
    levelShare = 0.1,
    # Heavy tails discount single reads, which lowers all log signals by about
    # this much where the signature's counts are nearly all zero.
    sparseBias = 0.7,
    # No pair of platforms in the benchmarks differs by much more than this.
    # More is a sign of foreign RNA, and must not excuse it.
    mostPlatform = 1,
    # Factors beyond this many standard deviations are not the platform's, and
    # count as one in a type's mass.
    believedSds = 3,
    # A squared log factor counts up to this multiple of the median in a type's
    # scatter: two standard deviations of a normal law.
    scatterCut = 9,
    # The prior of the standard deviation of a sample's total, which genes such
    # as the mitochondrial move: its median, and the spread of its logarithm.
    totalSd = 0.02, totalSpread = 1.5,
    # Samples share donors and batches, so a cohort of any size tells the types'
    # scales no better than this many independent samples.
    independentSamples = 10,

    ## Shared errors (13)
    # The markers' common error also scales what other types put into them. Its
    # variance there, as a share of the markers' own.
    spillShare = 0.05,
    # One sample cannot tell its own errors from the platform's, and takes both
    # for the latter, of which less is common to a type. This much is added to
    # the shared variances for that, and it fades with the square of the cohort.
    loneVariance = 1,
    # The bulk may hold this much more of a type's markers in other types than
    # the cells show. It is what gives an absent type a percent or two.
    hiddenBackground = 0.05,

    ## Types without cells (7 and 8)
    # A marker's level in its type, in units of the mean gene, and the standard
    # deviation of its logarithm. Real markers run from 1 to 300.
    markerLevel = 10, markerSpread = 1.5,
    # A marker's level in other types without cells, over its mean in the bulk.
    markerLeak = 0.01,
    # A missing type's least signal, over its mean. It keeps the logarithm
    # finite.
    leastSignal = 0.01,
    # The least prior variance of a new type's level of any other gene.
    newVariance = 1,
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
    # A missing type's RNA over its excess: the median, and the spread of its
    # logarithm. Near 2 for a distant type, and 100 for a close one.
    excessScale = 3, excessSpread = 1.5,
    # The variance of a sample's foreign share around its excess.
    excessVariance = 0.05,
    # The share of the genes that count as well expressed, and a number of plain
    # ones added to them, so that one gene cannot decide a small panel.
    wellExpressed = 0.2, plainGenes = 100,
    # A gene is strange at this many times its level in every type.
    strangeFold = 10,
    # The share of the well-expressed genes that a change of platform makes
    # strange, and what a wholly foreign tissue adds to that.
    strangeByPlatform = 0.015, strangeByTissue = 0.15,
    # The spread of the log odds of the foreign share that this count suggests.
    strangeSpread = 1,
    # The parts of a foreign tissue's RNA that may pass for profiled types, each
    # as likely as the others. Left-out types run from none to nearly all.
    likenesses = c(0, 0.25, 0.5, 0.75),
    # The range of a foreign share's prior median, so that it rules nothing out.
    leastForeign = 0.01, mostForeign = 0.9,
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
    typicalGenes = 500L, namedGenes = 20L,
    # The most rounds in which a sample's noise and proportions are updated.
    sampleRounds = 30L
)

# Keeps variances positive where the paper's model holds.
.leastVariance <- 1e-5

# The signature's fit starts from wide variances, so that no gene is taken for
# an outlier early. .accelerate() lowers the damping from here.
.signatureStart <- list(factorVariance = 0.5, biological = 0.3, damping = 0.3)
