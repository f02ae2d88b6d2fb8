"""Every tuned number of the adaptive method, with its reason. Tolerances of rounding stay with their solvers.

Lengths are in scaled variables, or in radii of the search region where that is said.
"""

TINY = 1e-300
"""Keeps a quotient finite. It has no other effect."""

# Rounds and the budget
ROUNDS = 90
"""Rounds grow just fast enough to spend the budget in this many, so that a run stays a batch method."""
MOST_GROWTH = 0.2
"""The share of all calls so far that one round of the regression adds once noise dominates. Each round's
design should profit from the last, and the fit's window should hold most of the calls."""
FULL_WAVE, LEAST_WAVES = 0.96, 5
"""A wave may have this share of `min_round_calls`. A budget of fewer waves can't spare one for the end."""
LATE_SHIFT = 0.25
"""Standard errors by which the last answers of an asynchronous run must change a slope to move the point."""
SPARE_SHARE = 0.01
"""Of the budget, left for duplicates of slow calls."""
VALUE_SHARE, LEAST_VALUES = 0.02, 30
"""Of the budget, for the objective at the end. Small budgets get up to `LEAST_VALUES`, within
`SMALL_SHARE`."""
SMALL_SHARE = 0.05
"""The most of the budget that goes to any check of the oracle or of the answer."""
CHECKED_BUDGET = 100
"""From this budget on, a few calls test whether the oracle repeats, and whether close points share noise."""
CURVATURE_SHARE = 0.125
"""The most of the budget for measuring the curvature at the solution from gradients."""
CONFIRMING_SAMPLES = 300
"""Samples without noise before a run ends early. An event of 1% goes unseen in them 5% of the time."""

# Tests
SIGNIFICANT = 3.0
"""Standard errors by which an estimate differs from zero before it counts as real."""
TOL_RISK = 0.01
"""The chance that a gradient said to be below `tol` is not."""
STATIONARY_RISK, STATIONARY_MARGIN = 0.001, 2.0
"""The chance that noise alone passes for a slope, and a factor for the error in the noise's own estimate."""
COVARIANCE_RIDGE = 1e-3
"""A covariance from samples has directions that are quiet by chance. None counts as quieter than this."""
FAR = 1e10
"""A run that travels this many scales is diverging."""

# Travel
TRAVEL_CALLS, TRAVEL_SAMPLES = 600, 32
"""A noisy oracle travels on one common sample for each of this many times n + 1 calls in the budget, and on
this many at most. One sample can lead into a valley that the mean doesn't have."""
HOLDOUT_PERIOD = 2
"""Times n + 1 calls between two checks on a second sample, each of which costs one call."""
AT_REST, RESTING_ROUNDS = 0.03, 3
"""Steps this short, in radii, in this many rounds have found the common sample's minimum."""
IDLE_CHECKS, COLLAPSED = 10, 1e-7
"""Travel on an exact oracle ends after this many checks without gain, or once a round's values differ by this
share of the gain so far."""
PLATEAU_POINTS, PLATEAU_ROUNDS = 3, 24
"""Times n + 1 probes in a round on a plateau; and the rounds, enough to try every size twice, before an exact
oracle is called constant."""

# Steps
SHRINK, EXPAND = 0.25, 0.5
"""The usual limits on the ratio of the actual to the predicted fall."""
BENEFIT_OF_DOUBT = 1.5
"""Standard errors by which a step must fail to be refused. Most steps are good, and a refusal wastes a
round."""
CAUTION = 0.5
"""Standard errors by which a probe must look better to become the current point. The best of many noisy
estimates is otherwise just the luckiest."""
LONGEST_RADIUS, RADIUS_IN_NOISE = 30.0, 0.5
"""The trust radius at most; and where the gradient is lost in noise, which must not carry the point away."""
LAST_STEP = 0.7
"""In radii. A step this short stays among the probes, and needs no call to check it."""
PENALTY = 3.0
"""The merit's curvature across a noisy row, as a multiple of the metric's."""
INNER_STEPS = 6
"""Steps on the model of a function of the means, within one trust region."""

