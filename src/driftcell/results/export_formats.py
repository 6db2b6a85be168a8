"""The formats of an export, and what each can hold. A test reads each mesh and image back with another program."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.base.text import suggestion

_ALL = ("line", "triangle", "quad", "tetra", "hexahedron")
_FLAT = ("triangle", "quad")
_SOLID = ("tetra", "hexahedron")


@dataclass(frozen=True)
class Format:
    extensions: tuple[str, ...]
    cells: tuple[str, ...]
    fields: Literal["vectors", "scalars"] | None = None  # "scalars": a vector goes as its components
    materials: str | None = None  # the name under which it takes a number for each cell
    options: Mapping[str, Any] = field(default_factory=dict)  # for its writer
    hdf5: bool = False  # it is written through that library


# Given other cells than these, several of the writers leave a file without any, and raise no error.
FORMATS = {
    "vtu": Format((".vtu",), _ALL, "vectors", "material", {"header_type": "UInt64"}),
    "xdmf": Format((".xdmf", ".xmf"), _ALL, "vectors", "material", {"compression": None}, hdf5=True),
    "npz": Format((".npz",), _ALL, "vectors"),
    "vti": Format((".vti",), _ALL, "vectors"),
    "tiff": Format((".tif", ".tiff"), _ALL, "scalars"),
    "vtk42": Format((".vtk",), _ALL, "vectors", "material"),
    "gmsh22": Format((".msh",), _ALL, "vectors", "gmsh:physical"),
    "tecplot": Format((".dat", ".tec"), _FLAT + _SOLID, "scalars", "material"),
    "medit": Format((".mesh",), _ALL, materials="medit:ref"),
    "obj": Format((".obj",), _FLAT),
    "ply": Format((".ply",), _FLAT),
    "stl": Format((".stl",), ("triangle",)),
}


def format_name(target: Path, chosen: str | None) -> str:
    """The format that the user chose, or else that of the extension."""
    if chosen is not None:
        if chosen not in FORMATS:
            hint = suggestion(chosen, FORMATS) or f" The formats are: {', '.join(sorted(FORMATS))}."
            raise InputError(f"{spelt('--format', 'format')}: there is no format '{chosen}'.{hint}")
        return chosen
    names = {extension: name for name, format in FORMATS.items() for extension in format.extensions}
    for extension, name in names.items():
        if target.name.lower().endswith(extension):
            return name
    if target.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".json"):
        raise InputError(
            f"cannot export the fields to {target}: they lie on a mesh, which a table cannot hold. Export to .npz "
            "for NumPy, or to .vtu for ParaView, whose Save Data writes CSV. The effective diffusion is in the "
            "run's result.json, and a sweep writes it to sweep.csv."
        )
    with_fields = [extension for extension, name in names.items() if FORMATS[name].fields]
    raise InputError(
        f"cannot tell the format of {target} from its extension. "
        f"These hold the fields: {' '.join(with_fields)}. "
        f"These hold only the mesh: {' '.join(extension for extension in names if extension not in with_fields)}. "
        "For another format, export to .vtu, and convert that with ParaView or `meshio convert`."
    )
