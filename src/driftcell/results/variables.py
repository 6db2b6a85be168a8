"""How the stored fields of a run depend on its variables. Needs neither MPI nor PETSc."""

from __future__ import annotations

import itertools
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.base.text import quoted
from driftcell.formulas.expression import ONE, Vector, in_material
from driftcell.formulas.lexer import plain_name
from driftcell.model.model import Material, Model
from driftcell.model.resting import Resting
from driftcell.results.layout import STATES_GROUP
from driftcell.results.location import Location

Given = Mapping[str, Reals]  # by name, the values of some variables and of t, with one for each point
_ON_WALL = 1e-12  # of the distance between the walls


class StoredVariable(NamedTuple):
    name: str
    kind: str  # unbounded, walled, angle or states
    origin: float
    length: float  # or the number of states. It means nothing for an unbounded variable

    def checked(self, values: ArrayLike) -> Reals:
        """A user's values of it, as numbers. Raises InputError."""
        array = np.asarray(values) if not isinstance(values, str) else np.array(None)
        if array.dtype.kind not in "iufb" or not np.isfinite(array).all():
            raise InputError(f"{self.name} must be a finite number, or an array of them, not {quoted(values)}.")
        if self.kind == "states" and not np.isin(array, np.arange(self.length)).all():
            raise InputError(f"{self.name} has the states 0 to {self.length - 1:g}, and not {quoted(values)}.")
        return array.astype(float)

    def is_beyond_walls(self, values: Reals) -> NDArray[np.bool_]:
        return (self.kind == "walled") & (np.abs((values - self.origin) / self.length - 0.5) > 0.5 + _ON_WALL)


def variables_attribute(model: Model) -> dict[str, str]:
    """The attribute of fields.h5 that lists them, if there are any."""
    rows = [(axis.name, type(axis).__name__.lower(), axis.origin, axis.length) for axis in model.variables.values()]
    return {"variables": json.dumps([StoredVariable(*row)._asdict() for row in rows])} if rows else {}


class Dependence(ABC):
    """The fields at given values of some variables. The others are summed over, or averaged for the correctors."""

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        self.variables = {each["name"]: StoredVariable(**each) for each in json.loads(attributes["variables"])}

    def variable(self, name: object) -> StoredVariable:
        """The one that a user names. Raises InputError."""
        if found := self.variables.get(plain_name(str(name)) or ""):
            return found
        raise InputError(f"the case has no variable {quoted(name)}. It has: {', '.join(self.variables)}.")

    def field(self, name: str, points: Reals, given: Given) -> Reals:
        """At points (m, n) in the cell's own coordinates. Beyond its walls a variable is as if in solid."""
        values = self._field(name, points, given)
        for variable in (each for each in self.variables.values() if each.name in given):
            values[variable.is_beyond_walls(given[variable.name])] = np.nan if name.startswith("corrector") else 0
        return values

    def marginal(self, name: object, values: ArrayLike) -> Reals:
        variable = self.variable(name)
        values = variable.checked(values)
        found = self._marginal(variable.name, values.ravel()).reshape(values.shape)
        return np.where(variable.is_beyond_walls(values), 0.0, found)

    def likely_values(self, name: str, count: int) -> Reals:
        """Its states, or so many values that cover where it is likely to be."""
        _, kind, origin, length = self.variables[name]
        return np.arange(length) if kind == "states" else np.linspace(origin, origin + length, count)

    @abstractmethod
    def density_at_stored_points(self, name: str, state: int) -> Reals:
        """In one state of a discrete variable, with a row for each of mesh/points."""

    @abstractmethod
    def _field(self, name: str, points: Reals, given: Given) -> Reals: ...

    @abstractmethod
    def _marginal(self, name: str, values: Reals) -> Reals: ...


class ByState(Dependence):
    """For linear elements, which store the fields of each joint state. `model` gives the steps of those that rest."""

    def __init__(
        self,
        attributes: Mapping[str, Any],
        arrays: Mapping[str, Reals],
        locate: Callable[[Reals], Location],
        coefficients: Callable[[Location, Callable[[Material], Vector]], Reals],
        model: Model | None,
    ) -> None:
        super().__init__(attributes)
        self._arrays, self._locate, self._coefficients, self._model = arrays, locate, coefficients, model
        self._probabilities = np.asarray(attributes["state_probabilities"])
        counts = (range(round(variable.length)) for variable in self.variables.values())
        self._states = dict(zip(self.variables, np.transpose([*itertools.product(*counts)]), strict=True))

    def density_at_stored_points(self, name: str, state: int) -> Reals:
        return np.sum([self._stored(k, "density") for k in np.flatnonzero(self._states[name] == state)], axis=0)

    def _field(self, name: str, points: Reals, given: Given) -> Reals:
        at, n = self._locate(points), points.shape[1]
        counts = np.ones((len(self._probabilities), len(points)))  # whether each joint state does, at each point
        for variable in given.keys() & self._states.keys():
            counts *= self._states[variable][:, None] == given[variable]
        states = np.flatnonzero(counts.any(axis=1)) if len(points) else np.arange(1)

        def in_state(k: int) -> Reals:
            if name == "density":
                return self._density(k, at)
            if name == "current":
                return at.values(self._stored(k, name), in_solid=0)[:, :n]
            of = at.values if name == "corrector" else at.gradients
            return np.stack([of(self._stored(k, f"corrector_{j + 1}")) for j in range(n)], axis=1)

        weights = counts[states]
        if name.startswith("corrector"):
            weights *= [np.abs(self._density(k, at)) + np.finfo(float).tiny for k in states]
            weights /= weights.sum(axis=0)
        return np.einsum("km,km...->m...", weights, [*map(in_state, states)])

    def _marginal(self, name: str, values: Reals) -> Reals:
        return np.equal.outer(values, self._states[name]) @ self._probabilities

    def _density(self, state: int, at: Location) -> Reals:
        if self._resting is None or state in self._resting.moving:
            return at.values(self._stored(state, "density"), in_solid=0)
        shares = self._resting.gathered({state: ONE})
        moving = np.transpose([self._density(k, at) for k in shares])
        factors = self._coefficients(at, lambda material: tuple(in_material(f, material.key) for f in shares.values()))
        return np.where(at.solid, 0, (factors * moving).sum(axis=1))

    @cached_property
    def _resting(self) -> Resting | None:
        return Resting(self._model) if self._model else None

    def _stored(self, state: int, name: str) -> Reals:
        return self._arrays[f"{STATES_GROUP}/{state}/{name}"]
