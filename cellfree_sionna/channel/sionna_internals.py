"""All that the channel models need of Sionna's private parts. A test fails if a new version moves them.

Sionna's own classes, and a user's models, are never changed.
"""

import copy
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import (
    RMa,
    SystemLevelChannel,
    SystemLevelScenario,
    UMa,
    UMaScenario,
    UMi,
    UMiScenario,
)
from sionna.phy.ofdm import PilotPattern

from ..numerics.linalg import dimensions

#: A user who is nearer to an AP's antenna has the path loss of this distance.
_LEAST_DISTANCE_M = 1.0
#: Users in one spot would make the correlation matrix of their shadowing singular.
_LEAST_SPACING_M = 0.01
_GENERATORS_LOCK = threading.RLock()


# Sionna's channel models draw from its global generators. Here they are made to depend on a seed instead.


class StatelessGenerator:
    """Stands in for Sionna's generator in one thread. The n-th draw depends on `seed` and on n."""

    def __init__(self, seed: tf.Tensor, original: tf.random.Generator) -> None:
        self.seed, self._original = seed, original
        self._thread, self._draws = threading.get_ident(), count()

    def __getattr__(self, name: str) -> Callable[..., tf.Tensor]:
        if threading.get_ident() != self._thread:
            return getattr(self._original, name)
        draw = getattr(tf.random, f"stateless_{name}")
        seed = tf.random.fold_in(self.seed, tf.constant(next(self._draws), tf.int64), alg="philox")
        return lambda shape, **options: draw(shape, seed, **options)


@contextmanager
def stateless_generator(seed: tf.Tensor) -> Iterator[StatelessGenerator]:
    """A graph traced in here is a function of `seed`, so that any number of threads can run it.

    It suits code that draws neither in a `tf.while_loop` nor in a `tf.function` of its own.
    """
    with _GENERATORS_LOCK:
        with tf.init_scope():
            original = config.tf_rng
        config._tf_rng = stand_in = StatelessGenerator(seed, original)
        try:
            yield stand_in
        finally:
            config._tf_rng = original


@contextmanager
def reseeded_generators(seed: np.ndarray) -> Iterator[None]:
    """Seed all three generators for any eager code, one thread at a time, and put their states back."""
    with _GENERATORS_LOCK:
        states = config.tf_rng.state.numpy(), config.np_rng.bit_generator.state, config.py_rng.getstate()
        fresh = np.random.default_rng(seed.astype(np.uint64))
        config.tf_rng.reset(fresh.integers(2**63, size=len(states[0])))
        config.py_rng.seed(int(fresh.integers(2**63)))
        config.np_rng.bit_generator.state = fresh.bit_generator.state
        try:
            yield
        finally:
            config.tf_rng.reset(states[0])
            config.np_rng.bit_generator.state = states[1]
            config.py_rng.setstate(states[2])


# The scenario's own UMi and UMa, corrected where Sionna 1.2 departs from TR 38.901, section 7.4


class _Corrections(SystemLevelScenario):
    """The formulas hold from a horizontal distance of 10 m. Below it they are used as they stand."""

    _los: tf.Tensor

    def fix_carrier(self) -> None:
        """Sionna branches on this tensor. As a number, it spares AutoGraph's many seconds of converting."""
        self._carrier_frequency = self.carrier_frequency.numpy()

    @property
    def distance_3d(self) -> tf.Tensor:
        """Sionna's property returns the horizontal distance."""
        return tf.maximum(self._distance_3d, _LEAST_DISTANCE_M)

    @property
    def matrix_ut_distance_2d(self) -> tf.Tensor:
        spacing = tf.maximum(self._matrix_ut_distance_2d, _LEAST_SPACING_M)
        return tf.linalg.set_diag(spacing, tf.zeros_like(spacing[..., 0]))

    def _sample_indoor_distance(self) -> None:
        """The lesser of two uniform depths for each user, where Sionna draws one depth for each link."""
        shape = [2, *dimensions(self.indoor)]
        depths = config.tf_rng.uniform(shape, maxval=self.max_2d_in, dtype=self.rdtype)
        depth = tf.reduce_min(depths, 0) * tf.cast(self.indoor, self.rdtype)
        # [batch, num_aps, num_users]
        self._distance_2d_in = depth[:, None] + tf.zeros_like(self.distance_2d)
        self._distance_2d_out = self.distance_2d - self._distance_2d_in

    def _sample_los(self) -> None:
        """Also keep whether an indoor user's building is in sight, which Sionna takes as never."""
        luck = config.tf_rng.uniform(dimensions(self.distance_2d), dtype=self.rdtype)
        self._los_outdoors = luck < (1.0 if self._requested_los else self.los_probability)
        self._los = self._los_outdoors & ~self.indoor[:, None]

    def _compute_pathloss_basic(self) -> None:
        """The basic path loss is that of the way outdoors, for indoor users too."""
        of_the_fading = self._los
        self._los = self._los_outdoors
        super()._compute_pathloss_basic()
        self._los = of_the_fading


