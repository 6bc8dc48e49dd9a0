"""`Study.plot` and `cellfree plot`, on made-up trials."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from cellfree_sionna import InputError, load_study, run_study
from cellfree_sionna.cli.plot import plot
from cellfree_sionna.study.plots.study_plots import metric_figure
from cellfree_sionna.study.plots.style import error_curve, look, panels
from cellfree_sionna.study.running import runner
from tests.study.made_up import MadeUpRunner
from tests.study.test_store import FORMAT_2
from tests.support import tiny

APS, RATE = "network.num_aps", "frame.coderate"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="fixed SNR"):
        patch.setattr(runner, "Runner", MadeUpRunner)
        sweep = {APS: [5, 10, 20], RATE: ["3/4", "1/2"]}
        folder = tmp_path_factory.mktemp("sweep")
        return run_study(tiny(), folder, "all", "lsfd", [0, 10], 20, sweep=sweep, frames=10)


@pytest.fixture
def axes():
    return Figure().subplots()


@pytest.mark.parametrize("y", ["bler", "goodput_p05", "se_p05", "aps_per_user", "outage"])
def test_a_metric_against_a_swept_key(study, axes, y):
    assert study.plot(APS, y, axes) is axes and axes.get_xlabel() == "Number of APs"
    (curve,) = (line for line in axes.lines if line.get_label() == "coderate = 1/2, 10 dB")
    rows = study.final[(study.final[RATE] == "1/2") & (study.final.snr_db == 10)]
    assert_allclose(curve.get_xydata(), rows[[APS, y]])
    assert len(axes.collections) == 4 and "95% intervals" in axes.get_title()


def test_two_metrics_on_one_axes_are_told_apart(study, axes):
    study.plot(APS, "goodput", axes)
    with pytest.raises(InputError, match=r"already have a curve.*label="):
        study.plot(APS, "goodput_p05", axes)
    study.plot(APS, "goodput_p05", axes, label="5%")
    legend = [text.get_text() for text in axes.get_legend().get_texts()]
    assert len(legend) == 8 and legend[4:] == [f"5%, {label}" for label in legend[:4]]
    assert axes.get_ylabel() == "Goodput (bit/s/Hz)\n5th-percentile goodput (bit/s/Hz)"


def test_fractions_stand_at_their_values_and_the_snr_has_its_unit(study, axes):
    study.plot(RATE, "required_snr", axes, bler=0.1)
    assert {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()} == {
        "3/4": 0.75,
        "1/2": 0.5,
    }
    assert axes.get_ylabel() == "SNR for a BLER of 0.1 (dB)"
    assert_allclose(axes.lines[0].get_ydata(), study.required_snr().snr_db[1::-1])


def test_the_cdf_is_that_of_the_users(study, axes):
    goodput, shares = study.plot("goodput", "cdf", axes).lines[0].get_data()
    users = study.users.goodput[:80].to_numpy()
    assert_allclose(shares[1:], np.mean(users[:, None] <= goodput[1:], 0))


def test_many_curves_become_panels(study):
    figure = metric_figure(study, "goodput", "cdf")
    assert [(panel.get_title(), len(panel.lines)) for panel in figure.axes] == [("0 dB", 6), ("10 dB", 6)]


def test_the_command_names_its_file(study, tmp_path):
    plot(study.folder, out=tmp_path, x=[APS], y=["goodput_p05"])
    assert (tmp_path / f"goodput_p05_vs_{APS}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": "blr"}, "Did you mean 'bler'"),
        ({"x": "network.num_users"}, "Valid: selector"),
        ({"y": "goodput_p05"}, "goodput_p05 is unknown"),
        ({"x": "goodput", "y": "cdf"}, "goodput is unknown"),
        ({"bler": 0.1}, "only where y is required_snr"),
    ],
)
def test_what_cannot_be_drawn_is_named(axes, arguments, message):
    with pytest.raises(InputError, match=message):
        load_study(FORMAT_2).plot(ax=axes, **arguments)


def test_an_axis_of_error_rates_spans_at_least_a_decade():
    _, (axes,) = panels(("SNR", "BER"))
    rows = {"ber": [0.48, 0.481], "ber_low": [0.47, 0.47], "ber_high": [0.49, 0.49]}
    error_curve(axes, [0, 5], rows, "ber", "guessing", look(0))
    axes.figure.canvas.draw()
    bottom, top = axes.get_ylim()
    assert top > 0.49 and top / bottom == pytest.approx(10)
