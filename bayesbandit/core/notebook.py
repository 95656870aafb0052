"""How a result shows itself in a notebook."""

from collections.abc import Callable
from typing import Any, ClassVar


class InNotebook:
    """A notebook shows any result of this class as HTML.

    The report is a higher layer than the results, so the package's top level supplies `_render`.
    """

    _render: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return InNotebook._render(self)
