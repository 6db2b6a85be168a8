"""The mesh formats that meshio writes, and what each of them can hold."""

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
    flat_points: bool = False  # a 2D mesh has two coordinates
    hdf5: bool = False  # it is written through that library


# Given other cells than these, several of the writers leave a file without any, and raise no error.
FORMATS = {
    "vtu": Format((".vtu",), _ALL, "vectors", "material", {"header_type": "UInt64"}),
    "xdmf": Format((".xdmf", ".xmf"), _ALL, "vectors", "material", {"compression": None}, hdf5=True),
    "npz": Format((".npz",), _ALL, "vectors"),
    "vtk42": Format((".vtk",), _ALL, "vectors", "material"),
    "vtk51": Format((), _ALL, "vectors", "material"),
    "gmsh22": Format((".msh",), _ALL, "vectors", "gmsh:physical"),
    "gmsh": Format((), _ALL, "vectors", "material"),
    "med": Format((".med",), _ALL, "vectors", "material", hdf5=True),
    "hmf": Format((".hmf",), _ALL, "vectors", "material", hdf5=True),
    "exodus": Format((".e", ".exo", ".ex2"), _ALL, "scalars", hdf5=True),
    "avsucd": Format((".avs",), _ALL, "vectors", "material"),
    "tecplot": Format((".dat", ".tec"), _ALL, "scalars", "material"),
    "h5m": Format((".h5m",), ("line", "triangle", "tetra"), "vectors", hdf5=True),
    "ply": Format((".ply",), _FLAT, "scalars"),
    "abaqus": Format((".inp",), _ALL),
    "ansys": Format((), _FLAT + _SOLID),
    "cgns": Format((".cgns",), ("tetra",), hdf5=True),
    "dolfin-xml": Format((".xml",), ("triangle", "tetra"), flat_points=True),
    "flac3d": Format((".f3grid",), _SOLID),
    "mdpa": Format((".mdpa",), _ALL),
    "medit": Format((".mesh", ".meshb"), _ALL, materials="medit:ref"),
    "nastran": Format((".bdf", ".fem", ".nas"), _ALL),
    "netgen": Format((".vol", ".vol.gz"), _ALL, materials="netgen:index"),
    "neuroglancer": Format((), ("triangle",)),
    "obj": Format((".obj",), _FLAT),
    "off": Format((".off",), ("triangle",)),
    "permas": Format((".post", ".post.gz", ".dato", ".dato.gz"), _ALL),
    "stl": Format((".stl",), ("triangle",)),
    "su2": Format((".su2",), _FLAT + _SOLID, flat_points=True),
    "svg": Format((".svg",), _FLAT),
    "tetgen": Format((".ele", ".node"), ("tetra",)),
    "ugrid": Format((".ugrid",), _FLAT + _SOLID),
    "wkt": Format((".wkt",), ("triangle",)),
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
        f"These hold only the mesh: {' '.join(extension for extension in names if extension not in with_fields)}."
    )
