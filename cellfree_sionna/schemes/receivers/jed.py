"""`jed`: joint channel estimation and data detection, after Song et al.

    minimise  ½‖Y − H·[pilots, data]‖² + Σ_lk penalty·‖h_lk‖/√β_lk,    data within a box

Forward–backward splitting takes gradient steps on the data and on H in turn. The step sizes come from
a diagonal bound on each Hessian, so no step can raise the objective and none needs tuning.
"""

from typing import Annotated, NamedTuple

import tensorflow as tf

from ...channel.pilots import pilot_symbols
from ...numerics.linalg import abs_squared, dimensions, merge_axes, safe_sqrt, scaled, tiny
from ...processing.central import stacked
from ...processing.options import Basis, Bits, StepCount, within
from ...signals.feedback import Detection, Detector, Feedback
from ...signals.observation import Observation
from ..traits import DEMAPPING, ITERATING, Setup, built_in
from ..view import View
from .steps import cancel_and_demap, residual_variance, samples_at_cpu, sent_raw

#: The data and then the channel are updated this many times per outer iteration.
_SWEEPS = 2


def _step_sizes(hessian: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
    """1/d, where diag(d) ⪰ hessian by Gershgorin's theorem. `scale`, [..., rows, size], is any weights."""
    return tf.math.divide_no_nan(scale, scale @ tf.sqrt(abs_squared(hessian)))


def _clip(x: tf.Tensor, low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
    return tf.complex(
        *(tf.clip_by_value(part(x), part(low), part(high)) for part in (tf.math.real, tf.math.imag))
    )


class Problem(NamedTuple):
    """The samples that the working APs send, at unit noise. H holds the powers."""

    y: tf.Tensor  #: [batch, num_aps · antennas, num_pilots + num_symbols]
    pilots: tf.Tensor  #: [batch, num_users, num_pilots]
    deviation: tf.Tensor  #: [batch, num_aps, num_users], √β, and 0 at an AP that sends nothing
    penalty: float

    @classmethod
    def of(cls, view: View, penalty: float) -> "Problem":
        seen = view.observation
        assert isinstance(seen, Observation)
        y = stacked(view.serving, tf.concat([merge_axes(seen.y_pilot), view.frame.y], 2))
        working = tf.cast(tf.reduce_any(view.serving, 2, keepdims=True), seen.power.dtype)
        pilots = pilot_symbols(seen.deployment.pilot, seen.y_pilot.shape[3], y.dtype)
        pilots = scaled(pilots, safe_sqrt(tf.math.divide_no_nan(seen.pilot_power, seen.power))[..., None])
        return cls(y, pilots, tf.sqrt(view.gain * seen.power[:, None]) * working, penalty)

    def objective(self, h: tf.Tensor, data: tf.Tensor) -> tf.Tensor:
        misfit = tf.reduce_sum(abs_squared(self.y - h @ tf.concat([self.pilots, data], 2)), (1, 2))
        norms = tf.sqrt(tf.reduce_sum(abs_squared(self.per_ap(h)), 2))
        return misfit / 2 + self.penalty * tf.reduce_sum(tf.math.divide_no_nan(norms, self.deviation), (1, 2))

    def per_ap(self, h: tf.Tensor) -> tf.Tensor:
        batch, num_aps, num_users = dimensions(self.deviation)
        return tf.reshape(h, [batch, num_aps, h.shape[1] // num_aps, num_users])

    def improve_data(
        self, h: tf.Tensor, data: tf.Tensor, box: tuple[tf.Tensor, ...], steps: int
    ) -> tf.Tensor:
        gram = tf.matmul(h, h, adjoint_a=True)
        matched = tf.matmul(h, self.y[..., self.pilots.shape[2] :], adjoint_a=True)
        scale = tf.math.rsqrt(tf.math.real(tf.linalg.diag_part(gram)) + tiny(h.dtype))
        size = tf.linalg.matrix_transpose(_step_sizes(gram, scale[:, None]))
        for _ in range(steps):
            data = _clip(data + scaled(matched - gram @ data, size), *box)
        return data

    def improve_channel(self, h: tf.Tensor, data: tf.Tensor, steps: int) -> tf.Tensor:
        sent = tf.concat([self.pilots, data], 2)
        gram, matched = tf.matmul(sent, sent, adjoint_b=True), tf.matmul(self.y, sent, adjoint_b=True)
        size = _step_sizes(gram, self.deviation)[:, :, None]
        threshold = self.penalty * tf.math.divide_no_nan(size, self.deviation[:, :, None])
        for _ in range(steps):
            moved = self.per_ap(h) + scaled(self.per_ap(matched - h @ gram), size)
            norm = tf.sqrt(tf.reduce_sum(abs_squared(moved), 2, keepdims=True))
            h = merge_axes(scaled(moved, tf.math.divide_no_nan(tf.nn.relu(norm - threshold), norm)), 1)
        return h


def data_box(view: View, feedback: Feedback | None) -> tuple[tf.Tensor, ...]:
    """The lower and upper corner: the constellation's box, narrowed to each soft symbol's deviation."""
    corner = tf.constant(view.demapper.points.real.max() * (1 + 1j), view.frame.y.dtype)
    if feedback is None:
        return -corner, corner
    deviation = tf.sqrt(feedback.soft.variance / 2)
    reach = tf.complex(deviation, deviation)
    return tuple(_clip(feedback.soft.mean + side, -corner, corner) for side in (-reach, reach))


def _runs_on_grid(setup: Setup, **_: object) -> str | None:
    if setup.on_grid:
        return "it fits one channel to the whole codeword, and here each symbol has its own"
    return None


@built_in(reads=DEMAPPING + ITERATING, obstacle=_runs_on_grid)
def jed(
    view: View,
    *,
    penalty: Annotated[float, within(0, 1e6)] = 2.0,
    steps: StepCount = 4,
    bits: Bits | None = None,
    basis: Basis | None = None,
) -> Detector:
    view = samples_at_cpu(view, bits, basis)
    problem, pilot_only = Problem.of(view, penalty), stacked(view.serving, tf.squeeze(view.frame.h, -1))

    def detect(feedback: Feedback | None) -> Detection:
        box, h = data_box(view, feedback), pilot_only
        if feedback is None:
            start = view.central.parallel().cancel()
            power = abs_squared(start.gain) + start.variance + tiny(h.dtype)
            data = _clip(scaled(start.z * tf.math.conj(start.gain), 1 / power), *box)
        else:
            data = feedback.soft.mean
        for _ in range(_SWEEPS):
            data = problem.improve_data(h, data, box, steps)
            h = problem.improve_channel(h, data, steps)
        central = view.central_on(view.frame._replace(h=merge_axes(problem.per_ap(h))[..., None]))
        result = cancel_and_demap(
            view, central.parallel(residual_variance(view, feedback)), feedback, sent_raw(view)
        )
        # The refined channel was fitted to this frame's noise, so its SINR would flatter it.
        return result._replace(sinr=None)

    return detect
