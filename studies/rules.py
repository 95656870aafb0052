"""What an index that knows a programme's rules earns over the plain one with a filter."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayesbandit.decisions.protocol import Learner
from bayesbandit.decisions.registry import Entry
from bayesbandit.restless import problem
from bayesbandit.restless.family import FAMILY
from bayesbandit.restless.learners.ranking import fixed_ranking
from bayesbandit.restless.planning.indices import ranking
from studies.evidence import Figure, kept, table
from studies.playing import earned, instances

ROUNDS, REPLICATES = 20, 200
RULES: dict[str, dict[str, Any]] = {
    "3 rounds of rest": {"cooldown": 3},
    "one call each": {"cooldown": "once"},
    "everyone leaves within 20 rounds": {"ends": ROUNDS},
    "one call each, and everyone leaves": {"cooldown": "once", "ends": ROUNDS},
}


def _filtered(known: problem.Known) -> Learner:
    return fixed_ranking(known, ranking(known.transitions, known.rewards, known.discount, 0))


def _runs(states: int, rules: dict[str, Any]) -> list[np.ndarray]:
    given = {"generator": "random", "arms": 100, "states": states, "budget": 5, "discount": 0.95}
    drawn = instances(
        partial(problem.instance, problem.Problem(**given, **rules), ROUNDS), REPLICATES, 0
    )
    learners = "oracle", Entry(_filtered, told=("transitions",)), "random"
    return [earned(FAMILY, each, drawn, 0) for each in learners]


def against_filtering(folder: Path) -> str:
    rows = []
    for name, rules in RULES.items():
        rows.append([name])
        for states in (2, 4):
            right, plain, random = kept(
                folder / f"rules-{name}-{states}.npy", partial(_runs, states, rules)
            )
            rows[-1].append(Figure(right - random).over(Figure(plain - random)))
    return table(["rules", "2 states", "4 states"], rows)
