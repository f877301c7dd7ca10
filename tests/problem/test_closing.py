"""Typed orbits: closing them, and naming the slip in those that do not close."""

import re
import tomllib

import numpy as np
import oracle
import pytest

from gpu_traj import InputError

MU, KM, SECONDS = 1.215058560962404e-2, 384_400, 375_190.26
# An L1 northern halo from JPL's Three-Body Periodic Orbit catalogue, rounded
HALO, PERIOD = np.array([0.86013, 0, 0.18415, 0, 0.25381, 0]), 2.3977
MOMENTA = np.add(HALO, [0, 0, 0, 0, HALO[0], 0])
NRHO = [1.0221, 0, -0.1821, 0, -0.1033, 0]


def advice(error):
    """The lines of a message that are meant to be pasted."""
    return tomllib.loads(str(error.value).split("\n", 1)[1])


def test_closing_ends_on_the_nearest_orbit(to):
    typed = np.array([1.021325, 0, -0.181619, 0, -0.101736, 0, 1.51066])

    def distance(transfer):
        return np.linalg.norm([*transfer.target, transfer.target_period] - typed)

    found = to({"state": typed[:6], "period": typed[6]}).at(0)
    neighbours = [to({"family": "NRHO", "period": found.target_period + step}).at(0) for step in (-1e-4, 1e-4)]
    assert distance(found) < min(map(distance, neighbours))
    assert np.linalg.norm(oracle.orbit(found)(found.target_period)[:6] - found.target) < 1e-11


def test_a_state_anywhere_on_an_orbit_moves_no_more_than_its_rounding(to):
    exact = to({"state": NRHO, "period": 1.5112}).at(0)
    for share in (0.2, 0.5):
        state = oracle.orbit(exact)(share * exact.target_period)[:6].copy()
        found = to({"state": state.round(6), "period": exact.target_period}).at(0)
        assert np.linalg.norm(found.target - state.round(6)) <= 1.01 * np.linalg.norm(state - state.round(6))


def test_a_good_state_is_trusted_over_a_rough_period(to):
    found = to({"state": HALO, "period": 2.35}).at(0)
    assert (*found.target, found.target_period) == pytest.approx((*HALO, PERIOD), abs=5e-4)


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (HALO * [-1, 1, 1, 1, -1, 1], r"primary at \+mu"),
        (HALO - [1 - MU, 0, 0, 0, 0, 0], "measured from the secondary"),
        (MOMENTA, "momenta"),
        (MOMENTA * [-1, 1, 1, 1, -1, 1], r"momenta .* and its frame has the primary at \+mu"),
        (HALO[[0, 3, 1, 4, 2, 5]], "its order is x, vx"),
        ((HALO - [1 - MU, 0, 0, 0, 0, 0]) * np.repeat([KM, KM / SECONDS], 3), "in km and km/s and it is measured"),
    ],
)
def test_another_convention_is_named_with_the_state_to_paste(to, state, cause):
    with pytest.raises(InputError, match=cause) as error:
        to({"state": state, "period": PERIOD})
    assert advice(error)["state"] == pytest.approx(HALO, abs=1e-12)


@pytest.mark.parametrize(
    ("period", "cause"),
    [(PERIOD / 2, "twice this period"), (2.9, "returns after about 10.4 days")],
)
def test_a_wrong_period_is_named_with_the_right_one(to, period, cause):
    with pytest.raises(InputError, match=cause) as error:
        to({"state": HALO, "period": period})
    assert advice(error)["period"] == pytest.approx(PERIOD, abs=1e-3)


def test_a_period_in_days_is_recognised(to):
    with pytest.raises(InputError, match="period is in days") as error:
        to({"state": NRHO, "period": 6.56})
    assert advice(error)["period"] == pytest.approx(1.5112, abs=1e-3)


def test_a_state_from_the_secondary_that_seems_inside_the_primary_is_converted(to):
    exact = to({"family": "L2 Lyapunov", "period": 3.2}, "Jupiter-Europa").at(0)
    with pytest.raises(InputError, match=r"inside the primary.*measured from the secondary") as error:
        to({"state": np.subtract(exact.target, [1 - exact.mu, 0, 0, 0, 0, 0]), "period": 3.2}, "Jupiter-Europa")
    assert advice(error)["state"] == pytest.approx(exact.target, abs=1e-12)


def test_the_mass_ratio_of_a_state_is_found_and_rounding_is_not_taken_for_one(to, caplog):
    to({"state": HALO, "period": PERIOD})
    assert "moved its state" in caplog.text
    assert "as typed" not in caplog.text
    other = to({"state": HALO, "period": PERIOD}, {"name": "Earth-Moon", "mu": 0.0123}).at(0)
    to({"state": other.target, "period": other.target_period})
    assert float(re.findall(r"as typed with mu = (\S+)", caplog.text)[-1]) == pytest.approx(0.0123, rel=1e-7)


def test_an_orbit_of_another_system_is_recognised(to):
    with pytest.raises(InputError, match="as typed in the Earth-Moon system"):
        to({"state": HALO, "period": PERIOD}, "Saturn-Titan")


def test_a_state_in_km_without_a_period_is_converted_too(to):
    with pytest.raises(InputError, match="natural units") as error:
        to({"state": HALO * np.repeat([KM, KM / SECONDS], 3)})
    assert advice(error)["state"] == pytest.approx(HALO)
