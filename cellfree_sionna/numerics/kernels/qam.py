"""The LLRs of square QAMs, whose real and imaginary parts are each a PAM with bits of its own."""

import math

import numpy as np

from .runtime import kernel

#: Below this, a sum of probabilities has lost its precision, and its largest term stands for it.
_LEAST_SUM = 1e-300


@kernel
def qam_llrs(
    matched: np.ndarray, snr: np.ndarray, prior: np.ndarray, bits_per_part: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Extrinsic LLRs in the shape of `prior`, which are 0 for the bits that a row's modulation lacks.

    Args:
        matched: [rows, num_symbols, 2], both parts of z·conj(α)/γ².
        snr: [rows, num_symbols], |α|²/γ².
        prior: [rows, num_symbols, most bits per part, 2].
        bits_per_part: [rows].
        levels: For each number of bits per part, the amplitude of each label.
    """
    llr, logit, weight = np.zeros_like(prior), np.empty(levels.shape[1]), np.empty(levels.shape[1])
    for row, bits in enumerate(bits_per_part):
        size = 1 << bits
        for symbol in range(matched.shape[1]):
            for part in range(2):
                if bits == 1:
                    llr[row, symbol, 0, part] = -4 * levels[1, 0] * matched[row, symbol, part]
                    continue
                largest = -math.inf
                for label in range(size):
                    level = levels[bits, label]
                    value = level * (2 * matched[row, symbol, part] - level * snr[row, symbol])
                    for bit in range(bits):
                        value += (label >> bits - 1 - bit & 1) * prior[row, symbol, bit, part]
                    logit[label], largest = value, max(largest, value)
                for label in range(size):
                    weight[label] = math.exp(max(logit[label] - largest, -700))
                for bit in range(bits):
                    zero = one = 0.0
                    best_zero = best_one = -math.inf
                    for label in range(size):
                        if label >> bits - 1 - bit & 1:
                            one, best_one = one + weight[label], max(best_one, logit[label])
                        else:
                            zero, best_zero = zero + weight[label], max(best_zero, logit[label])
                    posterior = best_one - best_zero if min(zero, one) < _LEAST_SUM else math.log(one / zero)
                    llr[row, symbol, bit, part] = posterior - prior[row, symbol, bit, part]
    return llr
