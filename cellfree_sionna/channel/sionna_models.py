"""Channels from a Sionna `ChannelModel` of the user's.

Each link's covariance, and with it the gains, pilots and powers, comes from draws that are never decoded.
"""

import hashlib
import threading
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import tensorflow as tf
from sionna.phy.channel import ChannelModel, CIRDataset

from ..errors import InputError, shortened
from ..numerics.linalg import safe_sqrt, scaled
from ..numerics.seeds import Purpose, seed_for
from ..scenario import Scenario
from ..signals.deployment import Deployment
from . import sionna_internals
from .datasets import second_moment, shrunk
from .deployment import Site, from_covariance
from .response import frequency_response, num_time_steps
from .survey import HELD_OUT, HIGHEST_MEAN_GAIN_DB

#: The calls of a model that a covariance is made from
HELD_OUT_CALLS = 16
#: A data set shuffles 32 entries at a time, so it may repeat one by chance, but not this often.
_DATA_SET_CALLS = 40
#: Seeds of a model start with 0 for probing it, with 1 for the covariances, and with more for trials.
_PROBE = (0, 0)

_Seed = Sequence[int] | np.ndarray


class _Snapshot:
    """A model in its present state: checked against the scenario, and with its covariances.

    A model whose batch is fixed, as by `set_topology`, offers that many drops.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._model, self._frame, network = scenario.channel_model, scenario.frame, scenario.network
        counts = [network.num_aps, network.num_ap_antennas, network.num_users, self._frame.streams_per_user]
        grid = [num_time_steps(self._frame), self._frame.num_subcarriers] if self._frame.on_grid else [1, 1]
        #: Of one trial's channels
        self.shape = [*counts, *grid]
        _refuse_downlink(self._model)
        sionna_internals.warn_of_faults(self._model)
        self._topology = sionna_internals.topology_state(self._model)
        self._redraws_gains = sionna_internals.redraws_gains(self._model)
        self._probed = self._probe()
        self._num_drops = len(self._probed)
        self._fixed_batch = self._num_drops > 1 or len(self._call(self._model, 2, _PROBE)) == 1
        given = list(self._probed.shape[1:5])
        one_link = [1, counts[1], 1, counts[3]]
        #: Whether the model is one of a single link, which is drawn for each
        self.per_link = not self._fixed_batch and given == one_link and counts != one_link
        if given != counts and not self.per_link:
            raise InputError(
                f"channel_model has [receivers, their antennas, transmitters, their antennas] = {given}, "
                f"but the scenario has {counts}: network.num_aps, num_ap_antennas, num_users and "
                "frame.streams_per_user. It must be an uplink model of the whole network, or of one link."
            )
        repeats = _DATA_SET_CALLS if isinstance(self._model, CIRDataset) else 1
        if not all(self._probes_alike() for _ in range(repeats)):
            raise InputError(
                "channel_model gave two channels for one seed. It must draw from the generators of Sionna's "
                "config. Save a data set's channels to a file, and give it as network.channels."
            )
        if not self.per_link:
            _refuse_path_loss(scenario)

    def is_current(self) -> bool:
        """False once the user has changed the model, as by `set_topology` or by setting a delay spread."""
        if self._topology is None:
            return self._probes_alike()
        return all(map(np.array_equal, self._topology, sionna_internals.topology_state(self._model) or []))

    @property
    def mean_gain(self) -> float:
        return float(np.mean(np.abs(self._probed) ** 2))

    def name(self) -> str:
        """What tells this model from others: its class, and a hash of a few rounded values of one draw."""
        scale = np.abs(self._probed).max() or 1.0
        values = np.resize(self._probed.ravel()[:: self._probed.size // 31 + 1], 31).astype(complex)
        phases, levels = np.angle(values) * 30, np.log(np.abs(values) + 1e-9 * scale) * 30
        content = np.round([phases, levels]).astype(int).tobytes()
        # Stored trials of such a model that lack this mark had the mean gains, and must not pool with these.
        content += b"gains per trial" * self._redraws_gains
        return f"{type(self._model).__name__} {hashlib.sha256(content).hexdigest()[:12]}"

    def trial(self, drops: np.random.Generator, fading: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The covariances and the channels of one trial. The two generators may be in the same state."""
        (drop, drop_seed), (_, fading_seed) = (
            (generator.integers(self._num_drops), generator.integers(2, 2**63, 2))
            for generator in (drops, fading)
        )
        if self.per_link:
            num_aps, size, num_users, *rest = self.shape
            h = self._call(self._model, num_aps * num_users, fading_seed)
            covariance = np.broadcast_to(self._covariances[0], [num_aps, num_users, size, size])
            return covariance, h.reshape(num_aps, num_users, size, *rest).swapaxes(1, 2)
        model, gain = self._with_gains_drawn(drop_seed)
        return (gain * self._covariances)[drop], self._call(model, 1, fading_seed)[drop]

    @cached_property
    def _covariances(self) -> np.ndarray:
        """[drops, receivers, transmitters, N, N], without the gains that each trial draws."""
        seeds = [(1, call) for call in range(HELD_OUT_CALLS)]
        if not self._fixed_batch:
            batches = (self._call(self._model, HELD_OUT // HELD_OUT_CALLS, seed) for seed in seeds)
            return shrunk(np.mean([second_moment(h) for batch in batches for h in batch], 0), HELD_OUT)[None]
        moments = []
        for seed in seeds:
            model, gain = self._with_gains_drawn(seed)
            moments.append(np.stack([second_moment(h) for h in self._call(model, 1, seed)]) / gain)
        return shrunk(np.mean(moments, 0), HELD_OUT_CALLS)

    def _with_gains_drawn(self, seed: _Seed) -> tuple[ChannelModel, np.ndarray | float]:
        """A model whose gains stay put, and the factor of its covariances."""
        if not self._redraws_gains:
            return self._model, 1.0
        # The further number keeps the gains independent of the fading of the same seed.
        with sionna_internals.reseeded_generators(np.append(seed, 1)), tf.init_scope():
            model, gain = sionna_internals.with_gains_drawn(self._model)
        return model, gain[..., None, None]

    def _probe(self) -> np.ndarray:
        return self._call(self._model, 1, _PROBE)

    def _probes_alike(self) -> bool:
        again = self._probe()
        return again.shape == self._probed.shape and np.allclose(again, self._probed, rtol=1e-4, atol=0)

    def _call(self, model: ChannelModel, batch: int, seed: _Seed) -> np.ndarray:
        """[batch, receivers, their antennas, transmitters, their antennas, symbols, subcarriers]"""
        num_symbols = self.shape[4]
        with sionna_internals.reseeded_generators(np.asarray(seed)), tf.init_scope():
            try:
                a, tau, *_ = model(batch, num_symbols, self._frame.subcarrier_spacing_hz)
                a, tau = tf.convert_to_tensor(a), tf.convert_to_tensor(tau)
                h = np.asarray(frequency_response(a, tf.cast(tau, a.dtype.real_dtype), self._frame))
            except Exception as error:
                hint = " Has set_topology been called?" if hasattr(model, "set_topology") else ""
                raise InputError(f"channel_model failed: {type(error).__name__}: {error}.{hint}") from error
        if not np.isfinite(h).all():
            hint = " Sionna's path loss does so right under an AP." * sionna_internals.has_topology(model)
            raise InputError(f"channel_model gave NaN or infinity.{hint}")
        if h.shape[5] not in (1, num_symbols):
            raise InputError(
                f"channel_model gave {h.shape[5]} time steps, and the frame takes {num_symbols}: one for "
                "each OFDM symbol of a grid, or a single one for a static channel or a coherence block."
            )
        return np.broadcast_to(h, [*h.shape[:5], *self.shape[4:]])


class ModelChannels:
    """A model of the whole network, or of one link, which is then drawn for each at the scenario's gain.

    It follows the user's object: when that has changed, the covariances are made anew, also in a graph.
    """

    doppler_hz: float | None = None

    def __init__(self, scenario: Scenario, cdtype: tf.DType, site: Site | None = None) -> None:
        if scenario.channel_model is None:
            raise InputError(f"This scenario needs its channel_model again: {scenario.channel.own_model}.")
        self._scenario, self._cdtype, self._site = scenario, cdtype, site or Site(scenario, cdtype)
        self._snapshot, self._renewing = _Snapshot(scenario), threading.Lock()

    @property
    def per_link(self) -> bool:
        return self._snapshot.per_link

    def check_absolute_scale(self) -> None:
        """Warn if the model has no path loss, so that real transmit powers make no sense."""
        if not self._snapshot.per_link and self._snapshot.mean_gain > 10 ** (HIGHEST_MEAN_GAIN_DB / 10):
            warnings.warn(
                "channel_model has no path loss, so real transmit powers give an SNR that is far too high. "
                "Give an SNR, or a model of one link, which gets the scenario's path loss.",
                stacklevel=2,
            )

    def draw(
        self, batch: int | tf.Tensor, seed: tf.Tensor, fading_seed: tf.Tensor | None = None
    ) -> tuple[Deployment, tf.Tensor]:
        covariance, h = self._drawn(batch, seed, seed if fading_seed is None else fading_seed)
        network = self._scenario.network
        if self._snapshot.per_link:
            site = self._site.draw(batch, seed)
            covariance = scaled(covariance, site.gain[..., None, None])
            h = scaled(h, safe_sqrt(site.gain)[:, :, None, :, None, None, None])
            aps, users = site.ap_positions, site.user_positions
        elif network.ap_positions is not None and network.user_positions is not None:
            aps, users, _ = self._site.place(batch, seed)
        else:
            return from_covariance(self._scenario, covariance), h
        return from_covariance(self._scenario, covariance)._replace(ap_positions=aps, user_positions=users), h

    def _drawn(self, batch: int | tf.Tensor, *seeds: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        inputs = [batch, *(seed_for(seed, Purpose.FADING) for seed in seeds)]
        if tf.executing_eagerly():
            # Called directly, so that an InputError reaches the user as one.
            covariance, h = self._trials(*map(np.asarray, inputs))
        else:
            covariance, h = tf.numpy_function(self._trials, inputs, [self._cdtype] * 2, stateful=True)
        num_aps, size, num_users, *_ = shape = self._snapshot.shape
        return tf.reshape(covariance, [batch, num_aps, num_users, size, size]), tf.reshape(h, [batch, *shape])

    def _trials(self, batch: np.ndarray, *seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        snapshot, scenario = self._current_snapshot(), self._scenario
        generators = [np.random.default_rng(seed.astype(np.uint64)) for seed in seeds]
        covariance, h = map(np.stack, zip(*(snapshot.trial(*generators) for _ in range(batch)), strict=True))
        scale = 1.0 if snapshot.per_link else 10 ** (-scenario.channel.noise_dbm / 10)
        dtype = self._cdtype.as_numpy_dtype
        return (covariance * scale).astype(dtype), (h * scale**0.5).astype(dtype)

    def _current_snapshot(self) -> _Snapshot:
        with self._renewing:
            if not self._snapshot.is_current():
                renewed = _Snapshot(self._scenario)
                if renewed.per_link != self._snapshot.per_link:
                    raise InputError(
                        "channel_model has changed its number of links. Make a new CellFreeLink."
                    )
                self._snapshot = renewed
            return self._snapshot


def _refuse_downlink(model: ChannelModel) -> None:
    if sionna_internals.is_downlink(model):
        raise InputError(
            'channel_model has direction="downlink", but must be an uplink model, with the APs as receivers. '
            'That holds for frame.direction = "downlink" too, which uses the same channels by reciprocity.'
        )


def _refuse_path_loss(scenario: Scenario) -> None:
    for key in scenario.changed():
        if key.startswith(
            ("channel.gain", "channel.path", "channel.shadow", "network.gains", "network.draw")
        ):
            raise InputError(
                f"{key} has no effect beside a channel_model of the whole network. Leave it out."
            )


def with_channel_model(scenario: Scenario, channel_model: ChannelModel | None) -> Scenario:
    """The scenario with this model in place of its own fading.

    Without one, a model that the scenario carries already is named anew, since it may have changed.
    """
    channel_model = scenario.channel_model if channel_model is None else channel_model
    if channel_model is None:
        return scenario
    if not isinstance(channel_model, ChannelModel):
        raise InputError(f"channel_model must be a Sionna ChannelModel, not {shortened(channel_model)}.")
    scenario = scenario.carrying(channel_model)
    # A grid is often borrowed from the scenario umi.
    changes = {"channel.model": "rayleigh", "network.wrap_around": False} if scenario.channel.urban else {}
    scenario = scenario.replace(changes | {"channel.own_model": type(channel_model).__name__})
    return scenario.replace({"channel.own_model": _Snapshot(scenario).name()})
