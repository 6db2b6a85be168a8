"""Cases from arrays, and slow oracles for pure diffusion on voxels."""

import itertools
import math

import numpy as np
from scipy import ndimage

import driftcell

PORES = {0: "solid", 1: {"diffusion": 1}}


def image_case(folder, image, materials=PORES, mesh=None, **keys):
    """The last axis of `image` is x. It is one period, unless `mesh` gives other ends."""
    path = folder / f"image-{len(list(folder.glob('*.npy')))}.npy"
    np.save(path, np.asarray(image))
    volume = {"dimension": 3} if np.ndim(image) == 3 else {}  # a thin one could be a picture in colour
    mesh = {"image": str(path), "ends": "periodic", **(mesh or {})}
    return {"form": "divergence", "mesh": mesh, "materials": materials, **volume, **keys}


def solved(folder, image, materials=PORES, mesh=None, **keys):
    return driftcell.solve(image_case(folder, image, materials, mesh, **keys), estimate=False)


def drawn(text):
    """An image from rows of text: '#' is solid, and '.' is open."""
    return np.array([[letter == "." for letter in row] for row in text.split()], np.uint8)


def noise(shape, seed, solid=0.4, fluids=1):
    random = np.random.default_rng(seed)
    return np.where(random.random(shape) < solid, 0, random.integers(1, fluids + 1, shape)).astype(np.uint8)


def dense_conductivity(image, diffusions, spacing):
    """Of the periodic image. Label 0 is solid."""
    n, (energy, _) = image.ndim, _dense_energy(image, diffusions, spacing, periodic=True)
    inner, mixed = energy[:-n, :-n], energy[:-n, -n:]
    return energy[-n:, -n:] - mixed.T @ np.linalg.pinv(inner, 1e-11, hermitian=True) @ mixed


def dense_fixed_conductivity(image, diffusions, spacing):
    """The diagonal matrix for fixed ends. It knows no clusters: the least energy leaves their constants open."""
    n, (energy, points) = image.ndim, _dense_energy(image, diffusions, spacing, periodic=False)
    along = []
    for j, side in enumerate(image.shape[::-1]):
        free = np.flatnonzero(points[:, j] % side)
        inner, mixed = energy[np.ix_(free, free)], energy[free, j - n]
        along.append(energy[j - n, j - n] - mixed @ np.linalg.pinv(inner, 1e-11, hermitian=True) @ mixed)
    return np.diag(along)


def _dense_energy(image, diffusions, spacing, periodic):
    """P1 elements, where each voxel has corners of its own that are glued across open faces.

    Returns the energy in the values at the vertices and then the mean gradient, and the grid point of each vertex.
    """
    labels, n = image.T, image.ndim
    voxels = [voxel for voxel in np.ndindex(labels.shape) if labels[voxel]]
    corners = list(itertools.product((0, 1), repeat=n))
    leader = {(voxel, corner): (voxel, corner) for voxel in voxels for corner in corners}

    def find(key):
        return key if leader[key] == key else find(leader[key])

    for voxel, step in itertools.product(voxels, np.eye(n, dtype=int)):
        beyond = tuple((voxel + step) % labels.shape)
        if labels[beyond] and (periodic or step @ beyond):
            for corner in corners:
                if step @ corner:
                    leader[find((voxel, corner))] = find((beyond, tuple(corner - step)))
    numbers = {key: k for k, key in enumerate({find(key) for key in leader})}

    energy = np.zeros((len(numbers) + n,) * 2)
    for voxel, order in itertools.product(voxels, itertools.permutations(range(n))):
        gradient, corner = np.hstack([np.zeros((n, len(numbers))), np.eye(n)]), [0] * n
        for axis in order:
            gradient[axis, numbers[find((voxel, tuple(corner)))]] -= 1 / spacing[axis]
            corner[axis] = 1
            gradient[axis, numbers[find((voxel, tuple(corner)))]] += 1 / spacing[axis]
        energy += gradient.T @ diffusions[labels[voxel]] @ gradient / (math.factorial(n) * labels.size)
    return energy, np.array([np.add(*key) for key in numbers])


def random_case(folder, seed):
    random = np.random.default_rng(seed)
    n = 2 + seed % 2
    image = noise(random.integers(1, 30 if n == 2 else 10, n), seed, random.choice([0, 0.3, 0.5]), fluids=2)
    image.flat[0] = 1
    materials = {0: "solid", **{k: {"diffusion": (10 ** random.uniform(-10, -8, n)).tolist()} for k in (1, 2)}}
    mesh = {
        "spacing": (1e-6 * random.uniform(0.5, 2, n)).tolist(),
        "mirror": (random.random(n) < 0.2).tolist(),
        "ends": "fixed" if seed % 3 == 0 else "periodic",
    }
    return image_case(folder, image, materials, mesh)


def blobs(shape, share, seed=0):
    """1 in a `share` of the voxels, in lumps."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 2, mode="wrap")
    return (smooth < np.quantile(smooth, share)).astype(np.uint8)
