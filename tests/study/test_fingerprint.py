"""Trials of different code or weights never pool."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from cellfree_sionna import FronthaulQuantizer, InputError, register_receiver, run_study
from cellfree_sionna.schemes.registry import RECEIVERS
from cellfree_sionna.study.storage.merge import merge_studies
from tests.study.made_up import record, write
from tests.study.test_identity import contents
from tests.support import tiny

pytestmark = pytest.mark.usefixtures("made_up_trials")
SOURCE = """
def helper(x):
    return x * 2.0

class Mine(keras.Layer):
    def __init__(self):
        super().__init__()
        self.gain, self.clip = self.add_weight(shape=(), initializer="ones"), 5

    def call(self, x):
        return x + self.gain

layer, table, scale = Mine(), {"a": np.ones(3)}, tf.Variable(1.0)

def receiver(view, *, depth=2):
    "A docstring"
    return lambda feedback: layer(helper(scale)) + table["a"]
"""


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(RECEIVERS, "entries", dict(RECEIVERS.entries))


def run(folder, source, trials=2, seed=0):
    names = {"__name__": "plugin", "tf": tf, "np": np, "keras": keras}
    exec(source, names)
    register_receiver("mine")(names["receiver"])
    return run_study(tiny(), folder, "llsf", "mine,lsfd", 0, trials, seed=seed)


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        (SOURCE + "scale.assign(-1.0)", "weights"),
        (SOURCE + "layer.gain.assign(0.5)", "weights"),
        (SOURCE + "table['a'][1] = 0", "weights"),
        (SOURCE + "layer.clip = 6", "settings"),
        (SOURCE.replace("depth=2", "depth=3"), "settings"),
        (SOURCE.replace("x * 2.0", "x * 3.0"), "code"),
        (SOURCE.replace("x + self", "x - self"), "code"),
    ],
    ids=range(7),
)
def test_a_changed_receiver_neither_resumes_nor_merges(tmp_path, source, kind):
    run(tmp_path / "first", SOURCE)
    run(tmp_path / "second", source, seed=1)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"llsf / mine .* other {kind}, and cannot be pooled"):
        run(tmp_path / "first", source, trials=4)
    with pytest.raises(InputError, match=f"other {kind} than the rest"):
        merge_studies([tmp_path / "first", tmp_path / "second"], tmp_path / "both")
    assert contents(tmp_path) == before


def test_comments_and_docstrings_may_change(tmp_path):
    run(tmp_path, SOURCE)
    edited = "# A comment\n" + SOURCE.replace("A docstring", "Another")
    assert list(run(tmp_path, edited, trials=4).final.trials) == [4, 4]


def test_old_trials_of_a_plugin_resume_with_a_warning(tmp_path):
    write(tmp_path, [record(receiver="mine")])
    with pytest.warns(UserWarning, match="without a record of your code"):
        run(tmp_path, SOURCE)


def test_old_trials_with_block_floating_point_never_pool(tmp_path):
    quantizer = FronthaulQuantizer(9, "block-floating-point", full_scale=8)
    register_receiver("mine")(lambda view: quantizer(view.local.z))
    old = write(tmp_path / "old", [record(5, receiver="mine")])
    new = run_study(tiny(), tmp_path / "new", "llsf", "mine", 0, 2).folder
    for use in (
        lambda: run_study(tiny(), old, "llsf", "mine", 0, 2),
        lambda: merge_studies([old, new], tmp_path / "both"),
        lambda: merge_studies([old], new),
    ):
        with pytest.raises(InputError, match=r"block floating point.*new folder"):
            use()
