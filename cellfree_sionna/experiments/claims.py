"""The paper's claims, each as paired comparisons on the same trials, and their report."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal, NamedTuple

import pandas as pd

from ..study.analysis.tables import markdown_table, with_interval
from ..study.results import Study, paired
from . import paper_studies
from .paper_studies import GROWING_APS, LOAD_APS, LOAD_USERS, RECEIVERS, SELECTORS, SNR_DB
from .simulations import L_MMSE, Simulations, trial_count

#: A claim that joins several statements is split, so that one cannot hide another.
CLAIMS = {
    "1": "`llr-llsf` and `llr-lecg` use fewer links than `llsf` and `lecg`",
    "2.1": "`llr-m` has more fronthaul load than `llr-llsf` and `llr-lecg`",
    "2.2": "`llr-m` has a lower BER than those two",
    "3": "`llr-llsf` and `llr-lecg` have a lower BER than `llsf` and `lecg`",
    "4.1": "`llr-m` has a lower BER than every selector but `all`",
    "4.2": "`llr-m` has a higher SE than every selector but `all`",
    "4.3": "`llr-m` comes close to `all` in BER",
    "4.4": "`llr-m` comes close to `all` in SE",
    "5": "The LLR variants have about the fronthaul load of `llsf` and `lecg`",
    "6": "Fronthaul load barely changes from L = 9 to L = 25",
    "7.1": "`soft-ic`, `mb-df` and `jed` have a comparable BER with `all`",
    "7.2": "They lie further apart with `llsf`",
    "8": "The distributed receiver needs the fewest operations",
}
#: The paper puts no number on "close", "about" or "comparable". We take these factors, either way.
CLOSE = {"ber": 2.0, "fronthaul_formula": 1.25, "se_mean": 1.1}
#: A row of the table of checks
Row = dict[str, object]
#: The selectors that take the option `share`
_BY_SHARE = ("llsf", "lecg", "llr-llsf", "llr-lecg")


@dataclass(frozen=True)
class Variant:
    """A change to a reading of the paper, at a point that its text leaves open."""

    name: str
    changes: dict[str, str] = field(default_factory=dict)  #: to the scenario
    options: dict[str, str] = field(default_factory=dict)  #: appended to these selectors
    snr_db: float = SNR_DB


_DEFAULT, _LOW_SNR = Variant("default"), Variant("at 0 dB", snr_db=0.0)
#: By scenario. Each variant changes the verdict on some claim.
VARIANTS = {
    "paper": (
        _DEFAULT,
        _LOW_SNR,
        Variant("mean=linear", options={"llr-m": ":mean=linear"}),
        Variant("l-mmse", changes=L_MMSE),
        Variant("share=0.5", options=dict.fromkeys(_BY_SHARE, ":share=0.5")),
    ),
    "paper-literal": (_DEFAULT, _LOW_SNR, Variant("at 5 dB", snr_db=5.0)),
}


class Check(NamedTuple):
    """A statement such as "the BER of `first` is below that of `second`", which `claim` implies."""

    claim: str
    metric: str
    first: str
    relation: Literal["below", "above", "close to"]
    second: str


def _selector_checks() -> Iterator[Check]:
    for plain in ("llsf", "lecg"):
        variant = f"llr-{plain}"
        yield Check("1", "aps_per_user", variant, "below", plain)
        yield Check("2.1", "fronthaul_formula", "llr-m", "above", variant)
        yield Check("2.2", "ber", "llr-m", "below", variant)
        yield Check("3", "ber", variant, "below", plain)
        yield Check("5", "fronthaul_formula", variant, "close to", plain)
    for rival in (name for name in SELECTORS if name not in ("all", "llr-m")):
        yield Check("4.1", "ber", "llr-m", "below", rival)
        yield Check("4.2", "se_mean", "llr-m", "above", rival)
    yield Check("4.3", "ber", "llr-m", "close to", "all")
    yield Check("4.4", "se_mean", "llr-m", "close to", "all")


def judge(check: Check, rows: dict[str, pd.DataFrame]) -> Row:
    """A check holds or fails only if its whole 95% interval says so. `rows` are per trial, at one SNR."""
    found = paired(rows[check.first], rows[check.second], check.metric).iloc[0]
    if check.relation == "close to":
        factor = CLOSE[check.metric]
        holds = 1 / factor <= found.ratio_low and found.ratio_high <= factor
        fails = found.ratio_high < 1 / factor or factor < found.ratio_low
    else:
        holds, fails = found.lower == "first", found.lower == "second"
        if check.relation == "above":
            holds, fails = fails, holds
    numbers = found.drop("lower").rename({"first": "first_mean", "second": "second_mean"}).to_dict()
    return check._asdict() | numbers | {"verdict": "holds" if holds else "fails" if fails else "undecided"}


def verdict(parts: pd.Series) -> str:
    """A claim holds if all its checks do, and fails if one does."""
    return "fails" if (parts == "fails").any() else "holds" if (parts == "holds").all() else "undecided"


def _judge_selectors(simulations: Simulations) -> Iterator[Row]:
    for variant in VARIANTS[simulations.scenario]:
        texts = {name: name + variant.options.get(name, "") for name in SELECTORS}
        study = simulations.study([(list(texts.values()), ["soft-ic"])], [variant.snr_db], variant.changes)
        rows = {name: study.last_iteration(text) for name, text in texts.items()}
        yield from ({"reading": variant.name} | judge(check, rows) for check in _selector_checks())


def _judge_growth_of_load(simulations: Simulations) -> Iterator[Row]:
    studies = {num_aps: paper_studies.sized(simulations, num_aps, LOAD_USERS[-1]) for num_aps in LOAD_APS}
    # The load of `all` grows with L by definition, so the claim cannot mean it.
    for name in SELECTORS[1:]:
        rows = {f"{name}, L = {num_aps}": study.last_iteration(name) for num_aps, study in studies.items()}
        fewer, more = rows
        yield {"reading": "default"} | judge(Check("6", "fronthaul_formula", more, "close to", fewer), rows)


def _spread(study: Study, selector: str, receivers: Sequence[str]) -> pd.DataFrame:
    """The highest less the lowest BER of the `receivers`, in each trial that all of them have run."""
    rows = pd.concat(study.last_iteration((selector, name)) for name in receivers)
    ber = rows.pivot(index=["snr_db", "seed", "trial"], columns="receiver", values="ber").dropna()
    return (ber.max(axis=1) - ber.min(axis=1)).rename("ber").reset_index()


def _judge_receivers(simulations: Simulations) -> Iterator[Row]:
    names = RECEIVERS[:3]
    checks = [Check("7.1", "ber", first, "close to", second) for first, second in combinations(names, 2)]
    checks.append(Check("7.2", "ber", "spread with llsf", "above", "spread with all"))
    for variant in (_DEFAULT, _LOW_SNR):
        study = paper_studies.receivers(simulations, [variant.snr_db])
        rows = {name: study.last_iteration(("all", name)) for name in names}
        rows |= {f"spread with {selector}": _spread(study, selector, names) for selector in ("all", "llsf")}
        yield from ({"reading": variant.name} | judge(check, rows) for check in checks)


def _judge_operations(simulations: Simulations) -> Iterator[Row]:
    # The smallest network is the hardest case, since the rivals' counts grow faster.
    table = paper_studies.operations(paper_studies.growing(simulations, GROWING_APS[0]))
    rows = {str(name): part for name, part in table.groupby("receiver")}
    for rival in RECEIVERS[1:]:
        yield {"reading": "default"} | judge(
            Check("8", "operations", "soft-ic + llr-m", "below", rival), rows
        )


def checks(simulations: Simulations) -> pd.DataFrame:
    """A row per check and variant of the reading. The column `reading` names the variant."""
    judges = _judge_selectors, _judge_growth_of_load, _judge_receivers, _judge_operations
    rows = [row for judge_part in judges for row in judge_part(simulations)]
    return pd.DataFrame(rows).astype({"trials": int}).sort_values("claim", kind="stable")


_INTRODUCTION = f"""# The paper's claims, on the scenario `{{scenario}}`

