import math
from dataclasses import dataclass, replace

import pytest
import torch
from support import normals, seeded, tensor

from gpu_traj.samplers import GaussNewton, Hmc, Mala, Point, Preconditioned, Rwm, gauss_newton

CHAINS = 4000
SIGMA = tensor([0.8, 0.4])
SKEW = tensor([[[1.0, -0.5], [0.4, 0.9]]])
SAMPLERS = {
    "rwm": Rwm(SIGMA),
    "mala": Mala(SIGMA, 1.5),
    "hmc": Hmc(SIGMA / 2, 0.5, 3),
    "preconditioned rwm": Preconditioned(Rwm(SIGMA), SKEW),
    "preconditioned mala": Preconditioned(Mala(SIGMA, 1.5), SKEW),
    "preconditioned hmc": Preconditioned(Hmc(SIGMA / 2, 0.5, 3), SKEW),
    "gauss-newton": GaussNewton(tensor([[0.8, 0.0], [0.3, 0.8]])),
}


@dataclass
class Known:
    """exp(-|residual|) or exp(-|residual|^2 / 2), where the residual has unit Jacobian determinant."""

    power: int
    bend: float
    uses_floor: bool = True

    def residual(self, x):
        return torch.stack([x[:, 0], 2 * (x[:, 1] - self.bend * x[:, 0] ** 2)], 1)

    def __call__(self, position, floor=None, *, derivatives=False):
        residual = self.residual(position)
        jacobian = tensor([[1, 0], [0, 2]]).repeat(len(position), 1, 1)
        jacobian[:, 1, 0] = -4 * self.bend * position[:, 0]
        size = residual.norm(dim=1)
        log_density = -(size**self.power) / self.power
        gradient = -(size ** (self.power - 2))[:, None] * (jacobian * residual[..., None]).sum(1)
        if floor is not None and self.uses_floor:
            log_density = torch.where(log_density < floor, -math.inf, log_density)
            gradient = torch.where(log_density.isinf()[:, None], math.nan, gradient)
        return Point(position, log_density, position[:, :0], gradient, residual, jacobian)

    def worst_z_score(self, position):
        """The residual is a standard normal, or has a Gamma(2) length in any direction. Chains are independent."""
        r = self.residual(position)
        variance, mean_size = (1.0, math.sqrt(math.pi / 2)) if self.power == 2 else (3.0, 2.0)
        moments = torch.column_stack([r, r**2 - variance, r.prod(1), r.norm(dim=1) - mean_size])
        return (moments.mean(0) / (moments.std(0) / math.sqrt(len(r)))).abs().max()


def run(sampler, density, steps, chains=CHAINS):
    generator, state = seeded(1), sampler.init(density, 0.3 * normals(chains, 2))
    for _ in range(steps):
        state, info = sampler.step(density, state, generator)
    return state, info


@pytest.mark.parametrize("density", [Known(2, 0.0), Known(1, 0.1)], ids=["normal", "bent cone"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_moments_are_right_within_monte_carlo_error(name, density):
    state, info = run(SAMPLERS[name], density, 250)
    assert 0.2 < info.accepted.double().mean() < 0.98
    assert density.worst_z_score(state.position) < 4


def test_gauss_newton_is_right_with_a_stale_jacobian_for_each_chain():
    exact = Known(1, 0.1)
    stale = exact(normals(CHAINS, 2, seed=5)).jacobian

    def density(position, floor=None, *, derivatives=False):
        return replace(exact(position), jacobian=stale)

    assert exact.worst_z_score(run(SAMPLERS["gauss-newton"], density, 250)[0].position) < 4


def test_the_local_root_is_that_of_the_gauss_newton_covariance():
    jacobian, root = 30 * normals(5, 2, 3), normals(3, 3, seed=1)
    local = gauss_newton.local_root(jacobian, root)
    torch.testing.assert_close(local @ local.mT, ((root @ root.T).inverse() + jacobian.mT @ jacobian / 4).inverse())


def test_the_moment_test_notices_a_missing_hastings_ratio(monkeypatch):
    monkeypatch.setattr(gauss_newton, "_log_normal", lambda noise, factor: 0.0)
    density = Known(1, 0.1)
    assert density.worst_z_score(run(SAMPLERS["gauss-newton"], density, 100)[0].position) > 8


def test_hmc_with_one_leapfrog_step_is_mala():
    hmc, mala = (run(sampler, Known(1, 0.1), 30, 200)[0] for sampler in (Hmc(SIGMA, 1.5, 1), Mala(SIGMA, 1.5)))
    torch.testing.assert_close(hmc.position, mala.position, rtol=0, atol=1e-12)


def test_mala_without_drift_is_rwm():
    assert torch.equal(
        *(run(sampler, Known(1, 0.1), 30, 200)[0].position for sampler in (Mala(SIGMA, 0.0), Rwm(SIGMA)))
    )


def test_mala_drifts_half_epsilon_along_the_normalised_gradient():
    seen = []

    def density(position, floor=None, *, derivatives=False):
        seen.append(position)
        return Known(2, 0.0)(position)

    sampler, start = Mala(SIGMA, 2.5), tensor([[3.0, 1.0]])
    sampler.step(density, sampler.init(density, start), seeded())
    torch.testing.assert_close(seen[1], start + SIGMA * (1.25 * tensor([-0.6, -0.8]) + normals(1, 2)))


@pytest.mark.parametrize("name", ["rwm", "mala", "hmc"])
def test_the_floor_changes_no_decision(name):
    with_floor, without = (run(SAMPLERS[name], Known(1, 0.1, uses_floor), 40, 500)[0] for uses_floor in (True, False))
    assert torch.equal(with_floor.position, without.position)


@pytest.mark.parametrize("name", SAMPLERS)
def test_nan_is_a_rejection(name):
    def density(position, floor=None, *, derivatives=False):
        return Known(2, 0.0)(torch.where(position[:, :1] > 2, math.nan, position))

    state, _ = run(SAMPLERS[name], density, 50, 500)
    assert 1.5 < state.position[:, 0].max() <= 2
