"""Both schemes as dense matrices, element by element, with multipliers for the constraints.

It shares nothing with the product but the mesh and the quadrature rule.
"""

import itertools
import math

import numpy as np


def quadrature(sides, resolution):
    """For each point: vertices, hat values, hat gradients, position and weight."""
    n, spacing = len(sides), np.divide(sides, resolution)
    far = (n + 2 - math.sqrt(n + 2)) / ((n + 1) * (n + 2))
    weight = 1 / (math.prod(resolution) * math.factorial(n + 1))
    for start in itertools.product(*map(range, resolution)):
        for order in itertools.permutations(range(n)):
            corners = start + np.vstack([np.zeros(n, int), np.cumsum(np.eye(n, dtype=int)[list(order)], axis=0)])
            vertices = np.ravel_multi_index(corners.T, resolution, mode="wrap")
            gradients = np.linalg.inv(np.c_[np.ones(n + 1), corners * spacing])[1:].T
            for hats in far + (1 - (n + 1) * far) * np.eye(n + 1):
                yield vertices, hats, gradients, hats @ corners * spacing, weight


def constrained(matrix, constraints, load, values=0.0):
    count = constraints.shape[1]
    bordered = np.block([[matrix, constraints], [constraints.T, np.zeros((count, count))]])
    return np.linalg.solve(bordered, np.r_[load, np.full(count, values)])[:-count]


def regular(sides, resolution, diffusion, velocity, potential):
    n, size = len(sides), math.prod(resolution)
    points = [(*p, diffusion(p[3]), velocity(p[3]), math.exp(-potential(p[3]))) for p in quadrature(sides, resolution)]
    matrix, mass = np.zeros((size, size)), np.zeros((size, 1))
    for vertices, hats, gradients, _, weight, A, v, w in points:
        matrix[np.ix_(vertices, vertices)] += weight * w * gradients @ (A @ gradients.T - np.outer(v, hats))
        mass[vertices, 0] += weight * w * hats
    rho = constrained(matrix, mass, np.zeros(size), 1.0)

    matrix, loads, moments, drift = np.zeros((size, size)), np.zeros((size, n)), np.zeros(size), np.zeros(n)
    for vertices, hats, gradients, _, weight, A, v, w in points:
        r = w * hats @ rho[vertices]
        current = r * v - w * A @ gradients.T @ rho[vertices]
        tested = weight * (r * gradients @ A - np.outer(hats, current))
        matrix[np.ix_(vertices, vertices)] += tested @ gradients.T
        loads[vertices] -= tested
        moments[vertices] += weight * r * hats
        drift += weight * current
    chi = np.stack([constrained(matrix, mass, loads[:, j] - drift[j] * moments) for j in range(n)], axis=1)

    effective = np.zeros((n, n))
    for vertices, hats, gradients, _, weight, A, _, w in points:
        g = np.eye(n) + chi[vertices].T @ gradients
        effective += weight * w * (hats @ rho[vertices]) * g @ A @ g.T
    return effective, drift


def cordes(sides, resolution, diffusion, drift):
    n, size, length = len(sides), math.prod(resolution), max(sides)
    matrix, load, means = np.zeros((n * size, n * size)), np.zeros(n * size), np.zeros((n * size, n))
    points = []
    for vertices, hats, gradients, y, weight in quadrature(sides, resolution):
        A, b = diffusion(y), drift(y)
        gamma = np.trace(A) / (np.sum(A * A) + length**2 * b @ b)
        unknowns = (n * vertices[:, None] + np.arange(n)).ravel()
        values = np.kron(hats[:, None], np.eye(n))
        jacobians = np.einsum("ki,aj->akij", np.eye(n), gradients).reshape(-1, n, n)
        curls = (jacobians - jacobians.swapaxes(1, 2)).reshape(len(unknowns), -1)
        generator = gamma * (np.einsum("ij,uij->u", A, jacobians) + values @ b)
        divergence = np.einsum("uii->u", jacobians)
        matrix[np.ix_(unknowns, unknowns)] += weight * (np.outer(generator, divergence) + curls @ curls.T / 2)
        load[unknowns] += weight * generator
        means[unknowns] += weight * values
        points.append((unknowns, values, divergence, weight * gamma, A, b))
    rho = constrained(matrix, means, load)
    densities = np.array(
        [weight * (1 - divergence @ rho[unknowns]) for unknowns, _, divergence, weight, _, _ in points]
    )
    densities /= densities.sum()
    mean_drift = densities @ [point[-1] for point in points]

    loads = np.zeros((n * size, n))
    for unknowns, _, divergence, weight, _, b in points:
        loads[unknowns] -= weight * np.outer(divergence, b - mean_drift)
    xi = np.stack([constrained(matrix.T, means, column) for column in loads.T])
    effective = np.zeros((n, n))
    for density, (unknowns, values, _, _, A, _) in zip(densities, points, strict=True):
        g = np.eye(n) + xi[:, unknowns] @ values
        effective += density * g @ A @ g.T
    return effective, mean_drift
