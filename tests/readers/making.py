"""Meshes for the tests: grids made by hand, and shapes made by Gmsh."""

import itertools
from contextlib import contextmanager

import meshio
import numpy as np
import pytest

import driftcell

TWO = {1: {"diffusion": 1}, 2: {"diffusion": 10}}
CRACK, SEAM = {"doubled_nodes": "crack"}, {"doubled_nodes": "seam"}
CORNERS = {"line": [0, 1], "quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def grid(*axes):
    """The nodes and boxes of a grid. Each axis is a number of cells on [0, 1], or a list of coordinates."""
    axes = [np.linspace(0, 1, axis + 1) if np.isscalar(axis) else np.array(axis, float) for axis in axes]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = np.arange(nodes[..., 0].size).reshape(nodes.shape[:-1])
    steps = [step[::-1] for step in itertools.product((slice(-1), slice(1, None)), repeat=len(axes))]
    boxes = np.stack([numbers[step].ravel() for step in steps], axis=1)
    return nodes.reshape(-1, len(axes)), boxes[:, list(CORNERS.values())[len(axes) - 1]]


def triangles(quads):
    return np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])


def cracked(nodes, cells, x, where=lambda *_: True):
    """The cells beyond `x` get their own copies of the nodes at `x` whose other coordinates are `where`."""
    doubled = np.flatnonzero((nodes[:, 0] == x) & where(*nodes[:, 1:].T))
    copies = np.arange(len(nodes))
    copies[doubled] = len(nodes) + np.arange(len(doubled))
    is_beyond = nodes[cells, 0].mean(axis=1, keepdims=True) > x
    return np.concatenate([nodes, nodes[doubled]]), np.where(is_beyond, copies[cells], cells)


def write(path, nodes, *blocks, label=None):
    """Blocks are arrays of cells, or (type, array). `label` is a function of the centres of the cells."""
    kinds = {2: "line", 3: "triangle", 4: "quad", 8: "hexahedron"}
    blocks = [block if isinstance(block, tuple) else (kinds[len(block[0])], np.array(block)) for block in blocks]
    nodes = np.array(nodes, float)
    data = {"material": [label(*nodes[cells].mean(axis=1).T).astype(int) for _, cells in blocks]} if label else {}
    meshio.write(path, meshio.Mesh(np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1]))), blocks, cell_data=data))
    return path


def left_and_right(x, *_):
    return 1 + (x > 0.5)


def case(path, materials=TWO, refine=0, mesh=None, **keys):
    coefficients = {"materials": materials} if materials else {"diffusion": 1}
    return {"form": "divergence", "mesh": {"file": str(path), "refine": refine, **(mesh or {})}, **coefficients, **keys}


def solve(path, materials=TWO, refine=0, output=None, **keys):
    keys = case(path, materials, refine, petsc={"ksp_rtol": 1e-11}, **keys)
    return driftcell.solve(keys, estimate=False, output=output)


def refusal(path, materials=TWO, refine=0, **keys):
    with pytest.raises(driftcell.InputError) as caught:
        solve(path, materials, refine, **keys)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def assert_layers(result):
    """Equal layers across x, of diffusion 1 and 10."""
    expected = np.diag([20 / 11, 5.5, 5.5][: result.dimension])
    np.testing.assert_allclose(result.effective_diffusion, expected, atol=1e-9)


def load_gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    return gmsh


@contextmanager
def gmsh_cell(path, n, parts, size=0.25, periodic=True, **options):
    """Yields Gmsh with the unit box cut by `parts(occ)`; then meshes it and writes `path`."""
    gmsh = load_gmsh()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        box = occ.addRectangle(0, 0, 0, 1, 1) if n == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
        occ.fragment([(n, box)], [(n, tag) for tag in parts(occ)])
        occ.synchronize()
        centres = {tag: np.array(occ.getCenterOfMass(n - 1, tag)) for _, tag in gmsh.model.getEntities(n - 1)}
        for step, lower, upper in itertools.product(np.eye(3)[: n * periodic], centres, centres):
            if np.allclose(centres[lower] + step, centres[upper]):
                translation = np.eye(4)
                translation[:3, 3] = step
                gmsh.model.mesh.setPeriodic(n - 1, [upper], [lower], translation.ravel())
        for name, value in {"MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
        gmsh.model.mesh.generate(n)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def gmsh_layers(path, n, groups=lambda add, left, right: (add([left], 1), add([right], 2)), **options):
    def right_half(occ):
        return [occ.addRectangle(0.5, 0, 0, 0.5, 1) if n == 2 else occ.addBox(0.5, 0, 0, 0.5, 1, 1)]

    with gmsh_cell(path, n, right_half, **{"size": 0.25 if n == 2 else 0.5, **options}) as gmsh:
        tags = sorted((gmsh.model.occ.getCenterOfMass(*entity), entity[1]) for entity in gmsh.model.getEntities(n))

        def add(members, label, name="", dimension=n):
            gmsh.model.addPhysicalGroup(dimension, members, label)
            if name:
                gmsh.model.setPhysicalName(dimension, label, name)

        groups(add, *(tag for _, tag in tags))
    return path


def gmsh_ball(path, n, radius=0.3, hole=False, **options):
    """Label 2 is a disc or sphere in the middle, and label 1 the rest."""

    def ball(occ):
        return [occ.addDisk(0.5, 0.5, 0, radius, radius) if n == 2 else occ.addSphere(0.5, 0.5, 0.5, radius)]

    with gmsh_cell(path, n, ball, **options) as gmsh:
        (_, inside), (_, outside) = sorted(
            (np.ptp(gmsh.model.getBoundingBox(*entity)[::3]), entity[1]) for entity in gmsh.model.getEntities(n)
        )
        gmsh.model.addPhysicalGroup(n, [outside], 1)
        if not hole:
            gmsh.model.addPhysicalGroup(n, [inside], 2)
    return path


def mesh_of(path, image):
    """The voxels that are not 0, as a mesh file whose cells split as theirs do. The rest are holes."""
    nodes, boxes = grid(*(range(side + 1) for side in image.shape[::-1]))
    return write(path, nodes, boxes[image.T.ravel() > 0], label=lambda *at: image[tuple(np.int_(at[::-1]))])
