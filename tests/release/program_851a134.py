"""A user's program for release 851a134. It uses the documented names only, and is never edited.

It overrides each documented step, and uses each documented member of the `View`.
"""

import keras
import numpy as np
import tensorflow as tf

import cellfree_sionna as cf

#: What the schemes below saw in their last call
SEEN = {}


class Channel(cf.CellFreeChannel):
    def deploy(self, batch_size, seed):
        covariance = super().deploy(batch_size, seed).covariance
        return super().deploy(seed=seed, covariance=tf.math.conj(covariance))

    def assign_pilots(self, deployment, seed):
        return tf.random.stateless_uniform(tf.shape(deployment.pilot), seed, 0, 2, tf.int32)

    def assign_powers(self, deployment):
        return deployment.power * [1.0, 0.5, 2.0, 1.0]

    def received_data(self, h, x, power, seed):
        return super().received_data(h, x, power, seed) * np.exp(0.2j)


class Combiner(cf.LocalMMSECombiner):
    def __init__(self, loading=1.0, **kwargs):
        super().__init__(**kwargs)
        self.loading = self.add_weight(shape=(), initializer=keras.initializers.Constant(loading))

    def combining_vectors(self, h_hat, error_covariance, serving, symbol_variance):
        loading = tf.complex(self.loading * tf.eye(h_hat.shape[2]), 0.0)
        return tf.linalg.solve(h_hat @ tf.linalg.adjoint(h_hat) + loading, h_hat)


class Suppressing(cf.LocalMMSECombiner):
    def suppressed_users(self, serving):
        return super().suppressed_users(serving) & [True, False, False, True]


class LSFD(cf.LSFDCombiner):
    def moments(self, combiner, observation, serving, seed):
        moments = super().moments(combiner, observation, serving, seed)
        return moments._replace(noise=30 * moments.noise)

    def weights_for(self, moments):
        return super().weights_for(moments) ** 2


class Adaptive(cf.LSFDCombiner):
    def adaptive_weights(self, local, symbol_variance):
        return super().adaptive_weights(local, symbol_variance + 2)


class Demapper(cf.SoftMMSEDemapper):
    def logits(self, z, gain, variance):
        return super().logits(z, gain, 1.5 * variance)

    def soft_symbols(self, llr):
        return super().soft_symbols(0.02 * llr)


class Selector(cf.LLRMAPSelector):
    def candidates(self, gain, active):
        return super().candidates(gain, active) | np.eye(5, 4, -1, bool)

    def scores(self, *args, **kwargs):
        return super().scores(*args, **kwargs) * tf.constant([9.0, 1, 0.1, 1, 9])[:, None]

    def choose(self, score, candidates, active):
        return candidates & (score >= 0.05 * tf.reduce_max(score, 1, keepdims=True))


class SoftSelector(cf.LLRMAPSelector):
    def call(self, y, h_hat, error_covariance, gain, power):
        return self.link_weights(y, h_hat, error_covariance, gain, power, temperature=3.0)


class CallingChannel(cf.CellFreeChannel):
    def call(self, *args, **kwargs):
        observation, h = super().call(*args, **kwargs)
        return observation._replace(h_hat=0.8 * observation.h_hat), h


class CallingCombiner(cf.LocalMMSECombiner):
    def call(self, *args, **kwargs):
        local = super().call(*args, **kwargs)
        return local._replace(noise=2 * local.noise)


class CallingLSFD(cf.LSFDCombiner):
    def call(self, *args, **kwargs):
        combined = super().call(*args, **kwargs)
        return combined._replace(noise=1.5 * combined.noise)


class CallingDemapper(cf.SoftMMSEDemapper):
    def call(self, *args, **kwargs):
        return 6 * tf.tanh(super().call(*args, **kwargs) / 6)


class Precoder(cf.CellFreePrecoder):
    def allocate(self, *args, **kwargs):
        return 0.5 * super().allocate(*args, **kwargs)


@cf.register_selector("hosted")
def hosted(view):
    candidates = view.estimated_gain >= 0.01 * tf.reduce_max(view.estimated_gain, 1, keepdims=True)
    chosen = view.select_with(cf.LLRMAPSelector(view.scenario, decoder="fast"), candidates)
    score = view.reported(view.llr_scores(candidates, decode=False), candidates)
    SEEN.update({"hosted": chosen.serving, "score": score, "quantized": view.quantized})
    return view.completed(chosen.serving, score, max_users_per_ap=3)


