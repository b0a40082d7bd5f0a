"""Filling's tuned constants, each with its reason. None depends on which data set it is."""

# Kinds of modes

# Neighbours' likeness, in standard errors of a shuffled mode's: for the DCT, and for a line.
SURE, LIKELY = 4.0, 2.0
MOST_VARIABLES = 512  # a longer mode's covariance costs more than it gives; low rank serves there
SHORT_MODE = 32  # an ordered mode this short can have a free covariance, which says more
PLENTY_OF_PAIRS = 10  # pairs seen together for each slice, at which a free covariance is reliable
CLOSE = 0.27  # neighbours that differ by less than this share of the variance are a series
FADING = 0.35  # and so are those whose likeness fades by this share within a twentieth of the rows
FAINT = 0.8  # unless they differ by more than this, and so have nothing to give
ONE_UNIT = 10  # times a narrow slice's spread: within this, all the slices have one unit
MOST_TESTED = 100_000  # cells: enough to tell a mode's kind, whatever the size

# Units and warps

WARP_OFFSETS = (0.1, 0.3, 1.0, 2.0, 5.0)  # the candidates for c in log(y − min + c·sd)
WORTH_WARPING = 0.02  # nats for each value: a smaller gain does not repay a second field
MOST_WEIGHED = 5000  # values of each variable, which suffice to choose among so few warps
WELL_SEEN = 30  # values in a typical slice, for a second mode to be standardised too
BEST_WEIGHTS = 0.9  # the quantile of a variable's weights from which its values count as exact
MOST_EXCESS = 1e8  # times the best values' noise variance: more would overflow the solves

# Bounds

ENOUGH_FOR_BOUNDS = 10  # values, before their staying within a limit says anything
PILE, LEAST_PILE = 0.02, 3  # the share and the number of values at an end that make it a limit
FULL_SCALES = (1, 100, 255)  # shares, percentages and 8-bit pictures
TOP_RATING = 10  # whole or half numbers up to this are a rating scale

# Wrong values

TAIL = 0.02  # of the values at each end, which may be slips and so do not set the width
# Times the width between the tails: for an even variable, and a skewed one.
NEAR_SLIP, FAR_SLIP = 2, 10
# A long tail is continuous, but a slip is this many times further out than the value before.
SLIP_GAP = 3
FEWEST_SCREENED = 8  # values, for their width to mean anything
RECURRING = 0.1  # a spike at one place in this share of the series is a line, and no mistake

# The field

CORNER = 0.01  # the spectrum is flat where the Laplacian's eigenvalue is below this
LEAST_EIGENVALUE = 0.01  # of the mean. Pairwise estimates can be negative
BAND = 0.35  # the distance between two bands, in log(1 + frequency)
SEPARABLE_PULL = 8.0  # the separable spectrum counts as this many coefficients in each band
SPECTRUM_FLOOR = 1e-4  # of the variance. It bounds the condition number of the solves
# A band's mean leans to its loud side, and each round removes more of that bias.
SPECTRUM_ROUNDS = 3
# One basis serves every frequency. Whitened fully, the many fine ones would choose it alone, and
# what the variables share at coarse scales would be lost across long gaps.
WHITENING = 0.5
EM_ROUNDS, MORE_ROUNDS = 3, 7  # of EM from a cold start: the least, and more for each share missing
WARM_ROUNDS = 2  # of EM from a field of nearly the same data
LOW_CORNER, NUGGET = 0.001, 0.3  # of the assumed field: its long reach, and its noise's variance
AMPLE_FOR_FIELD = 20_000  # observations, at which a tenth more of them teach a field nothing
SETTLED = 0.75  # the share observed from which EM has converged on a fold, and need not go on
# The most conjugate-gradient steps, and the step at which they stop sooner.
LEARNING, DRAWING, FILLING = (16, 0.1), (50, 0.03), (100, 0.01)
SHALLOW = (30, 0.01)  # for a fold that holds out no deep hole
EXACT = (600, 1e-5)  # for samples that are solved together, and must not feel each other
MOST_STRETCH = 12  # of a mode on its grid; large data is stretched less
ROOMY = 1_000_000  # cells, up to which a stretched grid is cheap
# Small data is drawn in copies, or one draw's luck would be learned.
FEW_CELLS, MOST_COPIES = 20_000, 8
# In cells: the blur before taking slopes, and the window that pools them.
EDGE_BLUR, EDGE_WINDOW = 0.7, 2.0
FLAT_SLOPE = 0.1  # slopes far below this share of the median have no direction
TENSION = 0.3  # the weight of slope beside curvature
STEERING_STEPS = 50  # of conjugate gradients: the field's fill is a close start

