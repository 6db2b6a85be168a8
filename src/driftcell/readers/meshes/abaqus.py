"""The mesh and element sets of an Abaqus input file.

meshio's reader is not used: it can give a set the cells of another block, keeps only the last list of
nodes, and knows none of the heat-transfer elements.

A rotation is a matrix whose columns are the turned axes.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from driftcell.base.arrays import Indices, Reals
from driftcell.base.errors import InputError
from driftcell.readers.meshes.contents import SHAPES, Contents, Group, Places, Shape, Turn
from driftcell.readers.meshes.node_orders import VTK

# A family of element types, and its shapes by the number in the type's name: (shape, nodes).
_FAMILIES = {
    r"(?:D?C|AC|DCC)3D(\d+)": {
        **{count: ("tetra", count) for count in (4, 10)},
        **{count: ("wedge", count) for count in (6, 15)},
        **{count: ("hexahedron", count) for count in (8, 20, 27)},
        5: ("pyramid", 5),
    },
    r"(?:CPS|CPEG?|DCC?2D|AC2D|D?S|STRI|M3D|R3D|SFM3D)(\d)": {
        **{count: ("triangle", count) for count in (3, 6)},
        **{count: ("quad", count) for count in (4, 8, 9)},
    },
    r"(?:T[23]D|DC1D|R2D)(\d)": {2: ("line", 2), 3: ("line", 3)},
    r"B[23](\d)": {1: ("line", 2), 2: ("line", 3), 3: ("line", 2)},
}
_MOST_INCLUDES = 10  # levels
_CONTINUED = r"(?i:(?:.*,[ \t]*\n(?=[ \t]*(?:[A-Z].*=|(?:GENERATE|INTERNAL|UNSORTED|COMPOSITE)\b)))+)"  # options
Keyword = tuple[str, dict[str, str], str]  # with its options and its data


class _Sets:
    """Sets of elements. The part, the assembly and the materials each have their own names, and case is ignored."""

    def __init__(self) -> None:
        self.members: dict[str, dict[str, list[Indices]]] = defaultdict(dict)  # by name in capitals, then by scope
        self.spelling: dict[str, str] = {}
        self.scope = "Part"

    def add(self, name: str, members: list[Indices], scope: str | None = None) -> None:
        self.members[name.upper()].setdefault(scope or self.scope, []).extend(members)
        self.spelling.setdefault(name.upper(), name)

    def listed(self, data: str, options: Container[str] = ()) -> list[Indices]:
        """The elements that `data` gives by number or by set. After an instance's name, a set is the part's."""
        numbers, members = [], []
        for word in filter(None, (word.strip().strip('"').upper() for word in re.split(r"[,\n]", data))):
            name = word if word in self.members else word.rpartition(".")[2]
            scope = "Part" if name != word or "INSTANCE" in options else self.scope
            if name.isdigit():
                numbers.append(name)
            elif name in self.members:
                members += self.members[name].get(scope, self.members[name].get("Part", []))
            else:
                raise InputError(f"it uses the element set '{name}' without defining it.")
        return [np.array(numbers, np.int64), *members]


def read_abaqus(path: Path) -> Contents:
    nodes: list[Reals] = []
    blocks: list[tuple[Shape, Indices]] = []  # each row starts with the element's number
    sets = _Sets()
    orientations: dict[str, Reals | None] = {}  # by the name in capitals
    oriented: list[tuple[str, list[Indices]]] = []  # for each section that names one, with its elements
    rotation, shift, has_ties = np.eye(3), np.zeros(3), False

    for keyword, options, data in _of_the_model(list(_keywords(path))):
        if keyword.endswith("SECTION") and "ELSET" in options:
            oriented += [(name, sets.listed(options["ELSET"])) for name in _orientation_names(options, data)]
        if keyword == "NODE" and data.strip():
            if options.get("SYSTEM", "R").upper() != "R":
                raise InputError("its *Node has cylindrical or spherical coordinates. List the nodes as x, y and z.")
            rows = [
                [x.strip() or "0" for x in line.strip(", \t").split(",")[:4]]
                for line in data.splitlines()
                if line.strip()
            ]
            nodes.append(np.array([row + ["0"] * (4 - len(row)) for row in rows], float))
        elif keyword == "ELEMENT" and data.strip():
            shape, count = _element_type(options["TYPE"].upper())
            blocks.append((shape, np.array(data.replace(",", " ").split(), np.int64).reshape(-1, count + 1)))
            if shape.dimension == 1 and count == 3:  # its middle node is listed between its ends
                blocks[-1] = shape, blocks[-1][1][:, [0, 1, 3, 2]]
            if "ELSET" in options:
                sets.add(options["ELSET"], [blocks[-1][1][:, 0]])
        elif keyword == "ELSET":
            sets.add(options["ELSET"], _generated(data) if "GENERATE" in options else sets.listed(data, options))
        elif keyword == "SOLIDSECTION" and "MATERIAL" in options:
            sets.add(options["MATERIAL"], sets.listed(options["ELSET"]), "Material")
        elif keyword == "ENDINSTANCE":
            sets.scope = "Assembly"
        elif keyword == "ORIENTATION":
            orientations[options.get("NAME", "").upper()] = _orientation(options, data)
        elif keyword == "TIE":
            has_ties = True
        elif keyword == "INSTANCE":
            rotation, shift = _placement(data)
        elif keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY") or (keyword == "SYSTEM" and data.strip()):
            raise InputError(f"it uses *{keyword}, which is not supported. List every node and element in place.")

    dimension = max((shape.dimension for shape, _ in blocks), default=0)
    blocks = [(shape, rows) for shape, rows in blocks if shape.dimension == dimension]
    table = np.concatenate([np.empty((0, 4)), *nodes])
    node_at = _places(table[:, 0].astype(np.int64), "nodes")
    cells_by_node = [(shape, node_at(rows[:, 1:])) for shape, rows in blocks]
    contents = Contents.from_blocks(table[:, 1:] @ rotation.T + shift, cells_by_node, VTK)
    contents.has_ties = has_ties
    cell_at = _places(np.concatenate([rows[:, 0] for _, rows in blocks]), "elements")

    def cells_of(members: list[Indices]) -> Indices:
        cells = cell_at(np.concatenate([np.empty(0, np.int64), *members]))
        return cells[cells >= 0]

    groups = contents.labellings["element sets"] = []
    for key, scopes in sets.members.items():
        unnamed = re.fullmatch(r"PHYSICAL(?:LINE|SURFACE|VOLUME)(\d+)", key)  # as Gmsh writes a numbered group
        found = {scope: cells for scope, members in scopes.items() if len(cells := np.unique(cells_of(members)))}
        if len({cells.tobytes() for cells in found.values()}) > 1:  # the bare name would be ambiguous
            groups += [Group(None, f"{scope}.{sets.spelling[key]}", cells) for scope, cells in found.items()]
        elif found:
            groups.append(Group(int(unnamed[1]) if unnamed else None, sets.spelling[key], found.popitem()[1]))
    for name, members in oriented:
        turn = Turn(
            orientations.get(name.upper()), f"the *Orientation {name}", "Remove the orientation from its section"
        )
        contents.turns.append((turn, cells_of(members)))
    if not np.array_equal(rotation, np.eye(3)):
        turn = Turn(rotation, "the rotation of its *Instance", "Remove that rotation, or list the nodes as they lie")
        contents.turns.append((turn, np.arange(contents.cell_count)))
    return contents


def _of_the_model(keywords: list[Keyword]) -> Iterator[Keyword]:
    """Leaves out the parts that have no instance, and the reference points and connectors of the assembly."""
    used = [options.get("PART", "").upper() for keyword, options, _ in keywords if keyword == "INSTANCE"]
    if len(used) > 1:
        raise InputError("it has several instances. Merge them into one part.")
    is_unused = in_assembly = False
    for keyword, options, data in keywords:
        if keyword in ("PART", "ENDPART"):
            is_unused = keyword == "PART" and used not in ([], [options.get("NAME", "").upper()])
        if used and keyword in ("ASSEMBLY", "INSTANCE", "ENDINSTANCE", "ENDASSEMBLY"):
            in_assembly = keyword in ("ASSEMBLY", "ENDINSTANCE")
        is_point = keyword == "ELEMENT" and re.match(r"(?i)MASS|ROTARYI|HEATCAP|CONN|SPRING|DASHPOT", options["TYPE"])
        if is_point and "ELSET" in options:
            yield "ELSET", options, ""
        elif not (is_unused or is_point or (in_assembly and keyword == "NODE")):
            yield keyword, options, data


def _orientation_names(options: dict[str, str], data: str) -> list[str]:
    """The orientations that a section names, perhaps by an abbreviated option. A composite has one for each layer."""
    names = [value for key, value in options.items() if len(key) > 2 and "ORIENTATION".startswith(key)]
    if "COMPOSITE" in options:
        names += [name.strip() for line in data.splitlines() for name in line.split(",")[3:4]]
    return [name for name in names if name]


def _places(numbers: Indices, what: str) -> Places:
    places = Places(numbers)
    if places.repeats:
        raise InputError(f"two of its {what} have the same number. If it has several parts, merge them into one.")
    return places


def _text(path: Path, depth: int = 0) -> str:
    """The text of the file without comments, and with included files in place."""
    if depth > _MOST_INCLUDES:
        raise InputError("its *INCLUDE lines form a loop.")
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", path.read_text(encoding="utf-8-sig", errors="replace"))
    text = re.sub(r"(?m)^[ \t]*\*" + _CONTINUED, lambda lines: lines[0].replace("\n", " "), text)

    def included(line: re.Match[str]) -> str:
        other = path.parent / line[2].strip().strip('"')
        if not other.is_file():
            raise InputError(f"it includes {other}, but there is no such file.")
        return ("" if line[1].upper().startswith("*INCLUDE") else line[1] + line[3] + "\n") + _text(other, depth + 1)

    return re.sub(r"(?mi)^[ \t]*(\*(?:INCLUDE|NODE|ELEMENT)\b.*?),\s*INPUT\s*=([^,\n]*)(.*)", included, text)


def _keywords(path: Path) -> Iterator[Keyword]:
    """Yields each keyword with its options and its data. Abaqus ignores case and blanks in keywords."""
    for section in re.split(r"\n[ \t]*\*", "\n" + _text(path))[1:]:
        line, _, data = section.partition("\n")
        keyword, *options = line.split(",")
        pairs = [option.partition("=") for option in options]
        yield _spelled(keyword), {_spelled(key): value.strip().strip('"') for key, _, value in pairs}, data


def _spelled(word: str) -> str:
    return "".join(word.split()).upper()


def _element_type(name: str) -> tuple[Shape, int]:
    if "AX" in name:
        raise InputError(
            f"its elements of type {name} are axisymmetric, but a cell is solved as plane. If that is meant, "
            "change their type to a plane one such as DC2D4."
        )
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            shape, count = shapes[int(match[1])]
            return SHAPES[shape], count
    raise InputError(f"it has elements of type {name}, which is not supported.")


def _generated(data: str) -> list[Indices]:
    ranges = [[*map(int, line.replace(",", " ").split()), 1] for line in data.splitlines() if line.strip()]
    return [np.arange(first, last + 1, step) for first, last, step, *_ in ranges]


def _orientation(options: Mapping[str, str], data: str) -> Reals | None:
    """The rotation of an *Orientation. None if it varies from place to place, or is not given by coordinates."""
    kind = options.get("SYSTEM", "RECTANGULAR").upper(), options.get("DEFINITION", "COORDINATES").upper()
    if kind != ("RECTANGULAR", "COORDINATES"):
        return None
    try:
        first, *rest = (_numbers(line) for line in data.splitlines() if line.strip())
    except ValueError:  # the name of a distribution, which has axes for each element
        return None
    a, b, origin = _padded(first, 9).reshape(3, 3)
    normal = np.cross(a - origin, b - origin)
    if not normal.any():
        return None
    axes = np.column_stack([a - origin, np.cross(normal, a - origin), normal])
    axis, degrees = _padded(rest[0] if rest else [], 2)
    return axes / np.linalg.norm(axes, axis=0) @ _about(np.eye(3)[int(axis or 1) - 1], degrees)


def _placement(data: str) -> tuple[Reals, Reals]:
    """The rotation of an *Instance, and the shift that follows it. The file shifts first, and then turns."""
    shift, turn = np.zeros(3), np.zeros(7)
    for numbers in (_numbers(line.rstrip(", \t")) for line in data.splitlines() if line.strip()):
        if len(numbers) > 3:
            turn = _padded(numbers, 7)
        else:
            shift = _padded(numbers, 3)
    if not turn[6]:
        return np.eye(3), shift
    start, end = turn[:3], turn[3:6]
    rotation = _about((end - start) / np.linalg.norm(end - start), turn[6])
    return rotation, rotation @ (shift - start) + start


def _numbers(line: str) -> list[float]:
    """An empty field stands for 0."""
    return [float(field.strip() or 0) for field in line.split(",")]


def _padded(numbers: list[float], count: int) -> Reals:
    return np.array([*numbers, *[0.0] * count][:count])


def _about(direction: Reals, degrees: float) -> Reals:
    return Rotation.from_rotvec(np.radians(degrees) * direction).as_matrix().round(15)
