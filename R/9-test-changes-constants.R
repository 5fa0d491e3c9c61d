# The constants of testExpression(). Effects are natural logarithms, for a step
# of the tested variable from one group to the other.
.changeConstants <- list(
    # A gene with a lower mean count is not fitted.
    leastMean = 1,
    # The noise and the background are learnt from genes that do not change.
    fewestGenes = 30L,
    # The noise is learnt from this many genes, over all levels of expression.
    learntGenes = 2000L,
    # Each of the two learning stages runs this often. The second run mends the
    # first one's linear approximations.
    rounds = 2L,
    # EM iterations for the noise, the background and the priors of the types.
    iterations = 30L,
    # Equation 18's terms at the start: Poisson counts, and 20% of scatter.
    startNoise = list(
        reads = 0.7, molecules = 0.3, common = 0.02, cells = 0.002, typed = 0.02
    ),
    # A state's own scatter is drawn to that of all by this many degrees of
    # freedom, which matters only for a state that gives few genes.
    typedDf = 50,
    # The terms need no more samples x genes than this, but a state needs its
    # markers among the genes.
    noiseValues = 100000L,
    noiseGenes = 500L,
    # The degrees of freedom of a gene's scale until those are learnt: few, so
    # that no gene has much say in the noise.
    startDf = 4,
    # And at most, since some genes always stand out from the trend.
    mostDf = 50,
    # Limits of the variance of a log level around the reference's. At the
    # least, a level can be off by half of a tripling, since the reference may
    # resemble either group.
    levelVariances = c(0.25, 4),
    # A share counts as at least this many of its own standard errors.
    leastShareSes = 0.5,
    # The prior under which effects are fitted: wide, but it keeps them finite.
    effectSd = 2,
    # The prior under which types are compared is a mixture of these.
    effectSds = c(0.25, 0.5, 1, 2),
    # A priori, how far the estimated change of a state's share may be off.
    shiftSd = 0.3,
    # The spread of the real changes beside the background: about a doubling.
    changedSd = 0.35,
    # Most genes must be unchanged, or a change is not told from composition.
    mostChanged = 0.5,
    # The prior chances that a changed gene did so in all types alike, and in
    # two types. They are not learnt: a gene tells these from one type so weakly
    # that small biases would decide, and then name types that did not change.
    alike = 0.05,
    pair = 0.05,
    # The even prior over the types and sizes of changes is worth so many genes.
    priorGenes = 10,
    # A type is named if it changed with this probability, given that one did.
    clearProbability = 0.85,
    # A type is too rare under this mean share of the RNA, which other types can
    # mimic, or where a doubling would be under one standard error.
    rareShare = 0.01,
    widestSe = log(2),
    # Or if no more samples hold it, in effect: two show no scatter.
    fewestSamples = 2
)
