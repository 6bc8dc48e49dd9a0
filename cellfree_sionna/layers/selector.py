"""AP selection from the LLRs that each AP gets by itself, (16)–(17)."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import tensorflow as tf

from ..errors import InputError, check_name, differing, whole_number
from ..fec.code import Code
from ..fec.codec import scenario_code
from ..fec.own import Decoder, as_code
from ..fec.saving import decoder_config
from ..numerics.checks import require, warn_unused
from ..numerics.linalg import abs_squared, dimensions
from ..numerics.links import Links, count
from ..numerics.overrides import Output, checks, pair_axes, step
from ..numerics.symbolic import entry_point, serializable
from ..numerics.types import TensorLike
from ..processing import ranking
from ..processing.grid.code import by_stream
from ..processing.loop import Loop
from ..processing.options import SHARE, Cap, LinksPerUser, Mean, Options, Target
from ..processing.scores import llr_scores
from ..scenario import Scenario
from ..scenario.settings import Receiver
from ..signals.frame import UnitNoiseFrame
from ..signals.selection import Selection
from .base import Config, Layer, ScenarioLike, as_scenario, from_saved, given_layer, weights_inside
from .demapper import ConstellationLike, SoftMMSEDemapper
from .local_combiner import LocalMMSECombiner, as_combiner, for_scoring
from .selector_host import SelectorHost, current_host

MAX_ROUNDS = 100
_ASSUMES_PAPER = (
    "LLRMAPSelector assumes the QPSK and the (128, 256) code of the scenario 'paper'. "
    "Give your scenario, or your constellation and decoder."
)


class _Rule(Options):
    mean: Mean
    llr_mean: Literal["candidates", "users"] | None
    target: Target | None
    aps_per_user: LinksPerUser
    max_users_per_ap: Cap | None


@serializable
class LLRMAPSelector(Layer):
    """The LLR-M AP selector. A candidate link's score is the frame's mean |extrinsic LLR| at its AP.

    With `rule="mean"`, the paper's, each AP iterates with its own decoder on its candidates, and keeps
    those whose score reaches their mean. With `rule="target"` the APs only demap, after an `l-mmse`
    combiner, and each user takes its best links until their scores sum to a target. Every active user
    keeps at least one link. For another rule, override `candidates`, `scores` or `choose`.

    Inside a `CellFreeLink` or a `CellFreeDetector`, it uses that model's code, combiner and demapper, unless
    you give it others. By itself it needs a `scenario`, or the `constellation` and `decoder` of your link.

    Args:
        scenario: Gives the code, the constellation and the settings of the receiver.
        rule: "mean" or "target".
        constellation: As for `SoftMMSEDemapper`, or such a layer itself. By default QPSK.
        decoder: With a scenario, "sionna" or "fast". Otherwise a 5G LDPC decoder, or any function from
            LLRs `[..., n]` to posterior LLRs of the code bits. With None, the APs only demap.
        num_iter: Outer iterations under the rule "mean". By default the scenario's, or 3.
        combiner: A `LocalMMSECombiner` or its name. By default "l-mmse" under "target", and else the
            scenario's, or "lp-mmse".
        mean: Whether the paper's rule takes the mean gain of (16) in "db" or "linear".
        llr_mean: Whether it takes the mean score of (17) over an AP's "candidates" or over all "users".
            By default the scenario's `receiver.llr_mean`.
        target: The sum of scores that a user is to reach. By default it follows from `aps_per_user`.
        aps_per_user: The mean number of links that the target rule spends.
        max_users_per_ap: Trim longer lists, weakest first, but never a user's last link.
        precision: "single" or "double". Defaults to Sionna's `config.precision`.

    Example:
        >>> seen, _ = CellFreeChannel("small")(QAMSource(2)([1, 8, 128]), snr_db=10.0)
        >>> selector = LLRMAPSelector("small", "target", aps_per_user=2)
        >>> serving = selector(seen.y, seen.h_hat, seen.error_covariance, seen.gain, seen.power)
        >>> int(serving.numpy().sum())  # 2 APs for each of 8 users, on average
        16
    """

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        rule: str = "mean",
        *,
        constellation: ConstellationLike | SoftMMSEDemapper | None = None,
        decoder: Decoder | str | None = "sionna",
        num_iter: int | None = None,
        combiner: LocalMMSECombiner | str | None = None,
        mean: str = "db",
        llr_mean: str | None = None,
        target: float | None = None,
        aps_per_user: float = 2.0,
        max_users_per_ap: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        rule = check_name("rule", rule, ("mean", "target"))
        given = {"mean": mean, "llr_mean": llr_mean, "target": target, "aps_per_user": aps_per_user}
        options = _Rule.checked(given | {"max_users_per_ap": max_users_per_ap}, "argument")
        num_iter = None if num_iter is None else whole_number("num_iter", num_iter, most=MAX_ROUNDS)
        scenario = None if scenario is None else as_scenario(scenario)
        if scenario is not None and constellation is not None:
            raise InputError("Give scenario or constellation, not both.")
        if isinstance(decoder, str):
            check_name("decoder", decoder, ("fast", "sionna"))
            if constellation is not None and rule == "mean":
                raise InputError(
                    f"Without a scenario, decoder must be your code's decoder or None, not {decoder!r}."
                )
        settings = {"scenario": scenario, "rule": rule, "num_iter": num_iter}
        super().__init__(settings | options.model_dump(), precision, **kwargs)
        self._scenario, self.rule, self._options, self._num_iter = scenario, rule, options, num_iter
        self._decoder = from_saved(decoder)
        self._trained = weights_inside(self._decoder)
        self._warn_of_unused()
        self._combiner = None if combiner is None else as_combiner(combiner, self.precision)
        self._demapper = None
        if isinstance(constellation, SoftMMSEDemapper | dict):
            self._demapper = given_layer("constellation", constellation, SoftMMSEDemapper, self.precision)
        elif constellation is not None:
            self._demapper = SoftMMSEDemapper(constellation, precision=self.precision)
        if not isinstance(self._decoder, str | None):
            as_code(self._decoder, keep_state=self._receiver.keep_decoder_state)
        self.make_read_only("scenario", "rule", "combiner", "demapper", "decoder")

    def _warn_of_unused(self) -> None:
        options, decodes = self._options, self.rule == "mean" and self._decoder is not None
        if self.rule == "mean" and (options.target is not None or options.aps_per_user != 2):
            warn_unused("A target or aps_per_user", 'under rule="mean"')
        if self.rule == "target" and (options.mean != "db" or options.llr_mean is not None):
            warn_unused("llr_mean or mean", 'under rule="target"')
        if self.rule == "target" and options.target is not None and options.aps_per_user != 2:
            warn_unused("aps_per_user", "beside target")
        if not decodes and (self._num_iter not in (None, 1) or callable(self._decoder)):
            warn_unused("A decoder or num_iter", "where the APs do not decode")

    def _object_settings(self) -> Config:
        return {
            "constellation": _as_saved(self._demapper, SoftMMSEDemapper, "constellation"),
            "combiner": _as_saved(self._combiner, LocalMMSECombiner, "combiner"),
            "decoder": decoder_config(self._decoder),
        }

    @step
    def call(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        gain: TensorLike | None = None,
        power: TensorLike = 1.0,
        no: TensorLike = 1.0,
        candidates: TensorLike | None = None,
        active: TensorLike | None = None,
    ) -> tf.Tensor:
        """Select the links of one frame per batch example.

        Args:
            y: `[batch, num_aps, num_ap_antennas, num_symbols]`.
            h_hat: As for `LocalMMSECombiner`.
            error_covariance: Likewise.
            gain: β, `[batch, num_aps, num_users]`, from which the rule takes its candidates.
            power: η, a scalar, `[num_users]` or `[batch, num_users]`.
            no: σ², a scalar or `[batch]`.
            candidates: Your own, `[batch, num_aps, num_users]`, bool. Then `gain` may be left out.
            active: `[batch, num_users]` or `[num_users]`. By default, the users whose power is above 0.

        Returns:
            `serving`, `[batch, num_aps, num_users]`, bool.
        """
        score, candidates, active = self._scored(
            y, h_hat, error_covariance, gain, power, no, candidates, active
        )
        return self._serving(score, candidates, active)

    @step
    @entry_point
    def candidates(self, gain: TensorLike, active: TensorLike = True) -> tf.Tensor:
        """The links worth scoring, a mask shaped as `gain`: (16) for "mean", and `llsf`'s for "target"."""
        arguments = self.arguments()
        gain = tf.stop_gradient(arguments.tensor("gain", gain))
        active = arguments.spread("active", active, dimensions(gain)[::2], bool)
        gain *= tf.cast(active, gain.dtype)[:, None]
        if self.rule == "mean":
            return ranking.above_mean_gain(gain, self._options.mean)
        return ranking.largest_share(gain, SHARE)

    @step
    @entry_point
    def scores(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        candidates: TensorLike,
        power: TensorLike = 1.0,
        no: TensorLike = 1.0,
    ) -> tf.Tensor:
        """Each candidate's mean |LLR|, `[batch, num_aps, num_users]`, and 0 for the other pairs.

        Gradients pass through the last iteration's combiner and demapper, with the decoder's feedback fixed.
        """
        arguments, host, decodes = self.arguments(), current_host(), self.rule == "mean"
        if decodes and isinstance(self._decoder, str) and not self._follows(host):
            if self._scenario is None:
                warnings.warn(_ASSUMES_PAPER, stacklevel=4)
            arguments.expect("the scenario's frame", num_symbols=self.scenario.frame.num_data_symbols)
        frame = UnitNoiseFrame.checked(arguments, y, h_hat, error_covariance, power, no)
        links = Links.of(arguments.tensor("candidates", candidates), host is not None and host.compiled)
        return llr_scores(self._loop_in(host), self._combiner_in(host), frame, links, decodes)

    @step
    def choose(self, score: tf.Tensor, candidates: tf.Tensor, active: tf.Tensor) -> tf.Tensor:
        """The links that the rule keeps, a mask shaped as `score`. `active` is `[batch, num_users]`.

        Afterwards a user without any link gets its best candidate, and `max_users_per_ap` is applied.
        """
        if self.rule == "mean":
            return ranking.llr_rule(score, candidates, active, self._llr_mean())
        return ranking.up_to_target(score, self._options.target, self._options.aps_per_user, active)

    @entry_point
    def link_weights(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        gain: TensorLike | None = None,
        power: TensorLike = 1.0,
        no: TensorLike = 1.0,
        candidates: TensorLike | None = None,
        active: TensorLike | None = None,
        temperature: TensorLike = 1.0,
    ) -> tf.Tensor:
        """The soft form of the selection, for `LSFDCombiner`: `[batch, num_aps, num_users]` in [0, 1].

        A candidate's weight is the sigmoid of its margin under the rule, in units of `temperature`. So it
        has gradients, and becomes the hard choice as the temperature falls.
        """
        temperature = self.arguments().fitting("temperature", temperature, [])
        require(temperature > 0, "temperature must be above 0.")
        score, candidates, active = self._scored(
            y, h_hat, error_covariance, gain, power, no, candidates, active
        )
        chosen = self._serving(score, candidates, active)
        if self.rule == "mean":
            margin = ranking.llr_margin(score, candidates, active, self._llr_mean())
        else:
            margin = ranking.margin_to_target(score, chosen, self._options.target)
        # The rule's exceptions, such as a user's last link or a cap, and its ties stay hard.
        soft = candidates & tf.where(chosen, margin > 0, margin < 0)
        return tf.where(soft, tf.sigmoid(margin / temperature), tf.cast(chosen, self.rdtype))

    def _scored(
        self,
        y: TensorLike,
        h_hat: TensorLike,
        error_covariance: TensorLike | None,
        gain: TensorLike | None,
        power: TensorLike,
        no: TensorLike,
        candidates: TensorLike | None,
        active: TensorLike | None,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The scores, the candidates and who is active."""
        arguments = self.arguments()
        y, h_hat = arguments.tensor("y", y), arguments.channel_estimate(h_hat)
        shape = [dimensions(h_hat)[0], h_hat.shape[3]]
        power = arguments.spread("power", power, shape)
        active = power > 0 if active is None else arguments.spread("active", active, shape, bool)
        if gain is None and candidates is None:
            raise InputError("LLRMAPSelector needs the large-scale gain, or candidates.")
        if gain is None:
            gain = tf.reduce_sum(abs_squared(h_hat), (2, 4)[: h_hat.shape.rank - 3])
        gain = arguments.tensor("gain", gain)
        if candidates is None:
            candidates = self._checked_candidates(gain, active)
        candidates = ranking.finished(arguments.tensor("candidates", candidates), gain, active, None)
        power *= tf.cast(active, power.dtype)
        return self._checked_scores(y, h_hat, error_covariance, candidates, power, no), candidates, active

    def _serving(self, score: tf.Tensor, candidates: tf.Tensor, active: tf.Tensor) -> tf.Tensor:
        host, cap = current_host(), self._options.max_users_per_ap
        score = tf.stop_gradient(score) if host is None else host.reported(score, candidates)
        chosen = self._checked_choice(score, candidates, active)
        rank = tf.where(candidates, score, -1)
        if host is None:
            return ranking.finished(chosen, rank, active, cap)
        serving = host.completed(chosen, rank, cap) & active[:, None]
        scored = count(candidates, (1, 2), tf.float64) / host.num_streams
        if self.rule == "mean":
            host.selection = Selection(
                serving, decodings=scored * (self._loop_in(host).rounds - 1), score=rank
            )
        else:
            # This rule compares APs, so each candidate's score, half a complex scalar, goes to the CPU.
            host.selection = Selection(serving, fronthaul=scored / 2, score=rank)
        return serving

    @checks("candidates")
    def _checked_candidates(self, output: Output, gain: tf.Tensor, active: tf.Tensor) -> tf.Tensor:
        return output.tensor("a mask", pair_axes(gain), tf.bool)

    @checks("scores")
    def _checked_scores(
        self, output: Output, y: tf.Tensor, h_hat: tf.Tensor, error: object, candidates: tf.Tensor, *_: object
    ) -> tf.Tensor:
        return output.tensor("scores", pair_axes(candidates), self.rdtype)

    @checks("choose")
    def _checked_choice(self, output: Output, score: tf.Tensor, *_: tf.Tensor) -> tf.Tensor:
        return output.tensor("a mask", pair_axes(score), tf.bool)

    @property
    def scenario(self) -> Scenario:
        """The given scenario, or else `paper`."""
        return self._scenario or Scenario()

    @property
    def rounds(self) -> int:
        """Detections per candidate. One decoding lies between each two."""
        return self._own_loop.rounds

    @property
    def _receiver(self) -> Receiver:
        return self._scenario.receiver if self._scenario else Receiver()

    def _follows(self, host: SelectorHost | None) -> bool:
        """Whether the APs run the host's own loop."""
        if host is None or not isinstance(self._decoder, str):
            return False
        if self._scenario is None:
            return True
        if host.scenario is None:
            return host.loop.code is not None
        return (self._scenario.frame, self._receiver) == (host.scenario.frame, host.scenario.receiver)

    def _llr_mean(self) -> str:
        host = current_host()
        scenario = self._scenario or (host.scenario if host else None)
        return self._options.llr_mean or (scenario.receiver if scenario else Receiver()).llr_mean

    @cached_property
    def _own_loop(self) -> Loop:
        frame, receiver = self.scenario.frame, self._receiver
        code: Code | None = None
        with tf.init_scope():
            demapper = self._demapper or SoftMMSEDemapper(frame.bits_per_symbol, precision=self.precision)
            if self.rule == "mean" and isinstance(self._decoder, str):
                code = scenario_code(self.scenario, self._decoder, self.precision)
            elif self.rule == "mean" and callable(self._decoder):
                code = as_code(self._decoder, keep_state=receiver.keep_decoder_state)
        code = code and by_stream(code, frame.streams_per_user)
        rounds = (self._num_iter or receiver.outer_iterations) if code else 1
        return Loop(demapper, code, rounds, receiver.variance, receiver.feedback)

    def _loop_in(self, host: SelectorHost | None) -> Loop:
        if host is None:
            return self._own_loop
        loop = host.loop if self._follows(host) else self._own_loop
        if loop.code and self._num_iter:
            loop = replace(loop, rounds=self._num_iter)
        if loop.code and callable(self._decoder):
            loop = replace(loop, code=host.code_of(self._decoder))
        if self._demapper and self._demapper.own_steps:
            return replace(loop, demapper=self._demapper)
        if "demapper" in host.given_layers or not (self._scenario or self._demapper):
            return replace(loop, demapper=host.loop.demapper)
        return loop

    def _combiner_in(self, host: SelectorHost | None) -> LocalMMSECombiner:
        if self._combiner:
            return self._combiner
        usual = self._receiver.combiner if self.rule == "mean" else "l-mmse"
        if host and self.rule == "mean" and (self._follows(host) or "combiner" in host.given_layers):
            return host.combiner
        return for_scoring(usual, self.precision, host.combiner if host else None)

    def _takes_changing_codes(self, scenario: Scenario) -> bool:
        if self._decoder is None:
            return not scenario.frame.is_adaptive
        own = self._scenario or scenario
        has_same_code = (own.frame, own.receiver) == (scenario.frame, scenario.receiver)
        follows = isinstance(self._decoder, str) and has_same_code
        return follows and not (self._demapper and scenario.frame.is_adaptive)

    def check_fits(self, bits_per_symbol: int, scenario: Scenario | None) -> None:
        """Refuse to select for a model with another modulation or, if the APs decode, another frame."""
        name, own = type(self).__name__, self._scenario
        bits = self._demapper.num_bits_per_symbol if self._demapper else own and own.frame.bits_per_symbol
        if bits and bits != bits_per_symbol:
            raise InputError(
                f"The selector {name} has {bits} bits per symbol, but the model has {bits_per_symbol}."
            )
        if scenario and scenario.frame.is_scheduled and not self._takes_changing_codes(scenario):
            raise InputError(
                f"The selector {name} has a scenario, decoder or demapper of its own, which cannot follow "
                "frame.max_transmissions or frame.target_bler. Leave them out, and it uses the link's."
            )
        if own is None or scenario is None:
            return
        decodes = self.rule == "mean" and isinstance(self._decoder, str)
        codes = [(s.frame.k, s.frame.n, s.frame.scrambling) for s in (own, scenario)]
        # A model's scenario may hold more than the one it was given: what a scene's tracing found.
        found = (
            own.differences(scenario) if own.network.scene is None else own.frame.differences(scenario.frame)
        )
        message = f"The selector {name} was made for another scenario than the link's: {differing(found)}."
        if decodes and codes[0] != codes[1]:
            raise InputError(message)
        if found:
            warnings.warn(message, stacklevel=4)


def _as_saved(layer: Layer | None, stock: type[Layer], key: str) -> object:
    """A stock layer is saved as its one setting."""
    return layer.get_config()[key] if layer and type(layer) is stock else decoder_config(layer)
