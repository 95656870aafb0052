"""A study's output folder, from which a killed run resumes."""

import json
from pathlib import Path

import xarray as xr

from bayesbandit import __version__
from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike, make_folder, read_file, write_file
from bayesbandit.evaluation.comparison import FILE, Comparison
from bayesbandit.evaluation.study import Study
from bayesbandit.evaluation.tasks import Task, Totals
from bayesbandit.results import storage
from bayesbandit.tables.writing import plain, write_csv


class Folder:
    def __init__(self, path: PathLike, study: Study) -> None:
        self.path = make_folder(path)
        described = json.dumps(plain(study.describe()), indent=2, sort_keys=True)
        stamp = self.path / "study.json"
        if stamp.exists():
            if read_file(stamp).replace(b"\r\n", b"\n") != described.encode():
                raise InputError(f"{path} holds a different study. Choose another folder.")
        else:
            for name in (FILE, "results.csv", "curves.csv", "chunks"):
                if (self.path / name).exists():
                    raise InputError(f"{path} already has a {name}. Choose another folder.")
            write_file(stamp, described)
        make_folder(self.path / "chunks")

    def _chunk(self, task: Task) -> Path:
        return (
            self.path / "chunks" / f"{task.case}-{task.contender + 1}-{task.start}-{task.size}.nc"
        )

    def recall(self, task: Task) -> Totals | None:
        """Read a chunk, or give None if it is missing, damaged or from another release."""
        try:
            saved = storage.read(self._chunk(task), "chunk")
        except InputError:
            return None
        totals = {str(name): each.values for name, each in saved.groups["totals"].items()}
        is_ours = (saved.header["release"], saved.version) == (__version__, storage.FORMAT_VERSION)
        return totals if is_ours else None

    def keep(self, task: Task, totals: Totals) -> None:
        data = xr.Dataset({name: (("replicate", "round"), each) for name, each in totals.items()})
        storage.save(self._chunk(task), "chunk", {"release": __version__}, {"totals": data})

    def finish(self, comparison: Comparison) -> None:
        comparison.save(self.path / FILE)
        write_csv(comparison.to_pandas(), self.path / "results.csv")
        write_csv(comparison.curves, self.path / "curves.csv")
