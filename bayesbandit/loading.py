"""`bayesbandit.load`: whatever was saved."""

import os
from typing import Any

from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike
from bayesbandit.evaluation import comparison
from bayesbandit.live.agent import Agent
from bayesbandit.results import storage
from bayesbandit.results.fit import restore_fit


def load(path: PathLike) -> Any:
    """Open a saved fit, agent or comparison. Loading runs no code.

    An agent that uses your own learner or prior needs it again: use `Agent.load`.

    Parameters
    ----------
    path : str or path
        A file that `save` or `--out` wrote, or the folder of a study.

    Returns
    -------
    Fit, Agent or Comparison
        Whichever was saved.

    Examples
    --------
    >>> import bayesbandit
    >>> bayesbandit.Agent("recharging", "ucb", arms=["news", "sport"], budget=1).save("agent.nc")
    >>> list(bayesbandit.load("agent.nc").arms)
    ['news', 'sport']
    """
    if os.path.isdir(path):
        if not os.path.exists(os.path.join(path, comparison.FILE)):
            raise InputError(
                f"{path} holds no finished study. Run compare with --out {path} first."
            )
        path = os.path.join(path, comparison.FILE)
    saved = storage.read(path, "fit", "agent", "comparison")
    if saved.kind == "agent":
        return Agent.load(path)
    with storage.intact(path):
        return restore_fit(saved) if saved.kind == "fit" else comparison.restore_comparison(saved)
