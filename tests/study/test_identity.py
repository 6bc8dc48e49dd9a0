"""Records of one simulation never pass for those of another. The records here are made up."""

import errno
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal
from pydantic import Field

from cellfree_sionna import InputError, Scenario, load_study
from cellfree_sionna.cli.display import print_summary
from cellfree_sionna.scenario.frame import Frame
from cellfree_sionna.scenario.section import Section
from cellfree_sionna.study.plots import study_plots
from cellfree_sionna.study.storage import disk, store
from cellfree_sionna.study.storage.header import COPIES, Header
from cellfree_sionna.study.storage.merge import merge_studies
from cellfree_sionna.study.storage.scenario_hashes import folder_digest, identity
from tests.study.made_up import record, write
from tests.support import tiny

FORMAT_1 = Path(__file__).parent / "format_1"
OTHER = tiny(power__exponent=0)


def resume(folder, scenario=None):
    with store.writing(folder) as writer:
        header = writer.header.joined(Header.new(scenario or tiny(), 0, "fast"), str(folder))
        records = writer.read(header)
        writer.begin(header)
        return records


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def as_format_1(folder):
    for path in folder.glob("records/*.parquet"):
        pq.write_table(pq.read_table(path).replace_schema_metadata(), path)
    for name in COPIES:
        stored = json.loads((folder / name).read_text())
        kept = {key: stored[key] for key in ("scenario", "seeds", "decoder", "versions")}
        (folder / name).write_text(json.dumps(kept | {"format": 1, "scene_sha256": None}))


def refused_everywhere(folder, message, scenario=None):
    before = contents(folder)
    for use in (load_study, lambda f: resume(f, scenario), lambda f: merge_studies([f], f.parent / "merged")):
        with pytest.raises(InputError, match=message):
            use(folder)
    assert contents(folder) == before and not (folder.parent / "merged").exists()


@pytest.mark.parametrize("formats", [(2, 2), (1, 2), (2, 1), (1, 1)])
def test_a_folder_copied_over_another_is_refused(tmp_path, formats):
    folders = write(tmp_path / "old", [record()]), write(tmp_path / "new", [record(errors=7)], OTHER)
    for folder, number in zip(folders, formats, strict=True):
        if number == 1:
            as_format_1(folder)
    shutil.copytree(folders[1], folders[0], dirs_exist_ok=True)
    message = "power.exponent is the default, not 0.0" if formats[0] == 2 else "format 1|stored twice"
    refused_everywhere(folders[0], message, OTHER)


@pytest.mark.parametrize(
    ("foreign", "message"),
    [({"seed": 5}, "seed 5"), ({"se": [1.0] * 9}, "4 users"), ({"bit_errors": [1, 1]}, "3 outer iterations")],
)
def test_format_1_records_that_do_not_fit_are_refused(tmp_path, foreign, message):
    as_format_1(folder := write(tmp_path / "study", [record(), record(1) | foreign]))
    refused_everywhere(folder, message)


def test_format_1_records_that_the_summary_lacks_give_a_warning(tmp_path):
    old, new = write(tmp_path / "old", [record(selector="all")]), write(tmp_path / "new", [record()], OTHER)
    load_study(new).write_summary()
    for folder in (old, new):
        as_format_1(folder)
    with pytest.warns(UserWarning, match="another scenario"):
        load_study(shutil.copytree(new, old, dirs_exist_ok=True))


def test_copies_of_one_simulation_add_up(tmp_path):
    old, new = write(tmp_path / "old", [record()]), write(tmp_path / "new", [record(), record(1)])
    assert list(load_study(shutil.copytree(new, old, dirs_exist_ok=True)).final.trials) == [2]


def test_resuming_format_1_protects_it(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "study")
    scenario = load_study(folder).scenario
    resume(folder, scenario)
    assert_frame_equal(load_study(folder).trials, load_study(FORMAT_1).trials)
    shutil.copy(min(folder.glob("records/*.parquet")), folder / "records/1-foreign.parquet")
    refused_everywhere(folder, "1-foreign.parquet", scenario)


