"""The warning that a user has set or swept a key which nothing in the run reads."""

import warnings
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ..scenario import Scenario
from .registry import Scheme
from .traits import ESTIMATES, LLR_STEP, LSFD

#: The keys of the section `receiver` that only some schemes read
_OF_SCHEMES = {*LLR_STEP, *LSFD, "initial_access"}
_OF_PATH_LOSS = {"path_loss", "gain_at_1m_db", "path_loss_exponent", "shadowing_db", "shadowing_distance_m"}
_OF_SCATTERING = {"correlated_antennas", "azimuth_spread_deg", "elevation_spread_deg"}


class UnreadKeyWarning(UserWarning):
    """A program that gives one scenario to many runs on purpose may ignore this."""


class Simulation(NamedTuple):
    """A link, or one combination of a sweep."""

    scenario: Scenario
    selectors: Collection[Scheme]
    receivers: Collection[Scheme]


def warn_of_unread_keys(simulations: Iterable[Simulation], stacklevel: int = 1) -> None:
    """Warn of the keys that the user chose, and that none of the `simulations` of one run reads."""
    runs = list(simulations)
    chosen = set[str]().union(*(run.scenario.chosen() for run in runs))
    by_schemes = chosen.intersection(*(_unread_by_schemes(run) for run in runs))
    # In the downlink, this key names the default precoder, and so all runs must have followed it.
    if all(run.scenario.receiver.combiner in [s.name for s in run.receivers if s.downlink] for run in runs):
        by_schemes.discard("receiver.combiner")
    if by_schemes:
        schemes = dict.fromkeys(scheme.text for run in runs for scheme in (*run.selectors, *run.receivers))
        is_centralized = any(scheme.name == "centralized-ic" for run in runs for scheme in run.receivers)
        hint = ""
        if is_centralized and "receiver.combiner" in by_schemes:
            hint = " A centralized combiner is an option, as in centralized-ic:combiner=mr."
        warnings.warn(
            f"Changing {_one_of(by_schemes)} has no effect, because no scheme of this run "
            f"({', '.join(schemes)}) reads it.{hint}",
            UnreadKeyWarning,
            stacklevel=stacklevel + 1,
        )
    if by_channel := chosen.intersection(*(_unread_by_channel(run.scenario) for run in runs)):
        warnings.warn(
            f"Changing {_one_of(by_channel)} has no effect, because this scenario's channels do not "
            "depend on it.",
            UnreadKeyWarning,
            stacklevel=stacklevel + 1,
        )


def _one_of(keys: set[str]) -> str:
    return " or ".join(sorted(keys))


def _unread_by_schemes(run: Simulation) -> set[str]:
    read = set[str]().union(*map(_read_by, (*run.selectors, *run.receivers)))
    is_controlled = run.scenario.power.control != "fractional"
    for receiver in run.receivers:
        # The SE of a distributed receiver is the LSFD bound, and power control optimises that bound.
        if receiver.distributed and (is_controlled or not receiver.quantizes):
            read.update(LSFD, ESTIMATES)
        elif is_controlled:
            read.update(["moment_draws"], ESTIMATES)
    if run.scenario.receiver.outer_iterations == 1:
        read.discard("feedback")
    return {f"receiver.{key}" for key in _OF_SCHEMES - read}


def _read_by(scheme: Scheme) -> set[str]:
    if scheme.traits.reads is None:
        return _OF_SCHEMES
    # These options of a selector take the place of the scenario's rule.
    has_own_rule = any(scheme.options.get(option) is not None for option in ("share", "aps_per_user"))
    return set(scheme.traits.reads) - ({"initial_access"} if has_own_rule else set())


def _unread_by_channel(scenario: Scenario) -> set[str]:
    """Keys that a scenario accepts, although its given arrays or its model pass them by."""
    network, channel = scenario.network, scenario.channel
    has_covariances = network.covariances is not None or network.scene is not None
    is_located = network.ap_positions is not None and network.user_positions is not None
    unread = set[str]()
    if has_covariances or network.gains_db is not None:
        unread |= _OF_PATH_LOSS
    if has_covariances or (network.gains_db is not None and not is_located) or network.num_ap_antennas == 1:
        unread |= _OF_SCATTERING
    if network.over_noise:
        unread |= {"bandwidth_hz", "noise_figure_db"}
    if not (channel.urban or network.scene or channel.own_model):
        unread |= {"carrier_hz"}
    return {f"channel.{key}" for key in unread}
