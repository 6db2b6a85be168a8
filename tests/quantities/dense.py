"""Seeded smooth media, and their quantities from the definitions, with dense matrices of Fourier collocation."""

from functools import cached_property, reduce

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

PARAMETERS = ("F", "T", "U", "Z")


def random_case(seed, dimension, strength=1.0):
    """Z is 0, and what it multiplies appears nowhere else."""
    rng, names = np.random.default_rng(seed), "xy"[:dimension]
    sides = rng.uniform(0.7, 1.5, dimension).round(2) * rng.choice([0.01, 1, 6])

    def wave():
        numbers = rng.integers(-1, 2, dimension)
        numbers[rng.integers(dimension)] = 1
        phase = " + ".join(f"{k}*{name}/{float(side)!r}" for k, name, side in zip(numbers, names, sides, strict=True))
        return f"sin(2*pi*({phase}) + {rng.uniform(0, 6):.2f})"

    speed = strength / sides[0]
    diffusion = [[f"T*(1 + 0.4*{wave()})"]]
    if dimension == 2:
        across = f"T*0.2*{wave()}"
        diffusion = [[diffusion[0][0], across], [across, f"0.6 + (0.2 + Z)*{wave()}"]]
    return {
        "dimension": dimension,
        "cell": sides.tolist(),
        "form": str(rng.choice(["divergence", "nondivergence"])),
        "parameters": {"F": round(rng.uniform(1, 5), 2), "T": round(rng.uniform(0.6, 1.5), 2), "U": 0.7, "Z": 0},
        "diffusion": diffusion,
        "potential": f"U*{wave()}" if seed % 2 else "0",
        "drift": [f"{speed:.4f}*(F*{rng.uniform(-1, 1):.2f} + 3*U*{wave()} + Z*{wave()})" for _ in names],
        "compute": {
            "observables": {"f": f"exp({wave()})", "g": wave()},
            "entropy_production": True,
            "relaxation": 3,
            "times": (float(sides[0]) ** 2 * np.array([0.002, 0.03, 0.4, 20])).tolist(),
            "front": {"growth": float(rng.choice([0.3, 30]) / sides[0] ** 2), "direction": [-0.6, 0.8][:dimension]},
            "derivatives": list(PARAMETERS),
        },
    }


class Dense:
    def __init__(self, case, points, **changes):
        self.case, self.points, n = case, points, case["dimension"]
        lines = [side * np.arange(points) / points for side in case["cell"]]
        grids = [grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")]
        self._names = {**vars(np), **case["parameters"], **changes, **dict(zip("xy", grids, strict=False))}
        waves = 2j * np.pi * np.fft.fftfreq(points, 1 / points)
        slope = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real
        self.D = [
            reduce(np.kron, [slope / case["cell"][i] if j == i else np.eye(points) for j in range(n)]) for i in range(n)
        ]
        self.A = np.array([[self.at_points(entry) for entry in row] for row in case["diffusion"]])
        self.b = np.array([self.at_points(entry) for entry in case["drift"]])
        self.b -= np.einsum("ijp,jp->ip", self.A, [D @ self.at_points(case["potential"]) for D in self.D])
        if case["form"] == "divergence":
            self.b += [sum(D @ entry for D, entry in zip(self.D, row, strict=True)) for row in self.A]
        self.L = sum(self.A[i, j, :, None] * (self.D[i] @ self.D[j]) for i, j in np.ndindex(n, n))
        self.L += sum(b[:, None] * D for b, D in zip(self.b, self.D, strict=True))
        self.find_measure()

    def find_measure(self):
        self._regular = self.L + np.abs(self.L).max() / len(self.L)
        self.r = np.linalg.solve(self._regular.T, np.ones(len(self.L)))
        self.r /= self.r.sum()
        self.first = [self.L1(e) for e in np.eye(len(self.D))]
        self.effective_drift = self.b @ self.r

    def at_points(self, formula):
        return eval(formula, self._names) + 0 * self._names["x"]

    def L1(self, e):
        return np.diag(e @ self.b) + 2 * sum((e @ row)[:, None] * D for row, D in zip(self.A, self.D, strict=True))

    def solve(self, f):
        u = np.linalg.solve(self._regular, self.r @ f - f)
        return u - self.r @ u

    def _diffusion(self, responses):
        gains = np.array([[self.r @ first @ u for u in responses] for first in self.first])
        return self.A @ self.r + (gains + gains.T) / 2

    @cached_property
    def effective_diffusion(self):
        return self._diffusion([self.solve(b) for b in self.b])

    def diffusion_at(self, t):
        """χ less its average over the time t."""
        later = expm(t * self.L)
        return self._diffusion([chi - self.solve(chi - later @ chi) / t for chi in map(self.solve, self.b)])

    def entropy_production(self):
        spread = [sum(D @ (entry * self.r) for D, entry in zip(self.D, row, strict=True)) for row in self.A]
        current = (self.b * self.r - spread).T
        return (current * np.linalg.solve(self.A.T, current[..., None])[..., 0] / self.r[:, None]).sum()

    def relaxation_rates(self, count):
        rates = np.sort_complex(np.linalg.eigvals(-self.L))[1:]
        return [[rate.real, rate.imag] for rate in rates[rates.imag >= 0][:count]]

    def front_speed(self, growth, direction):
        e = np.array(direction) / np.linalg.norm(direction)
        first, second = self.L1(e), np.diag(np.einsum("i,ijp,j->p", e, self.A, e))
        usual = np.log(growth / (e @ (self.A @ self.r) @ e)) / 2

        def speed(logarithm):
            k = np.exp(logarithm)
            return (np.linalg.eigvals(self.L + k * first + k * k * second).real.max() + growth) / k

        return minimize_scalar(speed, bounds=(usual - 3, usual + 2), method="bounded").fun

    def by_path(self):
        """All that the case asks for."""
        asked, found = self.case["compute"], {}
        for name, formula in asked.get("observables", {}).items():
            f = self.at_points(formula)
            found[f"observables.{name}.mean"] = self.r @ f
            found[f"observables.{name}.variance"] = 2 * self.r @ (f * self.solve(f))
        if "entropy_production" in asked:
            found["entropy_production"] = self.entropy_production()
        for k, rate in enumerate(self.relaxation_rates(asked["relaxation"]) if "relaxation" in asked else ()):
            found[f"relaxation_rates.{k}.0"], found[f"relaxation_rates.{k}.1"] = rate
        for k, t in enumerate(asked.get("times", ())):
            found[f"diffusion_at_times.{k}"] = self.diffusion_at(t)
        if "front" in asked:
            found["front_speed"] = self.front_speed(**asked["front"])
        for name in asked.get("derivatives", ()):
            value = self.case["parameters"][name]
            step = 2e-3 * (abs(value) or 1)
            others = [type(self)(self.case, self.points, **{name: value + k * step}) for k in (-2, -1, 1, 2)]
            for key in ("effective_drift", "effective_diffusion"):
                values = [getattr(other, key) for other in others]
                found[f"derivatives.{name}.{key}"] = np.tensordot([1, -8, 8, -1], values, 1) / (12 * step)
        return found