**This tests our reading of the text of arXiv:2312.15528, and not the authors' code.** The paper leaves
many points open, and another reading may give other verdicts.

Each check compares two schemes on the same {{trials}} ({{trials_4a}} for claim 7), at {SNR_DB:g} dB
unless its variant names another SNR. It *holds* or *fails* if its 95% interval lies wholly on one side, and
is *undecided* otherwise. A claim holds if all its checks do, and fails if one does. The intervals are not
widened for the number of checks. "Close" is taken as within a factor of {CLOSE["ber"]:g} in BER,
{CLOSE["fronthaul_formula"]:g} in fronthaul load and {CLOSE["se_mean"]:g} in SE. Claim 6 is checked at
K = {LOAD_USERS[-1]}, and claim 8 at L = {GROWING_APS[0]} by the paper's formulas, which leave out decoding.
"""


def _closest_call(checks: pd.DataFrame, outcome: str) -> str:
    """Of the checks that decide a claim, the one whose ratio is nearest to 1."""
    deciding = checks[checks.verdict == outcome]
    row = min(deciding.itertuples(), key=lambda row: max(row.ratio, 1 / max(row.ratio, 1e-30)))
    return f"{row.first} / {row.second}: {with_interval(row, 'ratio')}"


def _where_it_holds(verdicts: pd.Series) -> str:
    holding, others = (list(verdicts.index[mask]) for mask in (verdicts == "holds", verdicts != "holds"))
    if not (holding and others):
        return "all" if holding else "none"
    return ", ".join(holding) if len(holding) <= len(others) else f"all but {', '.join(others)}"


def report(checks: pd.DataFrame, scenario: str) -> str:
    """The table of `claims.checks` as a page, with a verdict per claim."""
    rows, on_receivers = [], checks.claim.str.startswith("7")
    for number, text in CLAIMS.items():
        own = checks[checks.claim == number]
        verdicts = own.groupby("reading", sort=False).verdict.agg(verdict)
        closest = _closest_call(own[own.reading == "default"], verdicts["default"])
        rows.append((number, text, f"**{verdicts['default']}**", closest, _where_it_holds(verdicts)))
    header = ["", "Claim", "Verdict", "Closest deciding ratio", "Variants under which it holds"]
    return "\n".join(
        [
            _INTRODUCTION.format(
                scenario=scenario,
                trials=trial_count(checks[~on_receivers]),
                trials_4a=trial_count(checks[on_receivers]),
            ),
            markdown_table(header, rows),
            f"The variants are: {'; '.join(checks.reading.unique())}. Claims 1 to 5 are run under all, "
            "7 under the first two, and 6 and 8 under the first. The CSV file has every check.\n",
        ]
    )
