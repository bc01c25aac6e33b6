"""Limits on what a file may make us allocate. docs/formats.md lists them."""

from jaxprune.errors import InputError

MODEL_BYTES = 2**28  # of a model file, after gzip
DATA_BYTES = 2**34  # of a policy or vector file
UNPACKED_BYTES = 2**30  # of anything that comes out of gzip, zip or a pipe
DATA_NUMBERS = 2**28  # in the vectors of one file
SETS = 1_000_000  # in one batch
XML_ELEMENTS = 5_000_000
VARIABLES = 60  # names that a POMDPX file declares, apart from rewards
STATES = 2_000_000
ACTIONS = 100_000
OBSERVATIONS = 1_000_000
OBSERVATION_CELLS = 100_000_000  # A * S * Z, which is held dense
TABLE_CELLS = 50_000_000  # non-zero cells of the transitions, or of one POMDPX table
REWARD_TERMS = 500_000_000  # possible (a, s, s', z), visited in blocks when rewards depend on the observation


def check_size(count: int, limit: int, what: str) -> None:
    """Refuse `count` of `what` when that is over the limit."""
    if count > limit:
        found = f"{count:,}" if count < 10**30 else "more than 1e30"
        raise InputError(f"too large: {found} {what}, and the limit is {limit:,}")


def check_model_size(states: int, actions: int, observations: int) -> None:
    """Refuse a model whose names or dense tables would be too large."""
    check_size(states, STATES, "states")
    check_size(actions, ACTIONS, "actions")
    check_size(observations, OBSERVATIONS, "observations")
    factors = f"{actions:,} actions x {states:,} states x {observations:,} observations"
    check_size(actions * states * observations, OBSERVATION_CELLS, f"observation probabilities ({factors})")
    check_size(actions * states, TABLE_CELLS, "rows of transitions (actions x states)")
