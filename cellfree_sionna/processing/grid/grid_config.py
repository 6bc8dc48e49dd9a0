"""A resource grid as plain values, so that a layer which holds one can be saved."""

from typing import Any

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from ...errors import InputError


def grid_to_config(grid: ResourceGrid) -> dict[str, Any]:
    """Numbers and lists that JSON can hold, with the pilots as they are sent."""
    pilots = np.asarray(grid.pilot_pattern.pilots)
    return {
        "num_ofdm_symbols": int(grid.num_ofdm_symbols),
        "fft_size": int(grid.fft_size),
        "subcarrier_spacing": float(grid.subcarrier_spacing),
        "num_tx": int(grid.num_tx),
        "num_streams_per_tx": int(grid.num_streams_per_tx),
        "cyclic_prefix_length": int(grid.cyclic_prefix_length),
        "num_guard_carriers": [int(number) for number in grid.num_guard_carriers],
        "dc_null": bool(grid.dc_null),
        "precision": grid.precision,
        "pilot_indices": np.flatnonzero(grid.pilot_pattern.mask).tolist(),
        "pilots": [pilots.real.ravel().tolist(), pilots.imag.ravel().tolist()],
    }


def grid_from_config(config: dict[str, Any]) -> ResourceGrid:
    """The grid that `grid_to_config` described."""
    settings = dict(config)
    indices, (real, imaginary) = settings.pop("pilot_indices"), settings.pop("pilots")
    grid = ResourceGrid(**settings)
    mask = np.zeros(grid.pilot_pattern.mask.shape, bool)
    mask.flat[list(indices)] = True
    pilots = (np.array(real) + 1j * np.array(imaginary)).reshape(grid.num_tx, grid.num_streams_per_tx, -1)
    grid.pilot_pattern = PilotPattern(mask, pilots, precision=grid.precision)
    return grid


def as_grid(grid: object) -> ResourceGrid:
    """A grid from itself, or from a saved layer's configuration."""
    if isinstance(grid, dict):
        return grid_from_config(grid)
    if not isinstance(grid, ResourceGrid):
        raise InputError(f"resource_grid must be a Sionna ResourceGrid, not {type(grid).__name__}.")
    return grid
