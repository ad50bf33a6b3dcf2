"""Every tuned constant of the one-step method. Privacy rests on none of them: see queries.py.

They were chosen on the corpus's tuning part and the census problems. A share is of what is left of μ² when it is asked.
"""

# Evidence, in standard deviations of the noise.
LIKELY = 2.0  # enough where a mistake costs little
SIGNIFICANT = 3.2  # for one of a dozen counts
CERTAIN = 4.5  # for a warning, or a count far out, where a false one would swamp the answer

# The budget.
LEAST_SHARE = 0.0002  # of any query, so that all noise vanishes as ε grows
PLENTY = (1.5, 5.0)  # past this μ the stages' least shares grow, by up to this factor, to make the fit exact
COUNT_NOISE = 0.03  # as a share of the rows: shows the bins that hold the bulk of a column
COUNT_SHARE = 0.015  # the most for counting the indicators, or for one round of whitening the numbers
COLUMNS_SHARE = 0.1  # the most for finding the numeric columns
VITAL_SHARE = 0.06  # the most for an outcome or target that is mostly zero, since all hangs on its few other rows
LEAST_PLACING = 0.004  # and the least for placing those rows: one false bin can triple its size, and mislead the pilot
ROUND_SHARE = 2.5  # over the ease: a pilot's round then resolves the Hessian to about a quarter
ROUND_SHARES = (0.003, 0.06)  # the least and most for one such round; a nonlinear loss takes more rounds, at half each
APPROACH_SHARE = 0.3  # the most for all of those rounds
REFINING = 3.2  # times ease^(−2/3), which balances the pilot's error against the last steps' noise
REFINING_SHARES = (0.02, 0.45)  # the least and most for that
REPEATS = 0.25  # the most for repeating a stage that has not settled
HESSIAN_PARTS = (0.45, 0.22)  # of an early round and of a late one, when the Hessian only has to follow θ
COLUMN_PARTS = (0.6, 0.25)  # of the refining, for H·v; less with labels, whose gradient is the noisier
FIRST_PART = 0.3  # of a stage that has two rounds, so that the second starts near the answer
SURVEY_PART = 0.1  # of a query's share, for the histogram that sets its clip
STEP_PARTS = (0.16, 0.32)  # of the last steps: each counts the rows that it clipped, which sets the next one's clip
CURVATURE_PART = 0.06  # the most of the last steps' share for vᵀHv
SLOPE_SURVEY, ALONG_SURVEY, TERM_SURVEY = 0.035, 0.08, 0.07  # of the same, for the tails of h', v·z and their product
KNOWN_SURVEY, SHORT_RANGE = 0.01, 3.0  # for a factor with two values, or a range so near that nothing can hide in it
SURVEY_POWER, SURVEY_DECAY = 2500.0, 0.7  # past this n·μ those shares fall by this power, as fewer rows are clipped
SAMPLE_ROWS, SAMPLE_EASE = 50_000, 150.0  # the least size and ease of the subset on which the early rounds run
AMPLE_EASE = 90.0  # from which that subset also has the later surveys; rare labels or levels lower it
SUBSET_REFINING = 0.2  # the least share for refining then, since the subset's round is noisy and only one follows it
SETTLED_SUBSET = 0.03  # of vᵀHv: if all rows take more off than this, the subset has misled, and is not used again

# The columns.
UNCOMMON = 0.3  # a value that fewer rows hold can hide in a later histogram's noise, so it is remembered
SPARSE_CLARITY = 18.0  # standard deviations at which a sparse column's rows can be shared out among a few bins
UNSEEN_TAIL = 3.0  # standard deviations past its last visible bin to which a control is taken to reach
FAR_ROWS = 25.0  # times a narrow cluster's variance: rows outside it that add less are only its tail
WITHIN = 0.9  # of an indicator's spread: what is left once the mean of a person's few rows is taken off
GUESS_ROOM = 2.0  # times its guessed size, for a control of which no row could be seen
ENTANGLED = 0.08  # the share of rows from which a level's rows are short enough to whiten with the numbers
ALL_LEVELS = 1.25  # the most that the noisy shares of one factor's levels add up to
PATTERN_CLIP = 0.33  # of the mean square of a column's products with many others: their clip then cuts about half
PATTERN_FLOOR = 0.2  # of an average level's share of the rows: the least that one is taken to have in those products
PATTERN_NOISE = 0.15  # the norm of the noise on their mean, which is then well under any pattern that matters
PATTERN_PART = 0.1  # the least square of that mean for which the pilot's own rounds would not do
HOPELESS = 25.0  # times its share: a query that needs more would have five times the noise that is wanted
WHITENING_NOISE = 0.06  # of the numeric columns' eigenvalues: each round can then stretch an axis tenfold
SETTLED_WHITENING = 0.15  # the least eigenvalue from which the pilot's own rounds can finish the job

