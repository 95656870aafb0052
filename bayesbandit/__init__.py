"""Bandits for decisions whose effect changes because you use them.

The names in `__all__`, here and in the subpackages that it lists, are the public interface.
They load on first use, so importing the package is quick and changes no setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesbandit import nudging, recharging, report, restless
    from bayesbandit.core.errors import InputError
    from bayesbandit.core.protocol import Choice, Learner
    from bayesbandit.evaluation.backtesting import backtest
    from bayesbandit.evaluation.comparison import Comparison
    from bayesbandit.evaluation.running import evaluate
    from bayesbandit.evaluation.sizing import size
    from bayesbandit.inference.fit import Fit
    from bayesbandit.live.agent import Agent
    from bayesbandit.live.next_round import next_round
    from bayesbandit.loading import load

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
    "load",
    "next_round",
    "nudging",
    "recharging",
    "report",
    "restless",
    "size",
]

_HOMES = {
    "Agent": "live.agent",
    "Choice": "core.protocol",
    "Comparison": "evaluation.comparison",
    "Fit": "inference.fit",
    "InputError": "core.errors",
    "Learner": "core.protocol",
    "evaluate": "evaluation.running",
    "backtest": "evaluation.backtesting",
    "size": "evaluation.sizing",
    "load": "loading",
    "next_round": "live.next_round",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
