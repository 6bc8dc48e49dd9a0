"""A data set of channels, of which only the part that is asked for is ever in memory."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .arrays import ChannelArray
from .axes import AXES, AxisNames, parse_axes, parse_selection, recognised, spelt, split_sizes
from .channel_arrays import is_pattern, matching_files, open_file, open_pattern
from .files import reading
from .formats import split_variable
from .limits import MOST_DATA_SET_BYTES, MOST_POSITIONS, check_array
from .stored import StoredArray


class ChannelFile:
    """Channel realizations or snapshots, in one or more drops of the users.

    Args:
        source: A file or a pattern of files, with `:NAME` after it to choose a variable; or an array.
        axes: As `network.channel_axes`, in the order in which NumPy or MATLAB shows them.
        known: The sizes of some axes, by which merged ones are split and unnamed ones are recognised.
        select: As `network.channel_select`.
    """

    def __init__(
        self,
        source: str | ChannelArray,
        axes: str | None = None,
        known: Mapping[str, int] | None = None,
        select: str | None = None,
    ) -> None:
        #: What messages call it
        self.path = Path(source if isinstance(source, str) else "network.channels")
        with reading(self.path):
            self._stored = _open(source)
            self.has_implied_gaps = self._stored.has_implied_gaps
            self._axes = parse_axes(axes) if axes else recognised(self._stored.shape, known or {})
            #: As `network.channel_axes`
            self.axes = spelt(self._axes)
            self._fit_axes(is_matlab=split_variable(self.path)[0].suffix.lower() == ".mat")
            self._selection = parse_selection(select or "")
            self._split(known or {})
            self._check()

    def has(self, axis: str) -> bool:
        return any(axis in names for names in self._axes)

    def _fit_axes(self, is_matlab: bool) -> None:
        """Name the stored axes. MATLAB drops trailing axes of length one, and adds one to a vector."""
        shape = self._stored.shape
        if len(self._axes) == len(shape) or (is_matlab and len(self._axes) > len(shape)):
            self._stored_axes = self._axes[: len(shape)]
        elif len(self._axes) == sum(size > 1 for size in shape):
            names = iter(self._axes)
            self._stored_axes = [next(names) if size > 1 else () for size in shape]
        else:
            files = " The files make the first axis." * is_pattern(split_variable(self.path)[0])
            raise InputError(
                f"network.channel_axes names {len(self._axes)} axes, but the array has shape {list(shape)}."
                + files
            )

    def _split(self, known: Mapping[str, int]) -> None:
        """A selection from a merged axis applies before it is split, and one from its parts after."""
        for names in self._selection:
            if not (names in self._stored_axes if len(names) > 1 else self.has(names[0])):
                raise InputError(
                    f"network.channel_select names '{'*'.join(names)}', but the axes are {self.axes}."
                )
        #: The size of every axis after the selection, 1 for those that the data set lacks
        self.sizes, self._parts = dict.fromkeys(AXES, 1), list[tuple[int, ...]]()
        unselected = {name: size for name, size in known.items() if (name,) not in self._selection}
        for names, length in zip(self._stored_axes, self._stored.shape, strict=True):
            length = self._selected_size(names, length) if len(names) > 1 else length
            self._parts.append(split_sizes(names, length, unselected) if names else ())
            for name, size in zip(names, self._parts[-1], strict=True):
                self.sizes[name] *= size
        self.sizes = {name: self._selected_size((name,), size) for name, size in self.sizes.items()}

    def _selected_size(self, names: AxisNames, length: int) -> int:
        if (indices := self._selection.get(names)) is None:
            return length
        if indices.max() >= length:
            raise InputError(
                f"network.channel_select asks for index {indices.max()} of '{'*'.join(names)}', whose "
                f"indices run from 0 to {length - 1}."
            )
        return len(indices)

    def _check(self) -> None:
        if self.has("part") and (self._stored.is_complex or self.sizes["part"] != 2):
            raise InputError("the axis 'part' needs real values and the length 2: real and imaginary part.")
        if not (self._stored.is_complex or self.has("part")):
            raise InputError(
                "its values are real, and channels are complex. If an axis holds the real and the imaginary "
                "parts, name it 'part' in network.channel_axes. If two variables do, add ':REAL+IMAG' to "
                "the path."
            )
        if (size := math.prod(self._stored.shape) * self._stored.dtype.itemsize) > MOST_DATA_SET_BYTES:
            raise InputError(
                f"it declares {size / 1e12:,.1f} TB, and the limit is {MOST_DATA_SET_BYTES / 1e12:g} TB."
            )
        if max(self.sizes["drop"] * self.sizes["user"], self.sizes["draw"]) > MOST_POSITIONS:
            raise InputError(f"it has more than the limit of {MOST_POSITIONS:,} positions or draws.")
        check_array([self.entries_per_user], 16)

    @property
    def entries_per_user(self) -> int:
        """The complex numbers of one user in one realization."""
        return math.prod(
            self.sizes[axis] for axis in ("ap", "antenna", "user_antenna", "symbol", "subcarrier")
        )

    def read(self, drop: int, draw: int, users: np.ndarray | None = None) -> np.ndarray:
        """[num_aps, num_ap_antennas, num_users, num_user_antennas, num_symbols or 1, num_subcarriers or 1]"""
        return self.read_draws(drop, [draw], users)[0]

    def read_draws(self, drop: int, draws: Sequence[int], users: np.ndarray | None = None) -> np.ndarray:
        """The same after an axis of draws. Missing entries are NaN."""
        asked = {"drop": [drop], "draw": draws} | ({} if users is None else {"user": users})
        wanted = {}
        for name, size in self.sizes.items():
            indices = np.asarray(asked[name]) if name in asked else np.arange(size)
            wanted[name] = self._selection[name,][indices] if (name,) in self._selection else indices
        with reading(self.path):
            if self._stored_axes.count(("user",)) < 2:
                return self._take(wanted, [wanted["user"]])
            # A row along the last of the users' axes is read at a time.
            shape = [
                size
                for names, size in zip(self._stored_axes, self._stored.shape, strict=True)
                if names == ("user",)
            ]
            rows = np.split(wanted["user"], np.flatnonzero(np.diff(wanted["user"] // shape[-1])) + 1)
            places = (np.array(np.unravel_index(row, shape)) for row in rows)
            return np.concatenate([self._take(wanted, [*at[:-1, :1], at[-1]]) for at in places], 3)

    def _take(self, wanted: Mapping[str, np.ndarray], users: list[np.ndarray]) -> np.ndarray:
        """`users` holds the indices along each axis of that name."""
        index, order, sizes = [], list[str](), dict.fromkeys(AXES, 1)
        along_users = iter(users)
        for names, parts in zip(self._stored_axes, self._parts, strict=True):
            indices = [next(along_users) if name == "user" else wanted[name] for name in names]
            flat = np.ravel_multi_index(np.ix_(*indices), parts).ravel() if names else np.zeros(1, int)
            index.append(
                self._selection[names][flat] if len(names) > 1 and names in self._selection else flat
            )
            for name, at in zip(names, indices, strict=True):
                # Of several axes of users, only the last has more than one index here.
                order = [*(other for other in order if other != name), name]
                sizes[name] = len(at)
        values = self._stored.take(index).reshape([sizes[name] for name in order])
        values = values.transpose([order.index(name) for name in AXES if name in order])
        values = values.reshape([size for name, size in sizes.items() if name != "drop"])
        channels = values[..., 0].astype(complex, order="C")
        if self.has("part"):
            channels.imag = values[..., 1]
        return channels


def _open(source: str | ChannelArray) -> StoredArray:
    if isinstance(source, ChannelArray):
        return StoredArray.in_memory(source.array)
    file, variable = split_variable(source)
    if is_pattern(file):
        return open_pattern(matching_files(file), variable)
    if file.is_dir():
        raise InputError(f"this is a directory. Name its files with a pattern, such as {file.name}/*.npy.")
    return open_file(file, variable)
