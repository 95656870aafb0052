"""Reading figures out of finished studies."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import bayesbandit
from bayesbandit.results.intervals import number

HERE = Path(__file__).parent


class Figure(NamedTuple):
    """An estimate, as one value a replicate whose mean it is. Sums of these stay paired."""

    values: np.ndarray
    setting: str = ""  # at which a sweep was best

    @property
    def mean(self) -> float:
        return float(self.values.mean())

    @property
    def se(self) -> float:
        count = len(self.values)
        return float(self.values.std(ddof=1) / np.sqrt(count)) if count > 1 else 0.0

    def __str__(self) -> str:
        if self.se <= 1e-9:
            return number(self.mean)
        digits = max(0, 1 - int(np.floor(np.log10(self.se))))
        return f"{self.mean:,.{digits}f} ± {self.se:,.{digits}f}"

    def over(self, other: "Figure") -> "Figure":
        """The ratio of the means, linearised by the delta method."""
        ratio = self.mean / other.mean
        return Figure(ratio + (self.values - ratio * other.values) / other.mean)

    def less(self, other: "Figure") -> "Figure":
        return Figure(self.values - other.values)


def exact(value: float) -> Figure:
    """A figure with no sampling error, such as the worst case of all."""
    return Figure(np.array([value], float))


def estimated(mean: float, se: float) -> Figure:
    """A figure whose replicates are not at hand. It pairs with no other."""
    return Figure(np.array([mean - se, mean + se]))


def least(*figures: Figure) -> Figure:
    return min(figures, key=lambda each: each.mean)


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.done: dict[str, bayesbandit.Comparison] = {}

    def study(self, name: str, rounds: int | None = None) -> bayesbandit.Comparison:
        key = f"{name}-{rounds}" if rounds else name
        if key not in self.done:
            print(key, flush=True)
            self.done[key] = bayesbandit.evaluate(
                HERE / f"{name}.toml", rounds=rounds, out=self.folder / key
            )
        return self.done[key]

    def runs(
        self, name: str, learner: str, rounds: int | None = None, **where: Any
    ) -> list[tuple[int, dict]]:
        """A setting of None matches the runs that leave it out."""
        table = self.study(name, rounds).results
        return [
            (run, settings)
            for run, settings in table["settings"][table["learner"] == learner].items()
            if all(settings.get(key) == value for key, value in where.items())
        ]

    def path(
        self,
        name: str,
        learner: str,
        figure: str = "regret",
        rounds: int | None = None,
        **where: Any,
    ) -> Any:
        """[replicate, round] of the one run that matches."""
        [(run, _)] = self.runs(name, learner, rounds, **where)
        return self.study(name, rounds).to_xarray()[figure][run]

    def one(
        self,
        name: str,
        learner: str,
        figure: str = "regret",
        rounds: int | None = None,
        **where: Any,
    ) -> Figure:
        return Figure(self.path(name, learner, figure, rounds, **where).values[:, -1])

    def published(self, name: str, learner: str, figure: str = "regret", **where: Any) -> Figure:
        return self.one(name, learner, figure, **where, exploration=1)

    def best(self, name: str, learner: str, figure: str = "regret", **where: Any) -> Figure:
        """At the exploration with the least regret, in hindsight."""
        final = self.study(name).to_xarray()[figure].values[..., -1]
        runs = self.runs(name, learner, **where)
        return least(*(Figure(final[run], f"{each.get('exploration', 1):g}") for run, each in runs))


def geometric_mean(ratios: Sequence[Figure]) -> Figure:
    """The ratios are taken to be independent."""
    mean = np.exp(np.mean([np.log(each.mean) for each in ratios]))
    error = np.linalg.norm([each.se / each.mean for each in ratios]) / len(ratios)
    return estimated(mean, mean * error)


def kept(path: Path, compute: Callable[[], Any]) -> np.ndarray:
    if not path.exists():
        print(path.stem, flush=True)
        np.save(path, compute())
    return np.load(path)


def table(header: list[str], rows: list[Any]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
