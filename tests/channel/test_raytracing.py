"""Ray-traced covariances against closed forms."""

import importlib
import sys

import numpy as np
import pytest
import tensorflow as tf
from scipy.constants import speed_of_light

from cellfree_sionna.channel import raytracing
from cellfree_sionna.channel.raytracing import traced
from cellfree_sionna.channel.scene import load_scene, roofs
from cellfree_sionna.channel.sources import TracedPaths
from cellfree_sionna.errors import InputError
from cellfree_sionna.numerics.seeds import as_seed
from cellfree_sionna.scenario import Scenario

# A metal screen in the plane x = 50 m, 10 m wide and 30 m high.
SCREEN = """<scene version="2.1.0">
  <bsdf type="itu-radio-material" id="metal"><string name="type" value="metal"/></bsdf>
  <shape type="obj" id="screen"><string name="filename" value="screen.obj"/><ref id="metal"/></shape>
</scene>"""
SCREEN_MESH = "v 50 -5 -10\nv 50 5 -10\nv 50 5 20\nv 50 -5 20\nf 1 2 3\nf 1 3 4\n"


@pytest.fixture
def ray_tracer():
    try:
        importlib.import_module("sionna.rt")
    except (ImportError, RuntimeError, OSError) as error:
        pytest.skip(f"Sionna RT is absent or cannot load: {error}")


@pytest.fixture
def screen(ray_tracer, tmp_path):
    (tmp_path / "screen.obj").write_text(SCREEN_MESH)
    (tmp_path / "screen.xml").write_text(SCREEN)
    return str(tmp_path / "screen.xml")


def scenario_in(scene, aps, users, changes=None):
    given = {"network.scene": scene, "network.ap_positions": aps, "network.user_positions": users}
    return Scenario.load("paper", given | (changes or {}))


def free_space(offset, carrier_hz=2e9):
    """Friis's gain times the outer product of four antennas' response."""
    distance = np.linalg.norm(offset)
    first_row = np.exp(1j * np.pi * np.arange(4) * offset[1] / distance)
    return (speed_of_light / carrier_hz / (4 * np.pi * distance)) ** 2 * np.outer(first_row.conj(), first_row)


def test_free_space_with_default_heights_and_several_groups(screen, monkeypatch):
    monkeypatch.setattr(raytracing, "USERS_PER_CALL", 2)
    aps, users = np.array([[0, 100], [-30, 140]]), np.array([[10, 160], [-70, 90], [5, 100]])
    covariances = traced(scenario_in(screen, aps, users, {"channel.carrier_hz": 3.5e9})).network.covariances
    expected = [[free_space([*(user - ap), 1.5 - 10], 3.5e9) for user in users] for ap in aps]
    np.testing.assert_allclose(covariances, expected, rtol=1e-4)


def test_a_screen_blocks_one_link_and_mirrors_another(screen):
    covariances = traced(scenario_in(screen, [[30, -4, 5]], [[100, 0, 5], [30, 6, 5]])).network.covariances
    assert not covariances[0, 0].any()
    np.testing.assert_allclose(covariances[0, 1], free_space([0, 10, 0]) + free_space([40, 10, 0]), rtol=1e-3)


def test_munich_repeats_exactly_and_keeps_its_settings(ray_tracer):
    munich = Scenario.load("munich")
    scenario = munich.replace({"network.ap_positions": munich.network.ap_positions[12:13]})
    result = traced(scenario)
    assert result.network.covariances.shape == (1, 200, 4, 4)
    assert set(result.differences(scenario)) == {"network.covariances"}
    assert traced(scenario) == result
    assert traced(result) is result


def test_no_scene_needs_no_ray_tracer(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    scenario = Scenario.load("small")
    assert traced(scenario) is scenario
    with pytest.raises(InputError, match=r"pip install .sionna-rt"):
        traced(Scenario.load("munich"))


def test_bad_scenes_and_positions(screen, tmp_path):
    (tmp_path / "cut.xml").write_text(SCREEN[:50])
    for scene, user, changes, cause in [
        ("munch", [9, 9, 5], {}, "Did you mean 'munich'"),
        (str(tmp_path / "absent.xml"), [9, 9, 5], {}, "no such file"),
        (str(tmp_path / "cut.xml"), [9, 9, 5], {}, "not a scene"),
        (screen, [9, 9, 5], {"channel.carrier_hz": 1e6}, "carrier_hz"),
        (screen, [0, 0, 5], {}, "same point"),
        (screen, [100, 0, 5], {}, "No path"),
    ]:
        with pytest.raises(InputError, match=cause):
            traced(scenario_in(scene, [[0, 0, 5]], [user], changes))


def test_a_grid_gets_the_ray_tracers_own_frequency_response(screen):
    aps, users = [[30, -4, 5]], [[30, 6, 5]]
    grid = {"frame.num_subcarriers": 16, "frame.subcarrier_spacing_hz": 1e6, "channel.speed_m_s": 0}
    scenario = traced(scenario_in(screen, aps, users, grid))
    _, h = TracedPaths(scenario, tf.complex128).draw(2, as_seed(0))

    rt = importlib.import_module("sionna.rt")
    scene = load_scene(screen, 2e9)
    # The first antenna stands at the AP's position, and each next one half a wavelength towards −y.
    antennas = aps - np.outer(np.arange(4), [0, speed_of_light / 4e9, 0])
    scene.add(rt.Transmitter("user", position=users[0]))
    for number, position in enumerate(antennas):
        scene.add(rt.Receiver(f"antenna-{number}", position=position.tolist()))
    paths = rt.PathSolver()(scene, samples_per_src=10_000)
    expected = np.squeeze(
        paths.cfr(rt.subcarrier_frequencies(16, 1e6), normalize_delays=False, out_type="numpy")
    )
    expected *= np.exp(2j * np.pi * (np.arange(16) - 8) * 1e6 * 10 / speed_of_light)
    found = np.squeeze(h)[:, :, 5] * 10 ** (scenario.channel.noise_dbm / 20)
    np.testing.assert_allclose(found, [expected] * 2, atol=0.04 * abs(expected).max())


def test_a_line_of_sight_turns_with_its_doppler_shift_and_does_not_fade(screen):
    changes = {"frame.num_subcarriers": 12, "channel.speed_m_s": 30}
    scenario = traced(scenario_in(screen, [[0, 100, 5]], [[10, 160, 5]], changes))
    deployment, h = TracedPaths(scenario, tf.complex128).draw(200, as_seed(0))
    np.testing.assert_allclose(abs(h) ** 2, deployment.gain[0, 0, 0], rtol=1e-5)
    shift_hz = np.angle(h[:, 0, 0, 0, 0, 1, 0] / h[:, 0, 0, 0, 0, 0, 0]) * 30e3 / (2 * np.pi)
    np.testing.assert_allclose([-shift_hz.min(), shift_hz.max()], 30 * 2e9 / speed_of_light, rtol=0.01)


def test_diffraction_and_scattering_add_paths_and_the_map_has_roofs(ray_tracer):
    def paths(**changes):
        changes = {f"channel.{key}": value for key, value in changes.items()} | {"frame.num_subcarriers": 12}
        scenario = scenario_in("simple_street_canyon", [[-33, 11, 32]], [[27, -3, 1.5]], changes)
        return traced(scenario).network.paths.shape[2]

    assert paths() < min(paths(diffraction=True), paths(scattering_coefficient=0.3))
    corners = roofs("simple_street_canyon", 2e9)
    assert len(corners) >= 12 and abs(corners[..., 1]).min() > 5
