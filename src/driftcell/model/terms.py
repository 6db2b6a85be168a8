"""The generator's weak form as expressions, and the forms that follow from it.

With the weight w, it is −∫wρLu = Σ ∫ c ∂u ∂ρ. Each term has a pair of derivatives, and a factor c.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from driftcell.formulas.expression import ONE, ZERO, Expression, in_material
from driftcell.model.axes import Pair
from driftcell.model.model import Material, Model

Terms = Mapping[Pair, Expression]
Form = Sequence[Terms]  # by material


def terms_of(model: Model, material: Material) -> Terms:
    """Along all axes, and without the weight."""
    terms: list[tuple[Pair, Expression]] = []
    for i, (row, velocity) in enumerate(zip(material.diffusion, material.velocity, strict=True)):
        terms += [((i, None), -velocity), *(((i, j), entry) for j, entry in enumerate(row))]
    for k, axis in model.continuous_variables.items():
        terms += [((k, None), -model.velocity_along(k)), ((k, k), axis.diffusion)]
    for k, further in enumerate(model.further, model.unit_cell.dimension):
        terms += [(pair, in_material(factor, material.key)) for pair, factor in further.terms(k).items()]
    return _collected(terms)


def form_of(model: Model) -> Form:
    return [terms_of(model, material) if material else {} for material in model.materials]


def times(form: Form, factors: Sequence[Expression]) -> Form:
    """With a factor for each material."""
    return [_collected((pair, f * c) for pair, c in terms.items()) for terms, f in zip(form, factors, strict=True)]


def added(*forms: Form) -> Form:
    return [_collected(term for terms in parts for term in terms.items()) for parts in zip(*forms, strict=True)]


def scaled(form: Form, number: float) -> Form:
    return times(form, [ONE * number] * len(form))


def transposed(form: Form) -> Form:
    return [{(b, a): factor for (a, b), factor in terms.items()} for terms in form]


def tilted(form: Form, direction: Sequence[float]) -> Form:
    """The derivative by k of the form of exp(−k e·x) L exp(k e·x), in which ∇u gains keu and ∇ρ loses keρ."""
    along = dict[object, float](enumerate(map(float, direction)))

    def parts(terms: Terms) -> Iterable[tuple[Pair, Expression]]:
        for (a, b), factor in terms.items():
            yield (None, b), factor * along.get(a, 0.0)
            yield (a, None), factor * -along.get(b, 0.0)

    return [_collected(parts(terms)) for terms in form]


def _collected(terms: Iterable[tuple[Pair, Expression]]) -> Terms:
    sums: dict[Pair, Expression] = {}
    for pair, factor in terms:
        sums[pair] = sums.get(pair, ZERO) + factor
    return {pair: factor for pair, factor in sums.items() if factor is not ZERO}
