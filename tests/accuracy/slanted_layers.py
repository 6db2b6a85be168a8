"""Seeded thin layers that are oblique or curved, with their exact Ā and b̄.

To try many: PYTHONPATH=tests python -m accuracy.slanted_layers COUNT [FIRST_SEED [RESOLUTION]]
"""

import sys
import time

import numpy as np
from scipy.integrate import solve_ivp

from accuracy.layered import layered_case
from accuracy.products import between, plain_run

PLANE = {"dimension": 2, "form": "divergence", "diffusion": 1}


def _profile(rng, across):
    """The diffusion in a layer, up to a factor. `across` runs from 0 to 1."""
    rise = between(rng, 0.2, 10)
    return rng.choice(["1", f"(1 + {rise}*{across})", f"(1 + {rise}*sin(pi*{across})**2)"])


def oblique_membrane(rng):
    normal = [(1, 1), (1, -1), (2, 1)][rng.integers(3)]
    start, width = round(rng.uniform(0.1, 0.8), 2), between(rng, 1e-4, 0.03)
    inside = f"{width * between(rng, 0.1, 10):.3g}*{_profile(rng, f'(t - {start})/{width}')}"
    drift = (rng.integers(2) * rng.uniform(-1, 1, len(normal))).round(2)
    diffusion = f"where(abs(t - {start + width / 2}) < {width / 2}, {inside}, 1)"
    return *layered_case(diffusion, drift.tolist(), normal, [start, start + width], "divergence"), drift


def ring(rng):
    """By Rayleigh's method, with the response of the ring to each multipole from Riccati's equation."""
    radius, width = round(rng.uniform(0.15, 0.28), 3), between(rng, 3e-4, 0.03)
    size = width * between(rng, 1, 30) if rng.random() < 0.7 else between(rng, 0.03, 0.3) / width
    inside = f"{size:.3g}*{_profile(rng, f'(r - {radius})/{width}')}"

    def slope(r, Z, order):
        a = eval(inside, vars(np), {"r": r})
        return (a * order**2 - Z**2 / a) / r

    def response(order):
        Z = solve_ivp(slope, [radius, radius + width], [order], args=[order], rtol=1e-11, atol=1e-13).y[0, -1]
        return (Z - order) / (Z + order)

    f, (first, third, fifth, seventh) = np.pi * (radius + width) ** 2, map(response, (1, 3, 5, 7))
    neighbours = 0.305827 * f**4 * third / (1 - 1.402958 * f**8 * third * fifth) + 0.013362 * f**8 * seventh
    keys = {
        "parameters": {"r": f"hypot(x - {rng.uniform(0.4, 0.6):.2f}, y - 0.5)"},
        "diffusion": f"where({radius} < r < {radius + width}, {inside}, 1)",
    }
    return PLANE | keys, (1 + 2 * f / (1 / first - f - neighbours)) * np.eye(2), np.zeros(2)


def narrow_channel(rng):
    """Poiseuille's flow along the diagonal, with the dispersion of Taylor and Aris."""
    start, width, peclet = round(rng.uniform(0.1, 0.8), 2), between(rng, 3e-3, 0.05), between(rng, 0.3, 20)
    speed, across = peclet / width, f"(mod(x - y, 1) - {start})/{width}"
    keys = {"parameters": {"s": across}, "solid": "not 0 < s < 1", "drift": [f"{6 * speed}*s*(1 - s)"] * 2}
    return PLANE | keys, np.full((2, 2), (1 + peclet**2 / 210) / 2), np.full(2, speed)


KINDS = (oblique_membrane, ring, narrow_channel)


def slanted_case(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng([29, seed]))


def main(count, first=0, resolution=None):
    print("seed status error/estimate drift_error/estimate CPU_seconds: remark")
    for seed in range(first, first + count):
        started = time.process_time()
        status, ratios, remark = plain_run(*slanted_case(seed), resolution=resolution)
        print(
            f"{seed} {status} {ratios[0]:.2g} {ratios[1]:.2g} {time.process_time() - started:.1f}: {remark}", flush=True
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
