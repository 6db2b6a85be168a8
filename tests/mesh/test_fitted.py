"""The fitted mesh: its shape, what it cannot see, and the values that it gives."""

import json
import math
from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

import driftcell
from driftcell.discrete.problem import Problem
from driftcell.linalg.observer import Observer
from driftcell.model.features import Features
from driftcell.model.jumps import find_jumps
from driftcell.simplicial.simplices import determinants
from support import script

DISC = "(x - 0.5)^2 + (y - 0.5)^2 < 0.5/pi"  # it fills half of the cell
INSULATING, CONDUCTING = 0.32465447235, 2.4154673802  # by Rayleigh's method, for diffusions of 0 and 10 in it
RING = "abs(hypot(x - 0.5, y - 0.5) - 0.3)"


def case(n, resolution, **keys):
    return {
        "dimension": n,
        "form": "divergence",
        "diffusion": 1,
        "mesh": {"resolution": resolution, "fit": True},
    } | keys


def problem(n, resolution, **keys):
    return Problem.prepare(driftcell.Case(case(n, resolution, **keys)).spec, MPI.COMM_WORLD)


def solve(n, resolution, **keys):
    prepared = problem(n, resolution, **keys)
    with closing(prepared.discretisation.build(prepared.geometry, Observer())) as generator:
        assert np.isfinite(generator.effective_diffusion).all()
    return generator


def conductivity(solved):
    return solved.effective_diffusion * (solved.pores.porosity if solved.pores else 1)


def iterations(solved):
    return max(record.iterations for record in solved.context.records)


def random_shape(random, n, resolution):
    """Not periodic, and often through a vertex or very near one."""

    def number():
        return random.choice([random.random(), (random.integers(resolution) + random.choice([0, 3e-6])) / resolution])

    def term():
        offsets = [f"({axis} - {number()})" for axis in "xyz"[:n]]
        squares = " + ".join(f"{offset}^2" for offset in offsets)
        return random.choice(
            [
                f"{squares} < {0.05 + number() / 5}",
                f"abs(sqrt({squares}) - 0.3) < {10 ** random.uniform(-4, -1)}",
                " + ".join(f"{random.integers(1, 3)}*{offset}" for offset in offsets) + " < 0",
                " + ".join(f"sin(2*pi*{offset})" for offset in offsets) + f" > {number()}",
            ]
        )

    inside = " and ".join(f"-1e-10 < {axis} < 1 + 1e-10" for axis in "xyz"[:n])  # the faces are meant to cut it
    return f"({term()} {random.choice(['and', 'or'])} {term()}) and {inside}"


