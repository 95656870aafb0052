"""For `make docs`: the README as the home page, the API reference, and files outside docs/."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import bayesbandit

ROOT = Path(__file__).parent.parent
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def _reference() -> str:
    lines = ["# API reference"]
    for name in bayesbandit.__all__:
        inner = getattr(getattr(bayesbandit, name), "__all__", None)
        paths = [f"{name}.{each}" for each in inner] if inner else [name]
        for path in paths:
            options = {"toc_label": path, "merge_init_into_class": name == "Agent"}
            options["show_if_no_docstring"] = name in ("Choice", "Learner")
            lines.append(f"::: bayesbandit.{path}\n    options: {options}")
    return "\n\n".join(lines)


def _as_page(path: Path) -> str:
    if path.is_dir():
        return "\n".join(f"- `{each.name}`" for each in sorted(path.glob("*.*")))
    return f"```{path.suffix[1:]}\n{path.read_text('utf-8')}```"


def on_files(files: Any, config: Any) -> Any:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "reference.md": _reference(),
    }
    for page in files.documentation_pages():
        for name in _OUTSIDE.findall(page.content_string):
            pages[f"files/{name}.md"] = f"# {name}\n\n{_as_page(ROOT / name)}"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"^```(\w+) (\S+)$", r'```\1 title="\2"', markdown, flags=re.M)
    return _OUTSIDE.sub(r"](files/\1.md)", markdown)
