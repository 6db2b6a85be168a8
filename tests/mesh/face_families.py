"""Seeded images whose opposite faces do or do not match. Run this file to measure how often they are misjudged."""

import itertools

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from driftcell.mesh.image.faces import changes_of_labels, mismatched_axes

SHAPES = {"small 2D": (32, 32), "2D": (96, 128), "small 3D": (16, 16, 16), "3D": (32, 32, 32)}
NOISES = (0, 0.05, 0.15)


def noisy(labels, share, random):
    """With that share of the voxels given another label."""
    phases = max(2, labels.max() + 1)
    return np.where(
        random.random(labels.shape) < share, (labels + random.integers(1, phases, labels.shape)) % phases, labels
    )


def blobs(shape, random, periodic):
    """A Gaussian field, cut into two to four phases. Half are anisotropic."""
    length = np.exp(random.uniform(np.log(1.5), np.log(min(shape) / 8)))
    lengths = length * (random.uniform(0.6, 1.6, len(shape)) if random.random() < 0.5 else np.ones(len(shape)))
    whole = shape if periodic else [side + int(5 * each) for side, each in zip(shape, lengths, strict=True)]
    field = gaussian_filter(random.normal(size=whole), lengths, mode="wrap")[tuple(map(slice, shape))]
    shares = [[random.uniform(0.2, 0.8)], [random.uniform(0.3, 0.7)], [0.4, 0.7], [0.2, 0.5, 0.8]][random.integers(4)]
    return np.digitize(field, np.quantile(field, shares))


def balls(shape, random, periodic):
    """Overlapping discs or spheres, which cover about half."""
    n, radius = len(shape), random.uniform(3, max(4, min(shape) / 6))
    box = np.add(shape, 0 if periodic else 3 * radius)
    image, axes = np.zeros(shape, int), np.ix_(*map(np.arange, shape))
    for centre in box * random.random((max(3, int(0.7 * np.prod(box) / (n + 1) / radius**n)), n)):
        squares = (((x - c + side / 2) % side - side / 2) ** 2 for x, c, side in zip(axes, centre, box, strict=True))
        image |= sum(squares) < radius**2
    return image


def _nearest_centres(shape, random, periodic):
    """For each voxel, the distances to the two nearest of some random centres, and their numbers."""
    spacing = np.exp(random.uniform(np.log(5), np.log(min(shape) / 3 + 1)))
    box = np.add(shape, 0 if periodic else 3 * spacing)
    centres = box * random.random((max(4, int(np.prod(box / spacing))), len(shape)))
    return KDTree(centres, boxsize=box).query(np.moveaxis(np.indices(shape), 0, -1), 2)


def grains(shape, random, periodic):
    """Voronoi cells of two to five materials."""
    _, numbers = _nearest_centres(shape, random, periodic)
    return numbers[..., 0] % random.integers(2, 6)


def foam(shape, random, periodic):
    """The walls between Voronoi cells."""
    distances, _ = _nearest_centres(shape, random, periodic)
    return (distances[..., 1] - distances[..., 0] < random.uniform(1.5, 2.5)).astype(int)


def regular(shape, random, periodic=True):
    """Layers, a checkerboard, a box, a ball or a trigonometric surface, which may be shifted by any amount."""
    x = (np.indices(shape).T + random.choice([0, 0.5])) / shape
    waves, size = np.cos(2 * np.pi * x), random.uniform(0.15, 0.48)
    kinds = [
        np.digitize(x[..., 0], np.sort(random.random(random.integers(1, 4)))),
        (x.sum(axis=-1) % 1 < size + 1e-3),
        np.floor(x * random.choice([2, 4, 8])).sum(axis=-1) % 2,
        (x < size).all(axis=-1),
        np.linalg.norm(x - 0.5, axis=-1) < 1.3 * size,
        waves.sum(axis=-1) < size,
        (np.sin(2 * np.pi * x) * np.roll(waves, 1, axis=-1)).sum(axis=-1) < size,
    ]
    image = kinds[random.integers(len(kinds))].T.astype(int)
    return np.roll(image, random.integers(0, shape) * random.integers(2), range(len(shape)))


def family(kind, shape, noise, periodic, count):
    for seed in range(count):
        random = np.random.default_rng([seed, *shape, periodic])
        yield noisy(kind(shape, random, periodic), noise, random)


def tiny(shape, random, periodic=True):
    """Two to eight voxels a side, as if drawn by hand."""
    return (random.random(random.integers(2, 9, len(shape))) < random.uniform(0.2, 0.8)).astype(int)


def is_judged_periodic(image):
    return not mismatched_axes(changes_of_labels(image))


KINDS = [*itertools.product((blobs, balls, grains, foam), (False, True)), (regular, True), (tiny, True)]

if __name__ == "__main__":
    for (kind, periodic), (name, shape) in itertools.product(KINDS, SHAPES.items()):
        images = (family(kind, shape, noise, periodic, 200) for noise in NOISES)
        wrong = [sum(is_judged_periodic(image) != periodic for image in each) for each in images]
        print("periodic" if periodic else "cropped", kind.__name__, name, "wrong of 200, by noise:", wrong)
