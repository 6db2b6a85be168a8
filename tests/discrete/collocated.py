"""A particle with variables by dense collocation, which shares no basis with driftcell; and seeded families of them."""

import math
from functools import reduce

import numpy as np
from scipy.linalg import lu_factor, lu_solve

NAMES = {name: getattr(np, name) for name in ("sin", "cos", "exp", "where", "pi")}


def periodic(count, length):
    """An odd number of points, and the matrices of the first and the second derivative."""
    slopes = np.fft.ifft(
        2j * np.pi / length * np.fft.fftfreq(count, 1 / count)[:, None] * np.fft.fft(np.eye(count), axis=0), axis=0
    )
    return np.arange(count) * length / count, slopes.real, (slopes @ slopes).real


def reflected(count, low, high):
    """Chebyshev's inner points, for functions whose slopes vanish at both ends."""
    points = low + (high - low) * np.sin(np.pi / 2 * np.arange(count + 2) / (count + 1)) ** 2
    signs = (-1.0) ** np.arange(count + 2) * np.r_[2, np.ones(count), 2]
    slopes = np.outer(signs, 1 / signs) / (np.subtract.outer(points, points) + np.eye(count + 2))
    slopes -= np.diag(slopes.sum(axis=1))
    ends = -np.linalg.solve(slopes[np.ix_([0, -1], [0, -1])], slopes[[0, -1], 1:-1])
    extended = np.vstack([ends[0], np.eye(count), ends[1]])
    return points[1:-1], (slopes @ extended)[1:-1], (slopes @ slopes @ extended)[1:-1]


def collocated(case, counts, window=(-9, 9)):
    """Ā and b̄ for a case on the cell of side 2π, with a scalar diffusion. `window` holds an unbounded variable."""
    n, variables = case["dimension"], case["variables"]
    axes = {name: periodic(counts[name], 2 * np.pi) for name in [*"xy"[:n], *"t" * ("period" in case)]}
    for name, keys in variables.items():
        if "rates" in keys:
            axes[name] = (np.arange(len(keys["rates"])),)
        elif "period" in keys:
            axes[name] = periodic(counts[name], keys["period"])
        else:
            axes[name] = reflected(counts[name], *(window if keys["range"] == "real" else keys["range"]))
    grid = dict(zip(axes, np.meshgrid(*(axis[0] for axis in axes.values()), indexing="ij"), strict=True))
    size = math.prod(len(axis[0]) for axis in axes.values())

    def at(formula, along=None):
        """A column of values, or of derivatives by a complex step."""
        points = {name: values + 1e-30j * (name == along) if along else values for name, values in grid.items()}
        values = np.broadcast_to(eval(str(formula), NAMES | points), grid["x"].shape).reshape(-1, 1)
        return values.imag * 1e30 if along else values

    def on(name, matrix):
        return reduce(np.kron, [matrix if each == name else np.eye(len(axis[0])) for each, axis in axes.items()])

    def ito(name, drift, diffusion):
        spurious = at(diffusion, name) if case.get("form") == "divergence" else 0
        return at(drift) + spurious - at(diffusion) * at(case.get("potential", 0), name)

    moving = {name: (case["drift"][k], case.get("diffusion", 0)) for k, name in enumerate("xy"[:n])}
    moving |= {
        name: (keys.get("drift", 0), keys.get("diffusion", 0))
        for name, keys in variables.items()
        if "rates" not in keys
    }
    moving |= {"t": (1, 0)} if "period" in case else {}
    L = sum(
        ito(name, *own) * on(name, axes[name][1]) + at(own[1]) * on(name, axes[name][2]) for name, own in moving.items()
    )
    for name, rates in ((name, keys["rates"]) for name, keys in variables.items() if "rates" in keys):
        unit = np.eye(len(rates))
        for i, j in np.ndindex(unit.shape):
            L += at(rates[i][j]) * on(name, np.outer(unit[i], unit[j] - unit[i]))

    factors = lu_factor(1 / size - L)
    r, a = lu_solve(factors, np.full(size, 1 / size), trans=1), at(case.get("diffusion", 0))
    b = np.hstack([ito(name, *moving[name]) for name in "xy"[:n]])
    chi = lu_solve(factors, b - r @ b)
    chi -= r @ chi
    carried = np.array(
        [r @ (b[:, [i]] * chi + 2 * a * (on(name, axes[name][1]) @ chi)) for i, name in enumerate("xy"[:n])]
    )
    return r @ a * np.eye(n) + (carried + carried.T) / 2, r @ b


