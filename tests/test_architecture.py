"""The rules of docs/architecture.md, and the promise about the public interface."""

import ast
import graphlib
import inspect
import json
import re
import subprocess
import sys
from unittest import mock

import pytest
from support import FAMILIES, ROOT, run

import bayesbandit

PAGE = (ROOT / "docs" / "architecture.md").read_text()
LAYERS = {
    name: int(layer)
    for layer, cell in re.findall(r"^\| (\d+) \| (.*?) \|", PAGE, re.M)
    for name in re.findall(r"`(\w+)`", cell)
}
SOURCES = sorted((ROOT / "bayesbandit").glob("**/[a-z]*.py")) + sorted(
    (ROOT / "bayesbandit").glob("*/**/__init__.py")
)


def package_of(path):
    return path.relative_to(ROOT).parts[1].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{each.name}" for each in node.names)


def test_imports_point_to_lower_layers():
    assert LAYERS.keys() == {package_of(path) for path in SOURCES}
    for path in SOURCES:
        package = package_of(path)
        for name in imports(path):
            top, inner = [*name.split("."), "cli"][:2]  # the top level counts as the highest layer
            if top == "bayesbandit" and inner not in (package, "__version__"):
                assert LAYERS.get(inner, LAYERS["cli"]) < LAYERS[package], f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}

    def module_of(name):
        """A name may be a module's, or that of something in a module or in a package's top."""
        parent = name.rpartition(".")[0]
        return next((x for x in (name, parent, f"{parent}.__init__") if x in modules), None)

    needs = {
        module: {module_of(name) for name in imports(path)} - {None}
        for module, path in modules.items()
    }
    assert needs["bayesbandit.loading"] >= {"bayesbandit.live.agent", "bayesbandit.results.storage"}
    graphlib.TopologicalSorter(needs).prepare()  # which names the circle, if there is one
    by_name = [path.name for path in SOURCES if 'import_module("bayesbandit' in path.read_text()]
    assert not by_name


def test_the_page_names_what_exists():
    package = ROOT / "bayesbandit"
    for path in re.findall(r"`([\w/]+/\w*(?:\.py)?)`", PAGE):
        assert (package / path).exists() or (ROOT / path).exists(), path
    places = re.findall(r"`(\w+)` in\s+`([\w/]+\.py)`", PAGE)
    assert len(places) > 20
    for name, path in places:
        assert re.search(rf"^(def |class )?{name}\b", (package / path).read_text(), re.M), name


@pytest.mark.thorough
def test_the_pages_kernel_and_learner_work():
    from bayesbandit.curves.learning.estimators import from_tally
    from bayesbandit.nudging import shapes
    from bayesbandit.recharging import family
    from bayesbandit.recharging.learners import replanning

    names = {**vars(shapes), **vars(family), **vars(replanning), "from_tally": from_tally}
    with mock.patch.dict(shapes.SHAPES), mock.patch.dict(family.LEARNERS):
        exec("\n".join(re.findall(r"^```py\n(.*?)^```", PAGE, re.M | re.S)), names)
        log, truth = bayesbandit.nudging.simulate(arms=2, noise=0.1)
        fitted = bayesbandit.nudging.fit(log, shape="hill").curves["mean"]
        assert (fitted - truth["mean"]).abs().max() < 0.06
        result = bayesbandit.evaluate("recharging", ["hopeful", "random"], replicates=20)
        assert result.ranking[["learner", "verdict"]].values.tolist()[1] == ["random", "worse"]
        agent = bayesbandit.Agent("recharging", "hopeful", arms=["a", "b"], budget=1, half_life=9)
        assert len(agent.decide_batch(["ana", "ben"])) == 2


@pytest.mark.parametrize("family", FAMILIES[:2])
def test_the_help_names_every_shape(family):
    """The help cannot read the table itself, as it must not import JAX."""
    words = re.findall(r"[\w-]+", run("fit", family, "--help").stdout)
    assert getattr(bayesbandit, family).shapes.SHAPES.keys() <= set(words)


