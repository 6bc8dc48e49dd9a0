from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from cellfree_sionna import InputError
from cellfree_sionna.experiments import paper_figures, paper_studies
from cellfree_sionna.experiments.claims import CLAIMS, Check, judge, report, verdict
from cellfree_sionna.experiments.names import figures_to_make
from cellfree_sionna.experiments.outputs import make
from cellfree_sionna.experiments.simulations import Simulations


def rows(factor, noise):
    def trials(ber):
        keys = {"snr_db": 10.0, "seed": 0, "trial": range(50)}
        return pd.DataFrame(keys | {"ber": ber, "bits": 1000, "bit_errors": 1000 * ber})

    rng = np.random.default_rng(0)
    ber, luck = rng.random(50), rng.normal(size=50)
    return {"a": trials(ber * factor + noise * (luck - luck.mean())), "b": trials(ber)}


@pytest.mark.parametrize(
    ("factor", "noise", "verdicts"),
    [
        (0.8, 0.01, ("holds", "fails", "holds")),
        (3.0, 0.01, ("fails", "holds", "fails")),
        (1.0, 0.1, ("undecided", "undecided", "holds")),
        (2.0, 0.1, ("fails", "holds", "undecided")),
    ],
)
def test_verdicts_follow_the_data(factor, noise, verdicts):
    checks = (Check("1", "ber", "a", relation, "b") for relation in ("below", "above", "close to"))
    assert tuple(judge(check, rows(factor, noise))["verdict"] for check in checks) == verdicts


def test_the_report_names_the_readings_under_which_a_claim_holds():
    assert verdict(pd.Series(["holds", "undecided"])) == "undecided"
    assert verdict(pd.Series(["holds", "undecided", "fails"])) == "fails"
    table = pd.DataFrame(
        {"reading": reading} | judge(Check(claim, "ber", "a", "below", "b"), rows(factor, 0.01))
        for claim in CLAIMS
        for reading, factor in (("default", 2.0), ("kinder", 0.5 if claim == "3" else 2.0))
    )
    text = report(table, "paper")
    lines = {line.split(" | ")[0]: line for line in text.splitlines()}
    assert "**fails** | a / b: 2 (" in lines["| 3"]
    assert lines["| 3"].endswith("| kinder |") and lines["| 4.1"].endswith("| none |")


def test_the_papers_figures_are_made_under_each_reading_and_ours_under_one():
    assert figures_to_make(["Fig. 2B,cost"], "both") == [
        ("2b", "paper"),
        ("2b", "paper-literal"),
        ("cost", "paper"),
    ]
    assert {scenario for _, scenario in figures_to_make([], "literal")} == {"paper-literal"}
    with pytest.raises(InputError, match="no literal reading"):
        figures_to_make(["capacity"], "literal")


def quietly(label, total):
    return nullcontext(lambda done: None)


def test_figures_share_a_study_and_show_only_the_trials_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(paper_figures, "GROWING_APS", (16,))
    monkeypatch.setattr(paper_studies, "SELECTORS", ("all", "llr-m"))
    tables = {}
    for name, trials in (("2b", 3), ("3b", 2)):
        plot, data = make(name, Simulations(tmp_path, trials, trials, 0, {}, quietly, "paper-literal"))
        tables[name] = pd.read_csv(data)
        assert (
            plot.is_file() and plot.name == f"fig{name}-literal.png" and set(tables[name].trials) == {trials}
        )
    assert tables["2b"].set_index("selector").aps_per_user["all"] == 16
    assert tables["3b"].set_index("receiver").operations["centralized-ic"] == 64**3
    assert len(list((tmp_path / "studies").iterdir())) == 1


def test_a_tolerance_stops_error_rates_early_but_not_the_count_of_links(tmp_path, monkeypatch):
    monkeypatch.setattr(paper_studies, "SELECTORS", ("random",))
    simulations = Simulations(tmp_path, 40, 40, 0, {}, quietly, tolerance=0.5)
    links = paper_studies.sized(simulations, 4, 4).final
    size = {"network.num_aps": 4, "network.num_users": 4}
    errors = simulations.study([(["random"], ["lsfd"])], [-10.0], size).final
    assert errors.trials.item() < 40 and links.trials.item() == 40