# The store
STORED_ROWS, STORED_NUMBERS = 2000, 2**23
"""The most points and numbers kept, since every checkpoint holds them."""
MOST_NUMBERS, HEAT_NUMBERS = 2**22, 2**16
"""In the raw answers of one round; and kept of one heat, beyond which its samples are averaged in blocks."""
ERROR_DRAWS = 24
"""Kept for each point, in place of its round's whole covariance. Some ten rounds count in a fit, so a
variance from them is good to a tenth."""
CLOSE_SHARE = 0.01
"""Two values whose noise is independent differ by less than this share of it once in two hundred times."""
NOISE_RANGE = 3.0
"""A probe whose noise is this many times the best point's says little about the noise there."""
NOISE_FALL = 3.0, 1.3, 1.05
"""The most that the measured noise falls at one measurement: in travel, after it, and where all samples were
equal, as those of a discrete output often are."""
MOST_LOST, RETRIED_POINTS, FAILED_ROUNDS = 0.2, 4, 3
"""The largest share of the calls that can count as lost at random; the failed points that are tried again to
tell; and the rounds without any answer after which a run stops."""

# The search region
SHARE_OF_ROOM = 0.6
"""A probe goes at most this far toward a limit, where a simulator may be singular."""
FIRST_REACH = 0.4
"""How far a first probe moves each variable, as a share of `initial_radius`."""
SPAN_SHARE, SPAN_LIMIT = 1 / 3, 10.0
"""Bounds say that a variable ranges over this share of their span, unless that is this many times the start's
largest entry: such bounds stand for none."""
TRUST_RADIUS = 2.0
"""In radii. The fit is good a little beyond its probes."""
PROBE_RADII = (0.6, 1.0, 1.7)
"""In radii. The design chooses among these, and the region follows its choice."""
NEAR_RADII, NEAR_SAMPLES = (0.03, 0.3), 3
"""In a round of this many fresh samples, one probe lies in that range to test the fit close to the point."""
CANDIDATES = 60
"""The fewest random candidates for a round's probes."""
STEP_LENGTHS = (0.5, 2.0, 4.0, 8.0)
"""Multiples of the step that a large round tries besides."""
ACROSS_WEIGHT = 0.3
"""Slopes across the constraints only give multipliers, so a design values them less than those along."""
FULL_RESIZE, FULL_RESHAPE = 2.0, 1.0
"""A round of this many times n + 1 points changes the region's size, and its shape, by all that it calls for.
Changing the size faster lets the region outrun the calls that the fit rests on."""
RESIZE_LIMIT, ASPECT_LIMIT = 3.0, 4.0
"""The most by which one round changes the region's size, and an axis beside the others."""
STRETCH_PRIOR, STRETCH_LIMIT, STRETCH_ROWS = 1.0, 0.4, 15
"""Where the fit is rough, the likelihood reshapes the region toward equal roughness in all directions: the
prior precision of a step in the lengths' logarithms, the longest step, and the rows needed for each of its n²
entries."""
ASPECT_FLOOR = 0.15
"""A curvature below this share of the mean can't be told from zero."""
NOISY_RESIZE, NOISY_RESHAPE = 0.7, 1.3
"""On fresh samples the size changes by this power of what is called for, and the shape by this many times the
round's share of the fit's calls. Faster, and the same noise is taken for evidence round after round."""
RISE_TO_NOISE, RISE_BAND = 12.0, 10.0
"""After N calls the objective rises over the region by at most this times N^(-1/3) of one sample's noise in a
difference, and by no less than that over the band."""
SATURATION = 0.12, 0.4
"""Of the way to a level that the objective never passes: the rise over one radius that a run aims to end
with, and the most by the fit's calls on average that supports a verdict, as at a bell curve's inflection."""
RATE_RISE = 0.25
"""The most by which a limited rate changes over one radius."""
CLEAR_RISE = 6.0
"""Standard errors by which that rise should stand out. The point sits in the fit's deepest chance dip, which
alone gives two or three."""
LEAST_LENGTH = 1.7
"""In radii. A shorter Matérn length says that the region is too large for a nearly quadratic model."""
TRAVEL_REACH, NOISY_REACH, PLATEAU_REACH = (4.0, 1.0), (1.0, 0.0), (1000.0, 1.0)
"""The most that the region reaches, in largest scales and in distances travelled. It is least where the
point rests in noise, which would hide that the fit is wrong."""
BLOCK_VARIABLES, BLOCK_VISITS = 100, 3
"""The regression takes this many variables at a time, and the budget visits each block about this often."""