@pytest.mark.parametrize(
    ("number", "names"), [(1, COPIES[:1]), (1, COPIES[1:]), (2, COPIES[:1]), (2, COPIES)]
)
@pytest.mark.parametrize("change", [('"exponent": 0.5', '"exponent": 0.0'), ('"fast"', '"sionna"')])
def test_an_edited_header_relabels_nothing(tmp_path, number, names, change):
    folder = write(tmp_path / "study", [record()])
    if number == 1:
        as_format_1(folder)
    for name in names:
        edit(folder / name, *change)
    refused_everywhere(folder, "power.exponent is|decoder is", OTHER if "exponent" in change[0] else None)


@pytest.mark.parametrize("place", [0, 20, 60, 110, 120])
def test_a_wrong_character_in_a_stored_array_leaves_the_copy(tmp_path, place):
    folder = shutil.copytree(FORMAT_1, tmp_path / "study")
    text = json.loads((folder / "study.json").read_text())["scenario"]["network"]["ap_positions"]
    (text,) = text.values()
    edit(folder / "study.json", text, f"{text[:place]}7{text[place + 1 :]}")
    with pytest.warns(UserWarning, match="Its copy is used"):
        assert load_study(folder).scenario == load_study(FORMAT_1).scenario


@pytest.mark.parametrize("failures", [2, 100])
def test_a_read_error_damages_nothing(tmp_path, monkeypatch, failures):
    folder, read, left = write(tmp_path, [record()]), Path.read_bytes, [errno.ESTALE] * failures

    def faltering(path):
        if path.suffix == ".parquet" and left:
            raise OSError(left.pop(), "Stale file handle")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", faltering)
    monkeypatch.setattr(disk.time, "sleep", lambda _: None)
    if failures > 2:
        with pytest.raises(OSError, match=r"Stale file handle: .*parquet"):
            resume(folder)
        left.clear()
    assert len(resume(folder)) == 1


def test_a_scene_is_known_by_its_meshes_and_covariances(tmp_path):
    def scenario(folder, scale=1e-9):
        network = {
            "scene": tmp_path / folder / "scene.xml",
            "ap_positions": [[0, 0]],
            "user_positions": [[9, 9]],
        }
        network["covariances"] = scale * np.eye(2)[None, None]
        return Scenario.load("small", {f"network.{key}": value for key, value in network.items()})

    (tmp_path / "a/meshes").mkdir(parents=True)
    shape = '<shape type="ply"><string name="filename" value="meshes/wall.ply"/></shape>'
    (tmp_path / "a/scene.xml").write_text(f"<scene>{shape}</scene>")
    (tmp_path / "a/meshes/wall.ply").write_text("one wall")
    shutil.copytree(tmp_path / "a", tmp_path / "moved")
    folder = write(tmp_path / "study", [record()], scenario("a"))
    assert len(resume(folder, scenario("moved"))) == 1
    other = write(tmp_path / "other", [record()], scenario("a", 2e-9))
    for use in (lambda: resume(folder, scenario("a", 2e-9)), lambda: merge_studies([other], folder)):
        with pytest.raises(InputError, match=r"network\.covariances"):
            use()
    (tmp_path / "a/meshes/wall.ply").write_text("another wall")
    with pytest.raises(InputError, match="meshes"):
        resume(folder, scenario("a"))


class Grid(Section):
    subcarriers: int = 12


class LaterFrame(Frame):
    direction: str = "uplink"


class Later(Scenario):
    frame: LaterFrame = Field(default_factory=LaterFrame)
    grid: Grid = Field(default_factory=Grid)