def test_every_public_function_is_documented():
    modules = [
        bayesbandit,
        *(getattr(bayesbandit, name) for name in (*FAMILIES, "fatigue", "report")),
    ]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        page, signature = inspect.getdoc(function), inspect.signature(function)
        headings = {"Parameters", "Examples"}
        if signature.return_annotation is not None:
            headings.add("Returns")
        assert headings <= set(page.splitlines()), function.__name__
        section = page.partition("Parameters\n")[2]
        listed = re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", section, re.M)))
        assert signature.parameters.keys() <= set(listed), function.__name__


def test_one_module_imports_arviz():
    users = [
        path.name
        for path in SOURCES
        if re.search(r"(import |from |import_module\(\")arviz\b", path.read_text())
    ]
    assert users == ["arviz_bridge.py"]


def test_only_the_locked_batch_of_indices_calls_jaxs_lapack():
    users = [
        path.name for path in SOURCES if re.search(r"(jnp|jax\.\w+)\.linalg", path.read_text())
    ]
    assert users == ["whittle.py"]


def test_importing_and_calling_change_no_global_setting():
    code = """
import jax, numpy
before = dict(jax.config.values), numpy.geterr()
import bayesbandit
for name in bayesbandit.__all__: getattr(bayesbandit, name)
assert not jax.live_arrays()
bayesbandit.recharging.relax([[1.0]], 1)
assert ({key: jax.config.values[key] for key in before[0]}, numpy.geterr()) == before
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def public_interface():
    """Every exported function, method, command and learner, with its arguments."""
    import typer

    from bayesbandit import families
    from bayesbandit.cli import app

    def signature(function):
        """Positional arguments keep their places, and all their defaults."""
        return [
            each.name
            + (f"@{place}" if each.kind is each.POSITIONAL_OR_KEYWORD else "")
            + ("" if each.default is each.empty else f"={each.default!r}")
            for place, each in enumerate(inspect.signature(function).parameters.values())
        ]

    def describe(path, item):
        if inspect.isclass(item):
            names = [
                key for key in {**inspect.get_annotations(item), **vars(item)} if key[0] != "_"
            ]
            found[f"{path} attributes"] = names
            for name in names:
                describe(f"{path}.{name}", getattr(item, name, None))
        if inspect.isfunction(item) or inspect.ismethod(item) or item is bayesbandit.Agent:
            found[path] = signature(item)
            result = inspect.signature(item).return_annotation
            if getattr(result, "__module__", "").startswith("bayesbandit") and not hasattr(
                bayesbandit, result.__name__
            ):
                describe(f"what is returned by {path}", result)

    found = {}
    for module in (
        bayesbandit,
        *(getattr(bayesbandit, name) for name in (*FAMILIES, "fatigue", "report")),
    ):
        for name in module.__all__:
            describe(f"{module.__name__}.{name}", getattr(module, name))
    pending = [("bayesbandit", typer.main.get_command(app))]
    for path, command in pending:
        found[f"$ {path}"] = [
            flag for each in command.params for flag in each.opts if flag[0] == "-"
        ]
        pending += [
            (f"{path} {name}", each) for name, each in getattr(command, "commands", {}).items()
        ]
    for family, table in families.FAMILIES.items():
        found[f"{family} [problem]"] = list(table.simulator.problem.model_fields)
        found |= {
            f"{family} learner {name}": list(families.defaults(table, name))
            for name in table.learners.table
        }
    return found


def test_the_released_interface_is_all_there_and_all_documented():
    lines = json.loads((ROOT / "tests" / "fixtures" / "interface.json").read_text())
    released, current = {}, public_interface()
    for name, parts in lines.items():
        released.setdefault(name.rstrip(" +"), []).extend(parts)
    assert current.keys() == released.keys(), "List a new name in interface.json. Remove none."
    for name, parts in released.items():
        assert set(parts) == set(current[name]), name
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name in current:
        last = re.split(r"[ .]", name.removesuffix(" attributes"))[-1]
        assert last in manual, f"{name} is not in the manual"
