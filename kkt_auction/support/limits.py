"""Every limit on time and size. The manual's page on large problems lists those that users meet.

Seconds are those of the cost formulas, for one core, and never of a clock. So a request is refused
on every machine or on none.
"""

# Time
EXACT_SECONDS = 600.0  # an exact sum, a table, or an audit's feasibility
PRINT_SECONDS = 3.0  # for the expectations that printing shows, and again for all the rest
PRINT_WHOLE_VARIABLES = 40  # past it, no formula foretells branch and bound, and printing runs none
COMPARE_SECONDS = 3600.0  # the baselines take several times the solves of one exact sum
REPORT_COMPARE_SECONDS = 10.0
ESTIMATE_SECONDS = 10.0  # the estimate that stands in for an exact sum
EXACT_PRICES_SECONDS = 20.0  # in the report, and where gains are exact without a sweep
SAMPLED_PRICES_SECONDS = 2.0
SAMPLED_GAINS_SECONDS = 5.0
PLAN_PASS_SECONDS = 20.0  # past it a plan samples, since it takes some 30 passes
PLAN_ROUNDS = 500
SWEEP_SECONDS = 60.0  # for finding the kinks
SWEEP_POINTS = 400  # likewise
FRONTIER_SECONDS = 60.0
REPORT_FRONTIER_SECONDS = 10.0  # enough for a picture
MAP_SECONDS = 0.5  # a picture over two bidders' values is thinned to this
REPORT_MAP_SECONDS = 0.1  # the report has no maps if one outcome takes longer
VERIFY_TABLES_SECONDS = 60.0  # past it, the certificate checks a sample
VERIFY_SAMPLE_SECONDS = 2.0
VERIFY_LEVELS_SECONDS = 0.05  # up to this, every misreport at given bids is solved on its own
CONNECT_SECONDS = 10  # to a cluster; this one is by the clock

# The pace of work
BATCH_SECONDS = 0.2  # keeps Ctrl-C and progress bars responsive
TASK_SECONDS = 0.2  # chunks are bundled up to this, so that sending them costs little
RANKING_CHUNK_SECONDS = 0.25
STEPS_CHUNK_SECONDS = 1.0
QUIET_SECONDS = 1.0  # shorter work gets no progress bar
BATCH_ENTRIES = 2**18  # keeps a batch in the processor's cache
KEPT_RULES = 64  # of a batch of queries, in case their prices are asked for
FITTED_PARAMETERS = 64  # entries; with more than this and than queries, each query is compiled
KEPT_ENTRIES = 2**23  # an exact sum this small keeps its allocations, in case tables follow

LISTED_ROWS = 200  # that a summary prepares; printing shows fewer

# Problems
PRIOR_POINTS = 10_000_000
TOTAL_VALUES = 20_000_000  # of the distinct priors, or of the interim rules; each takes 200 bytes
TABLE_ENTRIES = 50_000_000  # 400 MB
TABLE_AXES = 32  # bidders; numpy's broadcasting stops there
SAMPLES = 10**10
SAMPLES_TOWARDS_TARGET = 10**8  # unless the user allows more
DEMAND_RATIO = 1e9  # on a network; beyond it, rounding in large flows would swamp the small ones
ROUTED_FLOWS = 1_000_000  # requests times edges, in multi-commodity flow
PATH_STEPS = 20_000_000  # the edges on all requests' paths
POSITION_PAIRS = 5_000_000  # of a bidder and a slot; written out, each takes some 300 bytes

# Which method takes a domain
SIMPLEX_COLUMNS = 100
SIMPLEX_ROWS = 5_000
SIMPLEX_PAYMENTS_SECONDS = 5e-4  # a solve; past it, walks from HiGHS's basis find payments sooner
POLISHED_UNKNOWNS = 99  # of a conic domain with no cost; past it, Clarabel's answers stand
DENSE_UNKNOWNS = 99  # of Newton's matrix; past it, BLAS starts threads of its own
KERNEL_ENTRIES = 12_000  # of a conic form's coefficients and rows together
TRACED_STEPS = 600_000  # of one of the cone kernel's programs; recording that many takes seconds
KERNEL_BATCH = 4_096  # profiles; keeps their state in the cache, and gives every thread some
SHARED_SECONDS = 0.01  # a shorter batch of cone programs is not worth starting threads for
UNCOMPILED_SECONDS = 0.4  # a process runs traced programs in numpy this long before it loads numba
INTERPRETED_SECONDS = 3e-5  # of order statistics; below this, Python beats loading compiled code
WHOLE_ROW_BRANCHES = 2_000  # MILPs in one solve, to meet rows of long whole numbers exactly
LIBRARY_RANGES_SECONDS = 0.5  # price ranges that take the library less are not worth compiling for
TABLEAU_ENTRIES = 30_000_000  # for the price ranges of one profile; past it, HiGHS finds them
NULL_SPACE_SIDE = 600  # up to it, a dense null space spares HiGHS the prices that are unique
WALK_SECONDS = 0.003  # of a profile's payments by bisection; past it, a curved domain is walked
WALK_LEVELS = 256  # of one bid; with more to solve, even a small quadratic program is walked
WALK_ENTRIES = 60_000_000  # rows times the length of a state, for walks over active sets
COUPLING_ROWS = 8  # of a domain that is solved in its multipliers alone
BLOCK_KINDS = 2_000  # of independent blocks with different rows; each takes milliseconds to build
LATTICE_POINTS = 2_000_000  # of a sum whose distribution is found by convolution
SYMMETRY_SECONDS = 0.05  # a shorter sum is not worth looking for alike bidders
POSITION_PROBE_WORK = 10_000_000  # slots times coefficients, to prove that rows are positions'
LISTED_POINTS = 20_000  # whole allocations
LISTED_ENTRIES = 100_000  # of the dense rows, for listing them

