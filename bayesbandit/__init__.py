"""Bandits for decisions whose effect changes because you use them.

The names in `__all__`, here and in the subpackages that it lists, are the public interface.
They load on first use, so importing the package is quick and changes no setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesbandit.core.notebook import InNotebook as _InNotebook

if TYPE_CHECKING:
    from bayesbandit import fatigue, nudging, recharging, report, restless
    from bayesbandit.core.errors import InputError
    from bayesbandit.decisions.protocol import Choice, Learner
    from bayesbandit.evaluation.backtesting import backtest
    from bayesbandit.evaluation.comparison import Comparison
    from bayesbandit.evaluation.gym import gym_env
    from bayesbandit.evaluation.running import evaluate
    from bayesbandit.evaluation.sizing import size
    from bayesbandit.evaluation.trial import trial
    from bayesbandit.live.agent import Agent
    from bayesbandit.live.next_round import next_round
    from bayesbandit.loading import load
    from bayesbandit.results.fit import Fit

__version__ = "0.1.0"

__all__ = [
    "Agent",
    "Choice",
    "Comparison",
    "Fit",
    "InputError",
    "Learner",
    "backtest",
    "evaluate",
    "fatigue",
    "gym_env",
    "load",
    "next_round",
    "nudging",
    "recharging",
    "report",
    "restless",
    "size",
    "trial",
]

_MODULE_OF = {
    "Agent": "live.agent",
    "Choice": "decisions.protocol",
    "Comparison": "evaluation.comparison",
    "Fit": "results.fit",
    "InputError": "core.errors",
    "Learner": "decisions.protocol",
    "evaluate": "evaluation.running",
    "backtest": "evaluation.backtesting",
    "gym_env": "evaluation.gym",
    "size": "evaluation.sizing",
    "trial": "evaluation.trial",
    "load": "loading",
    "next_round": "live.next_round",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _as_html(result: Any) -> str:
    from bayesbandit.report.page import for_notebook  # which is slow to import

    return for_notebook(result)


_InNotebook._render = _as_html


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
