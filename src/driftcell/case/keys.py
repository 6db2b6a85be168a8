"""The keys of a case, and bringing a mapping into the one spelling that the package reads."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from driftcell.base import limits
from driftcell.base.errors import CaseError
from driftcell.base.text import quoted, suggestion
from driftcell.case.arrays import frozen_array, frozen_image
from driftcell.case.source_map import TOP, child
from driftcell.case.values import choice, mapping

METHODS = ("auto", "regular", "cordes")
BASES = ("auto", "p1", "fourier")
FORMS = ("nondivergence", "divergence")
ENDS = ("auto", "periodic", "fixed")
MATERIAL_KEYS = ("diffusion", "noise", "drift")
MESH_KEYS = {
    "resolution": ("fit", "ends", "steps"),
    "file": ("refine", "ends", "doubled_nodes", "steps"),
    "image": ("spacing", "crop", "refine", "mirror", "dataset", "channel", "shape", "dtype", "axes", "ends", "steps"),
}
MACRO_KEYS = ("box", "load", "boundary", "resolution", "epsilon")
COMPUTE_KEYS = ("observables", "entropy_production", "relaxation", "times", "front", "derivatives")
FLOW_KEYS = ("velocity",)
FRONT_KEYS = ("growth", "direction")
_MOTION_KEYS = ("drift", "diffusion", "noise")
VARIABLE_KEYS = {"range": _MOTION_KEYS, "period": _MOTION_KEYS, "rates": ()}  # by the key that gives the kind
_FILE_KEYS = ("dataset", "channel", "shape", "dtype", "axes")
DATA_KEYS = ("file", "values", "at", "interpolation", *_FILE_KEYS)
_SECTIONS = ("parameters", "data", "variables", "mesh", "materials", "compute", "petsc", "macro")
LABEL_KEYS = ("name", "description")  # for people; they do not make it another case
KEYS = (
    *LABEL_KEYS,
    "dimension",
    "cell",
    "period",
    *MATERIAL_KEYS,
    "potential",
    "form",
    "source",
    "solid",
    "flow",
    "method",
    "basis",
    "tolerance",
    *_SECTIONS,
)

_ALL_MESH_KEYS = tuple(dict.fromkeys(name for kind, names in MESH_KEYS.items() for name in (kind, *names)))
_OTHER_WORDS = {"a": "diffusion", "d": "diffusion", "conductivity": "diffusion", "sigma": "noise", "σ": "noise"} | {
    "b": "drift",
    "velocity": "drift",
    "force": "drift",
    "dim": "dimension",
    "scheme": "method",
    "title": "name",
    "variable": "variables",
    "states": "variables",
    "tol": "tolerance",
    "accuracy": "tolerance",
}
NOTHING = (None, "null", "Null", "NULL", "~")
YES, NO = ("true", "yes", "on"), ("false", "no", "off")


def canonical(given: Any) -> dict[str, Any]:
    """A copy with keys and choices in lower case. Parameters, labels and paths stay as they are written."""
    document = _section(plain_copy(given), TOP, KEYS)
    for key in _SECTIONS:
        if document.get(key) == "":  # its entries are commented out
            del document[key]
    for key, allowed in (("method", METHODS), ("basis", BASES), ("form", FORMS)):
        if key in document:
            document[key] = choice(document[key], key, allowed)
    for key in LABEL_KEYS:
        if isinstance(document.get(key), list | dict) or callable(document.get(key)):
            raise CaseError(key, f"expected text, but found {quoted(document[key])}. Put it in quotes.")
    if "mesh" in document:
        if not isinstance(document["mesh"], dict):
            found = quoted(document["mesh"])
            raise CaseError(
                "mesh", f"expected {{resolution: N}}, {{file: PATH}} or {{image: PATH}}, but found {found}."
            )
        mesh = document["mesh"] = _section(document["mesh"], "mesh", _ALL_MESH_KEYS)
        kind = mesh_kind(document)
        if "ends" in mesh:
            if kind == "resolution" and "solid" not in document:
                cure = "Leave it out, or give solid, a file or an image."
                raise CaseError("mesh.ends", f"a uniform grid is always periodic. {cure}")
            mesh["ends"] = choice(mesh["ends"], "mesh.ends", ENDS)
            if kind != "image" and mesh["ends"] == "auto":
                raise CaseError("mesh.ends", "auto is for an image. For a mesh file or solid, give periodic or fixed.")
        if "doubled_nodes" in mesh:
            mesh["doubled_nodes"] = choice(mesh["doubled_nodes"], "mesh.doubled_nodes", ("crack", "seam"))
        for name in mesh:
            if name not in (kind, *MESH_KEYS[kind]):
                takes = ", ".join(MESH_KEYS[kind])
                raise CaseError("mesh", f"the key '{name}' does not go with '{kind}', which takes {takes}.", name)
        if kind == "image" and isinstance(mesh[kind], np.ndarray):
            _refuse_file_keys(mesh.keys() - {"channel"}, "mesh")
        elif kind != "resolution" and not (isinstance(mesh[kind], str) and mesh[kind] and "\0" not in mesh[kind]):
            raise CaseError(f"mesh.{kind}", f"expected the path of a file, but found {quoted(mesh[kind])}.")
        if isinstance(spacing := mesh.get("spacing"), str) and spacing.strip().lower() == "file":
            mesh["spacing"] = "file"
        if isinstance(mirror := mesh.get("mirror"), str | list):
            mesh["mirror"] = list(map(_truth, mirror)) if isinstance(mirror, list) else _truth(mirror)
        if "fit" in mesh:
            mesh["fit"] = _truth(mesh["fit"])
    if "flow" in document:
        document["flow"] = _flow(document["flow"])
    if "macro" in document:
        document["macro"] = _section(document["macro"], "macro", MACRO_KEYS)
    if "compute" in document:
        compute = document["compute"] = _section(document["compute"], "compute", COMPUTE_KEYS)
        if "entropy_production" in compute:
            compute["entropy_production"] = _truth(compute["entropy_production"])
        if "front" in compute:
            compute["front"] = _section(compute["front"], "compute.front", FRONT_KEYS)
    if "data" in document:
        data = mapping(document["data"], "data")
        document["data"] = {name: _data(entry, f"data.{name}") for name, entry in data.items()}
    if "variables" in document:
        variables = mapping(document["variables"], "variables")
        document["variables"] = {name: _variable(keys, f"variables.{name}") for name, keys in variables.items()}
    if "materials" in document:
        materials = mapping(document["materials"], "materials")
        document["materials"] = {label: _material(keys, f"materials.{label}") for label, keys in materials.items()}
    return document


def mesh_kind(keys: Mapping[str, Any]) -> str:
    """The key under `mesh` that says where the mesh comes from."""
    return next((kind for kind in ("file", "image") if kind in keys.get("mesh", ())), "resolution")


def asks_for_mesh(keys: Mapping[str, Any]) -> bool:
    """Whether the case settles on one mesh. An image keeps its voxels."""
    return any(name in keys.get("mesh", ()) for name in ("resolution", "steps", "refine", "image"))


def has_fixed_ends(keys: Mapping[str, Any]) -> bool:
    return bool(keys.get("mesh", {}).get("ends") == "fixed")


def plain_copy(value: Any) -> Any:
    """A copy made of dicts with text keys, lists and Python scalars. An image and the arrays of `data` are frozen."""
    return _copy(value, TOP, 0, iter(range(limits.VALUES)))


def leaves(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """The single values in a plain copy, each with its key."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from leaves(entry, child(key, name))
    elif isinstance(value, list):
        for entry in value:
            yield from leaves(entry, key)
    else:
        yield key, value


