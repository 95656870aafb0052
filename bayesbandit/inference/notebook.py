"""How a result shows itself in a notebook."""

import importlib


class InNotebook:
    def _repr_html_(self) -> str:
        # `report` is a higher layer, and slow to import, so it is reached only here.
        return str(importlib.import_module("bayesbandit.report.page").for_notebook(self))
