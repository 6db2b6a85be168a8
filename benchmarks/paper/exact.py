"""The exact solutions of the paper's two experiments. They depend on t = y1 alone, and are smooth but for t = ½.

With K(t) = ∫₀ᵗ b₁/a₁₁, the density is r = exp(K)/(C a₁₁), and both correctors have χ' = exp(−K)/∫exp(−K) − 1.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import arcsin, cos, exp, pi, sign, sin
from numpy.polynomial import Chebyshev

from driftcell.base.arrays import Reals

Function = Callable[[Reals], Reals]

HALVES = ((0.0, 0.5), (0.5, 1.0))
COEFFICIENTS: dict[str, tuple[Function, Function]] = {  # a₁₁, and b₁ = b₂
    "paper-a": (lambda t: 1 + arcsin(sin(pi * t) ** 2), lambda t: sign(0.5 - t)),
    "paper-b": (lambda t: 2 + sign(0.5 - t) * sin(pi * t), lambda t: 1 / 4 + 3 / 4 * sign(0.5 - t)),
}


class Piecewise:
    """A function as a Chebyshev series on each half of the period."""

    def __init__(self, pieces: list[Chebyshev]) -> None:
        self.pieces = pieces

    @classmethod
    def of(cls, function: Function) -> Piecewise:
        return cls([Chebyshev.interpolate(function, 40, half) for half in HALVES])

    def __call__(self, t: Reals) -> Reals:
        return np.where(t < 0.5, self.pieces[0](np.minimum(t, 0.5)), self.pieces[1](np.maximum(t, 0.5)))

    def derivative(self) -> Piecewise:
        return Piecewise([piece.deriv() for piece in self.pieces])

    def primitive(self) -> Piecewise:
        first = self.pieces[0].integ(lbnd=0)
        return Piecewise([first, self.pieces[1].integ(lbnd=0.5, k=first(0.5))])


def mean(function: Function) -> float:
    return float(Piecewise.of(function).primitive()(np.array(1.0)))


class Exact:
    def __init__(self, name: str) -> None:
        a11, b = COEFFICIENTS[name]
        K = Piecewise.of(lambda t: b(t) / a11(t)).primitive()
        C, resistance = mean(lambda t: exp(K(t)) / a11(t)), mean(lambda t: exp(-K(t)))
        r = self.density = Piecewise.of(lambda t: exp(K(t)) / (C * a11(t)))
        slope = self.corrector_slope = Piecewise.of(lambda t: exp(-K(t)) / resistance - 1)
        self.corrector = slope.primitive()
        self.corrector.pieces = [piece - mean(self.corrector) for piece in self.corrector.pieces]

        def energy(i: int, j: int, t: Reals) -> Reals:
            a12 = sin(2 * pi * t) / 2
            A = np.array([[a11(t), a12], [a12, 2 + cos(pi * t) ** 2]])
            g = [np.array([1 + slope(t), 0 * t]), np.array([slope(t), 1 + 0 * t])]
            return r(t) * np.einsum("km,klm,lm->m", g[i], A, g[j])

        self.effective_diffusion = np.array([[mean(partial(energy, i, j)) for j in (0, 1)] for i in (0, 1)])
