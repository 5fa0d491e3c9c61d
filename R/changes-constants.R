# The constants of the model of changes. Effects are natural logarithms, for a
# step of the tested variable from one group to the other.
.changeConstants <- list(
    # A gene with a lower mean count is not fitted.
    leastMean = 1,
    # The noise and the shifts are learnt from genes that do not change.
    fewestGenes = 30L,
    # They are learnt from the markers and this many genes, over all levels of
    # expression.
    learntGenes = 2000L,
    # They are learnt in turn, this often. Each round mends the last one's
    # linear approximations.
    rounds = 4L,
    # EM iterations for the noise, the shifts and the priors of the types.
    iterations = 30L,
    # And for the variances of the samples' errors, from this standard
    # deviation.
    errorIterations = 5L,
    startError = 0.1,
    # It is at most this, or a rare state would soak up whatever is unexplained.
    widestError = 0.5,
    # No log amount moves further in one round, by either correction.
    longestStep = 0.5,
    # Equation 17's terms at the start: Poisson counts, and 20% of scatter.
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
    mostDf = 20,
    # Until it is learnt, a donor's effect varies as much as its samples do.
    startDonorRatio = 1,
    # Limits of the variance of a log level around the reference's.
    levelVariances = c(0.01, 4),
    # Its start, and its least for a gene under test: a changed level can be off
    # by half of a tripling, since the reference may resemble either group.
    testedVariance = 0.25,
    # A share counts as at least this many of its own standard errors.
    leastShareSes = 0.5,
    # And this much more, since its logarithm is taken.
    leastShare = 1e-4,
    # The prior under which effects are fitted: wide, but it keeps them finite.
    effectSd = 2,
    # The prior under which types are compared is a mixture of these.
    effectSds = c(0.25, 0.5, 1, 2),
    # Each state has this many markers.
    markers = 40L,
    # A share rests mostly on the best ones, and they respond together, so that
    # about this many count as one.
    markersTogether = 4,
    # Shares are fitted with heavy tails: a greater response moves them no more.
    markerReach = 0.5,
    # A marker whose effect is known better than this has the full weight.
    markerSd = 0.3,
    # testComposition() and typeExpression() learn from the markers, and from
    # this many of the highest genes.
    checkedGenes = 1000L,
    # No shift is expected to be much greater than this.
    widestShift = 1,
    # Where EM starts the spread of a state's effects.
    startSpread = 0.2,
    # A state's typical gene is taken as unchanged only if most genes agree. Its
    # effect may be off by spread^2 / tightSpread, which is negligible below
    # this spread, and leaves it no say at ten times as much.
    tightSpread = 0.02,
    # A response is called broad if it has more than this part of the genes.
    broadResponse = 0.25,
    # If a gene changed in several types, the prior chance that a given one is
    # among them. It is under clearProbability, so that no type is named without
    # evidence of its own.
    among = 0.7,
    # And that it then changed as much as the others.
    alike = 0.6,
    # The prior chance that a change is in several types, before that is learnt.
    several = 0.25,
    # That prior, and the even ones over types and sizes, are worth so many
    # genes.
    priorGenes = 10,
    # A type is named if it changed with this probability, given that one did.
    clearProbability = 0.85,
    # A type is too rare under this mean share of the RNA, which other types can
    # mimic, or where a doubling would be under one standard error.
    rareShare = 0.01,
    widestSe = log(2),
    # Or if no more samples hold it, in effect: two show no scatter.
    fewestSamples = 2,
    # typeExpression() learns how types vary from this many samples, or more.
    fewestVarying = 3L,
    # It learns their programmes' scores in this many rounds.
    scoreRounds = 3L,
    # Genes also move together in ways that the programmes lack, so each counts
    # as this part of an independent one.
    geneTrust = 0.25
)
