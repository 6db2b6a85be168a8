"""What to tell a user who gives an image in place of a case."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path

import numpy as np

from driftcell.base.errors import CaseError
from driftcell.readers.images.formats import is_image, open_stack
from driftcell.readers.images.labels import MOST_LABELS, read_header, slabs_of, whole_numbers
from driftcell.readers.sources import ArrayFile


def first_case(path: Path) -> str | None:
    """The labels of the image, and a case that solves it. None if the file is no image."""
    if not is_image(path):
        return None
    try:
        shape, counts = _census(ArrayFile(path))
    except CaseError as error:
        kind = f"{path} looks like an image, and is not a text file with a case, which would name it under mesh.image."
        return f"{kind} As an image: {error.cause}"
    labels, total = sorted(counts), sum(counts.values())
    if len(labels) <= MOST_LABELS:
        found = "Its labels are " + ", ".join(f"{label} ({100 * counts[label] / total:.3g} %)" for label in labels)
        pores, solids, guess = str(labels[0]), list(map(str, labels[1:])), "the first label"
    else:
        found = f"It has {len(labels)} grey values, from {labels[0]} to {labels[-1]}, so it may not be segmented"
        middle = (labels[0] + labels[-1]) // 2
        pores, solids, guess = f"{labels[0]}..{middle}", ["others"], "the darker half"
    materials = ", ".join([f"{pores}: {{diffusion: 1}}", *(f"{label}: solid" for label in solids)])
    return (
        f"{path} is an image of {' x '.join(map(str, shape))} voxels, and not a case. {found}. "
        "Save these lines as case.yaml in the current folder, and give that file instead:\n\n"
        "form: divergence\n"
        f"mesh: {{image: {json.dumps(str(path), ensure_ascii=False)}}}\n"
        f"materials: {{{materials}}}\n\n"
        f"They take {guess} for the pores. Change that if it is wrong."
    )


def _census(file: ArrayFile) -> tuple[tuple[int, ...], Counter[int]]:
    shape, counts = read_header(file).shape, Counter[int]()
    with open_stack(file) as stack:
        for slab in slabs_of(shape, range(shape[-1])):
            values = whole_numbers(
                stack.read((slice(slab.start, slab.stop), *(slice(0, side) for side in shape[-2::-1])))
            )
            counts.update(dict(zip(*(each.tolist() for each in np.unique(values, return_counts=True)), strict=True)))
    return shape, counts
