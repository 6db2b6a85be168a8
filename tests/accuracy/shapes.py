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
