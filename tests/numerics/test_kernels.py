"""The kernels for small matrices against their TensorFlow forms."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cellfree_sionna.numerics import linalg, mixing, small_matrices
from cellfree_sionna.numerics.joint import joint_weights
from cellfree_sionna.numerics.links import Links
from tests.support import normal

SIZE, CHANNELS, SEED = st.integers(1, 6), st.sampled_from([2, 16, 37]), st.integers(0, 999)


def random(seed, *shape):
    return tf.constant(normal(np.random.default_rng([seed, *shape]), *shape), tf.complex64)


def both(function, *arguments):
    """By the kernel, and by TensorFlow. A function of links takes the choice from them."""
    if isinstance(links := arguments[0], Links):
        return function(Links.of(links.serving, compiled=True), *arguments[1:]), function(*arguments)
    return function(*arguments, compiled=True), function(*arguments)


@given(SEED, SIZE, SIZE, SIZE, CHANNELS, st.booleans(), st.booleans(), st.booleans())
def test_products(seed, rows, inner, columns, num_channels, adjoint_a, adjoint_b, shared):
    a, b = (
        random(seed, 2, 3, rows, inner, num_channels),
        random(seed, 3, inner, columns, 1 if shared else num_channels),
    )
    given = small_matrices.adjoint(a) if adjoint_a else a, small_matrices.adjoint(b) if adjoint_b else b
    for found in both(small_matrices.product, *given, adjoint_a, adjoint_b):
        assert_allclose(found, np.einsum("abikc,bkjc->abijc", a, b), atol=1e-5)


@given(SEED, SIZE, SIZE, st.booleans())
def test_tiny_products_in_double_precision(seed, rows, columns, adjoint_b):
    a, b = (tf.cast(random(seed, *shape), tf.complex128) for shape in ((2, 5, rows, 2), (5, 2, columns)))
    found, _ = both(linalg.matmul, a, tf.linalg.adjoint(b) if adjoint_b else b, adjoint_b)
    assert_allclose(found, a.numpy() @ b.numpy(), atol=1e-12)


@given(SEED, SIZE, SIZE, CHANNELS)
def test_solving(seed, size, columns, num_channels):
    matrix = small_matrices.gram_plus_identity(random(seed, 3, 4, size, num_channels))
    assert_allclose(
        *both(small_matrices.solve, matrix, random(seed, 3, size, columns, num_channels)), atol=1e-4
    )


@given(SEED, SIZE, CHANNELS)
def test_triangularising_keeps_the_sufficient_statistics(seed, users, num_channels):
    silent = np.arange(users)[:, None] == 1
    h, y = random(seed, 2, 7, users, num_channels) * ~silent, random(seed, 2, 7, num_channels)
    for rotated, triangle in both(small_matrices.triangularised, y, h):
        assert_allclose(
            small_matrices.gram_plus_identity(triangle), small_matrices.gram_plus_identity(h), atol=1e-4
        )
        assert_allclose(
            small_matrices.applied(triangle, rotated, True), small_matrices.applied(h, y, True), atol=1e-4
        )


@given(SEED, SIZE, st.integers(1, 20), st.integers(1, 3), st.sampled_from([1, 5]))
def test_joint_weights(seed, aps, users, width, num_channels):
    rng = np.random.default_rng(seed)
    links = Links.of(tf.constant(rng.random((2, aps, users)) < 0.7))
    rows, variance = (
        random(seed, 2 * aps, width, users, num_channels),
        rng.random((2, users, users), np.float32),
    )
    assert_allclose(*both(joint_weights, links, rows, tf.constant(variance), links.ap), atol=2e-4)


@given(SEED, SIZE, SIZE, SIZE, st.sampled_from([0, 0.4, 1]))
def test_mixing_between_antennas_links_and_users(seed, aps, antennas, users, density):
    links = Links.of(tf.constant(np.random.default_rng(seed).random((2, aps, users)) < density))
    h, y = random(seed, 2 * aps, antennas, users, 1), random(seed, 2 * aps, antennas, 19)
    for values in (y, h):
        outputs, plain = both(mixing.filter_outputs, links, links.listed(h), values)
        assert_allclose(outputs, plain, atol=1e-5)
        assert_allclose(*both(mixing.weighted_sums, links, random(seed, len(plain), 1), plain), atol=1e-4)
    assert_allclose(*both(mixing.at_antennas, links, h, random(seed, len(links.ap), 19)), atol=1e-5)


@pytest.mark.parametrize("graph", [False, True])
def test_kernels_keep_the_gradients(graph):
    def slope(h, compiled):
        links = Links.of(tf.ones([1, 5, 3], tf.bool), compiled)
        with tf.GradientTape() as tape:
            tape.watch(h)
            y, triangle = small_matrices.triangularised(h[:, :, 0] ** 2, h, compiled=compiled)
            filters = small_matrices.mmse_filters(
                triangle, tf.eye(3, dtype=h.dtype)[None, ..., None], compiled=compiled
            )
            weights = joint_weights(links, h[0, :, None], tf.ones([1, 3, 3]), links.ap)
            flat = h[0, :, None, :, :1]
            z = mixing.filter_outputs(links, flat, h[0, :, :1])
            mixed = mixing.weighted_sums(links, weights[..., 0], z), mixing.at_antennas(links, flat, z)
            parts = small_matrices.applied(filters, y, True, compiled=compiled), weights, *mixed
            loss = sum(tf.reduce_sum(linalg.abs_squared(part)) for part in parts)
        return tape.gradient(loss, h)

    h = random(0, 1, 5, 3, 4)
    found = (tf.function(slope, autograph=False) if graph else slope)(h, True)
    assert_allclose(found, slope(h, False), atol=1e-3)