# The pilot.
RARITY = 0.8  # the power of the mean curvature by which a rare label lowers the ease
STEEPNESS = 0.5  # of the ease, where curvature has no bound and a few rows can carry the Hessian
RARE_TARGET = 2.0  # a level in fewer than 1/(this·p) of the rows lowers it in proportion
ROOM = 2.0  # a row whose squared norm is more than this many times the typical one gets less weight
ROOM_GROWTH = 0.14  # times a round's ease, so that with budget to spare no row does
AMPLE_ROOM = 40.0  # past which it grows ever more slowly, so that the noise still vanishes
LABEL_RADIUS = 0.9  # of the typical norm, for gradients with labels, which weights on the features alone hardly bias
LABEL_BIAS = 0.02  # over the room: the bias that those weights leave if the model is wrong
FLOOR = 1.5  # over room·p: the least share that a level is taken to have, so that its rows fit in the room
CORRELATION = 0.5  # over √p: how far the Hessian's entries may be from those of independent columns
LIFT = 2.2  # times the noise in the spectrum, below which an eigenvalue is not believed
MISFIT = 0.3  # over the room: how far the weighted Hessian is from the plain one
DRIFT = 0.4  # the relative change in the curvature when predictions move by the loss's own scale
LONGEST_STEP = 1.5  # in the same scale; Newton's method overshoots beyond it
CURVATURE_RISE = 8.0  # the most by which the curvature of the rows that matter rises in one step
CURVATURE_NOISE = 0.04  # relative: a curvature this well known adds nothing to the error
SMOOTHING = 0.3  # of the residuals' spread: the distance over which a narrow loss's curvature is averaged
MEMORY = 6  # gradients that are pooled; older ones were taken too far away
PRIOR_WIDTH = 1.35  # times the median squared coordinate: shrinks pure noise by half, and so biases little
LEAST_PRIOR = 0.5  # of the residuals' spread, for all of a model's effects together
LARGEST_EFFECT = 1.25  # the prior spread of an indicator's log odds, against a level that is nearly separated
VECTOR_BIAS = 0.7  # the weight of what a vector's clip cuts off, against its noise
COHERENCE = 0.45  # the part of that which points one way, and so is bias
RARE_COLUMN = 0.65  # of a rare level's term in H·v, which a clip must keep
RARE_ROOM = 1.6  # times the most that the pilot's Hessian allows a visible level's rows to stand out
WIDE, KNOWN_FRAME = (
    64,
    1.5,
)  # past so many columns a Hessian is dear, so it is not asked again once it changed this little
SETTLED_FRAME = 3.0  # a round is repeated if it changed a direction's curvature by this factor,
SETTLED_MISS = 3.0  # or may have missed by this many times its noise,
SETTLED_BEND = 0.4  # or moved the predictions this far in the loss's scale or the residuals',
SETTLED_CORRECTION = 0.2  # or took this part off vᵀHv

# Tails. Bins are in octaves from a histogram's scale, and are wide where few rows are expected.
COARSE_BINS = (-4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 9)
CURVATURE_BINS = (-7, -5, -3, -2, -1, 0, 1, 2, 3, 5, 8)
FACTOR_BINS = (-2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 7, 10)
TERM_BINS = (-4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1.5, 3, 7)
EDGE_BINS, CROWDED = (-0.75, -0.375, -0.25, -0.125), 60.0  # added when that many rows, over μ√share, will fill them
TAIL_SHAPES = ((-0.5, 1), (-0.25, 1), (0, 1), (0.15, 1), (0.3, 0.7), (0.45, 0.4), (0.65, 0.2))  # Pareto's ξ, its prior
TAIL_ROWS = 12.0  # times a count's noise: the rows to which a tail is fitted
TAIL_MISFIT = 0.05  # relative: no real tail is exactly of that family
LAST_UNIT = 0.5  # the expected number of units past which a tail is cut, so that its variance is finite
EXPECTED_DOUBT = 0.25  # octaves by which a tail that other answers predict may be out of place
EXPECTED_MISFIT = 0.3  # and the relative error of each of its counts
NEAR_BOUND = 16.0  # times the typical size: values often pile up against a stated range as near as this
DEPENDENCE = 1.35  # large slopes and large v·z come together more often than independent ones would
SMALL_GROUP, GROUP_TAIL = 0.15, 2.0  # a level so rare may have a tail longer by this many octaves for each of fanning
SIDE_MIXES = (0.08, 0.4)  # of the way to the other side's tail, if longer; more with bounded slopes, which balance
MIRRORED = 0.25  # octaves by which noise alone sets the two sides of a symmetric tail apart
REACH_ROWS = 6.0  # over μ: about how many rows the best clip cuts
COUNT_DOUBT = 1.2  # of the logarithm of the number of rows that a clip is expected to cut
SINGLE_UNIT, SINGLE_SHARE = 0.14, 0.3  # the noise on a count at which no tail needs guessing, and the most for that
UNFORESEEN_POWER = 2.2  # of the tail of those that nothing foresaw

