"""A user's own layers inside the link and the detector."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper

import cellfree_sionna as cf
from cellfree_sionna.schemes.registry import RECEIVERS
from tests.support import tiny

BLOCK = tiny(receiver__outer_iterations=2, receiver__inner_iterations=5, receiver__moment_draws=4)
GRID = cf.Scenario.load(
    "small",
    {"network.num_aps": 5, "network.num_users": 4, "network.side_m": 200, "frame.num_pilots": 4}
    | {"frame.num_subcarriers": 12, "frame.num_ofdm_symbols": 4, "frame.pilot_symbols": [1]}
    | {"receiver.outer_iterations": 2, "receiver.inner_iterations": 5, "receiver.csi": "genie"},
)


def changing(kind, method, change):
    """A subclass of `kind` whose `method` returns `change` of the stock result."""

    def changed(self, *arguments, **keywords):
        return change(getattr(kind, method)(self, *arguments, **keywords))

    return type("Mine", (kind,), {method: changed})


def negated(record):
    return record._replace(z=-record.z)


def y_negated(sent):
    return sent[0]._replace(y=-sent[0].y), sent[1]


def worst_links(serving):
    return ~serving & (tf.cumsum(tf.cast(~serving, tf.int32), 1) == 1)


SPOILERS = {
    "channel call": ("channel", lambda s: changing(cf.CellFreeChannel, "call", y_negated)(s)),
    "received_data": ("channel", lambda s: changing(cf.CellFreeChannel, "received_data", tf.negative)(s)),
    "combiner call": ("combiner", lambda s: changing(cf.LocalMMSECombiner, "call", negated)()),
    "vectors": ("combiner", lambda s: changing(cf.LocalMMSECombiner, "combining_vectors", tf.zeros_like)()),
    "lsfd call": ("lsfd", lambda s: changing(cf.LSFDCombiner, "call", negated)()),
    "weights_for": ("lsfd", lambda s: changing(cf.LSFDCombiner, "weights_for", tf.zeros_like)()),
    "demapper call": ("demapper", lambda s: changing(cf.SoftMMSEDemapper, "call", tf.negative)()),
    "logits": ("demapper", lambda s: changing(cf.SoftMMSEDemapper, "logits", tf.negative)()),
    "selector call": ("selector", lambda s: changing(cf.LLRMAPSelector, "call", worst_links)()),
}


def ber(link, graph=False):
    def run():
        return link(6, 15.0, seed=1)

    bits, bits_hat = tf.function(run)() if graph else run()
    return np.mean(bits != bits_hat)


@pytest.mark.parametrize(
    ("scenario", "decoder", "graph", "steps"),
    [(BLOCK, "fast", False, ""), (GRID, "fast", True, "call"), (BLOCK, "sionna", False, "call")],
)
def test_a_layer_that_spoils_its_output_spoils_the_link(scenario, decoder, graph, steps):
    assert ber(cf.CellFreeLink(scenario, "llsf", decoder=decoder)) < 0.02
    for name, (argument, make) in SPOILERS.items():
        if name.endswith(steps):
            options = {"selector": "llsf"} | {argument: make(scenario)}
            assert ber(cf.CellFreeLink(scenario, decoder=decoder, **options), graph) > 0.1, name


@pytest.mark.parametrize("receiver", sorted(RECEIVERS.entries))
def test_each_receiver_runs_a_given_layer_or_refuses_it(receiver):
    scenario = BLOCK.replace({"receiver.outer_iterations": 1})
    for name in ("vectors", "lsfd call", "demapper call"):
        argument, make = SPOILERS[name]
        link = cf.CellFreeLink(scenario, "llsf", receiver, "fast", **{argument: make(scenario)})
        try:
            assert ber(link) > 0.3, name
        except cf.InputError as error:
            assert f"has no use for the {argument} Mine" in str(error)


@pytest.fixture
def slot():
    grid = ResourceGrid(4, 12, 30e3, 3, 1, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    encoder = LDPC5GEncoder(36, 72)
    code_bits = encoder(BinarySource()([4, 3, 1, 36]))
    x = ResourceGridMapper(grid)(Mapper("qam", 2)(code_bits))
    y, h = OFDMChannel(RayleighBlockFading(4, 2, 3, 1), grid, return_channel=True)(x, 0.02)
    return grid, code_bits.numpy(), (y, h, 0.0, 0.02), cf.FastLDPC5GDecoder(encoder, False, False)


def test_a_layer_that_spoils_its_output_spoils_the_detector(slot):
    grid, code_bits, received, decoder = slot

    def raw_ber(receiver="adaptive-ic", **layers):
        llr = cf.CellFreeDetector(grid, 2, receiver=receiver, decoder=decoder, **layers)(*received)
        return np.mean((llr.numpy() > 0) != code_bits)

    assert raw_ber() < 0.01
    for name, (argument, make) in SPOILERS.items():
        if argument not in ("channel", "selector"):
            assert (
                raw_ber("soft-ic" if name == "weights_for" else "adaptive-ic", **{argument: make(None)}) > 0.3
            )
    assert raw_ber(lsfd=changing(cf.LSFDCombiner, "adaptive_weights", tf.zeros_like)()) > 0.3
    nobody = changing(cf.LLRMAPSelector, "call", tf.zeros_like)()
    details = cf.CellFreeDetector(grid, 2, nobody, decoder=decoder).details(*received)
    assert_array_equal(np.sum(details.serving, 1), 1)


def test_stock_layers_in_the_detector_give_the_llrs_of_their_names(slot):
    grid, _, received, decoder = slot
    for name, rule in [("llr-m", "mean"), ("llr-target", "target")]:
        named = cf.CellFreeDetector(
            grid, 2, name, "soft-ic", combiner="mr", weights="optimal", decoder=decoder
        )
        layers = {"combiner": cf.LocalMMSECombiner("mr"), "lsfd": cf.LSFDCombiner("optimal")}
        by_hand = cf.CellFreeDetector(
            grid, 2, cf.LLRMAPSelector(rule=rule), "soft-ic", decoder=decoder, **layers
        )
        assert_array_equal(by_hand(*received), named(*received))


def assert_same_details(found, expected):
    assert_array_equal(found.serving, expected.serving)
    for name in ("llr", "se", "se_frame", "fronthaul"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=5e-3, atol=2e-2, err_msg=name)


@pytest.mark.parametrize("scenario", [BLOCK, GRID, BLOCK.replace({"receiver.llr_mean": "users"})])
def test_stock_layers_and_subclasses_that_change_nothing_give_the_numbers_of_their_names(scenario):
    expected = cf.CellFreeLink(scenario, "llr-m", decoder="fast").details(2, 0.0, seed=2)
    draws = {} if scenario is GRID else {"num_draws": 4}
    for methods in (
        None,
        ["call"] * 5,
        ["choose", "received_data", "combining_vectors", "weights_for", "logits"],
    ):
        kinds = [
            cf.LLRMAPSelector,
            cf.CellFreeChannel,
            cf.LocalMMSECombiner,
            cf.LSFDCombiner,
            cf.SoftMMSEDemapper,
        ]
        if methods:
            kinds = [changing(kind, method, lambda x: x) for kind, method in zip(kinds, methods, strict=True)]
        selector, channel, combiner, lsfd, demapper = kinds
        layers = {
            "channel": channel(scenario),
            "combiner": combiner(),
            "lsfd": lsfd(**draws),
            "demapper": demapper(),
        }
        link = cf.CellFreeLink(scenario, selector(scenario), decoder="fast", **layers)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The spectral efficiency comes from")
            assert_same_details(link.details(2, 0.0, seed=2), expected)


class OwnMR(cf.LocalMMSECombiner):
    def combining_vectors(self, h_hat, error_covariance, serving, symbol_variance):
        return h_hat


class SuppressingAll(cf.LocalMMSECombiner):
    def suppressed_users(self, serving):
        return tf.ones_like(serving)


class OwnLocalMMSE(cf.LocalMMSECombiner):
    def combining_vectors(self, h_hat, error_covariance, serving, symbol_variance):
        weighted = h_hat * tf.cast(symbol_variance, h_hat.dtype)[:, :, None]
        noise = tf.reduce_sum(error_covariance, 2) + tf.eye(h_hat.shape[2], dtype=h_hat.dtype)
        return tf.linalg.solve(weighted @ tf.linalg.adjoint(h_hat) + noise, h_hat)


@pytest.mark.parametrize(
    ("own", "name", "scenario", "receiver"),
    [
        (OwnMR, "mr", BLOCK, "soft-ic"),
        (SuppressingAll, "l-mmse", BLOCK, "lsfd"),
        (OwnLocalMMSE, "l-mmse", BLOCK, "feedback-ic:reestimate=1"),
        (OwnLocalMMSE, "l-mmse", BLOCK, "decode-first"),
        (OwnLocalMMSE, "l-mmse", GRID.replace({"receiver.csi": "estimated"}), "soft-ic"),
    ],
)
def test_all_else_follows_from_a_combining_vector(own, name, scenario, receiver):
    named = cf.CellFreeLink(scenario.replace({"receiver.combiner": name}), "llr-m", receiver, "fast")
    link = cf.CellFreeLink(scenario, "llr-m", receiver, "fast", combiner=own())
    assert_same_details(link.details(2, 0.0, seed=2), named.details(2, 0.0, seed=2))


def test_the_statistics_follow_what_a_combiners_call_states():
    """Outputs that are scaled by link lose nothing, since the LSFD weights undo it. Added noise does."""

    def scaled(local):
        factor = 10.0 ** tf.cast(local.links.ap % 5, tf.float32)
        rows = tf.cast(factor, tf.complex64)[:, None]
        return local._replace(z=local.z * rows, gain=local.gain * rows, noise=local.noise * factor**2)

    def details(change):
        combiner = changing(cf.LocalMMSECombiner, "call", change)()
        return cf.CellFreeLink(BLOCK, "llsf", decoder="fast", combiner=combiner).details(2, 0.0, seed=2)

    expected = cf.CellFreeLink(BLOCK, "llsf", decoder="fast").details(2, 0.0, seed=2)
    assert_same_details(details(scaled), expected)
    assert np.all(details(lambda local: local._replace(noise=local.noise + 0.5)).se < expected.se)


def test_pilots_and_powers_of_a_channel_reach_the_frame():
    class Mine(cf.CellFreeChannel):
        def assign_pilots(self, deployment, seed):
            return tf.ones_like(deployment.pilot)

        def assign_powers(self, deployment):
            return 7 * tf.ones_like(deployment.power)

    for scenario in (BLOCK, GRID):
        seen = (
            cf.CellFreeLink(scenario, "llsf", decoder="fast", channel=Mine(scenario)).details(1).observation
        )
        assert_array_equal(seen.pilot, [[1] * 4])
        assert_array_equal(seen.power, [[7] * 4])


class Learned(cf.LocalMMSECombiner):
    """One weight of its own, and one inside a layer that is built at its first call."""

    def __init__(self, name_of_stock, start=0.3):
        super().__init__(name_of_stock)
        self.start, self.dense = start, keras.layers.Dense(1)

    def build(self, input_shape):
        self.share = self.add_weight(shape=(), initializer=keras.initializers.Constant(self.start))

    def combining_vectors(self, h_hat, error_covariance, serving, symbol_variance):
        share = self.share * self.dense(symbol_variance[..., None])[:, :, None, :, 0]
        stock = super().combining_vectors(h_hat, error_covariance, serving, symbol_variance)
        return stock + tf.complex(share, 0.0) * h_hat


def test_weights_get_gradients_and_are_saved(tmp_path):
    link = cf.CellFreeLink(BLOCK, "llr-m", combiner=Learned("l-mmse", 0.1))
    with tf.GradientTape() as tape:
        details = link.details(1, 0.0, seed=2)
        loss = tf.reduce_mean(tf.abs(details.llr[-1])) + tf.reduce_mean(details.se)
    gradients = tape.gradient(loss, link.trainable_variables)
    assert len(gradients) == 3 and all(np.isfinite(g).all() and np.any(g) for g in gradients)
    link.combiner.share.assign(0.02)
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras", {"Learned": Learned})
    assert (loaded.combiner.start, loaded.combiner.combiner) == (0.1, "l-mmse")
    assert_array_equal(loaded.details(1, 0.0, seed=2).llr, link.details(1, 0.0, seed=2).llr)


def test_a_detector_is_saved_with_its_layers(slot, tmp_path):
    grid, _, (y, h, *_), _ = slot
    detector = cf.CellFreeDetector(grid, 2, cf.LLRMAPSelector(rule="target"), combiner=Learned("mr"))
    expected = detector(y, h, 0.0, 0.02)
    inputs = [keras.Input(part.shape[1:], dtype="complex64") for part in (y, h)]
    keras.Model(inputs, detector(*inputs, 0.0, 0.02)).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras", {"Learned": Learned})
    assert_allclose(loaded([y, h]), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["channel", "selector", "combiner", "lsfd", "demapper", "decoder", "scenario"]
)
def test_assigning_a_part_is_refused(name):
    with pytest.raises(cf.InputError, match=f"{name} cannot be changed in a finished CellFreeLink"):
        setattr(cf.CellFreeLink(BLOCK, decoder="fast"), name, cf.LocalMMSECombiner("mr"))


def with_nan(values):
    return values * float("nan")


WRONG = [
    (
        "combiner",
        cf.LocalMMSECombiner,
        "combining_vectors",
        lambda w: w[..., :1],
        "must return vectors .* shape",
    ),
    (
        "combiner",
        cf.LocalMMSECombiner,
        "combining_vectors",
        tf.abs,
        "must return .* complex64 .* not float32",
    ),
    ("combiner", cf.LocalMMSECombiner, "combining_vectors", with_nan, "returned NaN"),
    ("combiner", cf.LocalMMSECombiner, "call", lambda local: local.z, "must return the LocalEstimates"),
    ("combiner", cf.LocalMMSECombiner, "call", lambda r: r._replace(z=with_nan(r.z)), "returned NaN"),
    ("lsfd", cf.LSFDCombiner, "weights_for", lambda a: a[1:], "must return weights"),
    ("lsfd", cf.LSFDCombiner, "moments", lambda m: m._replace(noise=with_nan(m.noise)), "returned NaN"),
    ("lsfd", cf.LSFDCombiner, "call", lambda r: r._replace(z=r.z[:, 1:]), "must return z"),
    ("demapper", cf.SoftMMSEDemapper, "call", lambda llr: None, "must return LLRs .* not NoneType"),
    ("demapper", cf.SoftMMSEDemapper, "call", with_nan, "returned NaN"),
    ("demapper", cf.SoftMMSEDemapper, "soft_symbols", lambda soft: soft.mean, "must return SoftSymbols"),
    ("channel", cf.CellFreeChannel, "call", lambda sent: sent[0], "must return the pair"),
    ("channel", cf.CellFreeChannel, "received_data", with_nan, "returned NaN"),
    (
        "channel",
        cf.CellFreeChannel,
        "assign_pilots",
        lambda pilot: pilot + 1,
        "must return pilots from 0 to 1",
    ),
    ("selector", cf.LLRMAPSelector, "scores", with_nan, "returned NaN"),
]


@pytest.mark.parametrize(("argument", "kind", "method", "change", "message"), WRONG)
def test_a_wrong_result_names_its_layer_and_step(argument, kind, method, change, message):
    layer = changing(kind, method, change)(*[BLOCK] * (argument == "channel"))
    link = cf.CellFreeLink(BLOCK, decoder="fast", **{"selector": "llsf"} | {argument: layer})
    with pytest.raises(cf.InputError, match=f"Mine.{method} {message}"):
        link(1, 5.0)


def test_nan_is_named_in_a_graph():
    combiner = changing(cf.LocalMMSECombiner, "combining_vectors", with_nan)()
    link = cf.CellFreeLink(BLOCK, "llsf", decoder="fast", combiner=combiner)
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"Mine\.combining_vectors returned NaN"):
        tf.function(lambda: link(1, 5.0))()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            lambda: {"channel": cf.CellFreeChannel("small")},
            "another scenario .* network.num_aps is 16 against 5",
        ),
        (lambda: {"combiner": cf.LocalMMSECombiner(precision="double")}, "LocalMMSECombiner has double"),
        (lambda: {"combiner": cf.LocalMMSECombiner}, "not the class LocalMMSECombiner itself"),
        (lambda: {"lsfd": cf.LocalMMSECombiner()}, "lsfd must be a LSFDCombiner"),
        (lambda: {"demapper": cf.SoftMMSEDemapper(4)}, "has 4 bits per symbol"),
        (lambda: {"demapper": cf.SoftMMSEDemapper([1, 1j, -1, -1j])}, "another constellation"),
        (lambda: {"selector": cf.LLRMAPSelector("paper")}, "another scenario"),
        (lambda: {"selector": cf.LLRMAPSelector(rule="target", constellation=4)}, "has 4 bits per symbol"),
        (
            lambda: {"selector": "all", "receiver": "jed", "combiner": OwnMR()},
            "'jed' has no use for the combiner",
        ),
        (
            lambda: {"receiver": "adaptive-ic", "lsfd": SPOILERS["weights_for"][1](None)},
            "Override adaptive_weights",
        ),
    ],
)
def test_a_layer_that_does_not_fit_is_refused(options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.CellFreeLink(BLOCK, decoder="fast", **options())(1, 5.0)


def test_a_receiver_says_that_it_leaves_a_layer_out(monkeypatch):
    with pytest.warns(UserWarning, match="no use for the combiner OwnMR. Only the selector uses it"):
        cf.CellFreeLink(BLOCK, "llr-m", "centralized-ic", "fast", combiner=OwnMR())(1, 5.0)
    monkeypatch.setattr(RECEIVERS, "entries", dict(RECEIVERS.entries))
    cf.register_receiver("sum")(lambda view: lambda _: view.demap(view.local.combine().cancel()))
    link = cf.CellFreeLink(BLOCK, "all", "sum", "fast", combiner=OwnMR(), lsfd=SPOILERS["lsfd call"][1](None))
    with pytest.raises(cf.InputError, match="'sum' has no use for the lsfd Mine"):
        link(1, 5.0)


@pytest.mark.parametrize("selector", ["llr-m", "llr-target"])
def test_llr_selectors_score_with_the_given_layers(selector):
    def serving(**layers):
        return cf.CellFreeLink(BLOCK, selector, decoder="fast", **layers).details(8, 10.0, seed=2).serving

    assert np.any(serving(combiner=OwnMR()) != serving())
    assert np.any(
        serving(demapper=changing(cf.SoftMMSEDemapper, "call", tf.math.reciprocal_no_nan)()) != serving()
    )
