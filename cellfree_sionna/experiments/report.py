"""The claims' checks as a Markdown report."""

import pandas as pd

from ..study.analysis.tables import markdown_table, with_interval
from .claims import CLAIMS, CLOSE, verdict
from .comparisons import trial_count
from .paper_studies import GROWING_APS, LOAD_USERS, SNR_DB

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