@pytest.mark.parametrize(
    ("name", "digest"), [("paper", "4684a674"), ("small", "3a3b428e"), ("munich", "2f05dd14")]
)
def test_new_settings_change_neither_identity_nor_folder(name, digest):
    """The digests are those of release 0.1, but for that of `munich`, whose ray tracing was corrected."""
    scenario = Scenario.load(name)
    stored, expected = scenario.model_dump(mode="json"), identity(scenario, "fast", {})
    stored.pop("grid", None), stored["frame"].pop("direction", None)
    for same in (scenario, Scenario.checked(stored), Later.checked(stored)):
        assert identity(same, "fast", {}) == expected and folder_digest(same, 0, "fast") == digest
    for change in ({"grid": {"subcarriers": 24}}, {"frame": stored["frame"] | {"direction": "downlink"}}):
        other = Later.checked(stored | change)
        assert identity(other, "fast", {}) != expected and folder_digest(other, 0, "fast") != digest


def test_a_column_that_a_file_lacks_is_null(tmp_path):
    (path,) = write(tmp_path, [record()]).glob("records/*.parquet")
    pq.write_table(pq.read_table(path).drop_columns("decodings"), path)
    trials = load_study(write(tmp_path, [record(1)])).trials
    np.testing.assert_equal(trials.decodings.to_numpy(), [np.nan] * 3 + [4, 8, 12])


@pytest.mark.parametrize(
    "unknown", [lambda n: None, lambda n: [None] * n, lambda n: np.full(n, np.nan, "f4")]
)
def test_unknown_costs_stay_empty(tmp_path, capsys, unknown):
    costs = {"receiver": "mine", "fronthaul": unknown(3), "se": unknown(4), "se_frame": unknown(4)}
    study = load_study(write(tmp_path, [record(t) | extra for t in range(8) for extra in ({}, costs)]))
    stored = pa.concat_tables(map(pq.read_table, tmp_path.glob("records/*.parquet"))).to_pylist()[1]
    assert stored["fronthaul"] in (None, [None] * 3) and stored["se"] in (None, [None] * 4)
    study.write_summary()
    header, *_, last = (line.split(",") for line in (tmp_path / "summary.csv").read_text().splitlines())
    empty = {name for name, cell in zip(header, last, strict=True) if not cell}
    assert empty >= {"fronthaul_counted", "se_mean", "se_mean_low", "se_mean_high", "se_p05", "se_frame_mean"}
    assert study.final.fronthaul_counted[0] == 300 and study.final.se_mean[0] == 2.5
    print_summary(study.final)
    assert "nan" not in capsys.readouterr().out
    assert study.compare("mine", "soft-ic").ratio[0] == 1
    with pytest.raises(InputError, match="se_mean is unknown for the first"):
        study.compare("mine", "soft-ic", "se_mean")
    assert set(study_plots.se_quantiles(study, 0.0).receiver) == {"soft-ic"}


def test_a_point_without_errors_is_marked_below_the_curves(tmp_path):
    records = [
        record(t, errors=int(snr < 9 and t == 0)) | {"snr_db": snr} for snr in (0, 5, 20) for t in range(50)
    ]
    figure = study_plots.rate_figure(load_study(write(tmp_path, records)).final, "snr_db", "SNR")
    figure.draw_without_rendering()
    curve, mark = figure.axes[0].lines
    on_curve, (foot,) = (line.get_transform().transform(line.get_xydata()) for line in (curve, mark))
    assert (
        np.isnan(on_curve[2, 1]) and foot[1] < on_curve[:2, 1].min() and figure.axes[0].bbox.contains(*foot)
    )


def test_without_flock_a_dead_writer_is_passed_over(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    folder, marker = write(tmp_path, [record()]), tmp_path / ".lock.owner"
    with store.writing(folder), pytest.raises(InputError, match=r"\.lock\.owner"):
        resume(folder)
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        marker.write_text(f"{socket.gethostname()} {dead.pid}")
    assert len(resume(folder)) == 1
    marker.write_text(f"another-node {dead.pid}")
    with pytest.raises(InputError, match="delete this file"):
        resume(folder)
    os.utime(marker, (0, 0))
    assert len(resume(folder)) == 1 and not marker.exists()
