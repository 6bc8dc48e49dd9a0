"""A channel that ages during the data, by Jakes's correlation."""

import numpy as np
import tensorflow as tf
from scipy.special import j0

import cellfree_sionna as cf


class AgeingChannel(cf.CellFreeChannel):
    """h_n = ρ_n h + √(1 − ρ_n²) g with ρ_n = J₀(2π·doppler·n). `doppler` is in cycles per sample."""

    def __init__(self, scenario, doppler=0.001, **kwargs):
        super().__init__(scenario, **kwargs)
        self.doppler = doppler

    def call(self, x, deployment=None, snr_db=None, active=None, seed=None):
        seed = tf.random.uniform([2], 0, 2**31, tf.int64) if seed is None else tf.broadcast_to(seed, [2])
        seen, h = super().call(x, deployment, snr_db, active, seed)
        seeds = tf.random.split(seed)
        rho = j0(2 * np.pi * self.doppler * np.arange(1, x.shape[2] + 1))
        # [batch, num_aps, num_ap_antennas, num_users, num_symbols]
        aged = h[..., None] * rho + self.fading(seen.deployment, seeds[0])[..., None] * np.sqrt(1 - rho**2)
        return seen._replace(y=self.received_data(aged, x, seen.power, seeds[1])), h


def link(scenario, **options):
    return cf.CellFreeLink(scenario, channel=AgeingChannel(scenario), **options)
