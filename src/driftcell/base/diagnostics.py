"""What a run has to say beside its numbers. People read the text, and programs decide on the code."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum


class Code(str, Enum):
    """The values are public: see docs/diagnostics.md."""

    # The mesh file or the image
    AXES_RENAMED = "axes_renamed"
    HOLES = "holes"
    UNUSED_MATERIAL = "unused_material"
    # The medium
    NOTHING_DEPENDS_ON_TIME = "nothing_depends_on_time"
    CORDES_CONDITION = "cordes_condition"
    BLOCKED_DIRECTION = "blocked_direction"
    CLOSED_DIRECTION = "closed_direction"
    SEPARATE_CLUSTERS = "separate_clusters"
    NO_VARIANCE = "no_variance"
    SHAPE_OF_SAMPLE = "shape_of_sample"
    # The accuracy
    COARSE_MESH = "coarse_mesh"
    UNSEEN_FEATURE = "unseen_feature"
    CUT_JUMPS = "cut_jumps"
    NEGATIVE_DENSITY = "negative_density"
    DENSITY_UNDERSHOOT = "density_undershoot"
    ROUND_OFF = "round_off"
    NO_ESTIMATE = "no_estimate"
    LARGE_ERROR = "large_error"
    DATA_SAMPLING = "data_sampling"
    NO_LOWER_BOUND = "no_lower_bound"
    WIDE_BOUNDS = "wide_bounds"
    BASIS_FALLBACK = "basis_fallback"
    # The solver
    LOOSE_SOLVE = "loose_solve"
    SOLVER_FALLBACK = "solver_fallback"
    UNUSED_OPTION = "unused_option"
    # The folder
    DAMAGED_CHECKPOINT = "damaged_checkpoint"
    CHECKPOINT_NOT_WRITTEN = "checkpoint_not_written"
    NO_LOCKS = "no_locks"
    RESULT_KEPT = "result_kept"
    # Other commands than `run`
    TOO_LARGE = "too_large"
    MESH_LEFT_OUT = "mesh_left_out"
    UNCERTAIN_REFERENCE = "uncertain_reference"
    MACRO_COARSE_MESH = "macro_coarse_mesh"
    MACRO_COARSE_CELL = "macro_coarse_cell"
    # A stored result that has only the sentence
    UNCLASSIFIED = "unclassified"


# Signs, on one mesh, that a finer one is needed.
ABOUT_THE_MESH = {Code.COARSE_MESH, Code.NEGATIVE_DENSITY, Code.UNSEEN_FEATURE}
NOTES = {
    Code.RESULT_KEPT,
    Code.AXES_RENAMED,
    Code.HOLES,
    Code.CLOSED_DIRECTION,
    Code.SOLVER_FALLBACK,
    Code.DENSITY_UNDERSHOOT,
    Code.DATA_SAMPLING,
    Code.BASIS_FALLBACK,
    Code.CUT_JUMPS,
    Code.NOTHING_DEPENDS_ON_TIME,
}  # no warnings: they need no action
DOUBTS = {  # they put the numbers themselves in doubt
    Code.CORDES_CONDITION,
    Code.SHAPE_OF_SAMPLE,
    Code.COARSE_MESH,
    Code.UNSEEN_FEATURE,
    Code.NEGATIVE_DENSITY,
    Code.ROUND_OFF,
    Code.NO_ESTIMATE,
    Code.LARGE_ERROR,
    Code.WIDE_BOUNDS,
    Code.LOOSE_SOLVE,
    Code.MACRO_COARSE_MESH,
    Code.MACRO_COARSE_CELL,
    Code.UNCLASSIFIED,
}


@dataclass(frozen=True)
class Diagnostic:
    code: Code
    text: str  # one or more full sentences
