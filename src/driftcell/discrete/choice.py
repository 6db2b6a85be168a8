"""Choosing the discretisation for a case, and the order in which others are tried."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import CaseError
from driftcell.discrete.discretisation import Discretisation, Request
from driftcell.discrete.p1.carried import Carried
from driftcell.discrete.p1.cordes import Cordes
from driftcell.discrete.p1.elements import Elements
from driftcell.discrete.p1.steady import Steady
from driftcell.discrete.p1.stepped import Stepped
from driftcell.discrete.p1.switching import Switching
from driftcell.discrete.spectral.basis import Spectral
from driftcell.discrete.spectral.tensor.basis import WithVariables
from driftcell.discrete.voxels.scan import Scan
from driftcell.formulas.tables import tables_in
from driftcell.model.model import Model
from driftcell.model.time_change import diffusion_break

_SPECTRAL_REASON = "the Fourier basis belongs to it"
_VARIABLES_REASON = "the only one for variables"


class Choice(NamedTuple):
    elements: type[Elements]  # those that take the case, or else in whose place the spectral basis does
    is_spectral: bool
    reason: str  # for its method
    changes_time: bool = False

    def applied_to(self, model: Model) -> Model:
        """The model as these elements take it."""
        return model.with_time_change() if self.changes_time else model


class Way(NamedTuple):
    """One discretisation that may give the answer."""

    discretisation: Discretisation
    trial: Discretisation | None  # a quicker one to try first, which may give up
    notes: tuple[Diagnostic, ...] = ()  # for its answer


def choose(request: Request, method: str, basis: str) -> Choice:
    """Raises InputError with the objection of the discretisation that the case asks for, or that comes nearest."""
    model = request.model
    if model.variables:
        return _for_variables(request, basis)
    steady = Carried if model.is_carried else Steady if Scan.objection(request) else Scan
    regular = Stepped if model.further else steady
    if basis == "fourier":
        if method == "cordes":
            raise CaseError(
                "basis", "fourier belongs to the regular scheme. Leave out method: cordes, or use basis: p1."
            )
        choice = Choice(regular, True, _SPECTRAL_REASON)
    elif method == "cordes":
        choice = Choice(Cordes, False, "as requested")
    elif basis == "auto" and not regular.covers(model):
        choice = Choice(regular, True, _SPECTRAL_REASON)
    elif model.divergence_form:
        choice = Choice(regular, False, "the divergence form needs no derivative of the diffusion")
    elif (jump := request.diffusion_break) is None:
        choice = Choice(regular, False, "the diffusion is continuous, also across the cell's faces")
    elif _may_change_time(request, method):
        request = replace(request, model=model.with_time_change())
        reason = f"the diffusion {jump.description}, which a change of time takes out"
        choice = Choice(regular, False, reason, changes_time=True)
    elif method == "auto":
        choice = Choice(Cordes, False, f"the diffusion {jump.description}")
    else:
        choice = Choice(regular, False, "as requested")
    if objection := (Spectral if choice.is_spectral else choice.elements).objection(request):
        raise objection
    return choice


def better_fitted(discretisation: Discretisation) -> Discretisation | None:
    """Collective. The same on fitted meshes, if these follow what a ladder of its own would cut or miss."""
    fitted = discretisation.fitted()
    return fitted if fitted and discretisation.unresolved.is_bettered_by(fitted.unresolved) else None


def needs_fit(discretisation: Discretisation) -> bool:
    """Collective. Whether its own mesh cuts or misses jumps that a fitted one would follow."""
    if not (fitted := discretisation.fitted()):
        return False
    plain = discretisation.unresolved
    return fitted.unresolved.follows_more_than(plain, plain.family.cuts(discretisation.geometry))


def ways(own: Discretisation, refines: bool, may_fit: bool, may_be_spectral: bool) -> Iterator[Way]:
    """Collective, and lazy. From the quickest to the last resort. The flags say what the case leaves open."""
    if refines and isinstance(own, Elements) and (weighted := own.with_wells()):
        yield _way(weighted, may_fit, may_be_spectral, ())
    yield _way(own, may_fit, may_be_spectral, ())
    if other := own.without_weight():
        text = "The solve failed with the potential as a weight, so its force was taken as a drift."
        yield _way(other, may_fit, may_be_spectral, (Diagnostic(Code.SOLVER_FALLBACK, text),))


def spectral_beside(elements: Discretisation) -> Spectral:
    """Collective. The same problem in the spectral basis."""
    return (WithVariables if elements.model.variables else Spectral).beside(elements)


def passed_over(obstacle: str) -> Diagnostic:
    """The note for a trial that gave up."""
    text = f"P1 elements were used, since the Fourier basis does not suit this case: {obstacle}."
    return Diagnostic(Code.BASIS_FALLBACK, text)


def _for_variables(request: Request, basis: str) -> Choice:
    """Elements take states alone. They are then the choice, as for a particle without variables."""
    if basis != "fourier" and Switching.covers(request.model):
        if (objection := Switching.objection(request)) is None:
            return Choice(Switching, False, _VARIABLES_REASON)
        if basis == "p1" or not request.model.fluids[0].fills_cell or request.geometry.is_fitted:
            raise objection
    if objection := WithVariables.objection(request):
        raise objection
    return Choice(Steady, True, _VARIABLES_REASON)


def _may_change_time(request: Request, method: str) -> bool:
    """Whether the regular scheme takes a diffusion that jumps. Whoever asks for it vouches for what is in doubt."""
    model = request.model
    found = diffusion_break(model.with_time_change(), request.geometry.resolution)
    if found is None or (method == "regular" and not found.certain):
        return True
    if not model.fluids[0].is_separable:
        return False
    # Either scheme would do. That of the paper keeps the cases for which it is proved.
    return method == "regular" or Cordes.objection(request) is not None or not Cordes.is_well_inside(model)


def _way(own: Discretisation, may_fit: bool, may_be_spectral: bool, notes: tuple[Diagnostic, ...]) -> Way:
    elements = (better_fitted(own) if may_fit else None) or own
    tried = own if own.model.variables else elements  # with variables, the spectral basis follows planes too
    return Way(elements, spectral_beside(tried) if may_be_spectral and _may_be_smooth(tried) else None, notes)


def _may_be_smooth(elements: Discretisation) -> bool:
    """Whether the spectral basis is worth a trial beside them."""
    if (
        not isinstance(elements, Steady | Stepped | Switching)
        or "dm_view" in elements.options.given
        or elements.model.changes_time
    ):
        return False
    if len(tables_in([elements.model.potential])) > len(tables_in([elements.given.potential])):
        return False  # only wells that are too deep for it get a spline
    steps = elements.geometry.steps
    request = Request(elements.given, elements.geometry, elements.options, steps.switches if steps else ())
    if elements.model.variables:
        return WithVariables.objection(request) is None
    if Spectral.objection_to_setting(request):
        return False
    return not (elements.unresolved.family.jumps or elements.unresolved.beyond_sampling(1.0))