def _copy(value: Any, key: str, depth: int, allowance: Iterator[int]) -> Any:
    if hasattr(value, "__array__") and np.ndim(value) and re.fullmatch(r"(?i)data\.[^.]+(\.file|\.values)?", key):
        return frozen_array(value, key)
    if key.lower() == "mesh.image" and (isinstance(value, list | tuple) or hasattr(value, "__array__")):
        return frozen_image(value)
    if isinstance(value, np.ndarray) and value.size > limits.VALUES:
        raise CaseError(
            key[:60], "the array is too large here. Give an array under data, and use its name; or as mesh.image."
        )
    if depth > limits.NESTING or next(allowance, None) is None:
        raise CaseError(key[:60], "is too large or too deeply nested. Give an array under data, and use its name.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.number | np.bool_)):
        return str(np.dtype(value))
    if isinstance(value, Mapping):
        copy = {}
        for name, entry in value.items():
            if str(name) in copy:
                raise CaseError(key, f"the key {quoted(str(name))} is given twice.", str(name))
            copy[str(name)] = _copy(entry, child(key, str(name)), depth + 1, allowance)
        return copy
    if isinstance(value, list | tuple | range):
        return [_copy(entry, key, depth + 1, allowance) for entry in value]
    if isinstance(value, Real) and not isinstance(value, Integral):
        return float(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _section(value: Any, key: str, allowed: Collection[str]) -> dict[str, Any]:
    section: dict[str, Any] = {}
    for written, entry in mapping(value, key).items():
        name = written.strip().lower()
        if name in section:
            raise CaseError(key, f"the key {quoted(written)} is given twice.", written)
        if name not in allowed:
            hint = (key == TOP and _as_parameter(written, value)) or _misplaced(name, key, allowed)
            hint = hint or suggestion(written.lower(), allowed).strip() or f"The keys are: {', '.join(allowed)}."
            raise CaseError(key, f"unknown key {quoted(written)}. {hint}", written)
        section[name] = entry
    return {name: entry for name, entry in section.items() if isinstance(entry, np.ndarray) or entry not in NOTHING}


def _as_parameter(written: str, document: Mapping[str, Any]) -> str | None:
    """The cure for an unknown key of the case that looks like a parameter."""
    value, word = document[written], re.compile(rf"(?<!\w){re.escape(written)}(?!\w)")
    if not (written.isidentifier() and isinstance(value, str | Real)) or written.lower() in _ALL_MESH_KEYS:
        return None
    cure = f"it belongs under parameters, as in parameters: {{{written}: {quoted(value, 40).strip(chr(39))}}}."
    formulas = [entry for name, entry in document.items() if name not in (written, *LABEL_KEYS)]
    if any(isinstance(leaf, str) and word.search(leaf) for _, leaf in leaves(formulas, TOP)):
        return f"The formulas use it, so {cure}"
    if len(written) >= 3:
        return None
    if meant := _OTHER_WORDS.get(written.lower()):
        return f"Did you mean '{meant}'? If it is a parameter, {cure}"
    return f"If it is a parameter, {cure}"


def _misplaced(name: str, key: str, allowed: Collection[str]) -> str | None:
    if _OTHER_WORDS.get(name) in allowed:
        return f"Did you mean '{_OTHER_WORDS[name]}'?"
    if key != TOP:
        return "It belongs at the top level, with no indentation." if name in KEYS else None
    homes = {"mesh": _ALL_MESH_KEYS, "macro": MACRO_KEYS, "compute": COMPUTE_KEYS}
    home = next((section for section, names in homes.items() if name in names), None)
    return home and f"It belongs under {home}, as in {home}: {{{name}: ...}}."


def _truth(value: Any) -> Any:
    word = value.lower() if isinstance(value, str) else None
    return "true" if word in YES else "false" if word in NO else value


def _flow(given: Any) -> Any:
    if isinstance(given, dict) and (keys := _section(given, "flow", FLOW_KEYS)):
        return keys
    if not (isinstance(given, str) and given.strip().lower() == "stokes"):
        cure = "{velocity: [U, 0, 0]} for the dispersion too. A formula for a flow belongs under drift"
        raise CaseError("flow", f"found {quoted(given)}, but expected stokes for the permeability, or {cure}.")
    return "stokes"


def _data(entry: Any, key: str) -> Any:
    if not isinstance(entry, dict):
        return _path_or_array(entry, key)
    keys = _section(entry, key, DATA_KEYS)
    sources = [name for name in ("file", "values") if name in keys]
    if len(sources) != 1:
        raise CaseError(key, "give either file, with a path, or values, with an array.")
    keys[sources[0]] = source = _path_or_array(keys[sources[0]], f"{key}.{sources[0]}")
    if not isinstance(source, str):
        _refuse_file_keys(keys, key)
    for name, given in keys.items():
        if name == "at":
            keys[name] = choice(str(given).lower().replace("centers", "centres"), f"{key}.at", ("nodes", "centres"))
        if name == "interpolation":
            keys[name] = choice(given, f"{key}.interpolation", ("cubic", "nearest"))
    return keys


def _refuse_file_keys(names: Collection[str], key: str) -> None:
    for name in _FILE_KEYS:
        if name in names:
            raise CaseError(key, f"the key '{name}' is for a file, and does not go with an array.", name)


def _path_or_array(value: Any, key: str) -> Any:
    if isinstance(value, list | np.ndarray):
        return frozen_array(value, key)
    if not (isinstance(value, str) and value and "\0" not in value):
        raise CaseError(key, f"expected the path of a file, or an array, but found {quoted(value)}.")
    return value


def _variable(given: Any, key: str) -> dict[str, Any]:
    keys = _section(given, key, (*VARIABLE_KEYS, *_MOTION_KEYS))
    kinds = [kind for kind in VARIABLE_KEYS if kind in keys]
    if len(kinds) != 1:
        raise CaseError(
            key,
            "give exactly one of 'range: real' for an unbounded variable, 'range: [a, b]' for one between walls, "
            "'period' for an angle, and 'rates' for discrete states.",
        )
    for name in keys:
        if name not in (*kinds, *VARIABLE_KEYS[kinds[0]]):
            cure = "Give it at the top level, where it may depend on the state, as in where(s == 0, 1, 0)."
            raise CaseError(key, f"discrete states only jump, and have no {name} of their own. {cure}", name)
    return keys


def _material(keys: Any, key: str) -> Any:
    if isinstance(keys, dict):
        return _section(keys, key, (*MATERIAL_KEYS, "rates"))
    if (word := str(keys).strip().lower()) not in ("solid", "outside"):
        raise CaseError(key, f"expected 'solid', 'outside' or keys such as {{diffusion: 1}}, but found {quoted(keys)}.")
    return word
