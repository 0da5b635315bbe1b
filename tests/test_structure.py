"""The folders import in one direction, the source says what it takes, and the package starts quickly."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from tests import tiny

SOURCE = Path(__file__).parents[1] / "src" / "hf_muloco"
# A folder, or a module at the top, imports only from itself and from those before it.
ORDER = """
    lazy registration packaged units charts errors upgrade disk members network devices paper
    optim compression modeling distributed store checkpoint method protocol sealing open_run privacy diloco
    data hub evaluation analysis scaling trainer experiments cli __main__
"""
LEVELS = {name: level for level, name in enumerate(ORDER.split())}
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
}


def level(module):
    return LEVELS[module.partition(".")[0]]


def backward_imports(module, tree):
    """Also those in functions, relative ones, and modules that are imported by `from package import module`."""
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            package = ["hf_muloco", *module.split(".")][: -node.level] if node.level else []
            names = [".".join(filter(None, [*package, node.module, name])) for name in names]
        own = (name.removeprefix("hf_muloco.") for name in names if name.startswith("hf_muloco."))
        yield from (name for name in own if name != "__version__" and level(name) > level(module))


def test_no_module_imports_from_a_later_layer():
    assert "open_run.round" in MODULES
    # The package itself imports nothing until a name is asked for.
    checked = MODULES.keys() - {"__init__"}
    assert {name: found for name in checked if (found := list(backward_imports(name, MODULES[name])))} == {}


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("protocol.orders", "from hf_muloco.open_run.exchange import StoreExchange"),
        ("experiments.doctor", "from hf_muloco import cli"),
        ("store.client", "def late():\n    import hf_muloco.method.outer_step"),
        ("method.outer_step", "from .. import diloco"),
    ],
)
def test_that_check_finds_a_backward_import(module, line):
    assert len(list(backward_imports(module, ast.parse(line)))) == 1


def test_the_protocol_imports_no_store_clock_or_thread():
    for name in (name for name in MODULES if name.startswith("protocol.")):
        nodes = list(ast.walk(MODULES[name]))
        imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        imported |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        assert not [each for each in imported if each.startswith(("hf_muloco.store", "time", "threading", "torch"))]


def test_under_one_parameter_in_a_hundred_is_of_any_type():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    types = [ast.unparse(node.annotation) for node in nodes if isinstance(node, ast.arg) and node.annotation]
    assert len(types) > 1000 and sum("Any" in each.split(" | ") for each in types) < len(types) / 100


def in_new_python(code, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


LOADED = (
    "\nimport sys; print([name for name in ('torch', 'transformers', 'accelerate', 'datasets') if name in sys.modules])"
)


def test_importing_the_package_and_its_help_load_neither_pytorch_nor_transformers():
    said = in_new_python("import hf_muloco; from hf_muloco.cli.main import main; main(['--help'])" + LOADED)
    assert "status" in said and said.endswith("[]\n")


def test_status_and_a_plain_loop_do_not_load_transformers(tmp_path):
    code = """
import sys, torch
from hf_muloco import DiLoCo, DiLoCoConfig
from hf_muloco.cli.main import main
model = torch.nn.Linear(2, 2)
with DiLoCo(model, torch.optim.SGD(model.parameters()), DiLoCoConfig(run_store=sys.argv[1], max_steps=1)) as diloco:
    diloco.step()
main(["status", sys.argv[1]])
"""
    said = in_new_python(code + LOADED, tmp_path / "store")
    assert "Finished: step 1 of 1" in said and said.endswith("['torch']\n")


@pytest.mark.parametrize(
    "imports",
    [
        "import hf_muloco; from transformers import AutoModel, AutoModelForCausalLM",
        "from transformers import AutoModel, AutoModelForCausalLM; import hf_muloco",
    ],
)
@pytest.mark.slow
def test_the_auto_classes_find_our_model_after_a_bare_import(tmp_path, imports):
    tiny.model().save_pretrained(tmp_path)
    load = "[type(auto.from_pretrained(sys.argv[1])).__name__ for auto in (AutoModelForCausalLM, AutoModel)]"
    assert "['MuLoCoGemmaForCausalLM', 'MuLoCoGemmaModel']" in in_new_python(
        f"import sys; {imports}; print({load})", tmp_path
    )
