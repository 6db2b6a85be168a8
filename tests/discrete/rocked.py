"""Media with a force that rocks to and fro."""

import numpy as np

from readers import making

LINE = {"dimension": 1, "cell": "2*pi", "period": "2*pi", "form": "nondivergence", "diffusion": 0.3}
ROCKED = LINE | {"drift": "-(cos(x) + cos(2*x)/2) + 1.5*sin(t)"}


def channel(kind, folder):
    """The unit square, of which only 0 < y < 1/2 is open."""
    materials = {0: {"diffusion": 0.1, "drift": ["cos(2*pi*y)*cos(t)", 0]}, 1: "solid"}
    if kind == "image":
        np.save(folder / "channel.npy", np.repeat(np.arange(32)[:, None] >= 16, 16, axis=1).astype(np.uint8))
        mesh = {"image": str(folder / "channel.npy"), "spacing": [1 / 16, 1 / 32], "mirror": False}
    else:
        nodes, quads = making.grid(4, 8)
        making.write(folder / "channel.vtu", nodes, quads, label=lambda x, y, *_: 1 * (y > 0.5))
        mesh = {"file": str(folder / "channel.vtu"), "refine": 2}
    return {"form": "divergence", "period": "2*pi", "materials": materials, "mesh": mesh}
