"""Sweeps, and the scenario's own powers. Only the first test simulates."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from cellfree_sionna import CellFreeLink, InputError, load_study, run_study
from cellfree_sionna.cli import arguments
from cellfree_sionna.study.analysis.tables import as_csv
from cellfree_sionna.study.storage.header import Header
from cellfree_sionna.study.storage.index import Index, part_folder
from cellfree_sionna.study.storage.merge import merge_studies
from tests.study.test_identity import contents
from tests.support import tiny

APS, USERS, EXPONENT = "network.num_aps", "network.num_users", "power.exponent"
SWEEP = {APS: [8, 6], USERS: [2, 3]}
made_up = pytest.mark.usefixtures("made_up_trials")


def run(folder, sweep=SWEEP, trials=8, snr_db=None, scenario=None, **options):
    return run_study(scenario or tiny(), folder, "all,llsf", "lsfd", snr_db, trials, sweep=sweep, **options)


def test_each_combination_is_the_link_at_its_own_powers(tmp_path):
    weak = tiny(power__max_mw=0.02)
    study = run_study(weak, tmp_path, "llsf", "lsfd", None, 3, sweep={USERS: [2, 3]})
    assert study.summary.snr_db.isna().all() and study.trials.bit_errors.any()
    link, rows = (
        CellFreeLink(weak.replace({USERS: 3}), "llsf", "lsfd", "fast"),
        study.users[study.users[USERS] == 3],
    )
    for trial, users in rows.groupby("trial"):
        found = link.details(1, seed=[0, trial])
        assert list(users.block_errors) == list(np.any(found.bits != found.bits_hat[-1], -1)[0])
        np.testing.assert_allclose(users.se, found.se[0], rtol=1e-3)


@made_up
def test_a_combination_is_the_single_study(tmp_path):
    settled, study = [], run(tmp_path / "sweep", progress=lambda _: None)
    single = run(tmp_path / "single", None, scenario=tiny(network__num_aps=8, network__num_users=2))
    chosen = study.summary[(study.summary[APS] == 8) & (study.summary[USERS] == 2)]
    assert_frame_equal(chosen.drop(columns=[APS, USERS]).reset_index(drop=True), single.summary)
    (table,) = study.folder.rglob("summary.csv")
    assert pd.read_csv(table)[APS].tolist() == [6] * 4 + [8] * 4
    run(tmp_path / "sweep", trials=9, progress=settled.append)
    assert settled == list(range(32, 37))


@made_up
def test_an_interrupted_and_extended_sweep_gives_the_same_table(tmp_path):
    def interrupt(settled):
        if settled > 10:
            raise KeyboardInterrupt

    whole, other = run(tmp_path / "whole").folder, tmp_path / "other"
    with pytest.raises(KeyboardInterrupt):
        run(other, {APS: ["8"], USERS: np.array([3, 2, 2])}, progress=interrupt)
    assert 0 < len(load_study(other).trials) < 32
    run(other, {USERS: [2, 3], APS: [6, 8]}, batch_size=3)
    assert (other / "summary.csv").read_text() == (whole / "summary.csv").read_text()


@made_up
@pytest.mark.parametrize(
    ("first", "second"),
    [(0, -0.0), (0.3, 0.1 + 0.2), (0.1 + 0.2 - 0.3, 0), (np.float32(0.1), 0.1), (1 / 3, 1 - 2 / 3)],
)
def test_values_that_differ_in_their_rounding_pool(tmp_path, first, second):
    run(tmp_path / "a", {EXPONENT: [first]}, 2)
    assert list(run(tmp_path / "a", {EXPONENT: [second, first]}, 3).final.trials) == [3, 3]
    run(tmp_path / "b", {EXPONENT: [second]}, 4, seed=1)
    merge_studies([tmp_path / "b"], tmp_path / "a")
    assert list(load_study(tmp_path / "a").final.trials) == [7, 7]
    assert len(list(tmp_path.glob("a/parts/*/"))) == 1


@made_up
@pytest.mark.parametrize(("stored", "given"), [(-0.0, 0), (0.1 + 0.2, 0.3), (0.1 + 0.2 - 0.3, 0)])
def test_a_value_keeps_the_spelling_that_an_earlier_release_gave_it(tmp_path, stored, given):
    labels = {EXPONENT: stored}
    run(part_folder(tmp_path, labels), None, 2, scenario=tiny().replace(labels))
    Index([labels], Header.new(tiny(), 0, "fast")).write(tmp_path)
    assert list(run(tmp_path, {EXPONENT: [given]}, 3).final.trials) == [3, 3]
    assert str(json.loads((tmp_path / "parts.json").read_text())["parts"]) == str([labels])
    assert len(list(tmp_path.glob("parts/*/"))) == 1


@made_up
def test_sweeps_merge_and_compare(tmp_path):
    halves = [run(tmp_path / str(aps), SWEEP | {APS: [aps]}).folder for aps in (6, 8)]
    assert merge_studies([*halves, halves[0]], tmp_path / "both") == 32
    study = load_study(tmp_path / "both")
    assert_frame_equal(study.summary, run(tmp_path / "whole").summary)
    schemes = study.compare("all", "llsf", "goodput")
    assert schemes[[APS, USERS]].values.tolist() == [[6, 2], [6, 3], [8, 2], [8, 3]]
    np.testing.assert_allclose(schemes["first"], study.final.goodput[::2])
    values = study.compare(f"{APS}=6", {APS: 8}, "bler")
    np.testing.assert_allclose(values["second"], study.final.bler[4:])
    with pytest.raises(InputError, match="not a study without a sweep"):
        merge_studies([run(tmp_path / "plain", None).folder], study.folder)


@made_up
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep": None}, "holds a sweep of"),
        ({"sweep": {APS: [6]}}, "not a sweep of network.num_aps\\."),
        ({"sweep": SWEEP | {APS: [9]}, "scenario": tiny(power__exponent=0)}, "power.exponent is 0.5"),
        ({"sweep": SWEEP | {APS: [9]}, "seed": 1}, "seed is 0, not 1"),
        ({"frames": 2}, "frames is 1, not 2"),
    ],
)
def test_another_study_is_refused_and_changes_nothing(tmp_path, options, message):
    before = contents(run(tmp_path, trials=1).folder)
    with pytest.raises(InputError, match=message):
        run(tmp_path, **options)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"network.num_ap": [1]}, "Did you mean 'network.num_aps'"),
        ({APS: [4, 0]}, "With network.num_aps = 0"),
        ({APS: [4, 10**6], USERS: [10**5]}, "With network.num_aps = .* GB of memory"),
        ({APS: []}, "no values"),
        ({"receiver.combiner": "mr"}, "must be a list"),
        ({APS: range(1, 41), USERS: range(1, 41)}, "1,600 combinations, and the limit is 1,000"),
        ({APS: range(1, 10**12)}, "at most 1,000 values"),
    ],
)
def test_every_combination_is_checked_first(tmp_path, sweep, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path / "out", sweep)
    assert not (tmp_path / "out").exists()


@made_up
def test_a_sweep_that_would_mislead_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="network.num_users will vary at a fixed SNR"):
        run(tmp_path / "size", {USERS: [2, 3]}, 1, 0)
    with pytest.warns(UserWarning, match="undoes the differences in power.max_mw"):
        run(tmp_path / "power", {"power.max_mw": [1, 2]}, 1, 0)
    with pytest.warns(UserWarning, match="does not see hardware.phase_noise_deg"):
        run(tmp_path / "noise", {"hardware.phase_noise_deg": [0, 2]}, 1)
    with warnings.catch_warnings(action="error"):
        run(tmp_path / "pilots", {"frame.num_pilots": [1, 2]}, 1, 0)
        run(tmp_path / "off", trials=1)


@made_up
def test_paths_and_fractions_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a=b").mkdir()
    files = ["a=b/../a=b/aps.csv", "=aps.csv"]
    for name in files:
        (tmp_path / name).write_text("x,y\n0,0\n50,50\n")
    study = run("out", {"network.ap_positions": files, "frame.coderate": ["1/2"]}, 1)
    assert study.final["network.ap_positions"].unique().tolist() == files
    table = pd.read_csv("out/summary.csv")
    assert set(table["frame.coderate"]) == {"1/2"} and table["network.ap_positions"].iloc[-1] == "'=aps.csv"
    (tmp_path / files[1]).write_text("x,y\n0,0\n60,60\n")
    with pytest.raises(InputError, match=r"network\.ap_positions is"):
        run("out", {"network.ap_positions": files, "frame.coderate": ["1/2"]}, 1)


@given(st.text(), st.text())
def test_each_value_has_a_folder_of_its_own_inside_the_study(tmp_path_factory, first, second):
    root = tmp_path_factory.getbasetemp()
    folders = [part_folder(root, {"link": name}) for name in (first, second)]
    assert all(folder.resolve().parent == root / "parts" for folder in folders)
    assert (folders[0].name.lower() == folders[1].name.lower()) == (first == second)
    assert as_csv(pd.DataFrame({"link": [first]})).splitlines()[1].lstrip('"')[:1] not in tuple("=+-@")


@made_up
def test_a_damaged_index_or_a_lost_part_costs_no_other_trials(tmp_path):
    whole = run(tmp_path).summary
    (tmp_path / "parts.json").write_text("{")
    shutil.rmtree(part_folder(tmp_path, {APS: 6, USERS: 2}))
    with pytest.warns(UserWarning, match="is damaged|is gone"):
        assert_frame_equal(load_study(tmp_path).summary, whole[2:].reset_index(drop=True))
        assert_frame_equal(run(tmp_path).summary, whole)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("16,32:64:16", [16, 32, 48, 64]),
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("1/2, mr,true", ["1/2", "mr", True]),
        ("1,unset", [1, None]),
        ("[2,11],[3]", [[2, 11], [3]]),
        ('"ap,user",C:/a=b/h.mat:H', ["ap,user", "C:/a=b/h.mat:H"]),
    ],
)
def test_lists_on_the_command_line(text, values):
    assert arguments.sweep([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize(
    "pairs", [["key"], ["key="], ["key=1,,2"], ["key=5:1:1"], ["key=1:2"], ["a=1", "A=2"]]
)
def test_bad_lists_are_refused(pairs):
    with pytest.raises(InputError):
        arguments.sweep(pairs)
