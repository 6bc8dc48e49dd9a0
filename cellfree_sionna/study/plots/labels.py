"""The words and units on axes, in legends and in titles."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from ...errors import InputError, shortened
from ..analysis.statistics import WORST
from ..analysis.tables import UNSET, as_text, is_blank
from ..storage.index import LINK

_AXES = {
    "snr_db": "SNR (dB)",
    "iteration": "Outer iteration",
    "ber": "BER",
    "bler": "BLER",
    "residual_bler": "Residual BLER",
    "transmissions": "Transmissions per block",
    "mcs": "Mean MCS index",
    "goodput": "Goodput (bit/s/Hz)",
    "goodput_p05": "5th-percentile goodput (bit/s/Hz)",
    "se": "Spectral efficiency (bit/s/Hz)",
    "se_mean": "Mean SE (bit/s/Hz)",
    "se_p05": "5th-percentile SE (bit/s/Hz)",
    "se_measured": "Measured SE (bit/s/Hz)",
    "se_frame": "SE from the frame's SINR (bit/s/Hz)",
    "se_frame_mean": "Mean SE from the frame's SINR (bit/s/Hz)",
    "cdf": "Cumulative share of users",
    "outage": "Share of users in outage",
    "aps_per_user": "APs per user",
    "max_users_per_ap": "Most users of one AP",
    "fronthaul_formula": "Fronthaul by formula (scalars per frame)",
    "fronthaul_counted": "Fronthaul (complex scalars per frame)",
    "fronthaul_bits": "Fronthaul (bit per frame)",
    "fronthaul_bits_up": "Fronthaul to the CPU (bit per frame)",
    "fronthaul_bits_down": "Fronthaul to the APs (bit per frame)",
    "busiest_ap_bits": "Fronthaul of the busiest AP (bit per frame)",
    "round_trips": "Round trips per frame",
    "decodings": "Decodings per frame",
    "network.num_aps": "Number of APs",
    "network.num_users": "Number of users",
    "network.num_ap_antennas": "Antennas per AP",
    "network.side_m": "Side of the area (m)",
    "channel.speed_m_s": "Speed of the users (m/s)",
    "power.max_mw": "Largest transmit power (mW)",
    "frame.num_pilots": "Number of pilots",
    "frame.num_data_symbols": "Data symbols per frame",
    "frame.coderate": "Code rate",
    "frame.mcs": "MCS index",
    "frame.target_bler": "Target BLER",
    "frame.max_transmissions": "Most transmissions of a block",
    "hardware.adc_bits": "ADC resolution (bit)",
    "hardware.phase_noise_deg": "Phase noise per step (degrees)",
    "hardware.calibration_deg": "Calibration error (degrees)",
}
_UNITS = {"_m_s": "m/s", "_m": "m", "_mw": "mW", "_db": "dB", "_hz": "Hz", "_deg": "degrees"}
#: The axis of several metrics, by the unit that they share
_SHARED_AXES = {
    "bit/s/Hz": "Rate (bit/s/Hz)",
    "bit per frame": "Fronthaul (bit per frame)",
    "scalars per frame": "Fronthaul (complex scalars per frame)",
}
_SCHEME = ("selector", "receiver")


def axis_label(column: str) -> str:
    """A setting without words of its own gets its key, and the unit that the key ends in."""
    if column in _AXES:
        return _AXES[column]
    unit = next((unit for ending, unit in _UNITS.items() if column.endswith(ending)), None)
    return (
        f"{column} ({unit})" if unit else column if "." in column else column.replace("_", " ").capitalize()
    )


def shared_axis_label(metrics: Sequence[str]) -> str:
    """Several metrics share an axis only if they have one unit."""
    if all(metric in WORST for metric in metrics):
        return "Error rate"
    for unit, label in _SHARED_AXES.items():
        if all(axis_label(metric).endswith(f"{unit})") for metric in metrics):
            return label
    raise InputError(f"{' and '.join(metrics)} do not have one unit. Draw them in separate plots.")


def _plain_value(key: str, value: object) -> str:
    if value == UNSET and key.startswith("hardware."):
        return "ideal"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _value_with_key(key: str, value: object, key_name: str | None = None) -> str:
    if key == "snr_db":
        return "unscaled powers" if is_blank(value) else f"{value:g} dB"
    if key in (*_SCHEME, LINK):
        return str(value)
    return f"{key_name or key.rpartition('.')[2]} = {_plain_value(key, value)}"


def _spellings(key: str, value: object) -> list[str]:
    """The ways in which a user may refer to a value, the most exact first."""
    spellings = [f"{key}={as_text(value)}", f"{key}={_plain_value(key, value)}", _value_with_key(key, value)]
    return spellings if key == "snr_db" else [*spellings, as_text(value), _plain_value(key, value)]


def nameable(points: Iterable[Mapping[str, object]], columns: Iterable[str]) -> list[str]:
    """All that a user may rename. The `points` are the key columns of a study's rows."""
    points = list(points)
    values = dict.fromkeys((key, None if is_blank(v) else v) for row in points for key, v in row.items())
    schemes = (f"{row['selector']}/{row['receiver']}" for row in points if LINK not in row)
    return list(dict.fromkeys([*(old for pair in values for old in _spellings(*pair)), *schemes, *columns]))


