"""Short waves in space and in time, for products.py. On many grids they look like long waves, or like constants."""

import re

import numpy as np

from accuracy.products import Axis, Medium, between, on_a_line

WAVENUMBERS = (6, 8, 12, 16, 24, 32, 48, 64, 96, 128)


def _wavenumber(rng, most):
    return int(rng.choice([k for k in WAVENUMBERS if k <= most]) + rng.choice([0, 0, 0, 1, -1]))


def _phase(rng):
    return rng.choice(["0", "0", "pi/2", f"{rng.uniform(0, 6):.3f}"])


def _wave(rng, k, angle="x"):
    """Of about that wavenumber, and between −1 and 1: a plain one, a product, a power or a composition."""
    plain = f"sin({2 * k}*pi*{angle} + {_phase(rng)})"
    half = f"sin({2 * (k // 2)}*pi*{angle} + {_phase(rng)})"
    shapes = [plain, plain, f"{plain}*cos(2*pi*{angle})", f"(2*{half}**2 - 1)", f"{plain}**3", f"sin(2*{half})"]
    return str(rng.choice(shapes))


def short_wave(rng, dimension):
    """In one coefficient of a medium that is otherwise uniform, or smooth."""
    k = _wavenumber(rng, {1: 128, 2: 32, 3: 8}[dimension])
    size, line = rng.uniform(0.2, 0.9), {"diffusion": "1", "drift": "0", "potential": "0"}
    if rng.random() < 0.5:
        line |= {"drift": f"{rng.uniform(-3, 3):.3f}", "potential": "0.5*sin(2*pi*x + 1)"}
    key = str(rng.choice(list(line)))
    line[key] += f" + {size * {'diffusion': 1, 'drift': 2 * np.pi * k, 'potential': 1.5}[key]:.3f}*{_wave(rng, k)}"
    return on_a_line(**line)


def travelling_wave(rng, dimension):
    """A force that moves at the speed c is a steady one, less c, to an observer who moves with it."""
    k, speed = int(rng.integers(1, 3)), _wavenumber(rng, {1: 64, 2: 16, 3: 8}[dimension])
    force = f"{rng.uniform(-2, 2):.3f} + {between(rng, 3, 20)}*sin({2 * k}*pi*x + {_phase(rng)})"
    diffusion = between(rng, 0.3, 3)
    (seen,) = on_a_line(f"{diffusion}", f"{force} - {speed}").axes
    moving = re.sub(r"\bx\b", f"(x - {speed}*t)", force)
    return Medium((Axis(f"{diffusion}", moving, seen.effective_diffusion, seen.effective_drift + speed),))


def pulsing(rng, dimension):
    """Coefficients that depend on time alone act by their means."""
    waves = [_wave(rng, _wavenumber(rng, {1: 128, 2: 32, 3: 8}[dimension]), "t") for _ in range(2)]
    formulas = f"1 + {rng.uniform(0.2, 0.9):.3f}*{waves[0]}", f"{between(rng, 0.3, 10)}*(0.3 + {waves[1]})"
    times = np.arange(10007) / 10007
    return Medium((Axis(*formulas, *(eval(formula, vars(np), {"t": times}).mean() for formula in formulas)),))


def shear(rng, dimension):
    """Taylor's dispersion, summed over the waves of the flow in y and t."""
    most, across = {1: 128, 2: 128, 3: 16}[dimension], between(rng, 0.3, 3)
    if rng.random() < 0.5:
        k = _wavenumber(rng, most)
        flow = f"{between(rng, 2, 20) * k:.4g}*{_wave(rng, k, 'y')} + {rng.choice([0, 5])}*cos(2*pi*y)"
        y, t = np.arange(8192)[:, None] / 8192, np.zeros((1, 1))
    else:
        rocking = f"{rng.choice([0, 1])}*cos(2*pi*t) + {between(rng, 1, 10)}*{_wave(rng, _wavenumber(rng, most), 't')}"
        flow = f"{between(rng, 5, 50)}*sin(2*pi*y + {_phase(rng)})*({rocking})"
        y, t = np.arange(4)[:, None] / 4, np.arange(8192)[None] / 8192
    amplitudes = np.fft.fft2(eval(flow, vars(np), {"y": y, "t": t}), norm="forward")
    k, frequency = np.ix_(*(2 * np.pi * np.fft.fftfreq(count, 1 / count) for count in amplitudes.shape))
    decay = across * k[1:] ** 2
    dispersion = (np.abs(amplitudes[1:]) ** 2 * decay / (decay**2 + frequency**2)).sum()
    return Medium((Axis("1", flow, 1 + dispersion, amplitudes[0, 0].real), Axis(f"{across}", "0", across, 0.0)))


KINDS = (short_wave, travelling_wave, pulsing, shear)
