"""Seeded arrays that are one period of a coefficient, and arrays that are not."""

import numpy as np


def wave(x, random):
    """A few periodic waves, at the points x, with a range of about 2."""
    terms = range(1, random.integers(2, 4))
    return sum(np.cos(2 * np.pi * (k * x + random.random())) / k**2 for k in terms)


def nodes(random, fewest=16):
    count = random.integers(fewest, 200)
    return np.arange(count) / count


def smooth(random):
    return wave(nodes(random, 8), random)


def noisy(random):
    """As from a histogram, whose barriers have few counts."""
    counts = 10 ** random.uniform(1, 4) * np.exp(-random.uniform(0.3, 1.5) * wave(nodes(random), random))
    return -np.log(np.maximum(random.poisson(counts), 1))


def noisy_plane(random):
    count = random.integers(16, 80)
    y, x = np.indices((count, count)) / count
    energy = random.uniform(0.3, 2) * (wave(x, random) + wave(x + y, random))
    return -np.log(np.maximum(random.poisson(10 ** random.uniform(1, 4) * np.exp(-energy)), 1))


def rounded(random):
    return wave(nodes(random), random).round(random.integers(2, 4))


def white(random):
    return random.normal(size=len(nodes(random)))


def kinked(random):
    """A ratchet, with a kink on the faces or anywhere."""
    x = (nodes(random, 32) + random.integers(2) * random.random()) % 1
    return np.interp(x, [0, random.uniform(0.15, 0.85), 1], [0, 1, 0])


def front(random):
    """Steep, but at least a sample wide, on the faces or anywhere."""
    x = nodes(random)
    return np.tanh(
        np.sin(2 * np.pi * (x + random.integers(2) * random.random())) / (2 * np.pi * x[1] * random.uniform(1, 4))
    )


def symmetric(random):
    x = nodes(random, 10)
    return np.cos(2 * np.pi * (x + x[1] / 2)) + random.uniform(0, 0.3) * np.cos(4 * np.pi * (x + x[1] / 2))


def walled(random):
    """A well whose walls rise smoothly to a high plateau."""
    x = nodes(random, 48)
    return np.minimum(random.uniform(300, 900) * (x - 0.5) ** 2, 40)


def closed(random):
    """With its end point."""
    x = np.linspace(0, 1, random.integers(12, 200))
    if random.random() < 0.3:
        return np.cos(2 * np.pi * x)
    noise = random.choice([0, 0.05]) * random.normal(size=len(x) - 1)
    return wave(x, random) + np.append(noise, noise[0])


def coarse(random):
    """One wave with five samples or more to its length, which may lie at the centres."""
    x = nodes(random, 10)
    return np.cos(2 * np.pi * random.integers(1, len(x) // 5 + 1) * (x + random.choice([0, x[1] / 2])))


def coarse_and_closed(random):
    count = random.integers(12, 100)
    return np.cos(2 * np.pi * random.integers(1, count // 5 + 1) * np.linspace(0, 1, count))


def closed_bump(random):
    """A barrier in the middle of a plateau, with its end point."""
    return np.exp(-(((np.linspace(0, 1, random.integers(40, 200)) - 0.5) / random.uniform(0.05, 0.2)) ** 2))


def tilted_plane(random):
    """A tilt that is no larger than the noise of a single line."""
    count = random.integers(48, 80)
    y, x = np.indices((count, count)) / count
    return wave(x + y, random) - random.uniform(0.4, 1) * x + 0.2 * random.normal(size=x.shape)


def tilted(random):
    x = nodes(random, 32)
    return wave(x, random) + random.choice([-1, 1]) * 10 ** random.uniform(-1, 1) * x


def tilted_and_noisy(random):
    x = nodes(random, 32)
    return wave(x, random) - random.uniform(1, 5) * x + 0.03 * random.normal(size=len(x))


def layered(random):
    return np.repeat(random.uniform(1, 10, random.integers(2, 8)), random.integers(2, 12))


def with_a_wall(random):
    """Bins that were never visited, filled with a high value."""
    x = nodes(random)
    noise = random.choice([0, 0.05]) * random.normal(size=len(x))
    return np.where(
        abs(x - random.random()) < random.uniform(0.07, 0.3), 10 ** random.uniform(1, 3), wave(x, random) + noise
    )


SOUND = (smooth, noisy, noisy_plane, rounded, white, kinked, front, symmetric, walled, coarse)
UNSOUND = {
    **dict.fromkeys((closed, coarse_and_closed, closed_bump), "repeats"),
    **dict.fromkeys((tilted, tilted_and_noisy, tilted_plane), "tilt"),
    **dict.fromkeys((layered, with_a_wall), "nearest"),
}
