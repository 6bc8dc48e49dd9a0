"""The settings of the frame: its pilots, its data and its code."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from ..errors import InputError
from .block_sizes import (
    MCS_TABLES,
    TransportBlock,
    block_lengths,
    sionna_encodes,
    size_rounded_to_even,
    size_rounded_up,
    transport_block,
)
from .section import NOT_A_FLAG, Conflict, Count, Number, Section

_MOST_CODE_BITS = 800_000
#: The least that the 5G LDPC encoder takes
FEWEST_INFORMATION_BITS = 12
_WARM_UP_OF_ADAPTATION = 20
_Index = Annotated[int, NOT_A_FLAG]


class Frame(Section):
    """Pilots, data and code. Each user sends one codeword per frame, or several in a transport block."""

    direction: Literal["uplink", "downlink"] = "uplink"
    """Of the data: uplink or downlink. The pilots that give the APs their estimates are the uplink's."""
    num_pilots: Count = Field(default=12, le=100_000)
    """Orthogonal pilots: symbols of a coherence block, or combs on a grid. Further users share them."""
    num_data_symbols: Count = Field(default=128, le=400_000)
    """Data symbols per coherence block. A grid sets them."""
    bits_per_symbol: Count = Field(default=2, le=100)
    """2 is QPSK, 4 is 16-QAM, 6 is 64-QAM and 8 is 256-QAM."""
    coderate: Number = 0.5
    """Rate of the 5G LDPC code, from 1/5 to 0.95."""
    mcs: _Index | None = Field(default=None, ge=0, le=28)
    """An index of the mcs_table, in place of bits_per_symbol and coderate."""
    mcs_table: Count = Field(default=1, le=2)
    """The MCS table of TS 38.214: 1 (indices 0 to 28, up to 64-QAM) or 2 (0 to 27, up to 256-QAM)."""
    target_bler: Number | None = None
    """Link adaptation: each user gets its own MCS, steered to this BLER of first transmissions."""
    max_transmissions: Count = Field(default=1, le=4)
    """HARQ with incremental redundancy: a block is sent up to this often, from 1 to 4."""
    warm_up_frames: _Index | None = Field(default=None, ge=0, le=10_000)
    """Uncounted frames at the start of each drop: 20 with target_bler, or else max_transmissions - 1."""
    scrambling: bool = False
    """Each user scrambles its code bits with a 5G sequence of its own."""
    num_subcarriers: Count | None = Field(default=None, le=8192)
    """Makes the frame an OFDM grid of this width. Without it the frame is one coherence block."""
    num_ofdm_symbols: Count = Field(default=14, le=280)
    """The grid's length."""
    subcarrier_spacing_hz: Number = Field(default=30e3, ge=1, le=1e9)
    """The grid's spacing. A symbol lasts its inverse."""
    pilot_symbols: tuple[Annotated[int, Field(ge=0, strict=True)], ...] = Field(default=(2, 11), min_length=1)
    """The grid's symbols that carry pilots and no data, counted from 0."""
    streams_per_user: Count = Field(default=1, le=8)
    """The antennas of each user. Each sends a stream, with its own pilot and an equal share of the power."""

    @field_validator("pilot_symbols", mode="before")
    @classmethod
    def _read_list(cls, symbols: object) -> object:
        if isinstance(symbols, str) and re.fullmatch(r"\d{1,9}(,\s*\d{1,9})*", symbols):
            return [int(symbol) for symbol in symbols.split(",")]
        return [symbols] if isinstance(symbols, int) else symbols

    @field_validator("coderate", mode="before")
    @classmethod
    def _read_fraction(cls, rate: object) -> object:
        if not isinstance(rate, str):
            return rate
        numerator, slash, denominator = rate.partition("/")
        try:
            return float(numerator) / float(denominator if slash else 1)
        except (ValueError, ZeroDivisionError):
            raise ValueError("must be a number such as 0.5 or 1/2") from None

    @field_validator("target_bler")
    @classmethod
    def _check_target(cls, target: float | None) -> float | None:
        if target is not None and not 0 < target < 1:
            raise ValueError("must be a share of the blocks, above 0 and below 1, such as 0.1")
        return target

    @model_validator(mode="after")
    def _check_code(self) -> Self:
        if self.num_subcarriers:
            self._fit_to_grid(self.num_subcarriers)
        if self.is_adaptive:
            self._check_adaptation()
        elif self.mcs is not None:
            self._look_up_mcs(self.mcs)
        elif self.mcs_table != 1:
            raise ValueError("frame.mcs_table has no effect without frame.mcs or frame.target_bler")
        if self.bits_per_symbol not in (2, 4, 6, 8):
            raise ValueError(f"frame.bits_per_symbol must be 2, 4, 6 or 8, not {self.bits_per_symbol}")
        if self.mcs is None and not 0.2 <= self.coderate <= 0.95:
            raise ValueError(f"Sionna's encoder takes a frame.coderate from 1/5 to 0.95, not {self.coderate}")
        size = f"frame.num_data_symbols = {self.num_data_symbols} carries {self.k} information bits"
        if self.k < FEWEST_INFORMATION_BITS:
            raise ValueError(f"The frame is too short for the code: {size}, and the encoder needs 12")
        if self.is_transport_block and self.coderate > 948 / 1024:
            raise ValueError(
                f"The frame is too long for one codeword: {size}. "
                "A transport block takes a frame.coderate of at most 948/1024"
            )
        if (most := self.formats[-1].n) > _MOST_CODE_BITS:
            when = " at the highest MCS" * self.is_adaptive
            raise ValueError(
                f"The frame has {most:,} code bits per user{when}, and the limit is {_MOST_CODE_BITS:,}"
            )
        return self

    def _check_adaptation(self) -> None:
        # A stored scenario spells out the defaults, whose rate of 1/2 stays in the definition of the SNR.
        for key in ("mcs", "bits_per_symbol", "coderate"):
            if (value := getattr(self, key)) != type(self).model_fields[key].default:
                raise Conflict(
                    f"frame.{key} = {value:g} fixes the MCS, but frame.target_bler gives each user its own. "
                    "Leave one of them out",
                    f"frame.{key}",
                )

    def _look_up_mcs(self, mcs: int) -> None:
        table = MCS_TABLES[self.mcs_table]
        if mcs >= len(table):
            raise ValueError(f"frame.mcs must be at most {len(table) - 1} in table {self.mcs_table}")
        bits_per_symbol, coderate = table[mcs]
        derived = {"bits_per_symbol": bits_per_symbol, "coderate": coderate}
        for key, value in derived.items():
            if key in self.model_fields_set and getattr(self, key) != value:
                raise ValueError(
                    f"frame.{key} has no effect beside frame.mcs = {mcs}, which makes it {value:.4g}. "
                    "Leave one of them out"
                )
        vars(self).update(derived)
        # A copy with another index must not inherit these.
        self.model_fields_set.difference_update(derived)

    def _fit_to_grid(self, num_subcarriers: int) -> None:
        symbols, length = self.pilot_symbols, self.num_ofdm_symbols
        if len(set(symbols)) < len(symbols) or max(symbols) >= length or len(symbols) == length:
            raise ValueError(
                f"frame.pilot_symbols = {list(symbols)} must be different symbols from 0 to {length - 1}, "
                "and leave some for data"
            )
        if (combs := self.num_pilots * self.streams_per_user) > num_subcarriers:
            raise ValueError(
                f"frame.num_pilots × frame.streams_per_user = {combs} combs do not fit on "
                f"frame.num_subcarriers = {num_subcarriers}"
            )
        derived = num_subcarriers * (length - len(symbols))
        if "num_data_symbols" in self.model_fields_set and self.num_data_symbols != derived:
            raise ValueError(
                f"frame.num_data_symbols has no effect on a grid, which has {derived}. Leave it out"
            )
        vars(self).update(num_data_symbols=derived)

    @property
    def on_grid(self) -> bool:
        return self.num_subcarriers is not None

    @property
    def is_adaptive(self) -> bool:
        return self.target_bler is not None

    @property
    def is_scheduled(self) -> bool:
        """Whether what a user sends depends on the earlier frames, through HARQ or link adaptation."""
        return self.is_adaptive or self.max_transmissions > 1

    @property
    def uncounted_frames(self) -> int:
        """`warm_up_frames`, or its default. With that, a block's last try can fall on any counted frame."""
        if self.warm_up_frames is not None:
            return self.warm_up_frames
        return _WARM_UP_OF_ADAPTATION if self.is_adaptive else self.max_transmissions - 1

    def check_frames(self, frames: int) -> None:
        """Refuse a study whose drops end before a block can have had all its transmissions."""
        if frames < self.max_transmissions:
            raise InputError(
                f"frame.max_transmissions = {self.max_transmissions} needs at least that many frames per "
                f"drop, but frames is {frames}. Give more frames, such as 30."
            )

    def check_decoder(self, decoder: str) -> None:
        if self.is_adaptive and decoder != "fast":
            raise InputError(
                "frame.target_bler needs the fast decoder, since Sionna's would trace a graph for each MCS. "
                'Give decoder="fast".'
            )

    @property
    def formats(self) -> tuple[Self, ...]:
        """This frame at each MCS that its users may get, in the order of the table."""
        if not self.is_adaptive:
            return (self,)
        fixed = (
            {"mcs": mcs, "bits_per_symbol": bits_per_symbol, "coderate": coderate, "target_bler": None}
            for mcs, (bits_per_symbol, coderate) in enumerate(MCS_TABLES[self.mcs_table])
        )
        frames = (self.model_copy(update=update) for update in fixed)
        return tuple(frame for frame in frames if frame.k >= FEWEST_INFORMATION_BITS)

    @property
    def n(self) -> int:
        """Code bits per user and frame."""
        return self.num_data_symbols * self.bits_per_symbol * self.streams_per_user

    @property
    def _codeword_k(self) -> int:
        # Rounding must not carry a rate out of the encoder's range. The lowest MCS lie below it.
        least = math.ceil(self.n / 5) if self.coderate >= 1 / 5 else 0
        return min(max(round(self.n * self.coderate), least), self.n * 19 // 20)

    @property
    def is_transport_block(self) -> bool:
        """Whether the frame carries more bits than Sionna's encoder puts into one codeword."""
        rate = self._codeword_k / self.n
        return self._codeword_k > (3840 if rate <= 1 / 4 else 3824 if rate < 1 / 3 else 8448)

    @property
    def block(self) -> TransportBlock:
        """The code blocks of a user's bits. A single codeword has no CRC."""
        if self.is_transport_block:
            return transport_block(self.n, self.coderate)
        return TransportBlock(self._codeword_k, 1, self._codeword_k)

    @property
    def k(self) -> int:
        """Information bits per user and frame: the nearest that one codeword takes, or that of TS 38.214."""
        return self.block.size

    @property
    def fits_sionna(self) -> bool:
        """Whether Sionna's encoder reaches the frame's rate. If not, the whole circular buffer is used."""
        lengths = block_lengths(self.n, self.block.num_blocks, self.bits_per_symbol)
        return sionna_encodes(self.block.block_size, max(lengths))

    @property
    def k_rounded_to_even(self) -> int:
        """The `k` of studies in format 3, where a tie in a transport block's size went to the even step."""
        return size_rounded_to_even(self.n, self.coderate) if self.is_transport_block else self._codeword_k

    @property
    def k_rounded_up(self) -> int:
        """The `k` of studies in formats 1 and 2, whose transport blocks had the next larger size."""
        return size_rounded_up(self._codeword_k) if self.is_transport_block else self._codeword_k

    @property
    def coherence_length(self) -> int:
        """Samples per antenna and frame, of pilots and data."""
        if self.num_subcarriers:
            return self.num_subcarriers * self.num_ofdm_symbols
        return self.num_pilots * self.streams_per_user + self.num_data_symbols
