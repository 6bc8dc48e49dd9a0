"""The settings of the radio channel, the frame and the receiver."""

import math
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from .section import Count, Number, Section


class Channel(Section):
    """Propagation and noise."""

    gain_at_1m_db: Number = Field(default=-30.5, ge=-200, le=100)
    """Channel gain at a distance of one metre."""
    path_loss_exponent: Number = Field(default=3.67, ge=0, le=10)
    """The gain falls by ten times this many dB per decade of distance."""
    shadowing_db: Number = Field(default=4.0, ge=0, le=30)
    """Standard deviation of the log-normal shadowing."""
    shadowing_distance_m: Number = Field(default=0.0, ge=0, le=1e12)
    """Distance between users at which the correlation of their shadowing halves. 0: independent."""
    azimuth_spread_deg: Number = Field(default=15.0, ge=0, le=1e6)
    """Standard deviation of the azimuth in the local scattering model."""
    elevation_spread_deg: Number = Field(default=15.0, ge=0, le=1e6)
    """The same for the elevation."""
    bandwidth_hz: Number = Field(default=20e6, ge=1e-3, le=1e15)
    """Sets the noise power, at -174 dBm/Hz."""
    noise_figure_db: Number = Field(default=5.0, ge=0, le=100)
    """Noise figure of the APs."""
    carrier_hz: Number = Field(default=2e9, gt=0, le=1e15)
    """Carrier frequency. Only ray tracing uses it."""

    @property
    def noise_dbm(self) -> float:
        return -174 + 10 * math.log10(self.bandwidth_hz) + self.noise_figure_db


class Power(Section):
    """Fractional power control."""

    max_mw: Number = Field(default=100.0, ge=1e-12, le=1e12)
    """Power of the weakest user, before any scaling to an SNR."""
    exponent: Number = Field(default=0.5, ge=0, le=1)
    """0 is full power for all. 1 makes all users' summed received powers equal."""


class Frame(Section):
    """Pilots, data and code. Each user sends one codeword per frame."""

    num_pilots: Count = Field(default=12, le=100_000)
    """Orthogonal pilots, which is also the number of pilot symbols."""
    num_data_symbols: Count = Field(default=128, le=100_000)
    """Data symbols per frame."""
    bits_per_symbol: Count = Field(default=2, le=100)
    """2 is QPSK, 4 is 16-QAM, 6 is 64-QAM and 8 is 256-QAM."""
    coderate: Number = 0.5
    """Rate of the 5G LDPC code, from 1/5 to 0.95."""

    @field_validator("coderate", mode="before")
    @classmethod
    def _read_fraction(cls, rate: Any) -> Any:
        if not isinstance(rate, str):
            return rate
        numerator, slash, denominator = rate.partition("/")
        try:
            return float(numerator) / float(denominator if slash else 1)
        except (ValueError, ZeroDivisionError):
            raise ValueError("must be a number such as 0.5 or 1/2") from None

    @model_validator(mode="after")
    def _check_code(self) -> Self:
        if self.bits_per_symbol not in (2, 4, 6, 8):
            raise ValueError(f"frame.bits_per_symbol must be 2, 4, 6 or 8, not {self.bits_per_symbol}")
        if not 0.2 <= self.coderate <= 0.95:
            raise ValueError(f"Sionna's encoder takes a frame.coderate from 1/5 to 0.95, not {self.coderate}")
        size = f"frame.num_data_symbols = {self.num_data_symbols} carries {self.k} information bits"
        if self.k < 12:
            raise ValueError(f"The frame is too short for the code: {size}, and the encoder needs 12")
        rate = self.k / self.n
        limit = 3840 if rate <= 1 / 4 else 3824 if rate < 1 / 3 else 8448
        if self.k > limit:
            raise ValueError(f"The frame is too long: {size}, and the encoder takes {limit} at this rate")
        return self

    @property
    def n(self) -> int:
        """Code bits per codeword."""
        return self.num_data_symbols * self.bits_per_symbol

    @property
    def k(self) -> int:
        """Information bits per codeword: the nearest number whose rate the encoder takes."""
        return min(max(round(self.n * self.coderate), -(-self.n // 5)), self.n * 19 // 20)

    @property
    def coherence_length(self) -> int:
        return self.num_pilots + self.num_data_symbols


class Receiver(Section):
    """What the APs and the CPU compute."""

    combiner: Literal["lp-mmse", "l-mmse", "mr"] = "lp-mmse"
    """The APs' filter: lp-mmse (suppresses served users), l-mmse (all users) or mr (none)."""
    weights: Literal["partial", "optimal", "equal"] = "partial"
    """The CPU's LSFD weights: partial, optimal or equal."""
    variance: Literal["model", "frame"] = "model"
    """Where a filter's error variance comes from: the model, or the frame's received power."""
    feedback: Literal["posterior", "extrinsic"] = "posterior"
    """Which LLRs of the decoder form the soft symbols: posterior or extrinsic."""
    csi: Literal["estimated", "genie"] = "estimated"
    """Channel knowledge: estimated from the pilots, or genie (perfect)."""
    outer_iterations: Count = Field(default=3, le=1000)
    """Rounds of detection and decoding."""
    inner_iterations: Count = Field(default=20, le=100_000)
    """LDPC iterations per round."""
    early_stop: bool = False
    """Let the fast decoder finish a codeword once it passes the parity checks."""
    moment_draws: Count = Field(default=60, ge=2, le=1_000_000)
    """Fading draws from which the LSFD moments are estimated."""
