"""What a backtest, a sizing and a trial return: words, findings and tables."""

import dataclasses
from typing import Any

from bayesbandit.core.notebook import InNotebook
from bayesbandit.results.display import TextTable
from bayesbandit.tables.writing import plain


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Answer(InNotebook):
    family: str
    advice: list[str]  # the verdict first
    warnings: list[str]
    assumptions: list[str]
    settings: dict[str, Any]

    def __str__(self) -> str:
        return "\n".join([*self.advice, *(f"Warning: {each}" for each in self.warnings)])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.family}>"

    def _tables(self) -> list[TextTable]:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain Python values, as `--json` prints it.

        Returns
        -------
        dict
            Each public attribute by name, with a table as a list of rows.

        Examples
        --------
        >>> from bayesbandit import size
        >>> sorted(size("nudging", effect=0.5).to_dict()["recommended"])
        ['loss', 'people', 'power', 'rounds']
        """
        return plain({name: each for name, each in vars(self).items() if name[0] != "_"})
