"""The same quantities for a particle with further variables."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import driftcell
from quantities.dense import Dense
from quantities.test_estimates import assert_covered

RING = {"dimension": 1, "cell": "2*pi"}


class DenseWithStates(Dense):
    """In 1D, with the states one after the other."""

    def __init__(self, case, points, **changes):
        self.case, self.points = case, points
        count = len(rates := case["variables"]["s"]["rates"])
        x = 2 * np.pi * np.arange(points) / points
        self._names = {**vars(np), **case["parameters"], **changes}
        self._names |= {"x": np.tile(x, count), "s": np.arange(count).repeat(points)}
        slope = np.fft.ifft(
            1j * np.fft.fftfreq(points, 1 / points)[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0
        )
        self.D = [block_diag(*[slope.real] * count)]
        self.A = self.at_points(case["diffusion"])[None, None]
        self.b = self.at_points(case["drift"]) - self.A[0] * (self.D[0] @ self.at_points(case["potential"]))
        self.jumps = np.block([[np.diag(self.at_points(str(rate))[:points]) for rate in row] for row in rates])
        self.L = self.A[0].T * (self.D[0] @ self.D[0]) + self.b.T * self.D[0] + self.jumps - np.diag(self.jumps.sum(1))
        self.find_measure()

    def entropy_production(self):
        flows = self.r[:, None] * self.jumps
        return super().entropy_production() + (flows[flows > 0] * np.log(flows[flows > 0] / flows.T[flows > 0])).sum()


ALL = {"observables": {"f": "cos(x)*(s == 1)"}, "relaxation": 3, "times": [0.1, 2, 50], "derivatives": ["k", "U"]}
ALL |= {"front": {"growth": 0.5, "direction": [1]}}
MOTOR = {**RING, "form": "nondivergence", "parameters": {"k": 0.7, "U": 1.2}, "drift": "0.3*s"}
MOTOR |= {"diffusion": "0.5 + 0.2*s", "potential": "U*(sin(x) + s*cos(x)) + 150*s"}
MOTOR |= {"variables": {"s": {"rates": [[0, "k*exp(sin(x))", 0.1], [0.4, 0, 1], ["2*k", 0.3, 0]]}}}
BINDING = {**MOTOR, "diffusion": "0.8*(s == 0)", "drift": "0.6*(s == 0)", "potential": "U*sin(x)*(s == 0)"}
BINDING |= {"variables": {"s": {"rates": [[0, "k*exp(cos(x))"], [6, 0]]}}}


@pytest.mark.parametrize("basis", ["fourier", "p1"])
@pytest.mark.parametrize(
    "case",
    [{**MOTOR, "compute": {**ALL, "entropy_production": True}}, {**BINDING, "compute": ALL}],
    ids=["motor", "rest"],
)
def test_discrete_states_against_dense_matrices(case, basis):
    result = driftcell.solve(case, basis=basis, fields=False)
    assert_covered(result.report, DenseWithStates(case, 31).by_path())
    assert max(result.errors.values()) <= 1e-3


def underdamped(compute, friction=0.8, force="F"):
    velocity = {"range": "real", "drift": f"{force} - gamma*v", "diffusion": "gamma*T"}
    parameters = {"F": 0, "gamma": friction, "T": 1.5}
    return {**RING, "parameters": parameters, "drift": ["v"], "variables": {"v": velocity}, "compute": compute}


def test_a_free_particle_with_inertia():
    times, gamma, T = np.array([1e-3, 1, 100]), 0.8, 1.5
    compute = {"times": times.tolist(), "observables": {"energy": "v**2/2"}, "derivatives": ["F", "gamma"]}
    result = driftcell.solve(underdamped({**compute, "relaxation": 3, "front": {"growth": 0.1}}), fields=False)
    want = T / gamma * (1 + np.expm1(-gamma * times) / (gamma * times))
    assert result.diffusion_at_times.ravel() == pytest.approx(want, rel=1e-3)
    assert result.observables["energy"] == pytest.approx({"mean": T / 2, "variance": T**2 / 2 / gamma}, rel=1e-3)
    assert result.derivatives["F"]["effective_drift"] == pytest.approx([1 / gamma], rel=1e-3)
    assert result.derivatives["gamma"]["effective_diffusion"].item() == pytest.approx(-T / gamma**2, rel=1e-3)
    assert result.relaxation_rates[:, 0] == pytest.approx([gamma, 2 * gamma, T / gamma], rel=1e-3)
    assert result.front_speed == pytest.approx(2 * np.sqrt(0.1 * T / gamma), rel=1e-3)


def test_einsteins_relation_with_inertia():
    result = driftcell.solve(underdamped({"derivatives": ["F"], "times": [1e8]}, force="F + sin(x)"), fields=False)
    assert result.derivatives["F"]["effective_drift"] * 1.5 == pytest.approx(result.effective_diffusion[0], rel=1e-3)
    assert result.diffusion_at_times[0] == pytest.approx(result.effective_diffusion, rel=1e-3)


def test_an_active_particle():
    heading = {"a": {"period": "2*pi", "drift": 2, "diffusion": 0.5}}
    case = {"dimension": 2, "diffusion": 0.1, "drift": ["3*cos(a)", "3*sin(a)"], "variables": heading}
    result = driftcell.solve({**case, "compute": {"entropy_production": True, "times": [0.7]}}, fields=False)
    z = 0.7 * (-0.5 + 2j)
    assert result.entropy_production == pytest.approx(9 / 0.1 + 4 / 0.5, rel=1e-3)
    want = 0.1 + 4.5 * 0.7 * ((np.exp(z) - 1 - z) / z**2).real
    assert result.diffusion_at_times[0] == pytest.approx(want * np.eye(2), abs=1e-3 * want)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (underdamped({}), "singular along"),
        (BINDING, "singular along"),
        ({**MOTOR, "variables": {"s": {"rates": [[0, 1, 0], [0, 0, 1], [1, 0, 0]]}}}, "no jump back"),
    ],
)
def test_an_entropy_production_that_is_not_defined_is_refused(case, cause):
    with pytest.raises(driftcell.InputError, match=cause):
        driftcell.check({**case, "compute": {"entropy_production": True}})
