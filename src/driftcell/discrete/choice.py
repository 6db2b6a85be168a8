"""Choosing the scheme, and refusing what neither covers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from driftcell.base.errors import CaseError
from driftcell.discrete.generator import Scheme
from driftcell.discrete.p1.cordes import Cordes
from driftcell.discrete.p1.steady import Regular
from driftcell.formulas.expression import ONE, apply, entries
from driftcell.model.continuity import FINEST, find_break
from driftcell.model.jumps import Break
from driftcell.model.model import Model

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Regular(), Cordes())}


@dataclass(frozen=True)
class Choice:
    method: str  # a key of SCHEMES
    reason: str

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.method]


def choose_scheme(model: Model, requested: str, resolution: Sequence[int]) -> Choice:
    """`resolution` is the number of cells that the mesh has, or roughly has, along each side."""
    if model.has_solid:
        refuse_walls(model, requested, "solid material")
    choice = _choose(model, requested, resolution)
    if choice.method == "cordes" and model.period:
        raise CaseError(
            model.fluids[0].diffusion_key,
            f"{choice.reason}. In the nondivergence form that needs the Cordes scheme, which has no theory for a "
            "period in time. Smooth the jump, or set form: divergence if you mean Fick's law. "
            "If the formula is continuous, set method: regular.",
        )
    if choice.method == "cordes":
        found = find_break([model.potential], model.unit_cell, resolution, [ONE])  # V is in units of kT
        if found and found.certain:
            raise CaseError(
                "potential",
                f"it {found.description}, but the Cordes scheme needs its gradient ({choice.reason}). "
                "Smooth the potential, or use form: divergence with the regular scheme.",
            )
    return choice


def choose_fourier(model: Model, requested: str, on_grid: bool, switches: Sequence[float]) -> Choice:
    """For a case that asks for that basis. Raises CaseError where it cannot converge to the right value quickly."""
    if not on_grid:
        raise CaseError(
            "basis", "fourier needs formulas on a uniform cell, not a mesh file or an image. Use basis: p1."
        )
    if requested == "cordes":
        raise CaseError("basis", "fourier belongs to the regular scheme. Leave out method: cordes, or use basis: p1.")
    if switches:
        raise CaseError(
            "basis", f"fourier needs smooth coefficients, but they switch at t = {switches[-1]:.6g}. Use basis: p1."
        )
    material, fine = model.fluids[0], [FINEST] * model.unit_cell.dimension
    for name, found in {
        material.diffusion_name: _diffusion_break(model, fine),
        "drift": find_break(material.drift, model.domain, fine),
        "potential": find_break([model.potential], model.unit_cell, fine, [ONE]),
        "source": find_break(model.source or (), model.unit_cell, fine),
    }.items():
        if found and found.certain:
            raise CaseError(
                "basis", f"fourier needs smooth coefficients, but the {name} {found.description}. Use basis: p1."
            )
    return Choice("regular", "the Fourier basis belongs to it")


def refuse_walls(model: Model, method: str, walls: str) -> None:
    """Raises InputError unless the form and the method cover `walls`, which names them."""
    if not model.divergence_form:
        raise CaseError("form", f"{walls} needs form: divergence. The nondivergence form has no theory for walls.")
    if method == "cordes":
        raise CaseError(
            "method",
            f"cordes does not cover {walls}: its estimates hold only on the whole periodic cell. "
            "Use method: regular or auto.",
        )


def _choose(model: Model, requested: str, resolution: Sequence[int]) -> Choice:
    if model.divergence_form and requested != "cordes":
        return Choice("regular", "the divergence form needs no derivative of the diffusion")
    if requested == "cordes":
        if model.divergence_form and (found := _diffusion_break(model, resolution)):
            raise CaseError(
                "method",
                f"cordes must differentiate the diffusion of a divergence form, but it {found.description}. "
                "Use method: regular, which is exact for jumps in this form.",
            )
        return Choice("cordes", "as requested")
    found = _diffusion_break(model, resolution)
    if found is None:
        return Choice("regular", "the diffusion is continuous, also across the cell's faces")
    if requested == "auto":
        return Choice("cordes", f"the diffusion {found.description}")
    if found.certain:
        raise CaseError(
            "method",
            f"regular needs a continuous diffusion in the nondivergence form, but this one {found.description}. "
            "Use method: auto. A steep front that is continuous needs a finer mesh instead.",
        )
    return Choice("regular", "as requested")


def _diffusion_break(model: Model, resolution: Sequence[int]) -> Break | None:
    diffusions = {material.diffusion if material else None for material in model.materials}
    if len(diffusions) > 1:
        return Break("jumps between materials")
    A = model.fluids[0].diffusion
    # Each entry beside its own row and column: a strong axis must not hide a jump along a weak one.
    roots = [apply("sqrt", apply("abs", row[i])) for i, row in enumerate(A)]
    return find_break(entries(A), model.domain, resolution, [first * second for first in roots for second in roots])