@cf.register_receiver("genie-tour")
def genie_tour(view):
    links, local, (h, x) = view.links, view.local, view.genie
    sizes = view.bits_per_symbol, view.num_users, view.num_pilots, view.coherence_length, view.rounds
    facts = view.num_info_bits, view.settings.moment_draws, view.precision == "single", view.serves_everyone
    unset = view.link_weights, view.air, view.given_moments, view.given_weights, view.selector_traffic
    variance = tf.fill(tf.shape(view.observation.power), 0.5)
    SEEN.update(
        {
            "settings": [*sizes, *facts, *(part is None for part in unset)],
            "seed": view.seed,
            "active": view.active,
            "gain": view.gain,
            "channel": h,
            "symbols": x,
            "serving": view.per_stream(view.per_transmitter(view.serving)),
            "filtered": links.dense(view.filtered(view.frame, links, combiner="mr").z),
            "statistics": links.dense(view.moments.mean),
            "weights": links.dense(view.lsfd_weights),
            "bound": view.use_and_then_forget_sinr(),
            "adaptive": view.combine_adaptively(local, variance).cancel().sinr(),
            "central": view.central.parallel().cancel().sinr(),
            "central on": view.central_on(view.frame).parallel().cancel().sinr(),
            "points": view.demapper.points,
            "passed alone": view.decode_links(links, view.demap(local.alone())).passed,
            "decoded locally": view.decoded_locally(links, 1.0).decoded,
        }
    )
    arrived = view.fronthaul.send_samples(local.z, view.fronthaul.aps_of(links), 6)
    combined = view.combine(local._replace(z=arrived.values))

    def detect(feedback):
        return view.demap(combined.cancel(None if feedback is None else feedback.soft), feedback)

    return detect


def links(scenario):
    """The selector, the receiver and the layers of each link."""
    calling = {
        "channel": CallingChannel(scenario),
        "combiner": CallingCombiner(),
        "lsfd": CallingLSFD(num_draws=20),
        "demapper": CallingDemapper(2),
    }
    steps = {"combiner": Combiner(3.0), "lsfd": LSFD(num_draws=20), "demapper": Demapper(2)}
    return {
        "steps": ("llsf", "soft-ic", steps | {"channel": Channel(scenario)}),
        "calls": ("llsf", "soft-ic", calling),
        "adaptive": ("llsf", "adaptive-ic", {"combiner": Suppressing(), "lsfd": Adaptive()}),
        "selector": (Selector(scenario, decoder="fast"), "lsfd", {}),
        "soft selector": (SoftSelector(scenario, decoder="fast"), "lsfd", {}),
        "view": ("hosted", "genie-tour", {}),
    }


def downlink(scenario):
    observation, _ = cf.CellFreeChannel(scenario)(np.ones((1, 4, 32)), seed=5)
    precoder = Precoder("l-mmse", 8)
    moments = precoder.moments(observation, observation.gain > 0, 7)
    power = precoder.allocate(moments, observation.gain, 200.0)
    return precoder(observation.h_hat, observation.error_covariance, moments, power, 200.0)


def results(scenario):
    found = {"precoders": downlink(scenario)}
    for name, (selector, receiver, layers) in links(scenario).items():
        details = cf.CellFreeLink(scenario, selector, receiver, "fast", **layers).details(
            2, -3.0, seed=[1, 2]
        )
        found |= {f"{name} llr": details.llr, f"{name} serving": details.serving}
        if name != "view":
            found[f"{name} se"] = details.se
    return {name: np.asarray(values) for name, values in (found | SEEN).items()}


def own_link(scenario):
    combiner = Combiner()
    combiner.loading.assign(2.5)
    return cf.CellFreeLink(scenario, "llsf", decoder="fast", combiner=combiner)


def study_of_own_link(link, folder, trials):
    return cf.run_study({"mine": link}, folder, snr_db=[-5, 0], trials=trials, seed=3)


def sweep(scenario, folder, trials):
    values = {"frame.num_pilots": [1, 2]}
    return cf.run_study(scenario, folder, "llsf", "lsfd", [-5, 0], trials, sweep=values, frames=3, seed=4)
