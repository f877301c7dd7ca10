import ast

from support import ROOT

# A module may import from its own part and from those before it. docs/architecture.md shows the same order.
ORDER = (
    "errors limits algebra batch randomness inputs problem engine scoring samplers search homotopy diffusion "
    "api formats pipeline results report running bench cli __main__ __init__"
)
KNOW_NOTHING_OF_ORBITS = {"samplers", "diffusion"}


def test_imports_point_one_way():
    order = ORDER.split()
    for path in (ROOT / "gpu_traj").rglob("*.py"):
        part = path.relative_to(ROOT / "gpu_traj").parts[0].removesuffix(".py")
        allowed = order[: order.index("inputs" if part in KNOW_NOTHING_OF_ORBITS else part) + 1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gpu_traj"):
                imported = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert set(imported) <= {*allowed, part}, f"{path} imports {imported}"
