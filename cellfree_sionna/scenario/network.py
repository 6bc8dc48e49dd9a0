"""The settings that say where APs and users stand, or what their channels are."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ..readers.arrays import Array, ArrayOfChannels
from ..readers.limits import MOST_METRES, MOST_NODES
from .section import Conflict, Count, Number, Section

_DEFAULT_SIDE_M = 1000.0
#: For each array setting, the count that each of its leading axes fixes.
COUNTS_OF_ARRAY = {
    "ap_positions": ("num_aps",),
    "user_positions": ("num_users",),
    "gains_db": ("num_aps", "num_users"),
    "covariances": ("num_aps", "num_users", "num_ap_antennas"),
}
#: A scene and the positions in it
SITE = ("network.scene", "network.ap_positions", "network.user_positions")


def small_pool(pool: int, num_users: int) -> Conflict:
    return Conflict(
        f"network.draw_users needs at least {num_users} given users, but has {pool}. Set network.num_users.",
        "network.draw_users",
    )


class Network(Section):
    """The APs and the users. Arrays fix the counts; what is not given is drawn anew in each trial."""

    num_aps: Count = Field(default=100, le=MOST_NODES)
    """Number of access points, L."""
    num_users: Count = Field(default=100, le=MOST_NODES)
    """Number of users, K."""
    num_ap_antennas: Count = Field(default=4, le=16_384)
    """Antennas per AP, N: a half-wavelength line along the y axis."""
    side_m: Number = Field(default=_DEFAULT_SIDE_M, gt=0, le=2 * MOST_METRES)
    """Side of the square in which positions are drawn. With given positions, it defaults to their extent."""
    ap_height_m: Number = Field(default=10.0, ge=0, le=MOST_METRES)
    """Height of APs without their own. Such users stand at 0 m, or at 1.5 m in a scene, umi or uma."""
    ap_layout: Literal["uniform", "grid"] = "uniform"
    """APs without given positions: uniform (drawn in each trial) or grid (in evenly spaced rows)."""
    wrap_around: bool = True
    """Join opposite edges of the square. With given positions, it defaults to false."""
    ap_positions: Array | None = None
    """A CSV, .npy or .mat file, or a list, of x, y and optionally height, in metres."""
    user_positions: Array | None = None
    """The same for the users."""
    position_unit: Literal["m", "km", "cm", "mm", "ft", "yd", "mi"] | None = None
    """The unit of given positions whose file names none. They are converted to metres as they are read."""
    gains_db: Array | None = None
    """A CSV, .npy or .mat file, or a list, of gains in dB: a row per AP and a column per user."""
    gains_unit: Literal["db", "linear"] | None = None
    """Whether the given gains are in db, or linear power ratios, which are converted as they are read."""
    covariances: Array | None = None
    """An .npz or .mat file of channel covariances, [L, K, N, N] or the textbook's [N, N, L, K]."""
    over_noise: bool = False
    """Given gains, covariances or channels are divided by the noise power in mW, as in the textbook."""
    scene: str | None = None
    """Trace the channels between the given positions in this Sionna RT scene: a name or an XML file."""
    paths: Array | None = None
    """The paths that were traced in the scene for a grid."""
    channels: ArrayOfChannels | None = None
    """Channels in a .npy, .npz, .mat, HDF5 or NetCDF file, or in a pattern of files such as runs/*.npy."""
    channel_axes: str | None = None
    """Their axes, from draw, drop, ap, antenna, user, user_antenna, symbol, subcarrier, part. * merges."""
    channel_select: str | None = None
    """Use only these indices of some axes. They count from 0, and a range includes both ends."""
    channel_offset_db: Number = Field(default=0.0, ge=-400, le=400)
    """Added to the gain of every given channel, to put a data set on an absolute scale."""
    missing_links: Literal["refuse", "skip", "blocked"] = "refuse"
    """For channels that are NaN or marked as missing: refuse, skip their positions, or count as blocked."""
    static_channels: Literal["refuse", "snapshot", "line-of-sight"] = "refuse"
    """For realizations that hardly differ: refuse, treat each as a snapshot, or learn the line of sight."""
    draw_users: bool = False
    """Treat the given users, also those of channels, as a pool from which each drop picks num_users."""

    @field_validator("ap_positions", "user_positions")
    @classmethod
    def _check_positions(cls, positions: np.ndarray | None) -> np.ndarray | None:
        if positions is not None:
            if positions.ndim != 2 or positions.shape[1] not in (2, 3) or np.iscomplexobj(positions):
                raise ValueError(f"needs rows of x, y and optionally height, but has shape {positions.shape}")
            _refuse_where(~np.isfinite(positions), "is not a finite number")
            _refuse_where(np.abs(positions) > MOST_METRES, f"is beyond {MOST_METRES:,} m")
        return positions

    @field_validator("gains_db")
    @classmethod
    def _check_gains(cls, gains: np.ndarray | None) -> np.ndarray | None:
        if gains is not None:
            if gains.ndim != 2 or np.iscomplexobj(gains):
                raise ValueError(f"needs a real matrix, a row per AP, but has shape {gains.shape}")
            _refuse_where(np.isnan(gains), "is NaN; write -inf for a blocked link")
            _refuse_where(gains > 200, "is above 200 dB")
            if np.all(np.isneginf(gains)):
                raise ValueError("every link is blocked")
        return gains

    @field_validator("covariances")
    @classmethod
    def _check_covariances(cls, matrices: np.ndarray | None) -> np.ndarray | None:
        if matrices is not None:
            if matrices.ndim != 4 or matrices.shape[2] != matrices.shape[3]:
                raise ValueError(f"needs shape [num_aps, num_users, N, N], but has shape {matrices.shape}")
            _refuse_where(~np.isfinite(matrices).all((2, 3)), "is not finite")
            slack = 1e-4 * np.abs(matrices).max((2, 3))
            skew = np.abs(matrices - matrices.conj().swapaxes(2, 3)).max((2, 3))
            _refuse_where(skew > slack, "is not Hermitian")
            _refuse_where(np.linalg.eigvalsh(matrices)[..., 0] < -slack, "has a negative eigenvalue")
            if not slack.any():
                raise ValueError("every link is blocked")
        return matrices

    @model_validator(mode="after")
    def _fit_to_arrays(self) -> Self:
        # Derived values bypass the record of which settings were given, so that they are derived anew.
        vars(self).update(self._counts() | self._square())
        for unit, arrays in (("position_unit", "positions"), ("gains_unit", "gains")):
            if getattr(self, unit):
                raise ValueError(
                    f"network.{unit} has no effect unless your {arrays} are given along with it, in the "
                    "scenario file or to Scenario.load or Scenario.replace"
                )
        if self.gains_db is not None and self.covariances is not None:
            raise ValueError("Give network.gains_db or network.covariances, not both")
        if self.gains_db is not None and not self.over_noise and np.all(self.gains_db >= 0):
            raise ValueError(
                "network.gains_db has no negative value, like path losses or linear gains. "
                "Give gains in dB (such as -95), or set network.over_noise = true if they are in dB and "
                "divided by the noise power"
            )
        if not self.over_noise and (key := self._amplifying()):
            raise ValueError(
                f"network.{key} has a gain above 0 dB, which no channel has. "
                "If it is divided by the noise power, as in the textbook, set network.over_noise = true"
            )
        if self.over_noise and self.gains_db is None and self.covariances is None and not self.channels:
            raise ValueError("network.over_noise needs network.gains_db, covariances or channels")
        if self.paths is not None and (
            self.paths.shape[:2] != (self.num_aps, self.pool_size)
            or self.paths.shape[3:] != (6,)
            or not np.isfinite(self.paths).all()
        ):
            raise ValueError("network.paths does not fit the network. Leave it out, to trace the scene anew")
        if self.scene and (self.ap_positions is None or self.user_positions is None):
            raise ValueError("network.scene needs network.ap_positions and network.user_positions")
        if self.scene and self.gains_db is not None:
            raise ValueError("Give network.scene or network.gains_db, not both")
        return self

    def _amplifying(self) -> str | None:
        if self.gains_db is not None and self.gains_db.max() > 0:
            return "gains_db"
        return "covariances" if self.covariances is not None and np.abs(self.covariances).max() > 1 else None

    def _counts(self) -> dict[str, int]:
        found: dict[str, tuple[int, str]] = {
            count: (getattr(self, count), f"network.{count}")
            for count in COUNTS_OF_ARRAY["covariances"]
            if count in self.model_fields_set and not (self.draw_users and count == "num_users")
        }
        for key, counts in COUNTS_OF_ARRAY.items():
            array = getattr(self, key)
            for count, size in zip(counts, () if array is None else array.shape, strict=False):
                if size > MOST_NODES:
                    raise ValueError(
                        f"network.{key} has shape {array.shape}, and the limit is {MOST_NODES:,}"
                    )
                expected, source = found.setdefault(count, (size, f"network.{key}"))
                if size != expected:
                    hint = " It needs a row per AP and a column per user: is it transposed?"
                    is_site = key == "covariances" and source.endswith("positions")
                    raise Conflict(
                        f"network.{key} has shape {array.shape}, so {count} is {size}, "
                        f"but {source} says {expected}.{hint if key == 'gains_db' else ''}",
                        *(SITE if is_site else [f"network.{count}"]),
                    )
        sizes = {count: size for count, (size, _) in found.items()}
        pool = sizes.pop("num_users", 0) if self.draw_users else self.num_users
        if pool < self.num_users and not self.channels:
            raise small_pool(pool, self.num_users)
        return sizes

    def _square(self) -> dict[str, float]:
        if not len(given := self._given_xy()):
            return {}
        derived = {"side_m": float(np.ptp(given, axis=0).max()) or _DEFAULT_SIDE_M, "wrap_around": False}
        if self.wrap_around and set(derived) & self.model_fields_set == {"wrap_around"}:
            raise ValueError("network.wrap_around with given positions needs network.side_m")
        return {key: value for key, value in derived.items() if key not in self.model_fields_set}

    def _given_xy(self) -> np.ndarray:
        given = [p[:, :2] for p in (self.ap_positions, self.user_positions) if p is not None]
        return np.concatenate([np.empty((0, 2)), *given])

    @property
    def pool_size(self) -> int:
        """The number of users that the arrays describe."""
        matrices = (len(matrix[0]) for matrix in (self.gains_db, self.covariances) if matrix is not None)
        return next(matrices, self.num_users if self.user_positions is None else len(self.user_positions))

    @property
    def corner_m(self) -> np.ndarray:
        """The square starts at (0, 0) if the given positions lie in it, and is centred on them otherwise."""
        given = self._given_xy()
        if np.all((given >= 0) & (given <= self.side_m)):
            return np.zeros(2)
        return (given.min(0) + given.max(0) - self.side_m) / 2


def _refuse_where(bad: np.ndarray, reason: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0] + 1
        raise ValueError(f"the entry in row {row}, column {column} {reason}")
