"""Orbits as runs keep them, and problems given as dictionaries."""

import json
import tomllib

import numpy as np
import pytest
from support import ROOT, SHORT

from gpu_traj import InputError, load
from gpu_traj.problem import Problem

TABLES = {
    "system": {"mu": 0.01215, "distance_km": 384400, "time_s": 375190},
    "spacecraft": {"mass_kg": 1000, "thrust_n": 0.5, "isp_s": 2000},
    "departure": {"state": [0.8156, 0, 0, 0, 0.2168, 0], "period": 2.847},
    "target": {"state": [0.5, 0.5, 0, 0, 0, 0]},
    "search": {"max_flight_days": 20},
    "end": {"departure": {"state": [0.8063, 0, 0, 0, 0.3031, 0], "period": 3.086}},
}


def test_version_1_closes_onto_the_members_that_its_runs_assume():
    problem = Problem.of_version_1(load(TABLES).definition, "run")
    found = [(problem.at(alpha).departure[4], problem.at(alpha).departure_period) for alpha in (0, 0.5)]
    assert found[0] == pytest.approx((0.21583359124883, 2.86001159634297), abs=1e-11)
    assert found[1] == pytest.approx((0.26136470489733, 2.95935346198104), abs=1e-11)


def test_stored_orbits_come_back_exactly_and_other_alphas_are_closed_from_them():
    old = Problem.of_version_1(load(TABLES).definition, "run")
    old.at(0.25)
    record = json.loads(json.dumps(old.closed_orbits()))
    reopened = Problem.stored(old.definition, "run", record)
    assert [entry["alpha"] for entry in reopened.closed_orbits()] == [0, 0.25, 1]
    assert all(reopened.at(alpha) == old.at(alpha) for alpha in (0, 0.25, 1))
    assert reopened.at(0.001).departure == pytest.approx(old.at(0).departure, abs=2e-4)


@pytest.mark.parametrize("record", [None, [{"alpha": 0}], [{"alpha": 0, "departure": {"state": [1]}, "target": {}}]])
def test_a_damaged_record_is_named(record):
    with pytest.raises(InputError, match=r"run\.json: orbits"):
        Problem.stored(load(SHORT).definition, "run.json", record)


def test_a_dictionary_loads_as_its_file_does(monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    path = ROOT / "examples" / "lyapunov-from-catalogue.toml"
    tables = tomllib.loads(path.read_text())
    tables["target"]["catalogue"] = ROOT / "examples" / tables["target"]["catalogue"]
    tables["SPACECRAFT"] = {key: np.float64(value) for key, value in tables.pop("spacecraft").items()}
    assert load(tables).at(0) == load(path).at(0)
    assert load(TABLES | {"target": {"state": np.array([0.5, 0.4, 0, 0, 0, 0])}}).at(0).target[1] == 0.4


@pytest.mark.parametrize(
    ("problem", "message"),
    [({}, "problem: spacecraft is missing"), (TABLES | {3: 4}, "key 3 should be text"), ([], "not list")],
)
def test_a_wrong_dictionary_is_named(problem, message):
    with pytest.raises(InputError, match=message):
        load(problem)
