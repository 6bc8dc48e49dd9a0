"""What `cellfree reproduce` can make. This loads nothing slow, so that a wrong name is refused at once."""

from ..errors import InputError, check_name

#: Each name's function in this folder, which takes `Simulations`. A figure's returns its data and its plot.
#: These are made under each reading of the paper.
OF_THE_PAPER = {
    "2a": "paper_figures:fronthaul_against_users",
    "2b": "paper_figures:links_against_aps",
    "3a": "paper_figures:se_distribution",
    "3b": "paper_figures:operations_against_antennas",
    "4a": "paper_figures:ber_per_receiver",
    "4b": "paper_figures:ber_per_selector",
    "claims": "claims:checks",
}
FIGURES = OF_THE_PAPER | {
    "cost": "selection:equal_cost",
    "goal": "selection:two_aps_against_all",
    "channels": "selection:llrs_against_gains",
    "capacity": "capacity:ber_against_capacity",
    "fronthaul": "fronthaul:ber_against_bits",
    "downlink": "downlink:power_and_downlink",
    "goodput": "goodput:goodput_beside_bounds",
    "receivers": "receivers:against_sionna",
}
#: These are made if none is named.
USUAL = ("2a", "2b", "3a", "3b", "4a", "4b", "cost", "claims")
#: The scenarios of each choice of `--reading`
READINGS = {"both": ("paper", "paper-literal"), "default": ("paper",), "literal": ("paper-literal",)}


def figures_to_make(given: list[str], reading: str) -> list[tuple[str, str]]:
    """Each figure's name with each scenario that it is made for. `4b`, `fig4b` and `Fig. 4b` are one name."""
    scenarios = READINGS[check_name("reading", reading.strip().lower(), READINGS)]
    names = [
        name.strip().lower().removeprefix("fig").lstrip(". ") for text in given for name in text.split(",")
    ]
    wanted = []
    for name in dict.fromkeys(names or USUAL):
        if check_name("figure", name, FIGURES) in OF_THE_PAPER:
            wanted += [(name, scenario) for scenario in scenarios]
        elif "paper" in scenarios:
            wanted.append((name, "paper"))
        elif names:
            raise InputError(
                f"The figure '{name}' is our own, and has no literal reading. Leave out --reading."
            )
    return wanted
