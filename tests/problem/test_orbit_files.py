"""Files of orbits as people have them."""

import json
import re

import numpy as np
import pytest

from gpu_traj import InputError
from gpu_traj.cli import main

X, VY, T = 1.18, -0.49, 3.0
STATE = [X, 0, 0, 0, VY, 0]


@pytest.fixture
def filed(to, tmp_path):
    def load(content, system="Earth-Moon", **choice):
        (tmp_path / "orbits.txt").write_text(content if isinstance(content, str) else json.dumps(content))
        return to({"catalogue": tmp_path / "orbits.txt"} | choice, system)

    return load


def answer(**changes):
    return {
        "signature": {"version": "1.0"},
        "system": {"mass_ratio": "0.0125", "lunit": 4e5, "tunit": 4e5, "radius_secondary": 2000},
        "fields": ["x", "y", "z", "vx", "vy", "vz", "period"],
        "data": [[*STATE, T]],
    } | changes


@pytest.mark.parametrize(
    "content",
    [
        f"MassParameter,JacobiConstant,Period,Rx,Ry,Rz,Vx,Vy,Vz\n0.01215,2.9,{T},{X},0,0,0,{VY},0",
        f"x y z xdot ydot zdot C T\n{X} 0 0 0 {VY} 0 2.9 {T}",
        f"x y z vx vy vz jacobi period stability\n{X} 0 0 0 {VY} 0 2.9 {T} 1",
        f"t;x;y;z;dx;dy;dz;period;c\n0;{X};0;0;0;{VY};0;{T};red",
        f"x0, vy0, Half period\n{X}, {VY}, {T / 2}",
        [{"state": STATE, "period": T, "mu": 398600}],
        {"name": "mine", "X0": STATE, "T": T},
        {"orbits": {"dro": {"position": STATE[:3], "velocity": STATE[3:], "Period (TU)": str(T)}}},
        {"x": [X], "y": [0], "z": [0], "vx": [0], "vy": [VY], "vz": [0], "period": [T]},
    ],
)
def test_other_layouts_are_read(filed, content):
    target = filed(content).definition.target
    assert (*target.state, target.period) == (*STATE, T)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"# x y z vx vy vz T\n{X} 0 0 0 {VY} 0 {T} 2.0 9.5", "9 values where 7 were expected. Give every column a"),
        (f"{X} 0 0 0 {VY} 0 {T}", "no header line"),
        (f"x y z vx vy vz T (days)\n{X} 0 0 0 {VY} 0 13", "period is missing, in natural units"),
        (f"t x y z vx vy vz\n0 {X} 0 0 0 {VY} 0", "each row should be an orbit"),
        ([[*STATE, T]], r'records such as \[\{"state"'),
        ([{"state": STATE, "period": T}, {"state": STATE}], "period of orbit 1 is missing"),
        ({"code": "400", "message": "invalid value for 'sys'"}, "from JPL: invalid value for 'sys'"),
        (answer(data=[], warning="no orbits match"), "from JPL: no orbits match"),
        (answer(data=[STATE]), "row 0 of data should be a list of 7"),
        ('{"data": [', "not valid JSON"),
    ],
)
def test_a_file_is_refused_for_its_true_cause(filed, content, message):
    with pytest.raises(InputError, match=message):
        filed(content)


def test_an_answer_gives_the_secondary_s_radius_and_an_unknown_version_is_warned_of(filed, caplog):
    assert filed(answer(), {}).at(0).secondary_radius == 2000 / 4e5
    assert "signature" not in caplog.text
    filed(answer(signature={"version": "2.1"}), {})
    assert "signature version 2.1" in caplog.text


def test_each_branch_of_a_folded_family_is_listed(filed, tmp_path, caplog):
    assert main(["orbits", "L2", "southern", "halo", "-n", "30", "--all", "--out", str(tmp_path / "halos.csv")]) == 0
    header, *rows = (tmp_path / "halos.csv").read_text().splitlines()
    by_jacobi = "\n".join([header, *sorted(rows, key=lambda row: float(row.split(",")[9]))])
    filed(by_jacobi, period=2.5)
    assert "branches" not in caplog.text
    filed(by_jacobi, jacobi=3.08)
    listed = re.findall(r"\n  id \d+, jacobi (\S+), period (\S+) .*, (clears|passes)", caplog.text)
    assert {(float(period) > 2, verb) for _, period, verb in listed} == {(True, "clears"), (False, "passes")}
    assert np.array([jacobi for jacobi, _, _ in listed], dtype=float) == pytest.approx([3.08] * 2, abs=0.01)
