"""Names and conventions of fields.h5, shared by its writer and its readers. See docs/files.md."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from driftcell.base.arrays import Indices

RESULT_FILE = "result.json"
FIELDS_FILE = "fields.h5"
XDMF_FILE = "fields.xdmf"
PIECES_FILE = "fields-pieces.xdmf"
SERIES_FILE = "fields-series.xdmf"
CHECKPOINT_FOLDER = "checkpoints"
DESCRIPTIONS = (XDMF_FILE, PIECES_FILE, SERIES_FILE)  # of the fields
FIELD_FILES = (*DESCRIPTIONS, FIELDS_FILE)  # in the order of removal
MACRO_XDMF, MACRO_FILE, MACRO_PICTURE = MACRO_FILES = ("macro.xdmf", "macro.h5", "macro.png")
_SUBJECTS = ("density", "flow", "variables", "period", "correctors", "ellipse", "source_solution", "times", "rates")
PICTURES = {subject: f"{subject}.png" for subject in _SUBJECTS}
DERIVED_FILES = (*MACRO_FILES, *PICTURES.values())  # that other commands add to the folder of a run
SLICE_GROUP = "slice"  # of a 4D file: the 3D mesh and fields at y4 = 0
SERIES_GROUP = "series"  # with a period in time: the times, and a group of fields for each
STATES_GROUP = "states"  # with discrete variables in linear elements: a group of fields for each joint state
FLOW_CELLS = "flow/cells"
RESULT_VERSION = 2
RESULT_VERSIONS = (1, 2)  # those that are read
FIELDS_VERSION = 1
SCAN_VERSION = 2  # of the fields of a large scan, which has no mesh
NPZ_VERSION = 2

POINT_FILE = "point.json"  # in the folder of each point of a sweep
SWEEP_FILE, SWEEP_TABLE, SWEEP_PICTURE = SWEEP_FILES = ("sweep.json", "sweep.csv", "sweep.png")
SWEEP_VERSION = 2
SWEEP_VERSIONS = (1, 2)  # the numbers of a sweep are always read from the results of its points

STUDY_FILE, STUDY_TABLE, STUDY_PICTURE = STUDY_FILES = ("study.json", "study.csv", "study.png")

_RUN_FILES = (RESULT_FILE, *FIELD_FILES, POINT_FILE, MACRO_FILE, MACRO_XDMF)


def flow_dataset(axis: int) -> str:
    """That of the flow under a unit force along an axis."""
    return f"flow/force_{axis + 1}"


def belongs_to_a_run(path: Path) -> bool:
    """Whether `path` names one of the files that a run, finished or not, keeps in its folder."""
    folder = path.parent.resolve()
    if folder.name == CHECKPOINT_FOLDER:
        return path.suffix == ".h5"
    is_run = (folder / RESULT_FILE).exists() or (folder / CHECKPOINT_FOLDER).is_dir()
    return is_run and path.name.lower() in _RUN_FILES


def viewer_order(corners: int, dimension: int) -> Indices:
    """Turns the corners of a box from binary order into VTK's, and back. A simplex keeps its order."""
    order = np.arange(corners)
    return order if corners == dimension + 1 else order ^ (order >> 1 & 1)