class CorrectedUMi(_Corrections, UMiScenario):
    pass


class CorrectedUMa(_Corrections, UMaScenario):
    pass


def drawn_shadowing(model: SystemLevelChannel) -> tf.Tensor:
    """The factor that `set_topology` has drawn, [batch, num_aps, num_users]."""
    return model._lsp.sf


def draw_penetration_loss_db(model: SystemLevelChannel) -> tf.Tensor:
    """The loss of each user's walls, the same towards all APs, [batch, 1, num_users]."""
    return model._lsp_sampler._o2i_low_loss()[:, :1]


# A user's own objects


def given_pilots(pattern: PilotPattern) -> tf.Tensor | tf.Variable:
    """The pilots as the user gave them. Sionna's property hides whether they are a variable."""
    return pattern._pilots


def is_downlink(model: ChannelModel) -> bool:
    # UMi, UMa and RMa keep the direction in their scenario, and CDL in itself.
    return getattr(getattr(model, "_scenario", model), "_direction", None) == "downlink"


def has_topology(model: object) -> bool:
    return isinstance(model, SystemLevelChannel) and model._set_topology_called


def redraws_gains(model: ChannelModel) -> bool:
    """Whether each call draws another loss for the walls of indoor users, or other shadowing."""
    if not has_topology(model):
        return False
    propagation = model._scenario
    return model._always_generate_lsp or (propagation.pathloss_enabled and bool(np.any(propagation.indoor)))


def with_gains_drawn(model: SystemLevelChannel) -> tuple[SystemLevelChannel, np.ndarray]:
    """A copy that keeps one draw of the large-scale gains, and those gains, [drops, num_aps, num_users]."""
    held = copy.copy(model)
    if model._always_generate_lsp:
        held._lsp, held._always_generate_lsp = model._lsp_sampler(), False
    # Sionna applies the gains in its step 12, with the users before the APs, and shows them nowhere else.
    shadowing = tf.linalg.matrix_transpose(held._lsp.sf)
    amplitude = model._step_12(tf.ones_like(shadowing, model.cdtype), shadowing)
    held._step_12 = lambda h, _: h * amplitude[..., None, None, None, None]
    return held, np.abs(amplitude).astype(float).swapaxes(1, 2) ** 2


def topology_state(model: ChannelModel) -> list[np.ndarray] | None:
    """All that `set_topology` decides. It is None for a class whose channels may depend on more."""
    if type(model) not in (UMi, UMa, RMa) or not has_topology(model):
        return None
    propagation = model._scenario
    places = propagation.ut_loc, propagation.bs_virtual_loc, propagation.indoor, propagation.distance_2d_in
    motion = propagation.ut_orientations, propagation.bs_orientations, propagation.ut_velocities
    drawn = [] if model._always_generate_lsp else [model._lsp.sf]
    return [
        np.array(part) for part in (*places, *motion, propagation.los, propagation.basic_pathloss, *drawn)
    ]


def warn_of_faults(model: ChannelModel) -> None:
    """Look at the model, and at the models that it holds as attributes."""
    for part in filter(has_topology, [model, *vars(model).values()]):
        propagation = part._scenario
        horizontal = np.array_equal(propagation.distance_3d, propagation.distance_2d)
        level = np.array_equal(propagation._distance_3d, propagation.distance_2d)
        if propagation.pathloss_enabled and horizontal and not level:
            warnings.warn(
                f"channel_model: Sionna's {type(part).__name__} takes the horizontal distance for the 3-D "
                "distance of TR 38.901, so its path loss is too low near an AP. The scenario's own "
                'channel.model = "umi" or "uma" is corrected.',
                stacklevel=2,
            )
        if part is not model and redraws_gains(part):
            warnings.warn(
                f"channel_model holds a {type(part).__name__} that draws new large-scale gains at every "
                "call, so the receiver knows only their means. Pass that model itself instead.",
                stacklevel=2,
            )
