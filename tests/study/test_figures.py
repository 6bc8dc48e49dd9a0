"""Figures for a paper: picking, naming, the user's style, and text that fits a column."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from matplotlib import cycler, rc_context
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from cellfree_sionna import InputError, load_study
from cellfree_sionna.cli import app
from cellfree_sionna.study.plots import study_plots
from cellfree_sionna.study.storage.header import Header
from cellfree_sionna.study.storage.index import Index, part_folder
from tests.study.made_up import record, write
from tests.support import tiny

BITS, ODD, LONG = "hardware.adc_bits", r"_at $\5 or $6", "Local partial MMSE combining"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two links with selectors of their own, over a swept setting and a keyword."""
    folder = tmp_path_factory.mktemp("links")
    parts = [{"link": link, BITS: bits, "eps": 0.5} for link in (ODD, LONG) for bits in (2, "unset", 1)]
    for number, labels in enumerate(parts):
        selector, measured = "all" if labels["link"] == ODD else "llsf", {"se_measured": [number / 3] * 4}
        records = [
            record(trial, 9 + number + trial - snr_db, selector) | measured | {"snr_db": snr_db}
            for trial in range(6)
            for snr_db in (0, 5)
        ]
        write(part_folder(folder, labels), records)
    Index(parts, Header.new(tiny(), 0, "fast")).write(folder)
    return load_study(folder)


def column():
    return Figure((3.5, 2.6)).subplots()


def legend_of(axes):
    return {text.get_text() for text in axes.get_legend().get_texts()}


def test_links_and_swept_values_are_compared_at_each_value_of_the_other(study):
    by_bits = study.compare(ODD, LONG, "se_measured").query("snr_db == 0")
    assert list(by_bits[BITS]) == [2, "unset", 1]
    assert_allclose(by_bits.difference, -1, 1e-6)
    by_link = study.compare({BITS: None}, f"{BITS}=2", "se_measured").query("snr_db == 0")
    assert list(by_link.link) == [ODD, LONG]
    assert_allclose(by_link.difference, 1 / 3, 1e-6)


def test_several_metrics_share_an_axis_and_the_ideal_adc_stands_apart(study):
    where, names = {"snr_db": 5, "link": [LONG]}, {"se_mean": "Bound", BITS: "Bits"}
    axes = study.plot(BITS, ["se_mean", "se_measured"], column(), where=where, names=names, title="Mine")
    assert legend_of(axes) == {"Bound", "measured SE"}
    assert (axes.get_title(), axes.get_xlabel(), axes.get_ylabel()) == ("Mine", "Bits", "Rate (bit/s/Hz)")
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "2", "ideal"]
    assert_allclose(axes.lines[1].get_xydata(), [[1, 5 / 3], [2, 1], [np.nan] * 2, [3, 4 / 3]], 1e-6)


@pytest.mark.parametrize("x", ["snr_db", "link"])
def test_all_text_fits_a_column_and_hides_nothing(study, x):
    axes = study.plot(x, "ber", column())
    axes.figure.draw_without_rendering()
    legend = axes.get_legend()
    texts = [axes.title, axes.xaxis.label, axes.yaxis.label, legend, *axes.get_xticklabels()]
    boxes = [text.get_window_extent() for text in texts]
    assert all(axes.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in combinations([*boxes, axes.bbox], 2))
    assert list(axes.figure.get_size_inches()) == [3.5, 2.6]
    assert ODD in " ".join([*legend_of(axes), *(text.get_text() for text in texts[4:])]).replace("\n", " ")


def test_plots_side_by_side_keep_clear_of_each_other(study):
    left, right = Figure((7, 3)).subplots(1, 2)
    for axes, y in ((left, "ber"), (right, "se_measured")):
        study.plot("snr_db", y, axes, where={BITS: 1})
    assert not right.get_tightbbox().overlaps(left.bbox)