@pytest.mark.parametrize(("n", "seed"), [(n, seed) for n, count in ((1, 3), (2, 10), (3, 6)) for seed in range(count)])
def test_random_shapes_give_a_conforming_mesh_of_the_whole_cell(n, seed):
    random = np.random.default_rng(seed)
    resolution = int(random.integers(3, 24 // n))
    prepared = problem(n, resolution, diffusion=f"1 + ({random_shape(random, n, resolution)})")
    mesh = prepared.geometry.build(MPI.COMM_WORLD)
    stored = mesh.unwrapped()
    assert sorted(stored.cell_ids) == list(range(stored.cell_count))
    order = np.argsort(stored.point_ids)
    volumes = determinants(stored.points[order], stored.cells) / math.factorial(n)
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1, abs=1e-12)
    cells = np.sort(stored.vertices[order][stored.cells])
    facets = np.concatenate([np.delete(cells, corner, axis=1) for corner in range(n + 1)])
    assert set(np.unique(facets, axis=0, return_counts=True)[1]) == {2}


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("gap", [0, 1e-9, 1e-5, 0.05, 0.11, 0.5])
def test_layers_are_exact_however_near_the_vertices(n, gap):
    width = 0.5 + gap / 8
    solved = solve(n, 8, diffusion=f"where(x < {width}, 10, 1)")
    want = np.diag([1 / (width / 10 + 1 - width), *[9 * width + 1] * (n - 1)])
    assert conductivity(solved) == pytest.approx(want, abs=1e-8)
    assert iterations(solved) <= 12


def test_a_polyhedron_has_its_exact_volume():
    solved = solve(3, [5, 6, 7], cell=[1, 2, 1], solid="abs(x - 0.5) + abs(y - 0.9) + abs(z - 0.47) < 0.4")
    assert solved.pores.porosity == pytest.approx(1 - 4 / 3 * 0.4**3 / 2, abs=1e-12)


@pytest.mark.parametrize(
    ("keys", "want"),
    [
        ({"diffusion": f"where({DISC}, 10, 1)"}, CONDUCTING),
        ({"diffusion": f"where({DISC}, 1e7, 1)"}, 1 / INSULATING),  # by Keller's theorem
        ({"diffusion": "where(min(x, 1 - x)^2 + min(y, 1 - y)^2 < 0.5/pi, 10, 1)"}, CONDUCTING),
        ({"potential": f"where({DISC}, -log(10), 0)"}, CONDUCTING / 5.5),
        ({"solid": DISC}, INSULATING),
        ({"solid": DISC, "diffusion": "1 + 1e-9*sqrt((x - 0.5)^2 + (y - 0.5)^2 - 0.5/pi)"}, INSULATING),
    ],
)
def test_discs_converge_at_second_order(keys, want):
    for resolution in (24, 96):
        assert 0.4 < (conductivity(solve(2, resolution, **keys))[0, 0] / want - 1) * resolution**2 < 3.5


def test_spheres_meet_the_series_of_sangani_and_acrivos():
    solved = solve(3, 20, diffusion="where((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < (0.9/(4*pi))^(2/3), 10, 1)")
    assert conductivity(solved) == pytest.approx(1.88767 * np.eye(3), abs=0.007)
    assert iterations(solved) <= 12


def test_a_force_along_a_wavy_channel_obeys_einsteins_relation():
    solved = solve(2, 64, cell="2*pi", solid="abs(y - pi) > 1.5 + cos(x)", drift=[1e-3, 0])
    assert solved.effective_drift == pytest.approx([1e-3 * 0.6715336371, 0], rel=2e-3)  # by Ritz's method


@pytest.mark.parametrize(
    ("n", "solid", "directions"),
    [
        (2, "abs(x - 0.53) < 1e-6", 1),
        (2, "abs(x - 0.5 - 0.2*sin(2*pi*y)) < 1e-5", 1),
        (3, "abs(x - 0.5 - 0.2*sin(2*pi*y)*cos(2*pi*z)) < 1e-4", 2),
        (2, "(x - 0.5)*(y - 0.5) > 0", 0),
        (2, "(x - 0.43)*(y - 0.57) > 0", 0),
        (3, "(x - 0.43)*(y - 0.5) > 0", 1),
        (2, "abs(x - 0.5) + abs(y - 0.5) > 0.5", 0),
        (2, "abs(x - y) < 0.5", 0),
    ],
)
def test_thin_walls_and_touching_pores_do_not_leak(n, solid, directions):
    assert len(solve(n, 8, solid=solid).pores.directions) == directions


@pytest.mark.parametrize(
    ("keys", "distance"),
    [
        ({"diffusion": "1 + ((x - 0.52)^2 + (y - 0.27)^2 < 1e-8)"}, lambda x, y: math.hypot(x - 0.52, y - 0.27)),
        ({"solid": "(x - 0.5)^2 + (y - 0.25)^2 < 1e-6"}, lambda x, y: math.hypot(x - 0.5, y - 0.25)),
        ({"solid": "cos(2*pi*(x - 0.52)) > 0.9999 + 1e-5*cos(2*pi*y)"}, lambda x, y: abs(x - 0.52)),
        ({"solid": "cos(2*pi*(x - 2*y)) > 0.995"}, lambda x, y: abs(math.remainder(x - 2 * y, 1)) / 5**0.5),
        ({"solid": "abs(x - 0.5) < 1e-12"}, lambda x, y: abs(x - 0.5)),
        ({"solid": "x < 1e-9"}, lambda x, y: x),
        ({"diffusion": f"where({RING} < 1e-4, 1e-3, 1)"}, lambda x, y: abs(math.hypot(x - 0.5, y - 0.5) - 0.3)),
    ],
)
def test_features_finer_than_the_grid_are_reported(keys, distance):
    unseen = problem(2, 32, **keys).geometry.unseen(MPI.COMM_WORLD)
    assert distance(*unseen.point) < 1 / 32
    assert unseen.is_solid == ("solid" in keys)
    assert 0 < unseen.volume < 0.2


@pytest.mark.parametrize(
    "keys",
    [
        {"solid": DISC},
        {"solid": f"{RING} < 1e-5"},
        {"solid": "hypot(x - 0.5, y - 0.5) > 0.55"},
        {"solid": "sqrt((x - 0.5)^2 + (y - 0.5)^2) > 0.48"},
        {"solid": "mod(floor(4*x), 2) == 1"},
        {"solid": "cos(2*pi*(x - 0.52)) > 0.9999"},
        {"solid": "abs(x - 0.52) < 1e-4 and y < 0.7"},
        {"solid": DISC, "diffusion": "1 + ((x - 0.52)^2 + (y - 0.47)^2 < 1e-6)"},
        {"diffusion": "1 + (min(x, 1 - x)^2 + min(y, 1 - y)^2 < 0.1)"},
        {
            "diffusion": f"1 + ({DISC} or (x^2 + y^2 < 0.3 and x > 0 and y > 0))",
            "potential": "hypot(x - 0.5, y - 0.5) < sqrt(0.5/pi)",
        },
    ],
)
def test_features_that_the_mesh_follows_are_not(keys):
    assert problem(2, 32, **keys).geometry.unseen(MPI.COMM_WORLD) is None


@pytest.mark.parametrize("n", [2, 3])
def test_pores_that_barely_overlap_are_reported(n):
    rng = np.random.default_rng(n)
    for _ in range(8):
        count, centre = int(rng.integers(16, 40)), rng.random(n)
        offsets = [f"(mod({axis} - {at} + 0.5, 1) - 0.5)^2" for axis, at in zip("xyz", centre, strict=False)]
        squares = [f"({axis} - 0.5)^2" for axis in "xyz"[:n]]
        radius = 0.5 + rng.uniform(0, 0.5) / count**2
        for terms in (offsets, squares):
            unseen = problem(n, count, solid=f"{' + '.join(terms)} > {radius**2}").geometry.unseen(MPI.COMM_WORLD)
            assert unseen.is_solid


def test_mod_adds_interfaces_only_where_it_makes_a_jump():
    def count(**keys):
        return len(problem(2, 8, **keys).geometry.interfaces.level_sets)

    squares = "(mod(x + 0.3, 1) - 0.5)^2 + (mod(y + 0.1, 1) - 0.5)^2"
    assert count(solid=f"{squares} < 0.2") == 1
    assert count(solid=f"{squares} < 0.3") == 3  # it overlaps its images
    assert count(solid=f"{squares} < 0.2", diffusion="1 + mod(x + 0.3, 1)") == 2


def test_the_jumps_that_the_mesh_follows_are_told_from_the_others():
    prepared = problem(2, 8, cell=[1, 2], diffusion=f"1 + ({DISC}) + f", parameters={"f": lambda p: p[:, 1] > 1.5})
    points = find_jumps(Features(prepared.model, prepared.discretisation.drift)).points
    on_step = np.abs(points[:, 1] - 0.75) < 1e-6
    assert 0 < on_step.mean() < 1
    assert np.array_equal(prepared.geometry.follows(points), ~on_step)


def test_stored_fields_are_found_beside_a_wall():
    result = driftcell.solve(case(2, 32, solid=DISC), estimate=False)
    radii = math.sqrt(0.5 / math.pi) + np.array([[-0.002], [0.001]])
    assert result.density(0.5 + radii * [0.6, 0.8]) == pytest.approx([0, 2], rel=0.01)


def test_a_potential_need_not_be_defined_in_the_solid():
    solved = solve(2, 16, solid=DISC, potential="sqrt((x - 0.5)^2 + (y - 0.5)^2 - 0.5/pi)")
    assert np.isfinite(solved.fields()["density"]).all()


def test_a_cell_without_pores_is_refused():
    with pytest.raises(driftcell.InputError, match="solid"):
        solve(2, 4, solid="x < 2")


ON_RANKS = """
import hashlib, json, sys
import numpy as np
from mpi4py import MPI
import driftcell
from driftcell.linalg.observer import Observer
from driftcell.parallel.ordering import Ordering
from driftcell.discrete.problem import Problem

def described(case, comm):
    problem = Problem.prepare(driftcell.Case(case).spec, comm)
    solved = problem.discretisation.build(problem.geometry, Observer())
    mesh, digest = solved.space.mesh, hashlib.sha256()
    stored, ids = mesh.unwrapped(), mesh.vertex_ids()
    for rows, numbers, total in [
        (mesh.coordinates(), ids, mesh.total),
        (stored.points, stored.point_ids, stored.point_count),
        (mesh.plex.with_ghosts(ids.astype(float))[stored.vertices], stored.point_ids, stored.point_count),
        (stored.cells, stored.cell_ids, stored.cell_count),
    ]:
        ordering = Ordering(numbers, total, comm)
        digest.update(ordering.whole(ordering.to_slab(rows)).tobytes())
    facts = [digest.hexdigest(), repr(problem.geometry.unseen(comm)), solved.pores and solved.pores.clusters.total]
    return facts, solved.effective_diffusion.tolist()

found = [[described(case, comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)] for case in json.loads(sys.argv[1])]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.slow
def test_the_mesh_does_not_depend_on_the_ranks():
    X, Y, Z = (f"mod({name}, 1)" for name in "xyz")  # for shapes that the faces cut off
    cases = [
        case(1, 3, diffusion="1 + (0.2 < x < 0.7)"),  # one rank has no boxes
        case(2, 16, solid="y > 0.3 + 0.1*sin(2*pi*x) or y < 1e-4"),  # and here some have only solid
        case(2, 12, solid="(x - 0.5)*(y - 0.5) > 0 or (x - 0.27)^2 + (y - 0.8)^2 < 1e-5"),
        case(3, 6, diffusion=f"1 + 9*({X}^2 + ({Y} - 0.2)^2 + ({Z} - 0.9)^2 < 0.3)", drift=[1, 0, "x < y"]),
        case(2, 7, diffusion=f"1 + 9*(abs(hypot({X} - 0.2, {Y} - 0.9) - 0.3) < 0.01)"),  # only some cut the faces again
        case(3, 6, solid=f"{X}^2 + {Y}^2 + ({Z} - 0.4)^2 < 0.3 or x + y + z > 2.5"),
    ]
    for (facts, value), (serial_facts, serial_value) in script(ON_RANKS, json.dumps(cases), ranks=4):
        assert facts == serial_facts
        assert np.array(value) == pytest.approx(np.array(serial_value), abs=1e-7)


@pytest.mark.parametrize("n", [2, 3])
def test_only_pores_that_overlap_have_singular_corners(n):
    """Balls overlap their own images on the faces of the cell, or cross the faces and overlap each other."""

    def is_singular(solid):
        prepared = problem(n, 8, solid=solid)
        return not prepared.discretisation.unresolved.scatters_about_second_order(prepared.geometry)

    centred, at_corners = (
        " + ".join(term.format(x) for x in "xyz"[:n]) for term in ("({} - 0.5)^2", "(mod({} + 0.5, 1) - 0.5)^2")
    )
    for size in (0.26, 0.4):
        assert is_singular(f"{centred} > {size}") and not is_singular(f"{centred} < {size}")
    assert not is_singular(f"{centred} < 0.2 or {at_corners} < {0.05 * n + 0.05}")
    assert is_singular(f"{centred} > 0.2 and {at_corners} > {0.05 * n + 0.05}")
