"""The results of a study: tables, paired differences, and what they mean."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesbandit.core.files import PathLike
from bayesbandit.core.notebook import InNotebook
from bayesbandit.families import FAMILIES
from bayesbandit.results import storage
from bayesbandit.results.intervals import Interval, counted
from bayesbandit.tables.writing import plain

FILE = "comparison.nc"
# The columns that every comparison has, beside its figures. No setting's column may take one.
_COLUMNS = {"learner", "settings", "label", "problem", "round", "rank", "verdict", "told"}
_COLUMNS |= {"behind", "behind_lower", "behind_upper"}


def spelled(settings: dict[str, Any]) -> str:
    return ", ".join(f"{k}={f'{v:g}' if isinstance(v, float) else v}" for k, v in settings.items())


def _error(values: np.ndarray) -> np.ndarray:
    """Give the standard error of the mean over replicates, the second axis."""
    count = values.shape[1]
    return values.std(1, ddof=1) / count**0.5 if count > 1 else np.nan * values[:, 0]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(InNotebook):
    """What `evaluate` returns. A run is one learner, with one value of each sweep.

    Attributes
    ----------
    study
        All that the results depend on.
    warnings
        What to keep in mind about them.

    Examples
    --------
    >>> import bayesbandit
    >>> result = bayesbandit.evaluate("nudging", ["oracle", "dragon"], rounds=200, replicates=4)
    >>> result.to_pandas()["learner"].tolist()
    ['oracle', 'dragon']
    >>> dict(result.to_xarray().sizes)
    {'run': 2, 'replicate': 4, 'round': 100}
    >>> result.save("comparison.nc")
    >>> bayesbandit.load("comparison.nc").to_dict() == result.to_dict()
    True
    """

    study: dict[str, Any]
    warnings: list[str]
    _runs: list[dict[str, Any]]  # learner, settings, problem, and whether it is an oracle
    _totals: xr.Dataset  # each figure [run, replicate, round]

    def __repr__(self) -> str:
        return f"<Comparison: {self.study['family']}, {counted(len(self._runs), 'run')}>"

    def __str__(self) -> str:
        return "\n".join([*self.advice, spelled_totals(self).to_string(index=False)])

    @functools.cached_property
    def _names(self) -> pd.DataFrame:
        names = pd.DataFrame({"learner": [run["learner"] for run in self._runs]})
        own = [spelled(run["settings"]) for run in self._runs]
        label = [
            f"{name} ({s})" if s else name for name, s in zip(names["learner"], own, strict=True)
        ]
        names = names.assign(label=label, problem=[spelled(run["problem"]) for run in self._runs])
        # Users' learners may share a name, so those that do are numbered in their order.
        alike = names.groupby(["label", "problem"])
        numbered = names["label"] + " #" + (alike.cumcount() + 1).astype(str)
        return names.assign(label=numbered.where(alike["label"].transform("size") > 1, label))

    @functools.cached_property
    def _settings(self) -> pd.DataFrame:
        """Give a column to each swept key of the problem, and to each setting of a learner."""
        taken = _COLUMNS | {f"{name}{end}" for name in self._totals for end in ("", "_se")}
        columns: dict[str, list[Any]] = {}
        for part, owner in (("problem", "problem"), ("settings", "learner")):
            for key in dict.fromkeys(key for run in self._runs for key in run[part]):
                name = key
                while name in taken or name in columns:
                    name = f"{owner}_{name}"
                values = [run[part].get(key) for run in self._runs]
                columns[name] = [str(v) if isinstance(v, list | dict) else v for v in values]
        return pd.DataFrame(columns, index=self._names.index)

    @functools.cached_property
    def results(self) -> pd.DataFrame:
        """The totals at the last round, averaged over replicates, with standard errors.

        `label` and `problem` name a run here, in `ranking` and in `curves`. All three end
        with a column for each swept key of the problem, and for each setting that a learner was
        given. It is empty for the other learners. If its name is taken, it starts with `learner_`.
        """
        table = self._names[["learner"]].assign(
            settings=[{**run["problem"], **run["settings"]} for run in self._runs]
        )
        for name, figure in self._totals.items():
            table[name] = figure.values[..., -1].mean(1)
            table[f"{name}_se"] = _error(figure.values[..., -1])
        return table.join(self._names[["label", "problem"]]).join(self._settings)

    @functools.cached_property
    def ranking(self) -> pd.DataFrame:
        """On each problem, how far each learner's reward falls `behind` the best one's.

        Differences are paired by replicate, with a 90% interval. Oracles are left out. `told` names
        the part of the truth that a learner was given. With a fit nobody knows it, so that
        learner comes last, with the verdict "told".
        """
        reward, parts = self._totals["reward"].values[..., -1], []
        learning = ~np.array([run["oracle"] for run in self._runs])
        told = np.array([" and ".join(self._told(run)) for run in self._runs], object)
        names = self._names[learning] if learning.any() else self._names
        for _, group in names.groupby("problem", sort=False):
            unfair = (told[group.index] != "") & ("fit" in self.study)
            order = group.index[np.lexsort([-reward[group.index].mean(1), unfair])]
            behind = reward[order[0]] - reward[order]
            mean = behind.mean(1)
            margin = _error(behind) * stats.t.ppf(0.95, reward.shape[1] - 1)
            verdict = np.where(mean - margin > 1e-9 * np.abs(reward).max(), "worse", "tie")
            parts.append(
                group.loc[order].assign(
                    rank=np.arange(len(order)) + 1,
                    **Interval(mean, mean - margin, mean + margin).columns("behind"),
                    verdict=np.where(np.sort(unfair), "told", ["best", *verdict[1:]]),
                    told=told[order],
                )
            )
        return pd.concat(parts).join(self._settings).reset_index(drop=True)

    def _told(self, run: dict[str, Any]) -> tuple[str, ...]:
        learners = FAMILIES[self.study["family"]].learners
        if "told" in run or run["learner"] not in learners.table:  # format 1 does not record it
            return run.get("told", ())
        return (*learners.table[run["learner"]].told, *learners.declared(run["settings"]))

    @functools.cached_property
    def curves(self) -> pd.DataFrame:
        """The mean regret against the round."""
        regret, rounds = self._totals["regret"].values, self._totals["round"].values
        table = self._names.loc[self._names.index.repeat(len(rounds))].assign(
            round=np.tile(rounds, len(regret)),
            regret=regret.mean(1).ravel(),
            regret_se=_error(regret).ravel(),
        )
        return table.join(self._settings).reset_index(drop=True)

    @property
    def advice(self) -> list[str]:
        """Which learner earns most on each problem, in words."""
        if self.study["replicates"] == 1:
            return ["One replicate cannot rank learners. Run more for standard errors."]
        lines = []
        fair = self.ranking[self.ranking["verdict"] != "told"]
        for problem, group in fair.groupby("problem", sort=False):
            best, tied = group.iloc[0], group.loc[group["verdict"] == "tie", "label"].tolist()
            if len(group) == 1:
                line = f"{best['label']} has no other learner to be ranked against."
                if (self._names["problem"] == problem).sum() > 1:
                    line += " Those that are told the truth are set aside."
            elif tied:
                line = (
                    f"It is a tie: {best['label']} earns most, but these replicates cannot "
                    f"tell it from {' or '.join(tied)}."
                )
            else:
                second = group.iloc[1]
                lead = Interval(*second[["behind", "behind_lower", "behind_upper"]])
                line = (
                    f"{best['label']} earns most: {lead} more than {second['label']} over "
                    f"{counted(self.study['rounds'], 'round')}."
                )
            lines.append(f"With {problem}: {line}" if problem else line)
        unfair = self.ranking.drop(fair.index).drop_duplicates("learner")
        return lines + [
            f"{each.learner} was told the true {each.told}, which nobody knows in your programme. "
            "It is a yardstick, and cannot be deployed."
            for each in unfair.itertuples()
        ]

    @property
    def assumptions(self) -> list[str]:
        """What the ranking rests on, in words."""
        lines = ["All learners meet the same simulated instances and the same noise."]
        if "fit" in self.study:
            lines.append(
                "Each truth is drawn from the fit's posterior, so the ranking holds as far as its "
                "model does. That favours the learners that share the model."
            )
        if self._names.duplicated(["learner", "problem"]).any():
            lines.append("The best setting of a sweep is chosen in hindsight, which flatters it.")
        return lines

    def to_pandas(self) -> pd.DataFrame:
        """Give the results as a flat table.

        Returns
        -------
        pandas.DataFrame
            `results`, with the settings spelled out as text.
        """
        return self.results.assign(settings=self.results["settings"].map(spelled))

    def to_xarray(self) -> xr.Dataset:
        """Give every figure before any averaging.

        Returns
        -------
        xarray.Dataset
            The running totals, by run, replicate and round.
        """
        return self._totals.assign_coords(
            {k: ("run", v.to_numpy()) for k, v in self._names.items()}
        )

    def to_dict(self) -> dict[str, Any]:
        """Give what `compare --json` prints.

        Returns
        -------
        dict
            The study, the advice, the warnings, the assumptions, the results and the ranking.
        """
        names = ("study", "advice", "warnings", "assumptions", "results", "ranking")
        return plain({name: getattr(self, name) for name in names})

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically.

        Parameters
        ----------
        path
            The file's name. `bayesbandit.load` reads it.
        """
        header = {"study": self.study, "warnings": self.warnings, "runs": self._runs}
        storage.save(path, "comparison", header, {"totals": self._totals})


def spelled_totals(comparison: Comparison) -> pd.DataFrame:
    """Give the results for reading, with each run's settings in one column of text."""
    return comparison.to_pandas().loc[:, :"label"].drop(columns="label")


def restore_comparison(saved: storage.Saved) -> Comparison:
    header = saved.header
    return Comparison(header["study"], header["warnings"], header["runs"], saved.groups["totals"])
