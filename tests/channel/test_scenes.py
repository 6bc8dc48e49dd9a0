"""Traced gains against the image method and the knife edge, however a scene's meshes are cut and placed."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation
from scipy.special import fresnel

from cellfree_sionna.channel.raytracing import traced
from cellfree_sionna.errors import InputError
from tests.channel.test_raytracing import ray_tracer, scenario_in  # noqa: F401

pytestmark = [pytest.mark.usefixtures("ray_tracer"), pytest.mark.filterwarnings("error::UserWarning")]

WAVELENGTH = speed_of_light / 2e9
MATERIALS = "".join(
    f'<bsdf type="itu-radio-material" id="{name}"><string name="type" value="metal"/></bsdf>' for name in "ab"
)
DIFFRACTION = {"channel.diffraction": True}


@pytest.fixture
def scene(tmp_path):
    """Writes a scene in which each rectangle is a shape of its own, with the materials in turn."""

    def write(rectangles, materials="a", more=""):
        shapes = []
        for number, (corners, material) in enumerate(zip(rectangles, itertools.cycle(materials))):
            vertices = "".join(f"v {x:.9f} {y:.9f} {z:.9f}\n" for x, y, z in corners)
            (tmp_path / f"{number}.obj").write_text(vertices + "f 1 2 3\nf 1 3 4\n")
            file = f'<string name="filename" value="{number}.obj"/>'
            shapes.append(f'<shape type="obj" id="s{number}">{file}<ref id="{material}"/></shape>')
        (tmp_path / "scene.xml").write_text(
            f'<scene version="2.1.0">{MATERIALS}{more}{"".join(shapes)}</scene>'
        )
        return str(tmp_path / "scene.xml")

    return write


def rectangle(axis, at, first, second):
    """In the plane where the coordinate `axis` is `at`, over these ranges of the other two."""
    return np.insert(np.array(list(itertools.product(first, second)), float)[[0, 1, 3, 2]], axis, at, 1)


def box(half):
    return [rectangle(axis, at, (-half, half), (-half, half)) for axis in range(3) for at in (-half, half)]


def gains_db(scene, ap, users, changes=None):
    covariances = traced(scenario_in(scene, np.array([ap]), np.array(users), changes)).network.covariances
    return 10 * np.log10(covariances[0, :, 0, 0].real + 1e-30)


def friis_db(images, user):
    return 10 * np.log10(np.sum((WAVELENGTH / (4 * np.pi * np.linalg.norm(images - user, axis=1))) ** 2))


@pytest.mark.parametrize("centre", [(150, 80, 0), (9000, -4000, 500)])
def test_a_corner_of_panels_has_three_images(scene, centre):
    def placed(points):
        return Rotation.from_euler("z", 30, degrees=True).apply(points) + centre

    walls = [rectangle(axis, 0, (at, at + 2), (0, 12)) for axis in (0, 1) for at in range(0, 20, 2)]
    ap, user = np.array([3, 14, 5.0]), np.array([11.3, 4, 2])
    images = ap * [[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]]
    grid = {"frame.num_subcarriers": 12}
    network = traced(scenario_in(scene(map(placed, walls), "ab"), placed([ap]), placed([user]), grid)).network
    lengths = np.sort(network.paths[0, 0, :, 2]) * speed_of_light
    assert_allclose(lengths, np.sort(np.linalg.norm(images - user, axis=1)), atol=0.01)
    assert_allclose(10 * np.log10(network.covariances[0, 0, 0, 0].real), friis_db(images, user), atol=0.02)


def test_coordinates_that_do_not_fit_are_named(scene):
    wall, nodes = rectangle(0, 5, (-5, 5), (0, 9)), np.array([[0, 0, 5], [0, 3, 2.0]])
    on_the_map = np.array([691_000, 5_334_000, 0])
    with pytest.raises(InputError, match=r"User 1 stands at \(691000, 5334003, 2\).*single precision"):
        gains_db(scene([wall + on_the_map]), nodes[0] + on_the_map, nodes[1:] + on_the_map)
    with pytest.warns(UserWarning, match="User 2 stands .* 2995 m outside the scene"):
        gains_db(scene([wall]), nodes[0], [nodes[1], [0, 3000, 2]])


def test_a_thin_screen_is_a_knife_edge(scene):
    screen = scene([rectangle(0, 0, (-3000, 3000), (-3000, 10))])
    sine, cosine = fresnel(4 * np.sqrt(2 / WAVELENGTH * (1 / 100 + 1 / 100)))
    loss_db = 10 * np.log10(((0.5 - cosine) ** 2 + (0.5 - sine) ** 2) / 2)
    expected = friis_db(np.array([[-100, 0, 6]]), [100, 1, 6]) + loss_db
    assert_allclose(gains_db(screen, [-100, 0, 6], [[100, 1, 6]], DIFFRACTION), expected, atol=0.5)


def test_a_box_diffracts_alike_however_it_is_meshed(scene, tmp_path):
    def behind(scene):
        return gains_db(scene, [-20, 8, 0], [[20, -3, 1]], DIFFRACTION)

    vertices = "".join(f"v {x} {y} {z}\n" for x, y, z in itertools.product((-5, 5), repeat=3))
    faces = "f 1 2 4 3\nf 5 7 8 6\nf 1 5 6 2\nf 3 4 8 7\nf 1 3 7 5\nf 2 6 8 4\n"
    (tmp_path / "box.obj").write_text(vertices + faces)
    welded = behind(
        scene([], more='<shape type="obj"><string name="filename" value="box.obj"/><ref id="a"/></shape>')
    )
    cube = '<shape type="cube"><transform name="to_world"><scale value="5"/></transform><ref id="a"/></shape>'
    assert welded > -120
    assert_allclose(behind(scene([], more=cube)), welded, atol=0.05)
    # Opposite faces are wound alike, so that half of the normals point inwards.
    assert_allclose(behind(scene(box(5))), welded, atol=0.05)
    # A corner between two materials counts as a thin edge.
    assert_allclose(behind(scene(box(5), "aabbab")), welded, atol=3)


def test_no_path_is_diffracted_through_a_seam(scene):
    floor, halves = (
        rectangle(2, -5, (-9, 9), (-9, 9)),
        [rectangle(0, -5, y, (-5, 5)) for y in ((-5, 1), (1, 5))],
    )
    hut = [floor, *halves, *box(5)[1:4], box(5)[5]]
    inside, outside = gains_db(scene(hut, "aab"), [-8, 2, 0], [[1, -1, 1], [-7, 0, 1]], DIFFRACTION)
    assert inside == -300 and outside > -50


def rough(coefficient):
    values = {"relative_permittivity": 5, "conductivity": 0.1, "scattering_coefficient": coefficient}
    floats = "".join(f'<float name="{name}" value="{value}"/>' for name, value in values.items())
    return f'<bsdf type="radio-material" id="r">{floats}</bsdf>'


def test_a_scenes_own_material_scatters(scene):
    walls = rectangle(1, 12, (-50, 50), (0, 20)), rectangle(0, 0, (-5, 5), (0, 20))
    nodes = [-20, 0, 8], [[20, 0, 1.5]]
    by_setting = gains_db(scene(walls, "r", rough(0)), *nodes, {"channel.scattering_coefficient": 0.9})
    assert_allclose(gains_db(scene(walls, "r", rough(0.9)), *nodes), by_setting, atol=0.01)


def test_scattering_in_a_room_does_not_depend_on_the_other_users(scene, monkeypatch):
    monkeypatch.setattr("cellfree_sionna.channel.raytracing.MAX_RAYS", 2000)
    monkeypatch.setattr("cellfree_sionna.channel.raytracing.MAX_CANDIDATES", 20_000)
    room, users = scene(box(5), "r", rough(0.9)), np.linspace([4, 4, -3], [3, -4, -3], 12)
    alone = traced(scenario_in(room, [[-4, -4, 4]], users[:1])).network.covariances[0, 0]
    assert_allclose(
        traced(scenario_in(room, [[-4, -4, 4]], users)).network.covariances[0, 0], alone, rtol=0.02
    )


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('<bsdf type="diffuse" id="mat-itu_sand"/>', "sand.*ITU materials are.*concrete"),
        ('<bsdf type="itu-radio-material" id="c"/>', "type"),
        ('<shape type="sphere"><ref id="a"/></shape>', "triangle meshes.*sphere"),
        ('<shape type="cube"/>', "not a radio material"),
        ('<shape type="ply"><string name="filename" value="no.ply"/><ref id="a"/></shape>', "no.ply"),
    ],
)
def test_a_scene_that_cannot_load_gets_one_line(scene, more, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        gains_db(scene(box(1), more=more), [5, 0, 0], [[9, 0, 0]])
    assert "\n" not in str(refusal.value) and "Traceback" not in str(refusal.value)
