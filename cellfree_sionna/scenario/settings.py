"""The settings of the radio channel, the powers, the hardware and the receiver."""

import math
from typing import Literal

from pydantic import Field

from .section import Count, Number, Section


class Channel(Section):
    """Propagation and noise."""

    model: Literal["rayleigh", "rician", "umi", "uma"] = "rayleigh"
    """The fading: rayleigh, rician (with a line of sight), or on a grid umi or uma of 3GPP TR 38.901."""
    path_loss: Literal["log-distance", "three-slope"] = "log-distance"
    """log-distance, set by the next two keys, or the three-slope model of Ngo et al. for 1.9 GHz."""
    gain_at_1m_db: Number = Field(default=-30.5, ge=-200, le=100)
    """Channel gain at a distance of one metre."""
    path_loss_exponent: Number = Field(default=3.67, ge=0, le=10)
    """The gain falls by ten times this many dB per decade of distance."""
    shadowing_db: Number = Field(default=4.0, ge=0, le=30)
    """Standard deviation of the log-normal shadowing."""
    shadowing_distance_m: Number = Field(default=0.0, ge=0, le=1e12)
    """Distance between users at which the correlation of their shadowing halves. 0: independent."""
    correlated_antennas: bool = True
    """An AP's antennas fade together, by the local scattering model. Otherwise they fade independently."""
    azimuth_spread_deg: Number = Field(default=15.0, ge=0, le=1e6)
    """Standard deviation of the azimuth in the local scattering model."""
    elevation_spread_deg: Number = Field(default=15.0, ge=0, le=1e6)
    """The same for the elevation."""
    bandwidth_hz: Number = Field(default=20e6, ge=1e-3, le=1e15)
    """Sets the noise power, at -174 dBm/Hz."""
    noise_figure_db: Number = Field(default=5.0, ge=0, le=100)
    """Noise figure of the APs."""
    carrier_hz: Number = Field(default=2e9, gt=0, le=1e15)
    """Carrier frequency, for umi, uma and ray tracing."""
    always_line_of_sight: bool = False
    """For rician, umi and uma: every outdoor link has a line of sight, and not only some by chance."""
    rice_factor_db: Number | None = Field(default=None, ge=-200, le=60)
    """For rician: the line of sight over the scattered power. By default 13 dB, less 0.03 dB per metre."""
    speed_m_s: Number = Field(default=3.0, ge=0, le=1000)
    """For umi, uma and a scene on a grid: the speed of every user, in a direction of its own."""
    indoor_probability: Number = Field(default=0.0, ge=0, le=1)
    """For umi and uma: the chance that a user is indoors."""
    diffraction: bool = False
    """In a scene, also trace paths that bend around an edge."""
    scattering_coefficient: Number = Field(default=0.0, ge=0, le=1)
    """In a scene, the share of a reflected amplitude that every surface scatters diffusely."""
    own_model: str | None = None
    """The name and hash of a channel_model that was given in Python."""

    @property
    def urban(self) -> bool:
        return self.model in ("umi", "uma")

    @property
    def noise_dbm(self) -> float:
        return -174 + 10 * math.log10(self.bandwidth_hz) + self.noise_figure_db


class Power(Section):
    """Transmit powers. Setting an SNR scales them all by one factor."""

    max_mw: Number = Field(default=100.0, ge=1e-12, le=1e12)
    """Power of the weakest user, before any scaling to an SNR."""
    exponent: Number = Field(default=0.5, ge=0, le=1)
    """0 is full power for all. 1 makes all users' summed received powers equal."""
    control: Literal["fractional", "max-min", "sum-se"] = "fractional"
    """The uplink's data powers: fractional, or max-min or sum-se for the chosen links, each up to max_mw."""
    pilot_mw: Number | None = Field(default=None, ge=1e-12, le=1e12)
    """One power for all pilots. Without it, they have the fractional rule's."""
    ap_mw: Number = Field(default=200.0, ge=1e-12, le=1e12)
    """Each AP's budget in the downlink."""


class Hardware(Section):
    """The APs' imperfections. By default there are none."""

    adc_bits: Count | None = Field(default=None, le=16)
    """Bits per real sample of each antenna's analogue-to-digital converters."""
    phase_noise_deg: Number = Field(default=0.0, ge=0, le=180)
    """Standard deviation of an AP's phase step: per sample on a block, and per OFDM symbol on a grid."""
    calibration_deg: Number = Field(default=0.0, ge=0, le=360)
    """Standard deviation of an AP's unknown phase in the downlink, which is new in each frame."""


class Receiver(Section):
    """What the APs and the CPU compute."""

    combiner: Literal["lp-mmse", "l-mmse", "mr"] = "lp-mmse"
    """The APs' combiner: lp-mmse (suppresses served users), l-mmse (all users) or mr (none)."""
    weights: Literal["partial", "optimal", "equal"] = "partial"
    """The CPU's LSFD weights: partial, optimal or equal."""
    variance: Literal["model", "frame"] = "model"
    """Where a combiner's error variance comes from: the model, or the frame's received power."""
    feedback: Literal["posterior", "extrinsic"] = "posterior"
    """Which LLRs of the decoder form the soft symbols: posterior or extrinsic."""
    known_phase: bool = False
    """For rician: the estimator knows the phase of each line of sight in each frame."""
    csi: Literal["estimated", "genie"] = "estimated"
    """Channel knowledge: estimated from the pilots, or genie (perfect)."""
    outer_iterations: Count = Field(default=3, le=1000)
    """Rounds of detection and decoding."""
    inner_iterations: Count = Field(default=20, le=10_000)
    """LDPC iterations per round."""
    cn_update: Literal["boxplus", "minsum", "offset-minsum"] = "boxplus"
    """The LDPC decoder's rule: boxplus (exact), minsum or offset-minsum."""
    cn_schedule: Literal["flooding", "layered"] = "flooding"
    """Its schedule: flooding, or layered, which needs about half the iterations."""
    keep_decoder_state: bool = False
    """The LDPC decoder goes on from its messages of the last outer iteration, and does not restart."""
    early_stop: bool = False
    """Let the fast decoder finish a codeword once it passes the parity checks."""
    moment_draws: Count = Field(default=60, ge=2, le=1_000_000)
    """Channel realizations from which the LSFD statistics are estimated."""
    initial_access: Literal["share", "pilot"] = "share"
    """In llsf and lecg: share (each user takes its strongest APs) or pilot (each AP, a user per pilot)."""
    llr_mean: Literal["candidates", "users"] = "candidates"
    """An AP keeps the users whose LLR score reaches the mean over its candidates, or over all users."""
