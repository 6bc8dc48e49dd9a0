"""A user's program for release 0248dee. It uses the documented names only, and is never edited.

It is also a plugin for the command line.
"""

import numpy as np
import tensorflow as tf

import cellfree_sionna as cf

SELECTORS = "all small-cell random:aps_per_user=2 llsf:share=0.8 lecg:aps_per_user=2 dcc llr-m:mean=linear"
SELECTORS += " llr-llsf llr-lecg:max_users_per_ap=2 llr-target:target=9 near:db=6"
RECEIVERS = "lsfd adaptive-ic feedback-ic:reestimate=2:rescue=1 centralized-ic mb-df:branches=2 jed:steps=2"
RECEIVERS += " genie-ic sionna-lmmse sionna-mmse-pic sionna-ep:steps=2 sionna-kbest:k=4 sionna-ml"
RECEIVERS += " weighted:damping=0.9 genie-symbols"


@cf.register_selector("near")
def near(view, *, db=10.0):
    luck = tf.random.stateless_uniform(tf.shape(view.gain), view.seed)
    close = view.gain >= tf.reduce_max(view.gain, axis=1, keepdims=True) * 10 ** (-db / 10)
    return (close | (luck > 0.9)) & view.active[:, None] & (view.observation.deployment.gain > 0)


@cf.register_receiver("weighted")
def weighted(view, *, damping=1.0):
    combined = view.local.combine(view.lsfd_weights)
    links = tf.reduce_sum(tf.cast(view.serving, tf.float32), (1, 2))

    def detect(feedback):
        soft = None
        if feedback is not None:
            decoded, llr, soft = feedback
            assert decoded.info.shape[-1] == view.scenario.frame.k and llr.shape == decoded.extrinsic.shape
            soft = soft._replace(mean=soft.mean * damping)
        estimate = combined.cancel(soft)
        return cf.Detection(view.demap(estimate, feedback), links, estimate.sinr(), view.serving)

    return detect


@cf.register_receiver("genie-symbols", iterative=False)
def genie_symbols(view):
    _, x = view.genie
    return lambda _: cf.SoftMMSEDemapper(2)(x, 1.0, 0.5)


def by_hand(scenario):
    channel, combiner = cf.CellFreeChannel(scenario), cf.LocalMMSECombiner("l-mmse")
    lsfd, demapper = cf.LSFDCombiner("optimal", 8, False), cf.SoftMMSEDemapper(2)
    selector = cf.LLRMAPSelector(scenario, "mean", mean="db", decoder="fast")
    x = demapper.points[np.random.default_rng(0).integers(4, size=(2, 4, 32))]
    seen, h = channel(x, channel.deploy(2, 5), 3.0, None, 6)
    y, h_hat, error, power, _, _, _, deployment = seen
    gain, covariance, _, _, _, _, _ = deployment
    serving = selector(y, h_hat, error, gain, power)
    local = combiner(y, h_hat, error, serving, power, 1.0)
    moments = lsfd.moments(combiner, seen, serving, 7)
    combined = lsfd(local, moments)
    llr = demapper(*combined.cancel())
    own = channel.deploy(covariance=covariance, no=2.0)
    return {
        "scores": selector.scores(y, h_hat, error, selector.candidates(gain, power > 0), power),
        "local z": local.links.dense(local.z),
        "local gain": local.gain,
        "local noise": local.noise,
        "alone": local.alone().sinr(),
        "moments": moments.mean,
        "weights": lsfd.weights_for(moments),
        "combined gain": combined.gain,
        "combined noise": combined.noise,
        "llr": llr,
        "cancelled": demapper(*combined.cancel(demapper.soft_symbols(llr)), prior=llr),
        "own gain": own.gain,
        "se": cf.spectral_efficiency(h, h_hat, error[0], serving[0], 1.0, num_pilots=2, coherence_length=34),
        "costs": [cf.fronthaul_load(4, 2), cf.operation_counts(5, 2, 4, 2)["jed"]],
    }


def results(scenario_file):
    scenario = cf.Scenario.load(scenario_file, {"receiver.combiner": "lp-mmse"})
    found = by_hand(scenario)
    pairs = [(name, "soft-ic") for name in SELECTORS.split()] + [("llsf", name) for name in RECEIVERS.split()]
    for selector, receiver in [*pairs, ("all", "centralized-ic"), ("all", "mb-df")]:
        link = cf.CellFreeLink(scenario, selector, receiver, "fast")
        details = link.details(1, -3.0, seed=[1, 2])
        found[f"{selector} {receiver} llr"] = details.llr
        found[f"{selector} {receiver} serving"] = details.serving
        if receiver != "genie-symbols":
            found[f"{selector} {receiver} costs"] = np.r_[details.se[0], details.fronthaul]
    decoder = cf.FastLDPC5GDecoder(link.encoder, False, True, 5, False)
    found["decoded"] = decoder(found["llr"])
    return {name: np.asarray(values) for name, values in found.items()}
