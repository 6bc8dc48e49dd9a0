"""Fading through a small reflecting surface beside each AP, which is not Gaussian."""

import tensorflow as tf

import cellfree_sionna as cf


class ReflectedChannel(cf.CellFreeChannel):
    """Half of each link's power arrives by way of the surface's elements. E[h·hᴴ] is still the drop's."""

    num_elements = 4

    def fading(self, deployment, seed):
        def normal(seed, *shape):
            parts = tf.random.stateless_normal([2, *shape], seed, stddev=0.5**0.5, dtype=self.rdtype)
            return tf.complex(parts[0], parts[1])

        seeds, batch = tf.random.split(seed, 3), tf.shape(deployment.root)[0]
        _, num_aps, num_users, _, size = deployment.root.shape
        to_ap = normal(seeds[0], batch, num_aps, size, self.num_elements) / self.num_elements**0.5
        from_users = normal(seeds[1], batch, num_aps, self.num_elements, num_users)
        reflected = tf.einsum("blkmn,blnk->blmk", deployment.root, to_ap @ from_users)
        return (super().fading(deployment, seeds[2]) + reflected) / 2**0.5


def link(scenario, **options):
    return cf.CellFreeLink(scenario, channel=ReflectedChannel(scenario), **options)