class Wording:
    """What a plot calls its columns, values and curves: the user's name if there is one, or else ours."""

    def __init__(self, given: Mapping[str, str] | None = None) -> None:
        self._given = given or {}

    @classmethod
    def checked(cls, given: object, valid: Sequence[str]) -> "Wording":
        if not isinstance(given, Mapping):
            raise InputError(f'names must be like {{"llr-m": "Proposed"}}, not {shortened(given)}.')
        names = {}
        for key, new in given.items():
            old = "/".join(map(str, key)) if isinstance(key, tuple) else as_text(key)
            old = old if old in valid else old.replace(" / ", "/")
            if old not in valid:
                hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(old, valid, n=1))
                raise InputError(
                    f"The study has nothing called {shortened(key)} to rename.{hint} Give a selector, a "
                    "receiver, a link, a swept key, KEY=VALUE or a metric."
                )
            if not (isinstance(new, str) and new.strip()):
                raise InputError(f"The new name of {old} must be some text, not {shortened(new)}.")
            names[old] = new
        return cls(names)

    def axis(self, column: str, usual: str | None = None) -> str:
        return self._given.get(column) or usual or axis_label(column)

    def metric(self, metric: str) -> str:
        """For a legend, since the axis has the unit."""
        words = re.sub(r" \(.*\)$", "", axis_label(metric))
        words = words.replace("Spectral efficiency", "SE")
        return self._given.get(metric) or (words[0].lower() + words[1:] if words[1].islower() else words)

    def _renamed(self, key: str, value: object) -> str | None:
        return next((self._given[old] for old in _spellings(key, value) if old in self._given), None)

    def tick(self, key: str, value: object) -> str:
        return self._renamed(key, value) or _plain_value(key, value)

    def value(self, key: str, value: object) -> str:
        return self._renamed(key, value) or _value_with_key(key, value, self._given.get(key))

    def curve(self, point: Mapping[str, object], keys: Sequence[str]) -> str:
        """By those of a point's values that `keys` lists."""
        scheme = " / ".join(self.value(key, point[key]) for key in _SCHEME if key in keys)
        if scheme:
            scheme = self._given.get("/".join(str(point.get(key)) for key in _SCHEME), scheme)
        others = (self.value(key, point[key]) for key in keys if key not in _SCHEME)
        return ", ".join(filter(None, [scheme, *others]))


def sample_size(trials: Iterable[int], frames: int = 1) -> str:
    counts = list(trials)
    least, most = min(counts), max(counts)
    drops = f"{least}–{most} drops" if least != most else f"{most} drop{'s' * int(most > 1)}"
    return drops if frames == 1 else f"{drops} of {frames} frames"
