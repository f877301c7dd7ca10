"""`gpu-traj orbits`."""

import numpy as np
import pytest

from gpu_traj.cli import main


def test_a_family_is_listed_drawn_and_written_as_a_catalogue(to, tmp_path, capsys):
    table, picture = tmp_path / "halos.csv", tmp_path / "halos.png"
    assert main(["orbits", "halo", "l2", "South", "-n", "4", "--out", str(table), "--plot", str(picture)]) == 0
    rows = np.genfromtxt(table, delimiter=",", names=True)
    assert f"{rows['period_days'][2]:.6g}" in capsys.readouterr().out
    assert rows["closest_km"].min() > 1737.1
    assert to({"catalogue": table, "id": 3}).at(0).target == tuple(rows[2])[1:7]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_stability_index_is_jpl_s(capsys):
    assert main(["orbits", "L1 Lyapunov", "--period", "6.5521377850897169"]) == 0
    assert "53.681" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["DRO", "--system", "Earth-Mon"], "did you mean Earth-Moon"),
        (["DRO", "--mu", "0.7"], "mu = 0.7"),
        (["DRO", "-n", "0"], "-n should be"),
        (["L1 Lyapunov", "--jacobi", "4"], "jacobi from"),
        (["axial"], "Known: L1"),
    ],
)
def test_wrong_arguments_are_named(capsys, arguments, message):
    assert main(["orbits", *arguments]) == 2
    assert message in capsys.readouterr().err
