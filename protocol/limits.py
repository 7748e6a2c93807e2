"""The stated limits. Input past one of them is refused before any work is spent on it."""

MAX_NODES = 2_000
MAX_PARAMETERS = 2_000
MAX_STATE = 200
MAX_LINKS = 2_000
MAX_FLOWS = 20_000
MAX_TIMES = 50_000
MAX_BUSES = 3_000
MAX_AREA_BUSES = 400
MAX_METERS = 4_000
MAX_CLASSES = 100
MAX_LEVELS = 200
MAX_NAME_LENGTH = 200
MAX_MESSAGE_BYTES = 40 * 2**20  # holds a full metric at MAX_PARAMETERS
MAX_CONTROL_BYTES = 64 * 2**20  # holds a result at MAX_NODES and MAX_PARAMETERS
MAX_JOB_BYTES = 2**20
MAX_RESULT_BYTES = 2**28
MAX_LINE_LENGTH = 2**20
MAX_COVARIANCE_ROWS = 5_000
MAX_MAGNITUDE = 1e100  # squares of the data must stay finite
MAX_PREDICT_BYTES = 2**18  # for one request, during which the node does nothing else
# For one payload of a feed.
MAX_NESTING = 32
MAX_FIELDS = 50_000
MAX_ORIGIN_LENGTH = 1_000
# For a node's feeds: the topics that are remembered, and the devices whose values are joined.
MAX_TOPICS = 10_000
MAX_ORIGINS = 1_000
MAX_FEEDS = 32
# For a stream: the steps of a lag or of a horizon, and the horizons of one job.
MAX_STEPS_APART = 20_000
MAX_HORIZONS = 48
# Under masking: the sites with rows, and the rows in any level or class over all the sites.
MIN_MASKED_SITES = 3
MIN_MASKED_GROUP = 3
MAX_MASKED_PARAMETERS = 400
MAX_MASKED_LEVEL_BYTES = 164
# For a formula, a filter, or the conversion of a unit.
MAX_FORMULA_LENGTH = 20_000
MAX_FORMULA_DEPTH = 50
MAX_FORMULA_CALLS = 500
MAX_TERMS = 2_000
MAX_FACTORS_IN_A_TERM = 6
