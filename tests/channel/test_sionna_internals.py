"""The private parts of Sionna that `channel/sionna_internals.py` relies on."""

import inspect
import re
from pathlib import Path

import sionna.phy

from cellfree_sionna.channel import sionna_internals

#: The names that the module itself makes up
OURS = {"_original", "_thread", "_draws", "_los_outdoors"}


def test_sionna_still_has_each_private_name():
    used = set(re.findall(r'(?:\.|def |")(_[a-z]\w*)', inspect.getsource(sionna_internals))) - OURS
    phy = Path(sionna.phy.__file__).parent
    files = [phy / "config.py", phy / "ofdm/pilot_pattern.py", *phy.glob("channel/tr38901/*.py")]
    defined = set(re.findall(r"(?:def |self\.)(_\w+)(?:\(| *=[^=])", "".join(map(Path.read_text, files))))
    assert len(used) > 15
    assert not used - defined, "This version of Sionna has moved these. Adapt channel/sionna_internals.py."
