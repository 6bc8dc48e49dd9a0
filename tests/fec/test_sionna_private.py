"""The private parts of Sionna that the codes rely on are still there."""

import inspect
import re

from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter

from cellfree_sionna.fec import sionna_private


def test_sionna_has_each_private_attribute_that_is_used():
    transmitter = PUSCHTransmitter(PUSCHConfig())
    blocks = {"decoder": LDPC5GDecoder(LDPC5GEncoder(20, 40)), "transmitter": transmitter}
    blocks["encoder"] = sionna_private.tb_encoder_of(transmitter)
    used = set(re.findall(r"(\w+)\.(_\w+)", inspect.getsource(sionna_private)))
    moved = sorted(f"{owner}.{name}" for owner, name in used if not hasattr(blocks[owner], name))
    assert len(used) > 10
    assert not moved, f"This version of Sionna lacks {moved}. Adapt fec/sionna_private.py."
