"""Sizes beyond which input is refused before anything is allocated. docs/logs.md lists them."""

from bayesbandit.core.errors import InputError

FILE_BYTES = 2_000_000_000
ROWS = 20_000_000
STEPS = 2_000  # ages or delays on one curve
CURVE_ARMS = 2_000
CURVE_CELLS = 150_000  # arms × steps in one fit
UNIT_SPLINES = 200_000_000  # units × the splines of all curves
MODERATORS = 6
MODERATED = 400  # arms × the moderators' features
PEOPLE_CELLS = 50_000_000  # units × arms in one decision
GROUPS = 100
STATES = 100
ARMS = 1_000_000
TRANSITION_CELLS = 50_000_000  # arms × states × 2 × states
SAMPLED_CELLS = 40_000  # the same, for a user's prior, whose every cell is sampled
SPLIT_CELLS = 4_000_000  # arms × splits, under the default prior
POPULATION_TERMS = 5_000
DRAWN_CELLS = 100_000_000  # draws × arms × states × 2 × states, given to from_draws
ROUNDS = 10_000_000
REPLICATES = 100_000
RUNS = 2_000  # learners × sweep values in one study
STUDY_WORK = 10**13  # runs × replicates × rounds × arms
STUDY_RESULTS = 500_000  # runs × replicates


def check_size(what: str, size: float, limit: int, fix: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, above the limit of {limit:,}. {fix}")
