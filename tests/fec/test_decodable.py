import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.fec.ldpc import LDPC5GEncoder

from cellfree_sionna import FastLDPC5GDecoder
from cellfree_sionna.fec.decodable import UndecodableCodeWarning, iterations_needed, warn_if_undecodable
from cellfree_sionna.scenario.frame import Frame

pytestmark = pytest.mark.filterwarnings("ignore::cellfree_sionna.fec.decodable.UndecodableCodeWarning")


def decodes(encoder, num_iter, schedule="flooding"):
    """Whether the noiseless all-zero word comes back. An LLR that stays 0 gives a 1."""
    decoder = FastLDPC5GDecoder(encoder, num_iter=num_iter, cn_schedule=schedule)
    return not np.any(decoder(np.full(encoder.n, -20.0)))


@given(st.integers(30, 900), st.sampled_from([0.2, 0.6, 0.8, 0.9, 0.93, 0.95]), st.sampled_from([None, 1, 2]))
def test_it_counts_the_iterations_that_the_decoder_needs(n, rate, base_graph):
    k = min(max(int(n * rate), 12, -(-n // (3 if base_graph == 1 else 5))), n * 19 // 20)
    encoder = LDPC5GEncoder(k, n, bg=base_graph and f"bg{base_graph}")
    for schedule in ("flooding", "layered"):
        needed = iterations_needed(k, n, base_graph, schedule == "layered")
        assert not decodes(encoder, min(needed - 1, 200), schedule)
        assert needed == np.inf or decodes(encoder, needed, schedule)


@pytest.mark.parametrize(
    ("k", "n", "num_iter"), [(190, 200, 20), (60, 64, 20), (243, 256, 20), (350, 400, 1)]
)
def test_the_named_rate_is_the_nearest_that_works(k, n, num_iter):
    with pytest.warns(UndecodableCodeWarning, match=f"k={k} and n={n}") as caught:
        warn_if_undecodable(k, n, 2, num_iter)
    rate = re.search(r"frame.coderate=(\S+)", str(caught[0].message))[1]
    named = Frame(num_data_symbols=n // 2, coderate=rate).k
    assert decodes(LDPC5GEncoder(named, n), num_iter)
    assert not decodes(LDPC5GEncoder(named + 1, n), num_iter)


def test_the_decoder_warns_only_of_such_codes():
    with pytest.warns(UndecodableCodeWarning, match=r"cannot be recovered.* 0.925 \(k=185\)"):
        FastLDPC5GDecoder(LDPC5GEncoder(190, 200))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        decoder = FastLDPC5GDecoder(LDPC5GEncoder(243, 256), num_iter=24)
        with pytest.raises(UndecodableCodeWarning, match="take 24 iterations, not 23"):
            decoder.num_iter = 23