# Checks
VERIFY_MISREPORTS = 2 * 10**9  # past it, the certificate checks a sample
VERIFY_PROFILES = 1_000  # of that sample
VERIFY_RIVALS = 2_000  # distinct allocations to compare against where there are no multipliers
AUDIT_MISREPORTS = 2 * 10**10
INTEGRALITY_STEPS = 4_000_000  # unless the user gives a budget
SYSTEM_ENTRIES = 5_000_000  # of the rows that a verdict hands out at once

# The full programs
MODEL_COEFFICIENTS = 20_000_000  # to state one
MODEL_BYTES = 2_500_000_000  # to solve one
MODEL_ENTRIES = 150_000  # profiles times bidders, under BIC or interim participation
DSIC_MODEL_ENTRIES = 60_000  # under DSIC, with cones, extra constraints or an interior-point method
MISREPORT_WORK = 10**10  # rows times coefficients, under BIC with a joint prior; about a minute
RETRIED_ENTRIES = 5_000  # a larger model that was solved, however poorly, is not solved again
SIMPLEX_MODEL_ENTRIES = 4_000  # past it, Clarabel is faster under BIC with limits on payments
SIMPLEX_MISREPORT_ENTRIES = 50_000  # likewise, profiles times all values, with a joint prior
REFINEMENTS = 24  # each reaches gains up to 10⁹ times smaller than the last
TANGENT_ROUNDS = 200  # in one refinement
REFINEMENT_WORK = 10**10  # pivots times rows, in all of them; about a minute
CLASH_SOLVES = 100  # to tell the constraints that clash from those that are idle
IRONED_VALUES = 3_000  # ironing from the duals is a dense least-squares problem

# The reduced form
ROUNDS = 20_000  # of column generation, unless the user allows more
UNMERGED_TWINS = 32  # with more identical bidders than this, they are solved as one and share ties
BUDGET_SECONDS = 60.0  # for a table of a rule's highest payments; past it, a bound stands in
BUDGET_ENTRIES = 20_000_000  # of that table
VERIFY_RULES = 20  # of a lottery, the likeliest
INTERIM_MISREPORTS = 10**8  # past it, only neighbouring values are tried, which implies the rest

# Exact answers. Those of a proof's size stand in its checker, which imports nothing of ours.
EXACT_MODEL_COLUMNS = 20_000  # of GM1 with caps, extra constraints or a joint prior
EXACT_MISREPORT_COLUMNS = 4_000  # under BIC with a joint prior
EXACT_PIVOT_WORK = 20_000_000  # pivots times coefficients, in one program

# Backtests
LOG_SALES = 10  # the fewest in a log
MODEL_SALES = 100  # the fewest with rivals from which values are recovered well enough to act on
FITTED_POINTS = 1_000  # of the prior that a backtest gives
SEGMENT_SALES = 20  # a segment with fewer gets the fit of the whole log

# Files
PROBLEM_FILE_BYTES = 20_000_000
FILE_BIDDERS = 1_000_000
FILE_NAME_LETTERS = 200_000_000  # of all bidders
FILE_TABLES = 100_000  # sections, inline tables, and those that dotted keys make
KEY_PARTS = 16  # of one dotted key
FILE_SOURCES = 10_000  # priors from distributions and data files; each takes a millisecond or two
FILE_DATA_BYTES = 512 * 2**20  # that all its priors read together
RULES_FILE_BYTES = 128 * 2**20
RULES_ENTRIES = 20_000_000  # of the prices or variables whose shapes a rules file declares
GASLIB_BYTES = 50_000_000
DATA_FILE_BYTES = 128 * 2**20
DATA_FILE_ROWS = 5_000_000
DATA_FILE_CELLS = 30_000_000
UNPACKED_BYTES = 256 * 2**20  # of a workbook
