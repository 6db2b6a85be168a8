"""Random shapes from formulas, with and without corners, as inclusions or as solid."""

import numpy as np


def shape_case(seed):
    """A 2D case on a fitted mesh. The shapes cross the cell's faces, and may overlap."""
    rng = np.random.default_rng(seed)

    def offsets():
        """From the nearest image of a random centre, along turned axes."""
        p, q = (f"(mod({axis} + {rng.random():.4f}, 1) - 0.5)" for axis in "xy")
        c, s = (f"{f(angle):.6f}" for angle in [rng.uniform(0, np.pi)] for f in (np.cos, np.sin))
        return f"({c}*{p} + {s}*{q})", f"({c}*{q} - {s}*{p})"

    def ellipse(largest):
        u, v = offsets()
        return f"({u}/{rng.uniform(0.1, largest):.4f})^2 + ({v}/{rng.uniform(0.1, largest):.4f})^2 < 1"

    (u, v), level = offsets(), rng.uniform(0, 1.2)
    test = [
        ellipse(0.47),
        f"{ellipse(0.35)} or {ellipse(0.35)}",
        f"abs({u}) < {rng.uniform(0.05, 0.33):.4f} and abs({v}) < {rng.uniform(0.05, 0.33):.4f}",
        f"sin(2*pi*x + {rng.uniform(0, 6):.3f}) + {rng.uniform(0.3, 2):.3f}*cos(2*pi*y + 1) > {level:.3f}",
        f"hypot({u}, {v}) < 0.3 + {rng.uniform(0, 0.1):.3f}*cos({rng.integers(3, 7)}*atan2({v}, {u}))",
    ][seed % 5]
    keys = [
        {"solid": test},
        {"diffusion": f"where({test}, {10 ** rng.uniform(-3, 3):.3g}, 1)"},
        {"solid": test, "drift": rng.uniform(-5, 5, 2).round(2).tolist()},
        {"potential": f"{rng.uniform(-3, 3):.2f}*({test})", "drift": ["3*sin(2*pi*y)", 1]},
    ][seed // 5 % 4]
    return {"dimension": 2, "form": "divergence", "diffusion": 1, "mesh": {"fit": True}} | keys


def surface_case(seed, n):
    """A case in n dimensions with curved or oblique surfaces. Some of them meet, and some all but touch."""
    rng, axes = np.random.default_rng([seed, n]), "xyz"[:n]

    def distance(centre, stretch=(1, 1, 1)):
        """From the nearest image of the centre."""
        squares = (f"({s:.3f}*(mod({x} + {c:.4f}, 1) - 0.5))^2" for x, c, s in zip(axes, centre, stretch, strict=False))
        return f"sqrt({' + '.join(squares)})"

    def phase(waves):
        return f"2*pi*({' + '.join(f'{k}*{x}' for k, x in zip(waves, axes, strict=True))}) + {rng.uniform(0, 6):.3f}"

    def ball(least, most):
        return f"{distance(rng.random(n))} < {rng.uniform(least, most):.4f}"

    def packing():
        corner, places = rng.random(n), rng.permutation(np.indices([2] * n).reshape(n, -1).T)[: rng.integers(2, 5)]
        centres = corner + places / 2 + rng.uniform(-0.02, 0.02, places.shape)
        return " or ".join(f"{distance(centre)} < {rng.uniform(0.1, 0.23):.4f}" for centre in centres)

    def level_set():
        waves = [*np.eye(n, dtype=int), rng.integers(1, 3, n) * rng.choice([-1, 1], n)]
        terms = (f"{rng.uniform(0.3, 1):.3f}*cos({phase(each)})" for each in waves)
        return f"{' + '.join(terms)} > {rng.uniform(0.3, 1):.3f}"

    def wavy_sheet(width):
        """A slight wave keeps it close to the faces of the cells, so that it cuts them all alike."""
        wave = f"{10 ** rng.uniform(-2.3, -0.9):.4f}*sin({phase([0, *rng.integers(1, 3, n - 1)])})"
        return f"abs(x - {rng.uniform(0.45, 0.55):.4f} - {wave}) < {width:.5f}"

    test = [
        lambda: f"{distance(rng.random(n), rng.uniform(1, 1.6, n))} < {rng.uniform(0.15, 0.47):.4f}",
        packing,
        lambda: " or ".join(ball(0.15, 0.33) for _ in range(3)),
        lambda: f"{distance(rng.random(n))} < {0.5 - 10 ** rng.uniform(-2.5, -1.3):.4f}",
        level_set,
        lambda: wavy_sheet(rng.uniform(0.05, 0.3)),
        lambda: wavy_sheet(10 ** rng.uniform(-3.5, -2)),
        lambda: f"abs({distance(rng.random(n))} - {rng.uniform(0.2, 0.4):.4f}) < {10 ** rng.uniform(-3, -1.3):.4f}",
        lambda: f"{distance(rng.random(2))} < {rng.uniform(0.1, 0.45):.4f}",
    ][seed % 9]()
    drift = rng.uniform(-4, 4, n).round(2).tolist()
    keys = [
        {"solid": test},
        {"diffusion": f"where({test}, {10 ** rng.uniform(-2, 2):.3g}, 1)"},
        {"solid": test, "drift": drift if seed % 9 not in (5, 6) else [0, f"{2 * drift[0]}*cos(2*pi*x)", 0][:n]},
        {"solid": test, "potential": f"{rng.uniform(0.3, 2):.2f}*cos({phase(rng.integers(1, 2, n))})"},
        {"potential": f"{rng.uniform(-2, 2):.2f}*({test})", "drift": drift},
    ][seed % 5]
    return {"dimension": n, "form": "divergence", "diffusion": 1, "mesh": {"fit": True}} | keys
