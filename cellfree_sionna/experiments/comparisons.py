"""These names have moved to `simulations`."""

from .simulations import BY_GAIN, BY_LLR, L_MMSE, trial_count, with_ratios

__all__ = ["BY_GAIN", "BY_LLR", "L_MMSE", "trial_count", "with_ratios"]
