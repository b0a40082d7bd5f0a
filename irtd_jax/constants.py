"""The solver's tuned constants, each with its reason. None depends on which data set it is.

Filling's are in `filling/constants.py`, and those that differ by device in `back_end.py`.
"""

import math

# The iteration

CORE_STEPS = 2  # of MFISTA: the factors move next, so a more exact core would be wasted
PRUNE_BELOW = 0.05  # of w_n, in observed energy: the penalty would finish such a slice anyway
PRUNE_BELIEFS_BELOW = 1e-5  # the same where rows are uncertain, and a weak slice does no harm
# How far a step's true curvature may lie from that under the mask's mean, as a share of it. It is
# also the share of the error that such a step leaves.
AVERAGING_ERROR = 0.6
ROUGHNESS_BANDS = 24  # of frequencies, log-spaced, so that a long mode costs no more to judge

# The search for the rank

LEAST_START, MOST_START = 4, 16  # slices proposed in each mode at the start
AMPLE = 8  # observations for each free number that the start keeps
SCARCE = 6  # the same ratio, below which new slices need protection
# A list this long has a nearly scalar Hessian in the core, and rounds that cost more than spare
# slices do, so its start is wider.
LONG_LIST, LONG_LIST_AMPLE = 500_000, 4
RAMP = 4  # iterations over which a protected slice meets the full penalty
# Where a spare slice could fit the data exactly, the penalty's σ² falls no faster than this in a
# round's first and later iterations, and stays enough roundings above zero to be felt.
FIRST_FALL, FALL, LEAST_RIDGE = 0.01, 0.8, 10
PATIENCE = 16  # iterations after which a round that gained is followed by another
CALM = 0.15  # the change, in standard errors, below which the next round may begin
PROMISING = 0.55  # the share of the energy needed to survive that a proposed slice must show
SPARSE = 0.01  # the share observed, below which a few large entries can capture a power iteration
SPARSE_SWEEPS = 8  # of that iteration on such data, whose first directions are mostly noise
LONGEST_EXACT_MODE = 256  # above this, no I_n × I_n matrix is built
WARM_UP = 20  # iterations in which random slices find their directions, before they may shrink
SEED_SHARE = 0.1  # of the noise variance, that the random slices hold during the warm-up

# Outliers

KNEE = 4.0  # in spreads; Gaussian noise is then fitted with 99% of least squares' efficiency
SUSPECT = 1.4  # in knees: a value further off, whose weight is under a fifth, is an outlier
FINEST = 3e-4  # no noise counts as less than this share of its value: float32 could not follow
CLUSTERED = 0.1  # how much likelier a large miss makes one beside it, if they are signal
# A fit that discounts nothing has found its own data sound, so a held-out value must be far off to
# count as wrong: by this many deviations, or by the second where the residual is signal.
WRONG, WRONG_IN_DETAIL = 12.0, 64.0

# The slices' scales

# Slices whose log variances scatter by less than this (deviations 13% apart) gain nothing from
# scales. From twice this they get them in full.
NEGLIGIBLE = 0.06
LEAST_INFORMATION = 3  # in a mode's typical slice: about six spare values
# The modes move at once and may correct the same fault, so each takes a share of its step. The
# shares must add up to under 2, or the scales swing for ever.
DAMPING, JOINT_DAMPING = 0.7, 1.8
# An ordered mode keeps one unit, or its factor would lose its smoothness. Its slices' deviations
# become weights, up to this ratio either way.
WEIGHTS_REACH = math.log(10)

# The signs of uneven noise

# Of `scales.unevenness`. Low-rank data in one unit reaches about 2.5, and the signal that a young
# fit has not yet taken up about 0.5.
GROSS_IN_DATA, GROSS_IN_RESIDUAL = 5.0, 1.0
KURTOSIS = 4.0  # a Gaussian's is 3
LEAST_SPARE = 30  # observations beyond the model's free numbers; fewer say nothing about the noise
ALIKE = 0.15  # the correlation of neighbouring misses above which they are signal
SHUT_OUT = 0.02  # the unevenness that unfitted components leave
SHORT_MODE = 8  # slices; fewer may not show it
LARGEST_SIGNAL = 16.0  # in deviations: the edges in pictures stay below it
ALONE = 0.02  # a row whose leverage is this near 1 is fitted whatever its values are
DISCARDED = 10  # times the even fit's miss and its noise: the uneven fit has given such a value up
STRUCTURED = 1.5  # such values for each number that the even fit spent on them, if they are signal