# Which ways are tried

MANY_CELLS = 500_000  # cells, from which data that has only modes of variables is left to low rank
FEW_VARIABLES = 4  # up to here a field learns each one's level at no cost, so pooling gains nothing
NARROW = 3  # samples for each variable, from which a field learns a table's covariance
# Low rank adds nothing to a table this narrow, if this many rows for each column show a pair.
FEW_COLUMNS, PAIRS = 32, 5
MOST_CHANNELS = 32  # that are steered by one set of edges: more are unlikely to share them
LARGEST_BLOCK = 10**7  # cells. A larger one stays on its device, and gets the low-rank model alone

# Similar rows

NEAREST_DONORS = 16  # those further off would have almost no weight
MOST_DONORS = 5000  # which keeps the cost linear in the rows
SOFT_DISTANCE = 0.05  # of the mean squared distance, added so that no one donor has all the say
FILLED_DONOR = 0.1  # a donor's value counts this much if it was itself filled

# The contest

SPARE = 3  # observations beyond a model's free numbers, for it to be more than an exact fit
FEWEST_COMPARED = 16  # observations, for the ways to be compared
CONSTANT_RUN = 5  # equal values, and no other, make a variable a constant
WEAK = 0.8  # of the deviations: with such an error, the fit's doubts are the average's too
TRUSTED_SHARE = 0.5  # low rank's share of the average, from which its outliers count
ENOUGH_PIECES = 3000  # held out over all the folds, after which the shares hardly move
ENOUGH_ALONE = 500  # or these, if low rank leaves only noise: they measure it to 3%
PIECES_FOR_EACH = 400  # variable, since a few large misses make most of its error
FOLD_BUDGET = 600_000  # cells over all the folds, since each fold costs as much as the fill
DECISIVE = 100  # pieces, at which a way with no share is dropped if it is half as bad again
BEHIND = 1.5  # times the best error: low rank stops growing, and its residual gets no field
EXACTING = 0.1  # of the deviations: with less error, low rank's freedom from noise can tell
BY_CHANCE = 2  # the entries' worth of squared error that each fitted share can gain by luck
CHOICES = 3  # entries' worth of luck in a rank that was chosen on the held-out entries themselves

# The shares

DEPTHS = (1.5, 4.0)  # in lone holes: they part the shallow holes, the middling and the deep
LEAST_SHARE = 0.03  # a way with less is not worth filling with
CHANCE = 1.0  # each way's own error counts this many entries more, which spreads a lucky lead
# The entries' worth of evidence that a kind of hole takes from all the others.
BORROWED_SHARES = 200
MOST_APART = 512  # variables that get shares of their own: each costs a solve
CAUTION = 0.7  # over √entries: how far the learned ways must beat the simple ones, in squared error
UNTRIED = 10  # the most entries of evidence for each one that was held out in a kind of hole
WILD = 3  # times the typical miss: an entry that every way misses by more counts for less
TETHER = 2  # times the field's held-out error: a wild disagreement, and the room that is then left
USELESS = 0.9  # of the variables' deviations: with such an error the mean would do as well

# Errors and intervals

# Cells drawn for the expected error, and the least and most draws: only sums are needed.
ERROR_CELLS, FEWEST_ERROR_DRAWS, MOST_ERROR_DRAWS = 400_000, 2, 16
BORROWED_ERROR = 10  # the entries' worth of evidence that a slice takes from all the others
LEAST_VARIANCE = 1e-8  # in a variable's unit, so that a constant's ratios stay finite
# The same for intervals, which need each cell's own spread.
INTERVAL_CELLS, FEWEST_INTERVAL_DRAWS, MOST_INTERVAL_DRAWS = 2_500_000, 16, 96
NEAR_WINDOW, WIDE_WINDOW = 1.5, 6.0  # in cells: roughness comes both in spots and in spells
SCALE_RIDGE = 10.0  # the entries' worth of evidence against each correction
# The entries' worth of evidence for its shape that a variable takes from the rest.
BORROWED_SHAPE = 300
