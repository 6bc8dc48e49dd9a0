"""Adding up the frames of one drop at one point into a record."""

import numpy as np

from ...metrics.measured import measured_se
from ...models.records import Outcome, Reception
from ...scenario.frame import Frame
from ...signals.deployment import Deployment
from ...signals.selection import Selection
from ..storage.records import Record

#: These are means over the frames. All else is a sum, but for the largest load.
_MEANS = "se", "se_frame", "user_mcs", "information"


class DropSums:
    def __init__(self, frame: Frame) -> None:
        self._frame, self._num_frames = frame, 0
        self._totals: dict[str, np.ndarray] = {}
        self._first_serving = self._heard = np.zeros(0, bool)

    def add(self, outcome: Outcome) -> None:
        seen, streams = outcome.frame.observation, self._frame.streams_per_user
        # A user whom no AP hears is in outage. It would only add a constant to every scheme's BER.
        heard = (np.asarray(seen.gain)[0].any(0) & (np.asarray(seen.power)[0] > 0))[::streams]
        # [iterations, num_aps, num_users]
        serving = np.asarray(outcome.reception.serving)[:, 0] & heard
        if not self._num_frames:
            self._first_serving, self._heard = serving[-1], heard
        self._num_frames += 1
        self._heard = self._heard | heard
        values = _errors(outcome, heard) | _rates(outcome, heard) | _costs(outcome, serving)
        for name, value in values.items():
            combine = np.maximum if name == "max_users_per_ap" else np.add
            self._totals[name] = combine(self._totals.get(name, 0), value, dtype=float)

    def record(self, mapped: Deployment | None) -> Record:
        """The stored form. It has the links and the positions only of the drop that is `mapped`."""
        frame, heard = self._frame, self._heard
        record: Record = {
            name: total / self._num_frames if name in _MEANS else total
            for name, total in self._totals.items()
        }
        if "information" in record:
            data_share = frame.num_data_symbols / frame.coherence_length
            record["se_measured"] = measured_se(record.pop("information"), len(heard), data_share) * heard
        record |= {"users": int(heard.sum()), "blocks": int(record["user_blocks"].sum())}
        if mapped is not None:
            record["positions"] = np.concatenate([mapped.ap_positions[0], mapped.user_positions[0]]).ravel()
            record["serving"] = np.packbits(self._first_serving).tobytes()
        return record


def _errors(outcome: Outcome, heard: np.ndarray) -> dict[str, np.ndarray]:
    counts = {name: np.asarray(value)[..., 0, :] * heard for name, value in outcome.counts.items()}
    # [iterations, num_users]
    wrong = counts.pop("wrong_bits")
    return {
        "bit_errors": wrong.sum(1),
        "block_errors": np.count_nonzero(wrong, 1),
        "user_block_errors": (wrong > 0).ravel(),
        "user_blocks": heard,
    } | counts


def _rates(outcome: Outcome, heard: np.ndarray) -> dict[str, np.ndarray]:
    reception = outcome.reception
    rates = {"se": np.asarray(reception.se)[0], "se_frame": np.asarray(reception.se_frame)[0]}
    # NaN stands for a value that the receiver does not state.
    rates = {name: np.where(heard | np.isnan(rate), rate, 0) for name, rate in rates.items()}
    if reception.information is not None:
        rates["information"] = np.asarray(reception.information)[0]
    return rates


def _costs(outcome: Outcome, serving: np.ndarray) -> dict[str, np.ndarray]:
    """What selector and receiver have spent so far, [iterations] each."""
    selection, reception, load = outcome.selection, outcome.reception, serving.sum(2)
    costs = {
        "links": load.sum(1),
        "max_users_per_ap": load.max(1),
        "fronthaul": np.add(reception.fronthaul, selection.fronthaul)[:, 0],
        "decodings": np.add(reception.decodings, selection.decodings)[:, 0],
    }
    return costs | {name: sent[:, 0] for name, sent in fronthaul_bits(selection, reception).items()}


def fronthaul_bits(selection: Selection, reception: Reception) -> dict[str, np.ndarray]:
    """The bits sent so far, [iterations, batch] each, if the receiver quantises."""
    if reception.traffic is None:
        return {}
    # They are unknown if the selector states scalars that did not go through the `Fronthaul`.
    unknown = np.where(np.asarray(selection.fronthaul) > 0, np.nan, 0)
    before = selection.traffic or (unknown[:, None], unknown[:, None], unknown)
    up, down, round_trips = (
        np.add(first, then) for first, then in zip(before, reception.traffic, strict=True)
    )
    return {
        "fronthaul_bits": (up + down).sum(2),
        "fronthaul_bits_up": up.sum(2),
        "fronthaul_bits_down": down.sum(2),
        "busiest_ap_bits": (up + down).max(2),
        "round_trips": round_trips,
    }
