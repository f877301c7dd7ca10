import ast

from support import ROOT

# A module may import from its own part and from those before it. docs/architecture.md shows the same order.
ORDER = (
    "errors limits threads pool algebra batch randomness inputs transfer engine orbits problem scoring "
    "samplers search arcs homotopy diffusion "
    "api formats pipeline results report executing running solving bench cli __main__ __init__"
)
KNOW_NOTHING_OF_ORBITS = {"samplers", "diffusion"}
# Engines take these from `problem`, whose other modules close orbits with an engine.
TRANSFER = {"transfer", "Transfer", "ballistic"}
LOADS_A_PROBLEM_TO_FLY = {"self_check.py"}


def part_of(names):
    return "transfer" if names[0] == "problem" and names[1] in TRANSFER else names[0]


def test_imports_point_one_way():
    order = ORDER.split()
    for path in (ROOT / "gpu_traj").rglob("*.py"):
        part = part_of(path.relative_to(ROOT / "gpu_traj").with_suffix("").parts)
        allowed = order[: order.index("inputs" if part in KNOW_NOTHING_OF_ORBITS else part) + 1]
        allowed += ["problem"] * (path.name in LOADS_A_PROBLEM_TO_FLY)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gpu_traj"):
                imported = [part_of([*node.module.split(".")[1:], alias.name, ""]) for alias in node.names]
                assert set(imported) <= {*allowed, part}, f"{path} imports {imported}"
