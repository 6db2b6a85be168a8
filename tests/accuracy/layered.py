"""Ā of a medium that depends on t = normal·y alone, by quadrature in t. The cell is the unit one."""

import numpy as np


def layered_diffusion(diffusion, drift=None, normal=(1,), breaks=(), divergence=False, points=2**16):
    """`diffusion(t)` and `drift(t)` give (m, n, n) and (m, n), and are smooth between the `breaks`."""
    normal, knots = np.array(normal, float), np.unique([0, *breaks, 1])
    edges = np.append(np.linspace(knots[:-1], knots[1:], points, endpoint=False).T, 1)
    t, dt = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    A = diffusion(t)
    b = drift(t) if drift else np.zeros(A.shape[:2])
    a, speed = A @ normal @ normal, b @ normal

    def running(values):
        return np.cumsum(values * dt) - values * dt / 2

    K, tilt = running(speed / a), (speed / a) @ dt
    # The current is constant: (m e^−K)' = −J e^−K, or that over a, where m is r a, or r itself.
    spread = np.exp(-K) / (a if divergence else 1)
    r = np.exp(K) * (spread @ dt + np.expm1(-tilt) * running(spread)) / (1 if divergence else a)
    r /= r @ dt

    gradients = []
    for j, unit in enumerate(np.eye(len(normal))):
        # The unknown u is χ', or the flux across the layers: (u e^K)' = e^K (b̄ − push)/mass.
        across = (A @ unit) @ normal
        push, mass = (b[:, j] - speed * across / a, 1) if divergence else (b[:, j], a)
        parts = np.array([np.exp(K) / mass, -np.exp(K) * push / mass])
        u = np.exp(-K) * np.array([np.ones_like(t), *map(running, parts)])
        slopes = (u - np.outer([0, 0, 1], across)) / a if divergence else u
        periodic, mean = np.array([-np.expm1(tilt), *(parts @ dt)]), slopes @ dt
        start, mean_drift = np.linalg.solve([periodic[:2], mean[:2]], [-periodic[2], -mean[2]])
        gradients.append(unit + np.outer(np.array([start, mean_drift, 1]) @ slopes, normal))
    g = np.array(gradients)
    return np.einsum("m,imk,mkl,jml->ij", r * dt, g, A, g, optimize=True)


def layered_case(diffusion, drift=None, normal=(1,), breaks=(), form="nondivergence"):
    """A case whose formulas use t, and its exact Ā. The formulas must also be NumPy's."""
    n = len(normal)
    names = {**vars(np), "abs": np.abs, "min": np.minimum, "max": np.maximum}

    def values(formula, t):
        if isinstance(formula, list):
            return np.stack([values(entry, t) for entry in formula], axis=1)
        return eval(str(formula), names, {"t": t}) + 0 * t

    def matrix(t):
        found = values(diffusion, t)
        return found if found.ndim == 3 else found.reshape(len(t), -1, 1) * np.eye(n)

    phase = " + ".join(f"{k}*y{axis + 1}" for axis, k in enumerate(normal) if k)
    t = phase if np.abs(normal).sum() == 1 else f"mod({phase}, 1)"
    case = {"dimension": n, "parameters": {"t": t}, "diffusion": diffusion, "drift": drift or [0] * n, "form": form}
    exact = layered_diffusion(matrix, drift and (lambda t: values(drift, t)), normal, breaks, form == "divergence")
    return case, exact
