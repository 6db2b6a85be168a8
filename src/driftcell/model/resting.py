"""Taking out the states in which a particle does not move, such as a bound one.

Such a particle only waits for its next jump, so its equations hold point by point, and are solved here as formulas.
Its density and its correctors then jump exactly where the rates do, which no continuous function could. The states
are eliminated one at a time and without subtraction, as by Grassmann, Taksar and Heyman.

A function of the state is a mapping from the numbers of the joint states, in which a missing state has the value 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from driftcell.formulas.expression import ONE, ZERO, Expression, total
from driftcell.model.model import Model
from driftcell.model.sections import joint_states, sections, transitions

ByState = Mapping[int, Expression]


class _Removal(NamedTuple):
    """One state, with the jumps between it and those that were left when it was removed."""

    state: int
    entering: ByState  # the rates into it
    leaving: ByState  # the rates out of it
    exit_rate: Expression  # their sum


class Resting:
    """For a model whose only variables are states that all lead to each other. At least one of them moves."""

    def __init__(self, model: Model) -> None:
        self.states = range(len(joint_states(model)))
        self.moving = [k for k, part in enumerate(sections(model)) if not all(m.is_still for m in part.fluids)]
        rates = {(each.source, each.target): each.rate for each in transitions(model)}
        self._removals: list[_Removal] = []
        for state in (k for k in self.states if k not in self.moving):
            entering = {k: rates.pop((k, state)) for k in self.states if (k, state) in rates}
            leaving = {k: rates.pop((state, k)) for k in self.states if (state, k) in rates}
            exit_rate = total(leaving.values())
            self._removals.append(_Removal(state, entering, leaving, exit_rate))
            for source, rate_in in entering.items():
                for target, rate_out in leaving.items():
                    if source != target:
                        rates[source, target] = rates.get((source, target), ZERO) + rate_in * rate_out / exit_rate
        self.rates = rates  # from one moving state to another, directly or after a rest

    def gathered(self, f: ByState) -> dict[int, Expression]:
        """The sum of r·f over all states is that of r times these factors over the moving ones."""
        factors = self._forward(f)
        return {state: factors[state] for state in self.moving}

    def extended(self, u: ByState, f: ByState) -> dict[int, Expression]:
        """The function that is `u` in the moving states, and solves −Lu = f in the others."""
        loads, values = self._forward(f), {state: u.get(state, ZERO) for state in self.moving}
        for state, _, leaving, exit_rate in reversed(self._removals):
            values[state] = (loads[state] + total(rate * values[k] for k, rate in leaving.items())) / exit_rate
        return values

    @property
    def everywhere(self) -> ByState:
        """The function 1."""
        return dict.fromkeys(self.states, ONE)

    @property
    def waiting_times(self) -> ByState:
        """The mean time until the particle moves again."""
        return self.extended({}, self.everywhere)

    def _forward(self, f: ByState) -> dict[int, Expression]:
        factors = {state: f.get(state, ZERO) for state in self.states}
        for state, entering, _, exit_rate in self._removals:
            for source, rate in entering.items():
                factors[source] = factors[source] + rate * factors[state] / exit_rate
        return factors
