"""One pass through a data set of channels, for what would make a result wrong or narrower than it looks."""

import base64
import math
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..readers import ChannelFile
from ..readers.axes import AXES
from ..readers.files import reading
from ..readers.remembered import remembered
from ..scenario.dataset import open_channels
from ..scenario.scenario import Scenario

#: The most draws that a covariance is made from
HELD_OUT = 64
#: Changes whenever a remembered survey would come out differently
_VERSION = 2
_BLOCK_ENTRIES = 2**18
#: The axes of `ChannelFile.read_draws`
_ALL_BUT_USERS = (0, 1, 2, 4, 5, 6)
#: Free space loses more than this within a metre, from 0.8 GHz upwards.
HIGHEST_MEAN_GAIN_DB = -30
#: Fewer different channels than this are always pointed out.
_FEW_CHANNELS = 100
#: Bounds on `_variation`: of one user's exact copies, of noisy copies, and of what may be either
_EXACT_COPIES, _NOISY_COPIES, _DOUBTFUL = 0.01, 0.06, 0.12
#: Copies are looked for in up to this many draws, drops and users.
_SAMPLE_SIZES = {"draw": 12, "drop": 8, "user": 64}
#: Below this correlation with the nearest pilot, the pilots say little about a subcarrier.
_LEAST_CORRELATION = 0.3


@dataclass(frozen=True)
class Survey:
    """What a data set holds. A position is one user in one drop."""

    num_drops: int
    num_users: int
    #: `usable`, packed so that JSON can hold it
    packed_usable: str
    #: Positions whose channels are 0 at every AP, and those that are left out for their missing links
    num_unheard: int
    num_incomplete: int
    #: Entries that are missing
    num_missing: int
    #: APs whose channels are 0 for every position
    num_deaf_aps: int
    #: The mean of |h|² over the entries that are not 0, as stored
    mean_gain: float
    #: The fewest different draws in any drop
    num_distinct_draws: int
    #: `_variation`, as the mean over the users, and of the user who varies least
    mean_variation: float
    least_variation: float

    @cached_property
    def usable(self) -> np.ndarray:
        """[num_drops, num_users], the positions that a pool offers."""
        bits = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(self.packed_usable)), np.uint8))
        return bits[: self.num_drops * self.num_users].reshape(self.num_drops, -1).view(bool)