# The last steps and the interval.
NET_BIAS = 0.62  # of the difference between what the clip cuts from the two sides
FAR, FAR_BIAS = 1.15, 0.6  # and of what lies this far past it on either, which need not cancel
SHORT_SIDE = 0.2  # of the clip's width at least, since that adds little noise
ORDINARY_FAN = 0.8  # octaves between two quantiles, eightfold apart, of a tail about as long as an exponential's
SPARSE_FAN = 0.5  # the most that an outcome is taken to fan out if it is mostly one value
SIDE_SHARE, SKEW_FAN = 0.01, 0.45  # the least fan, for each octave past the first between the two sides at this share
SLOPE_FAN = 0.4  # the part of an outcome's fan that widens the clip; the rest widens only the interval
WILD_ALLOWANCE = 1.0  # more for each octave beyond: such a tail hides more than a fit to it shows
CHEAP_NOISE = 0.55  # of the sampling error: a long tail's clip is widened until its noise is this, as bias is unseen
FULL_FAN, WIDEST = 0.4, 4.0  # the fan from which a tail counts as long, and the most that it is widened, so noise fades
HIDDEN = 0.5  # of the squares that were cut off, which are sampling error too
CURVATURE_DOUBT = 0.25  # relative, of the pilot's vᵀHv
SLOPE_MISFIT = 0.06  # the part of vᵀHv that lies in clipped rows, which do not respond to a step
SETTLED_WALK = 0.4  # of a step's noise: a move that may have missed by more is repeated
UNFINISHED = 0.18  # of the curvature that H·v took off, over what is left: the part of a walk by which it falls short
UNRESOLVED_PART = 7.0  # and of all the confounding, times the fourth power of the Hessian's relative error
SHORTEST = 2.0  # the most for both, which such a Hessian then warns of
SECOND_ORDER = 0.43  # over √p: the skew by which the pilot's squared error becomes bias
PILOT_DOUBT = 4.0  # times the pilot's own error: steps that are less sure than this give way to it
FIELLER = 1.5  # standard deviations by which the curvature is taken to be lower than it was measured
FLATTENING = 0.2  # the widening of an interval that spans the range over which the loss is quadratic
FLAT_NOISE = 0.3  # of the sampling error: with less noise than this, that widening fades, as the plain fit has none

# Beyond one coefficient. Shares are of what is left.
HEAVIEST = 1.5  # times the mean: the most weight that a unit has in the pilot, and more with budget to spare
UNEVEN_EASE = 0.5  # of the ease, since such units need a clip that is wider by about that much
MEAN_ROOM = 2.0  # times the largest visible value, for the clip of a mean
EFFECT_SHARE = 0.08  # for a marginal effect's gradient and rough mean, whose errors enter only at second order
EFFECT_PARTS, USUAL_CLIP = (0.015, 0.25), 4.0  # the least and most for that mean; a term's clip over its spread
CORRELATION_SHARE, CORRELATION_DOUBT = 0.04, 0.15  # for several estimates, and how far the Hessian's guess may be off
STATISTICS_SHARE = 0.1  # for the count of rows and R²
CLUSTER_SHARE = 0.3  # for the clusters' sums, which decide the interval
CLUSTER_CAUTION = 0.7  # standard deviations of its noise that are added to a clustered variance
COMBINING_SHARE = 0.15  # for the first stage that combines several instruments
INSTRUMENT_SHARES = ((0.08, 0.28, 0.61), (0.06, 0.2, 0.44))  # centre, first stage, contrast; without and with clusters

# Warnings.
WEAK_F = 10.0  # the first stage's F below which the usual standard error misleads (Staiger and Stock's rule)
WARN_CLUSTERS = 1.2  # the factor by which noise may widen a clustered interval without a word
OUTSIDE, SCREEN_SHARE = 0.03, 0.006  # the share of rows outside a range that matters, and the most for counting them
INCOMPLETE = 0.5  # the share of incomplete rows that is more likely a mistake than a fact
FEW_LEVELS = 3  # a factor with more is expected to have rare ones
EMPTY_COUNT, EMPTY_SHARE = 22.0, 0.035  # the noise in rows, and the most that it may cost, to call a level empty
EMPTY = 2.2  # standard deviations under which such a count is next to none
RARE_LEVEL = 0.012  # and then only if a level in this share of the rows would have shown
UNRESOLVED = (0.002, 0.02)  # of vᵀHv in the pilot's frame, for a v that has settled and for one that is still moving
UNIDENTIFIED = 10.0  # times the outcome's spread: the standard error, in standard units, of such a term
SEPARATED, SEPARATING_EFFECT = 0.3, 3.8  # the curvature over a constant fit's, or the log odds, that mean separation
ASTRAY = (3.0, 0.5)  # a v with this many times u's own curvature, and this far from u, was led by clipped rows
WARN_DOUBT = 0.4  # the relative error of vᵀHv
WARN_RANGE = 1.2  # the standard error over the range in which the loss is quadratic
WARN_CLIP, WARN_PILOT = 1.35, 2.0  # those errors over noise and sampling error, past which coverage is not reliable
WARN_FAN = 1.05  # an outcome's fan past which single rows, which no count can show, often decide least squares
NEGLIGIBLE = 0.003  # of the outcome's spread: an error in standard units too small to warn of