class Family:
    """Each method gives the keys of a case, and the counts at which `collocated` has about seven digits."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def number(self, low, high):
        return round(self.random.uniform(low, high), 2)

    def wave(self, most, argument="x"):
        return f"{self.number(0.2 * most, most)}*sin({argument} + {self.number(0, 6)})"

    def positive(self, low, high, argument="x"):
        return f"{self.number(low, high)}*(1 + {self.wave(0.4, argument)})"

    def line(self, **keys):
        return {
            "dimension": 1,
            "cell": "2*pi",
            "form": self.random.choice(["divergence", "nondivergence"]).item(),
            **keys,
        }

    def unbounded(self):
        friction = self.positive(0.6, 2)
        drift = f"{self.wave(1.2)} + {self.wave(0.4, '2*x')} + {self.number(-0.6, 0.6)} - {friction}*v"
        v = {"range": "real", "drift": drift, "diffusion": f"{friction}*{self.positive(0.6, 1)}"}
        return self.line(drift=["v"], variables={"v": v}), {"x": 23, "v": 64}

    def walls(self):
        h = {"range": [-0.5, 1], "drift": self.wave(2, "x + h"), "diffusion": f"{self.number(0.2, 1)}*exp(h/2)"}
        keys = {"drift": [f"{self.number(-8, 8)}*h*h + {self.wave(1)}"], "diffusion": self.positive(0.5, 2, "x + 2*h")}
        return self.line(**keys, potential=f"h*{self.wave(2)}", variables={"h": h}), {"x": 29, "h": 22}

    def angle(self):
        a = {
            "period": 2 * np.pi,
            "drift": f"{self.number(-2, 2)} + {self.wave(1, 'a - x')}",
            "diffusion": self.number(0.4, 2),
        }
        keys = {"drift": [f"{self.number(0.5, 3)}*cos(a) + {self.wave(1)}"], "diffusion": self.number(0.3, 1)}
        return self.line(**keys, variables={"a": a}), {"x": 27, "a": 27}

    def states(self):
        count, speed = self.random.integers(2, 5), 10 ** self.number(-2, 2)
        rates = [[f"{speed:.3g}*exp({self.wave(2)})" if i != j else 0 for j in range(count)] for i in range(count)]
        keys = {"drift": [f"{self.number(-2, 2)}*s"], "diffusion": f"(1 + s)*{self.positive(0.3, 1)}"}
        potential = f"{self.wave(3, 'x + s')} + {self.wave(1, '2*x')}"
        return self.line(**keys, potential=potential, basis="fourier", variables={"s": {"rates": rates}}), {"x": 71}

    def in_time(self):
        rates = [[0, self.positive(0.5, 2, "x - t")], [self.positive(0.5, 2, "t"), 0]]
        keys = {
            "drift": [f"s*{self.wave(2)} + {self.wave(1, 't')}"],
            "diffusion": self.number(0.4, 1),
            "period": "2*pi",
        }
        return self.line(**keys, variables={"s": {"rates": rates}}), {"x": 21, "t": 21}

    def in_the_plane(self):
        drift = [
            f"{self.number(0.5, 1.5)}*{turn}(a) + {self.wave(0.5, wave)}"
            for turn, wave in (("cos", "y"), ("sin", "x + y"))
        ]
        a = {"period": 2 * np.pi, "drift": self.number(-1, 1), "diffusion": self.number(1, 2)}
        return self.line(dimension=2, drift=drift, diffusion=1, variables={"a": a}), {"x": 11, "y": 11, "a": 11}

    def mixed(self):
        v = {
            "range": "real",
            "drift": f"s*{self.wave(1)} + {self.number(-1, 1)}*s - v",
            "diffusion": self.number(0.6, 1),
        }
        rates = [[0, f"{self.number(0.5, 2)}*(1 + v*v/4)"], [self.positive(0.5, 2), 0]]
        return self.line(drift=["v"], diffusion=0.1, variables={"s": {"rates": rates}, "v": v}), {"x": 15, "v": 50}