# The regression
WINDOW, WINDOW_PER_VARIABLE = 240, 6
"""Rows in one fit, in all and for each variable if that is more. A fit costs the cube of its rows."""
MOST_CHANNELS, KERNEL_OUTPUTS = 4, 12
"""Up to this many features each get a kernel of their own. More share one, which is learnt from so many."""
NEAR = 2.0
"""In radii. Rows within this are equally useful, so the newest are fitted first."""
MOST_POINTS = 128
"""In one round. Beyond, further calls repeat the points on more samples."""
TREND_VARIANCE = 10.0
"""The prior variance of the level, the slopes and the mean curvature. It fixes the units of the others."""
KERNEL_PRIOR = (1.4, 2.0, -4.0, -2.0, 0.0, 0.0, 1.0)
KERNEL_PRIOR_SPREAD = (1.0, 3.0, 5.0, 2.0, 5.0, 5.0, 1.2)
"""Means and deviations of the logarithms of `GaussianProcess.parameters`. A function is supposed smooth over
some four radii; almost nothing is supposed of the noise."""
CONSTANT_KERNEL = (1.4, -6.0, 0.0, -6.0)
"""The first of those means for a feature that is supposed constant, so that all its scatter is noise."""
KERNEL_STEP = (0.75, 1.5, 1.5, 1.5, 1.5, 1.5, 0.75)
KERNEL_LIMITS = ((-1.0, *[-20.0] * 5, -1.0), (4.0, *[25.0] * 5, 4.0))
"""The most that the parameters change in one fit, and the range in which a Cholesky factor stays true."""
LEAST_NUGGET = 3.0, 2.0
"""At the shortest length, the nugget is at most these logarithms below the variances of the Matérn process
and of the shared noise. Tied values of a 0/1 output would otherwise drive it to zero."""
LEAST_SIGNAL = 4.0
"""The variances of the Matérn process and of the quadratic lie at most this logarithm below the noise's. That
is about what one fit can detect."""
WINDOW_SHARE = 0.5
"""Once noise dominates, rows rest on enough samples for one fit to hold this share of all calls."""
LINK_QUANTILE, LINK_LIMITS, LINK_PRIOR = 0.4, (-3.0, 6.0), 0.05
"""The link's offset is exp(shape) times this quantile of the values' heights, which walls don't reach. The
shape's range runs from a logarithm to a line, with a weak pull to the middle."""
LINK_NOISE, LINK_RESIDUAL, LINK_SCORING_STEPS = 0.15, 3.0, 3
"""The most noise, and the largest residual, in the link's units for which so many scoring steps converge."""
MISFIT_TO_NOISE, HEIGHT_TO_MISFIT = 4.0, 2.0
"""Scatter of this many times the measured noise is misfit. The region then shrinks, and a row is trusted to
within its height above the best over this number."""

