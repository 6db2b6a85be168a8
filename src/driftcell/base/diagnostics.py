"""What a run has to say beside its numbers. People read the text, and programs decide on the code."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum


class Code(str, Enum):
    """The values are public: see docs/diagnostics.md."""

    # The mesh file or the image
    HIGHER_ORDER_CELLS = "higher_order_cells"
    MESH_REPAIRED = "mesh_repaired"
    AXES_RENAMED = "axes_renamed"
    HOLES = "holes"
    NARROW_GAP = "narrow_gap"
    UNUSED_MATERIAL = "unused_material"
    IMAGE_NOT_PERIODIC = "image_not_periodic"
    # The medium
    DISCONTINUOUS_DIFFUSION = "discontinuous_diffusion"
    CORDES_CONDITION = "cordes_condition"
    BLOCKED_DIRECTION = "blocked_direction"
    SEPARATE_CLUSTERS = "separate_clusters"
    # The accuracy
    COARSE_MESH = "coarse_mesh"
    NEGATIVE_DENSITY = "negative_density"
    ROUND_OFF = "round_off"
    NO_ESTIMATE = "no_estimate"
    LARGE_ERROR = "large_error"
    NO_LOWER_BOUND = "no_lower_bound"
    WIDE_BOUNDS = "wide_bounds"
    # The solver
    LOOSE_SOLVE = "loose_solve"
    SOLVER_FALLBACK = "solver_fallback"
    UNUSED_OPTION = "unused_option"
    # The folder
    DAMAGED_CHECKPOINT = "damaged_checkpoint"
    CHECKPOINT_NOT_WRITTEN = "checkpoint_not_written"
    NO_LOCKS = "no_locks"
    # Other commands than `run`
    TOO_LARGE = "too_large"
    MESH_LEFT_OUT = "mesh_left_out"
    UNCERTAIN_REFERENCE = "uncertain_reference"
    MACRO_COARSE_MESH = "macro_coarse_mesh"
    MACRO_COARSE_CELL = "macro_coarse_cell"
    # A stored result that has only the sentence
    UNCLASSIFIED = "unclassified"


@dataclass(frozen=True)
class Diagnostic:
    code: Code
    text: str  # one or more full sentences
