"""A budget of sends that many people share, with each one's true chance of a send.

The learner says how likely each person is to be sent something if there were no budget. Those
chances are granted in order of the index until they add up to the budget, and people who tie at
that point share what is left. The decisions are then drawn with exactly the granted chances.
"""

import numpy as np

from bayesbandit.live.people import Decisions, Occasion


def _granted(wanted: np.ndarray, index: np.ndarray, budget: float) -> np.ndarray:
    """Give the share [person] of each wanted chance that the budget allows."""
    index = np.nan_to_num(index)  # a learner with no index leaves everyone tied
    # Indices that agree to 8 digits tie, so that rounding error never decides.
    rank = np.unique(-(index / np.abs(index).max().clip(1e-300)).round(8), return_inverse=True)[1]
    by_rank = np.bincount(rank, wanted)
    spare = budget - (by_rank.cumsum() - by_rank)
    return (spare.clip(0, by_rank) / by_rank.clip(1e-300))[rank]


def _systematic_sample(chances: np.ndarray, budget: int, rng: np.random.Generator) -> np.ndarray:
    """Mark at most one cell in each row, and `budget` in all, each with its own chance.

    The chances are laid end to end, with the rows in a random order, and cut at intervals of 1
    from a random start (Madow 1949).
    """
    order = rng.permutation(len(chances))
    cuts_so_far = np.floor(chances[order].cumsum().clip(0, budget) + rng.random())
    chosen = np.zeros(chances.shape, bool)
    chosen[order] = np.diff(cuts_so_far, prepend=0).reshape(chances.shape) > 0
    return chosen


def within_budget(
    decisions: Decisions, budget: int, floor: float, occasion: Occasion
) -> tuple[Decisions, list[str]]:
    """Decide again with at most `budget` sends, and give any warning. The last option sends none.

    The chances that a floor guarantees are granted first, whatever the index.
    """
    unknown = np.isnan(decisions.chances)  # as those of a user's learner are
    wanted = np.where(unknown, decisions.chosen, decisions.chances)[:, :-1]
    assured, warnings = wanted.clip(0, floor), []
    if (needed := assured.sum()) > budget + 1e-9:
        assured *= budget / needed
        warnings.append(
            f"A floor of {floor:g} needs {needed:,.1f} sends, and the budget allows {budget:,}. So "
            "every send is at random, whatever the index. Lower the floor."
        )
    beyond, index = wanted - assured, decisions.columns["index"][:, 0]
    sends = assured + beyond * _granted(beyond.sum(1), index, budget - assured.sum())[:, None]

    rng = np.random.default_rng([occasion.seed, occasion.round, occasion.decided])
    sent, present = _systematic_sample(sends, budget, rng), decisions.eligible[:, -1]
    chosen = np.column_stack([sent, present & ~sent.any(1)])
    chances = np.column_stack([sends, present * (1 - sends.sum(1)).clip(0)])
    return decisions._replace(chosen=chosen, chances=np.where(unknown, np.nan, chances)), warnings
