"""Small networks and random tensors that several tests use."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cellfree_sionna import Scenario

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"
NETWORKS = ["network_6aps_5users.npz", "network_9aps_8users.npz"]
COMMAND = [sys.executable, "-m", "cellfree_sionna"]


def reference(name):
    if not (REFERENCE / name).exists():
        pytest.skip(f"The reference data is not in {REFERENCE}")
    return SimpleNamespace(**np.load(REFERENCE / name))


def tiny(**changes):
    """5 APs and 4 users on 2 pilots. `frame__coderate=…` changes `frame.coderate`."""
    sizes = {"network.num_aps": 5, "network.num_users": 4, "network.side_m": 200, "frame.num_pilots": 2}
    cheap = {"frame.num_data_symbols": 32, "receiver.moment_draws": 20}
    return Scenario.load("small", sizes | cheap | {key.replace("__", "."): v for key, v in changes.items()})


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_frame(seed=0, batch=2, aps=3, antennas=2, users=4, symbols=5):
    """The arguments of `LocalMMSECombiner`, with a link for every user."""
    rng = np.random.default_rng(seed)
    root = 0.3 * normal(rng, batch, aps, users, antennas, antennas)
    serving = rng.random((batch, aps, users)) < 0.5
    serving[:, rng.integers(aps, size=users), np.arange(users)] = True
    return {
        "y": normal(rng, batch, aps, antennas, symbols),
        "h_hat": normal(rng, batch, aps, antennas, users),
        "error_covariance": root @ root.conj().swapaxes(-1, -2),
        "serving": serving,
        "power": rng.uniform(0.5, 2, (batch, users)),
        "no": 0.4,
    }


def view_of(scenario, snr_db=5.0, batch=1, selector="all", seed=3):
    """What a receiver is given, the true channel and the sent symbols."""
    from cellfree_sionna import CellFreeLink
    from cellfree_sionna.numerics.seeds import as_seed

    pipeline = replace(CellFreeLink(scenario, selector, decoder="fast").pipeline, until="bits")
    drop = pipeline.drop(batch, as_seed(seed))
    state = pipeline.start(drop, snr_db)
    _, x = pipeline.transmit(state.coding, drop.first.seed)
    frame = pipeline.propagate(drop, state.point, drop.first, x)
    view = pipeline.view(pipeline.receiver, frame)
    view = view.with_links(pipeline.select(frame, None), pipeline.selector.serves_everyone)
    return view, frame.h.numpy(), x.numpy()


def cellfree(*arguments, cwd=None):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=400, check=False
    )