# Validation

MULTIPLES = (4.0, 2.0, 1.0, 0.5, 0.25)  # of the method's strength
WORSE = 1.01  # a held-out error this far above the best ends the growth
GAIN = 0.985  # below the method's strength, each step must bring the error under this share
BEATS_MEAN = 0.97  # of the mean's held-out error: a smaller gain may be luck
# Data is thin below all three: the share observed, the entries for each row, and the plain rank.
THIN_SHARE, THIN_ROWS, THIN_RANK = 0.1, 200, 10
LUCK = 0.3  # over √(held-out entries): the share by which two like fits may differ by chance
CLEAR = 0.8  # of the even fit's error, in the uneven fit's own units
PACE_ROUNDS = 3  # of growth, over which a trial's pace toward its goal is judged
COSTLY = 6e7  # cells times the highest rank: each further round takes longer than all the fields
PAYS = 0.95  # so a model that is still behind must have cut its error to this share in the last

# Fits that are not to be trusted

TRUSTED = 3  # observations for each free number
SHORTEST_WATCHED = 10_000  # entries: a shorter list is soon over, and holds out too few to judge by
FOUND_BELOW = 0.5  # of the values' deviation: a fit whose residual is smaller has found something
# Iterations that a fit needs to let go of entries that it has seen, and between two looks.
FORGETTING, FORGETTING_STRIDE = 16, 4
PROVEN = 0.9  # of the mean's held-out error: a fit below it is watched no longer

# Compiles against iterations

LONGEST_RUN = 16  # iterations between two looks from the driver
LARGE = 2e7  # dense entries from which the driver looks at every iteration
LADDER = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # few padded ranks, so few programs
SPARE = 2  # free slices that a round of growth needs in each mode
COMPILE_FLOPS = 2e11  # about what can be computed in the time of one compile
MOST_WASTE = COMPILE_FLOPS / 40  # the work spent on padding after which a shrinking core drops it
WIDE_FROM = 150_000  # dense entries: smaller data compiles faster with less room
AVERAGED_FROM = 4e6  # dense entries: from here the gain outweighs a compile that may be wasted
AVERAGED_AMPLE = 20  # observations for each free number, below which the mask's mean seldom serves
LISTED_COST = 30  # of a listed entry, in dense ones
SHORTEST_LISTED_DENSE = 10**6  # below this, a list's longer compile costs more than it saves

# Memory and the cache

DENSE_COPIES = 8  # working arrays of the data's size, at the most
GRAM_BUDGET = 2**24  # numbers in the Gram matrices of one chunk of rows
PAIR_BUDGET = 2**23  # numbers in one chunk of Φ's pairwise column products
LARGEST_CLOSED_FORM = 4096  # entries of the core; the solve costs their cube
LONGEST_DCT_MATRIX = 256  # up to here a matrix product beats the FFT
SLAB = 2**18  # entries: a slab and its temporaries fit a CPU's second-level cache
FEWEST_SLABS = 8  # a smaller array is handled whole, which compiles faster
FEWEST_COLUMNS = 512  # of an unfolding in a slab, so that adding up its rows' sums costs little
LARGEST_TILE = 64  # entries: the core's contraction is then a small part of a tile's cost
TILES_PER_GROUP = 4  # on average, so that padding adds at most a quarter

# Derivatives

ADJOINT_STEPS = 300  # the most that the linear solve takes, so that it ends on a loose fit
ADJOINT_MEMORY = 24  # directions that it keeps, each twice the model's size

# New samples and components

REWEIGHTINGS = 16  # each can lower a slice's spread some threefold
MEAN_SHARE = 0.99  # of the mean row that the prior is sure of, so that it stays proper
CP_STARTS = 8  # run as one batch, since alternating least squares has local minima
CP_SWEEPS = 2000  # the most: collinear components converge slowly, and a core's sweep is cheap
CP_TOLERANCE = 1e-10  # of the energy, gained in one sweep
CONSISTENT = 0.8  # the core consistency that a number of components needs
DEGENERATE = -0.8  # the congruence at which two components mostly cancel
UNEXPLAINED = 0.05  # the share of the Tucker model's energy past which CP does not suit it