# The choice of estimator
REGRESSION_VARIABLES = 20
"""Up to here every run from values begins with the regression. Beyond, differences fit a model sooner."""
DIFFERENCED_VARIABLES = 2000
"""The probes of one whole gradient take the square of this in memory."""
POOLED_GRADIENTS = 100
"""Differences take over from the regression if the budget left buys this many gradients. With fewer, what
they must spend on carrying the pool outweighs their efficiency."""
AMPLE_GRADIENTS = 1000
"""With this many, they take over even if the regression has not yet surrounded a minimum."""
LINE_LENGTH = 0.2
"""Of the line on which smoothness is tested."""
ROUGH_TO_NOISE, ROUGH_TO_SLOPE, ROUGH_TO_CURVATURE = 3e-3, 1e-4, 0.03
"""Along that line, fifth differences that vary between samples by less than these shares of the first's
noise, of the first or of the second leave a narrow difference unbiased."""
FIXED_KINK = 0.2
"""A kink that all samples share must stand out more beside the second difference, as a polynomial can mimic
it."""
UNSHARED_NOISE, ROUNDED_DIGITS = 0.2, 1e-5
"""Close points that differ by this share of the noise share none of it; by this share of the value, are
rounded."""

# Pooled gradients
JITTER = 1e-4
"""The first gradient is taken this far from the start, which may be a maximum, or tie variables in a kink."""
LONG_STEP = 0.02
"""Over a shorter step the trapezoid rule on gradients is more accurate than a difference of values."""
LINEAR_REACH = 0.1
"""Over this length the means are taken to be linear."""
WALL = 50.0
"""A step uphill that meets this many times the known curvature has met a wall, which says nothing of x."""
CHECK_PERIOD = 4
"""Steps on the common sample between two checks on a fresh one, unless the last says that noise is near."""
SECANT_WIDTH = 1e-3
"""The length of the further secants of a large round."""
STEADY_SAMPLES = 12
"""Samples that show the noise well enough to judge a step, where the budget allows."""
POOL_GROWTH, GROW_BELOW = 2.5, 1.6
"""The pool grows by this factor once the gradient is within this many standard errors of zero."""
PAIR_SHARE = 0.01
"""Of a round's samples, the least that is seen at both ends of the step."""
CONTROL_GAIN, CONTROL_DOF = 3.0, 3
"""Control variates are used where they divide the variance by this much, which chance seldom does; and so
many pairs beyond their number are drawn for them."""
CLOSING_SHARE = 0.04
"""Of the budget, for a few last short steps that settle on the pool."""
TRAIL_POINTS = 12
"""The latest points from which late samples are still carried to the pool."""
SPAN_EXCESS = 4.0
"""The noise of secants varies by this factor with their direction alone."""
SPAN_TO_NOISE, LONGEST_SPAN, SPAN_BIAS = 0.7, 0.6, 0.2
"""A noisy secant is stretched until the gradient changes by this share of one sample's noise, and to this
length at most. It is then supposed to be off by this share."""
VARIANCE_PRIOR, VARIANCE_RANGE, VARIANCE_FALL = 8.0, 0.1, 30.0
"""Earlier samples count as this many in a variance, fading over this length. Discrete outputs often agree in
a few samples, so a variance falls by at most this factor in a step."""
POWELL_DAMPING, SECANT_GROWTH = 0.2, 1e4
"""One secant keeps at least this share of the modelled curvature (Powell), and raises it at most this
much."""
SECANT_MEMORY, SECANT_ENTRIES = (5, 40), 500_000
"""The range of the number of secants kept, and the numbers that they may take."""
FEW_VARIABLES, SCALE_DEAD_ZONE, IDLE_SHARE = 30, 5.0, 0.02
"""Up to this many variables, scales are guessed one by one. A guess within this factor of the common scale is
chance, and a variable with this share of the largest effect has too small a scale."""
COVARIANCE_VARIABLES = 100
"""Up to here a covariance is a matrix; beyond, it is its diagonal."""