def test_the_style_is_followed_and_error_bars_stand_side_by_side(study):
    style = {"lines.linewidth": 3, "lines.markersize": 2, "legend.fontsize": 5}
    with rc_context(style | {"axes.prop_cycle": cycler(color=["red", "green"])}):
        axes = study.plot(ax=column(), where={BITS: 1})
    looks = [(line.get_linewidth(), line.get_markersize(), line.get_color()) for line in axes.lines]
    assert looks == [(3, 2, "red"), (3, 2, "green")]
    assert axes.get_legend().get_texts()[0].get_fontsize() == 5
    left, right = (bars.get_offsets()[:, 0] for bars in axes.collections)
    assert (right - left > axes.collections[0].get_linewidth()).all()
    assert [list(line.get_xdata()) for line in axes.lines] == [[0, 5]] * 2


def test_a_second_plot_keeps_the_places_of_the_firsts_names(study):
    axes = study.plot("link", "se_mean", where={"link": LONG, BITS: 1, "snr_db": 0}, ax=Figure().subplots())
    study.plot("link", "se_measured", axes, where={BITS: 1, "snr_db": 0})
    assert [label.get_text() for label in axes.get_xticklabels()] == [LONG, ODD]
    assert_allclose(axes.lines[1].get_xydata(), [[0, 5 / 3], [1, 2 / 3]], 1e-6)


def test_the_command_picks_and_renames(study, tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(study_plots, "save", lambda figure, stem: figures.setdefault(stem, figure) and stem)
    options = ["--y", "ber,bler", "--where", f"link={LONG}", "--where", f"{BITS}=ideal,2", "--title", ""]
    options += ["--names", f"{BITS}=2=b = 2", "--names", f"{BITS}=unset=Ideal", "--out", str(tmp_path)]
    assert CliRunner().invoke(app, ["plot", str(study.folder), *options]).exit_code == 0
    (axes,) = figures[tmp_path / "ber+bler_vs_snr_db"].axes
    assert legend_of(axes) == {"b = 2, BER", "b = 2, BLER", "Ideal, BER", "Ideal, BLER"}
    assert not axes.get_title()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": ["ber", "goodput"]}, "do not have one unit"),
        ({"y": ["cdf", "goodput"]}, "list the metrics in x"),
        ({"x": ["snr_db", BITS]}, "Only a CDF takes several"),
        ({"y": []}, "name of a column"),
        ({"y": "mcs"}, "mcs is unknown"),
        ({"where": {"snr": 5}}, "Did you mean 'snr_db'"),
        ({"where": {"snr_db": [5, 7]}}, "snr_db = 7. It has: 0, 5"),
        ({"where": {"link": ODD, "selector": "llsf"}}, "No trial of the study has all"),
        ({"where": {"iteration": [1, 2]}}, "only where x is iteration"),
        ({"where": "snr_db=5"}, "where must be like"),
        ({"names": {"Local MMSE combining": "A"}}, f"Did you mean '{LONG}'"),
        ({"names": {ODD: "A", LONG: "A"}}, "2 curves would be called"),
        ({"names": {ODD: None}}, "must be some text"),
        ({"title": False}, "title must be text"),
    ],
)
def test_what_cannot_be_followed_is_named(study, arguments, message):
    with pytest.raises(InputError, match=message):
        study.plot(ax=Figure().subplots(), **arguments)


def test_a_summary_that_another_program_holds_open_gives_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    study = load_study(write(tmp_path, [record()]))
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.warns(UserWarning, match="summary.csv could not be replaced.*open in another program"):
        study.write_summary()
    assert study.is_summary_stale and not list(tmp_path.glob(".*.partial"))


def test_a_formula_can_replace_the_title_and_the_axis_labels(study):
    axes = study.plot("snr_db", "ber")
    assert all(text.get_parse_math() for text in (axes.title, axes.xaxis.label, axes.yaxis.label))
    assert not study.plot("snr_db", "ber", title=ODD).title.get_parse_math()


def test_a_percentile_is_not_compared(study):
    with pytest.raises(InputError, match="no paired interval"):
        study.compare(f"{BITS}=1", f"{BITS}=None", metric="goodput_p05")