class DataSet:
    """A scenario's channels, read through once. Making one raises an `InputError` if they cannot be used."""

    def __init__(self, scenario: Scenario) -> None:
        self._network = network = scenario.network
        assert network.channels
        self.file = file = open_channels(scenario)
        question = [
            _VERSION,
            file.axes,
            file.sizes,
            network.channel_select,
            network.missing_links,
            network.draw_users,
        ]
        self.survey = Survey(
            **remembered(network.channels, repr(question), lambda: asdict(self._read_through()))
        )
        #: Whether each channel stands alone, so that no covariance can be learnt
        self.holds_snapshots = file.sizes["draw"] == 1 or network.static_channels == "snapshot"
        #: The draws that give the covariances, and are never decoded
        self.num_held_out = 0 if self.holds_snapshots else min(file.sizes["draw"] // 2, HELD_OUT)
        self._told: set[str] = set()
        self._frame, self._estimates_channels = scenario.frame, scenario.receiver.csi != "genie"
        with reading(file.path):
            self._check()

    def read(self, drop: int, draws: Sequence[int], users: np.ndarray | None) -> np.ndarray:
        """As `ChannelFile.read_draws`, with 0 for the missing links that count as blocked."""
        h = self.file.read_draws(drop, draws, users)
        if self._network.missing_links == "blocked":
            h[np.isnan(h)] = 0
        if not np.isfinite(h).all():
            raise InputError(f"{self.file.path}: it has changed since it was checked, and now holds NaN.")
        return h

    def _read_through(self) -> Survey:
        sizes = self.file.sizes
        tally = _Tally(self.file, self._network.missing_links, self._network.draw_users)
        draws_at_once = max(1, _BLOCK_ENTRIES // self.file.entries_per_user // sizes["user"])
        users_at_once = max(1, _BLOCK_ENTRIES // self.file.entries_per_user)
        for drop in range(sizes["drop"]):
            for draws in _blocks(sizes["draw"], draws_at_once):
                for users in _blocks(sizes["user"], users_at_once):
                    tally.add(drop, draws, users)
            tally.finish(drop)
        usable = tally.heard & ~tally.incomplete
        variation = _sampled_variation(self.file, usable)
        return Survey(
            num_drops=sizes["drop"],
            num_users=sizes["user"],
            packed_usable=base64.b64encode(zlib.compress(np.packbits(usable).tobytes())).decode(),
            num_unheard=int(np.sum(~tally.heard & ~tally.incomplete)),
            num_incomplete=int(tally.incomplete.sum()),
            num_missing=tally.num_missing,
            num_deaf_aps=int(np.sum(~tally.hearing)),
            mean_gain=tally.energy / max(tally.num_nonzero, 1),
            num_distinct_draws=tally.num_distinct_draws,
            mean_variation=float(variation.mean()),
            least_variation=float(variation.min()),
        )

    def _check(self) -> None:
        network, survey, sizes = self._network, self.survey, self.file.sizes
        if not survey.mean_gain:
            raise InputError("its channels are all 0.")
        if not math.isfinite(survey.mean_gain):
            raise InputError("its values are too large to be channels. Is the file damaged?")
        if network.draw_users and (offered := survey.usable.sum(1).min()) < network.num_users:
            raise InputError(
                f"only {offered:,} of its {sizes['user']:,} positions are complete and heard by an AP, and "
                f"network.num_users is {network.num_users}."
            )
        if sizes["draw"] == 1 and network.static_channels == "line-of-sight":
            raise InputError(
                'network.static_channels = "line-of-sight" needs two draws or more. From one snapshot, the '
                "estimator would learn the very channel that it is to estimate."
            )
        # With one antenna a covariance is only a gain, which gives nothing away.
        if self._has_copies and network.static_channels == "refuse" and sizes["antenna"] > 1:
            raise InputError(
                "its draws hardly differ, like copies of one snapshot, so their covariance would hand the "
                'estimator the channel itself. Set network.static_channels = "snapshot" to give it only the '
                'gains, or "line-of-sight" if the APs really know the direction of these channels.'
            )

    @property
    def _has_copies(self) -> bool:
        survey, num_draws = self.survey, self.file.sizes["draw"]
        # In a few draws, one user's fading may be the same by chance.
        is_static = survey.mean_variation < _NOISY_COPIES or (
            num_draws >= 8 and survey.least_variation < _EXACT_COPIES
        )
        return num_draws > 1 and (is_static or 2 * survey.num_distinct_draws <= num_draws)

    def check_absolute_scale(self) -> None:
        """Refuse real transmit powers for channels that have no path loss."""
        gain_db = 10 * math.log10(self.survey.mean_gain) + self._network.channel_offset_db
        if gain_db > HIGHEST_MEAN_GAIN_DB and not self._network.over_noise:
            raise InputError(
                f"{self.file.path}: its mean gain is {round(gain_db)} dB, so its channels have no path loss, "
                "and real transmit powers would give an SNR that is far too high. Give an SNR, which needs "
                "no absolute scale; or add the path loss with network.channel_offset_db; or set "
                "network.over_noise = true if the channels are normalized by the noise power."
            )

    @cached_property
    def num_channels(self) -> int:
        """How many different channels of the whole network there are to decode, or in a pool, of one user."""
        num_draws = min(self.file.sizes["draw"] - self.num_held_out, self.survey.num_distinct_draws)
        if self._has_copies and self.survey.mean_variation < _NOISY_COPIES:
            num_draws = 1
        return num_draws * (
            int(self.survey.usable.sum()) if self._network.draw_users else self.survey.num_drops
        )

    def warn(self, drops: int = 0, frames: int = 1) -> None:
        """Say, once, what the user should know of a result from this many drops of this many frames."""
        for notice in (
            *self._notices_of_gaps(),
            *self._notices_of_variety(drops, frames),
            self._notice_of_pilots,
        ):
            if notice and notice not in self._told:
                self._told.add(notice)
                # From this one line, so that Python shows it once for a study and all its links.
                warnings.warn(f"{self.file.path}: {notice}", stacklevel=1)

    @cached_property
    def _notice_of_pilots(self) -> str | None:
        if self.file.sizes["subcarrier"] == 1 or not self._estimates_channels:
            return None
        drop = int(np.argmax(self.survey.usable.any(1)))
        users = _some_users(self.file, self.survey.usable[drop])
        h = np.nan_to_num(self.file.read(drop, 0, users))
        return _notice_of_sparse_pilots(
            np.moveaxis(h, 2, 0), self._frame.num_pilots * self._frame.streams_per_user
        )

    def _notices_of_gaps(self) -> Iterator[str]:
        network, survey = self._network, self.survey
        of_all = f"of its {survey.usable.size:,} positions"
        if survey.num_unheard and network.draw_users:
            yield f"{survey.num_unheard:,} {of_all} are left out, because no AP hears them."
        elif survey.num_unheard:
            yield f"no AP hears {survey.num_unheard:,} {of_all}. They count as outage. Is the file complete?"
        if survey.num_incomplete:
            yield f"{survey.num_incomplete:,} {of_all} are left out, because links of theirs are missing."
        if survey.num_missing and network.missing_links == "blocked":
            yield f"{survey.num_missing:,} missing values count as blocked links."
        if survey.num_deaf_aps:
            yield f"{survey.num_deaf_aps:,} of its {network.num_aps:,} APs hear nobody. Is the file complete?"

    def _notices_of_variety(self, drops: int, frames: int) -> Iterator[str]:
        network, number = self._network, self.num_channels
        per_drop = (1 if self.holds_snapshots else frames) * (network.num_users if network.draw_users else 1)
        if number < max(drops * per_drop, _FEW_CHANNELS):
            whose = "single users" if network.draw_users else "the network"
            kind = f"different channels of {whose}" if number > 1 else f"channel of {whose}"
            yield (
                f"the result rests on {number:,} {kind}, reused with new bits and noise. Its "
                "confidence intervals hold for those alone, not for the site that they come from."
            )
        if self.holds_snapshots and frames > 1:
            yield "a snapshot has no other realization, so a drop's frames differ only in bits and noise."
        learns_direction = not self.holds_snapshots and network.num_ap_antennas > 1
        if (
            learns_direction
            and network.static_channels == "refuse"
            and self.survey.mean_variation < _DOUBTFUL
        ):
            yield (
                "its draws differ little, so the estimator learns much of each channel from the others. That "
                'is right for a strong line of sight. Say so with network.static_channels = "line-of-sight", '
                'or set "snapshot" for repeated measurements.'
            )


class _Tally:
    """The counts of a pass, which refuses what is missing as soon as it meets it."""

    def __init__(self, file: ChannelFile, missing_links: str, is_pool: bool) -> None:
        self._file, self._missing_links, self._is_pool, sizes = file, missing_links, is_pool, file.sizes
        # [num_drops, num_users]
        self.heard = np.zeros((sizes["drop"], sizes["user"]), bool)
        self.incomplete = np.zeros_like(self.heard)
        self.hearing = np.zeros(sizes["ap"], bool)
        self.energy, self.num_nonzero, self.num_missing, self.num_distinct_draws = 0.0, 0, 0, sizes["draw"]
        # [num_draws], of the present drop
        self._checksums, self._filled = np.zeros(sizes["draw"], np.uint64), np.zeros(sizes["draw"], bool)

    def add(self, drop: int, draws: np.ndarray, users: np.ndarray) -> None:
        # [num_draws, num_aps, num_ap_antennas, num_users, num_user_antennas, num_symbols, num_subcarriers]
        h = self._file.read_draws(drop, draws.tolist(), users)
        if not (finite := np.isfinite(h)).all():
            may_skip = self._missing_links == "skip" and self._is_pool
            if (refused := np.isinf(h) if may_skip or self._missing_links == "blocked" else ~finite).any():
                raise self._not_finite(np.argwhere(refused)[0], drop, draws, users)
            # A position without any measurement is left out under either rule.
            lacking = ~finite.all(_ALL_BUT_USERS) if may_skip else ~finite.any(_ALL_BUT_USERS) & self._is_pool
            self.incomplete[drop, users] |= lacking
            self.num_missing += int(np.sum(~finite[:, :, :, ~lacking]))
            h[~finite] = 0
        # [num_draws, num_aps, num_users]
        links = (h != 0).any((2, 4, 5, 6))
        self.heard[drop, users] |= links.any((0, 1))
        self.hearing |= links.any((0, 2))
        self._filled[draws] |= links.any((1, 2))
        self.energy += float(np.vdot(h, h).real)
        self.num_nonzero += int(np.count_nonzero(h))
        if len(self._checksums) > 1:
            self._checksums[draws] += np.array([hash(draw.tobytes()) for draw in h]).view(np.uint64)

    def finish(self, drop: int) -> None:
        is_blank = not self._filled.any() and len(self.heard) == 1
        if not (self._filled.all() or is_blank or self._missing_links == "blocked"):
            place = {"drop": drop, "draw": int(np.argmin(self._filled))}
            raise InputError(
                f"{self._file.path}: every channel is 0 at {self._named(place)}, counting from 1, as in a "
                "half-written file. Write it again, or choose the rest with network.channel_select. If all "
                'links are really blocked there, set network.missing_links = "blocked".'
            )
        self.num_distinct_draws = min(self.num_distinct_draws, _distinct(self._checksums, self._filled))
        self._checksums[:], self._filled[:] = 0, False

    def _not_finite(self, within: np.ndarray, drop: int, draws: np.ndarray, users: np.ndarray) -> InputError:
        place = dict(zip([axis for axis in AXES[:-1] if axis != "drop"], within.tolist(), strict=True))
        place |= {"drop": drop, "draw": draws[place["draw"]], "user": users[place["user"]]}
        return InputError(
            f"{self._file.path}: it holds NaN or infinity at {self._named(place)}, counting from 1, or marks "
            'that link as missing. Write 0 for no path. For missing links, network.missing_links = "blocked" '
            'counts them as 0, and with network.draw_users, "skip" leaves their positions out.'
        )

    def _named(self, place: dict[str, int]) -> str:
        return ", ".join(
            f"{axis} {place[axis] + 1}" for axis in AXES if axis in place and self._file.has(axis)
        )


def _distinct(checksums: np.ndarray, filled: np.ndarray) -> int:
    """Draws in which every link is blocked are alike, but no copies."""
    return len(np.unique(checksums[filled])) + int(np.sum(~filled))


def _blocks(length: int, size: int) -> Iterator[np.ndarray]:
    return (np.arange(start, min(start + size, length)) for start in range(0, length, size))


def _evenly_spaced(indices: np.ndarray, most: int) -> np.ndarray:
    return indices[np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int)]


def _some_users(file: ChannelFile, usable: np.ndarray) -> np.ndarray:
    most = min(_SAMPLE_SIZES["user"], max(1, _BLOCK_ENTRIES // file.entries_per_user))
    return _evenly_spaced(np.flatnonzero(usable), most)


def _sampled_variation(file: ChannelFile, usable: np.ndarray) -> np.ndarray:
    """`_variation` of some users in some drops."""
    draws, found = _evenly_spaced(np.arange(file.sizes["draw"]), _SAMPLE_SIZES["draw"]), []
    for drop in _evenly_spaced(np.arange(len(usable)), _SAMPLE_SIZES["drop"]) if len(draws) > 1 else []:
        if len(users := _some_users(file, usable[drop])):
            found.append(_variation(np.nan_to_num([file.read(drop, draw, users) for draw in draws])))
    return np.concatenate(found) if found else np.ones(1)


def _variation(h: np.ndarray) -> np.ndarray:
    """[num_users], how much two draws a and b of a user's channel differ, whatever each AP's phase.

    It is Σ min_φ ‖a − exp(jφ)·b‖² / Σ (‖a‖² + ‖b‖²), over the APs and all pairs of draws. Copies give 0, and
    copies with noise about the noise's share of the power. Rayleigh fading gives 1 − π/4 = 0.21 or more.
    """
    alike, total = np.zeros(h.shape[3]), np.zeros(h.shape[3])
    for later, draw in enumerate(h[:-1], 1):
        alike += 2 * np.abs(np.sum(draw * h[later:].conj(), 2, keepdims=True)).sum(_ALL_BUT_USERS)
        total += np.sum(np.abs(draw) ** 2 + np.abs(h[later:]) ** 2, _ALL_BUT_USERS)
    return 1 - np.divide(alike, total, np.zeros_like(total), where=total > 0)


def check_data_set(scenario: Scenario, drops: int = 0, frames: int = 1, real_powers: bool = False) -> None:
    """Before a run of this size: refuse a data set that cannot be used, and warn of what limits the result.

    `real_powers` says that no SNR will scale the transmit powers. A scenario without a data set passes.
    """
    if scenario.network.channels:
        data = DataSet(scenario)
        if real_powers:
            data.check_absolute_scale()
        data.warn(drops, frames)


def _correlation_at(h: np.ndarray, lag: int) -> float:
    """Between subcarriers `lag` apart, as the mean over the users of h, [users, ..., subcarriers].

    It is the real part, so a large timing offset lowers it as a large delay spread does.
    """
    first, second = (part.reshape(len(h), -1) for part in (h[..., :-lag], h[..., lag:]))
    alike = np.sum(first * second.conj(), 1).real
    total = np.sum(np.abs(first) ** 2 + np.abs(second) ** 2, 1) / 2
    return float(np.mean(np.divide(alike, total, np.ones_like(total), where=total > 0)))


def _notice_of_sparse_pilots(h: np.ndarray, num_combs: int) -> str | None:
    """A warning if h, [users, ..., subcarriers], changes too much between the pilots of a comb."""
    lag = min(num_combs, h.shape[-1]) // 2
    if not lag or (correlation := _correlation_at(h, lag)) >= _LEAST_CORRELATION:
        return None
    remedy = 'Take one subcarrier, as with network.channel_select = "subcarrier=0".'
    if _correlation_at(h, 1) >= _LEAST_CORRELATION:
        remedy += " Or lower frame.num_pilots, or take a common delay out of the data."
    return (
        f"subcarriers that lie {lag} apart have a correlation of only {correlation:.2f}, and a user has a "
        f"pilot on one in {num_combs}. The channel estimates may therefore be poor at any SNR. {remedy}"
    )