# The verdict
GAIN_LEVEL, GAIN_DRAWS = 0.95, 1000
"""The confidence of `remaining_gain`, and the draws behind that quantile."""
GAIN_MARGIN = 1.5
"""The least factor for what a quadratic misses of the gain left."""
DRIFT_MARGIN, MOST_DRIFT = 8.0, 0.5
"""The bound grows by this times the share, up to that most, by which a fitted Hessian changes over its
probes. Straight probes climb the walls of a curved valley, and so overstate the curvature along its floor."""
RECENT_SHARE = 0.25
"""A run is supposed able to gain again what it gained over this last share of its calls."""
SMALL_GAIN, SMALL_NOISE = 0.05, 0.02
"""Success leaves at most these shares of the gain made, or of one sample's noise. Much of that noise may be
the same at every point, so it counts for less."""
RISING = 2.0
"""Standard errors by which the objective must rise along a direction for it to count as determined."""
BEYOND_ROUNDING = 100.0
"""A difference that exceeds its modelled error this many times is real, though the metric is only a guide."""
FLAT_REACH = 0.25
"""Probes must reach this far to show that a direction is flat."""
CURVATURE_GROUPS, CURVATURE_REACH = 8, 0.3
"""The curvature's error is read from this many groups of samples, on probes at most this far out."""
FLAT_MINIMUM = 0.7
"""Intervals are withheld if the curvature changes by this share within two standard errors of x."""
ADVISED_GROWTH = 4.0, 10.0, 1000.0
"""Factors on the budget that a run without success advises: the least, which halves the noise; where nothing
tells how much is needed; and the most, beyond which any figure would be a guess."""
LEAST_SAMPLES = 10
"""Behind a standard error."""
UNDETERMINED_SHARE = 0.1
"""A variable that has this share of its movement along axes without clear curvature gets no interval."""
WALL_GAP = 1e4
"""Values that stand this many times higher than all the lower ones are a cliff, which no smooth fit should
see."""
NEGLIGIBLE_GAIN = 1e-4
"""With this share of the gain made left, a point succeeds even though its gradient shows through the
noise."""

# Noisy rows, tails and calibrations
DENSE_STATISTICS = 200
"""The most variables of any problem but a plain mean. Each feature has a dense gradient."""
MOST_ROWS, RECENT_ROWS = 200, 8
"""The most noisy rows in play; and times n + 1, the latest points that show a row to lie far inside."""
LEAST_TAIL_SAMPLES, LEAST_EVENTS = 4, 3.0
"""Samples at a point that say anything of a quantile; and those expected in a tail before a row on it counts
as shown (the rule of three)."""
NOISE_PRIOR = 3.0
"""The store's noise counts as this many samples in a heat's variance."""
CARRYING_ERROR = 0.1
"""The share by which a model's change of a row over a short move is supposed to be wrong."""
LEVEL_SHARE = 0.3
"""Of the budget: the least for the heats if a noisy row binds, and the least for the search before them."""
HEAT_TO_SEARCH = 3
"""A calibration's heats have from this many times the calls of the searches between them, to its square."""
NEAR_LIMIT, MARGIN_RESERVE = 4.0, 1.1
"""Standard errors within which a row may bind; and a factor on the margins, so that the last step's own error
leaves them enough."""
MARGIN_SHARE = 0.25
"""The share of the margins' price that counts against success. The user asked for them, and the price is an
upper bound of twice its likely size."""
MARGIN_AS_ERROR = 0.8
"""A margin counts as an error of this share of it, so that a 95% interval for x holds the solution without
one."""
DENSITY_ERROR = 0.55
"""This times k^(-1/4), for k samples in the tail, is the relative error of the density by which a quantile's
multiplier turns into a probability's. It is that of a normal kernel one standard error wide."""

# Integers
LEAST_UNITS = 0.8
"""The region reaches this far in each integer. Rounding would leave narrower probes at a single value."""
RACE_SHARES = 0.55, 0.75
"""Of the budget: where the race begins at the latest, and where it ends if some variables are continuous."""
RACE_ROUNDS, RACE_SAMPLES, RACE_POINTS, MODEL_RIVALS = 24, 4, 100, 4
"""A race's first round takes one of this many parts of its calls, and this many samples at least. It
remembers this many points, and the model names this many more rivals than there are integers."""
LATTICE_NODES = 300
"""Quadratic programs in one search for whole points. The first leaves are mostly the best."""
