"""Link-level simulation of cell-free massive MIMO, as Keras layers for Sionna.

Names are imported on first use, so that the command line starts without TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, require_sionna_1

if TYPE_CHECKING:
    from .channel.pilot_patterns import reused_pilot_pattern as reused_pilot_pattern
    from .channel.topology import cell_free_topology as cell_free_topology
    from .fec.fast import FastLDPC5GDecoder as FastLDPC5GDecoder
    from .fec.harq import HARQDecoder as HARQDecoder
    from .fec.harq import HARQEncoder as HARQEncoder
    from .fec.transport import SoftTBDecoder as SoftTBDecoder
    from .layers.channel import CellFreeChannel as CellFreeChannel
    from .layers.demapper import SoftMMSEDemapper as SoftMMSEDemapper
    from .layers.estimator import CellFreeChannelEstimator as CellFreeChannelEstimator
    from .layers.local_combiner import LocalMMSECombiner as LocalMMSECombiner
    from .layers.lsfd_combiner import LSFDCombiner as LSFDCombiner
    from .layers.precoder import CellFreePrecoder as CellFreePrecoder
    from .layers.quantizer import FronthaulQuantizer as FronthaulQuantizer
    from .layers.selector import LLRMAPSelector as LLRMAPSelector
    from .metrics.costs import fronthaul_load as fronthaul_load
    from .metrics.costs import operation_counts as operation_counts
    from .metrics.power import control_power as control_power
    from .metrics.power import downlink_spectral_efficiency as downlink_spectral_efficiency
    from .metrics.spectral import spectral_efficiency as spectral_efficiency
    from .models.detector import CellFreeDetector as CellFreeDetector
    from .models.link import CellFreeLink as CellFreeLink
    from .scenario import Scenario as Scenario
    from .schemes.registry import register_receiver as register_receiver
    from .schemes.registry import register_selector as register_selector
    from .signals.estimates import Estimate as Estimate
    from .signals.estimates import SoftSymbols as SoftSymbols
    from .signals.feedback import Detection as Detection
    from .study.plots.network_map import plot_deployment as plot_deployment
    from .study.results import load_study as load_study
    from .study.run import run_study as run_study

__version__ = "0.4.0"

_WITH_TENSORFLOW = {
    "CellFreeChannel": "layers.channel",
    "LocalMMSECombiner": "layers.local_combiner",
    "LSFDCombiner": "layers.lsfd_combiner",
    "SoftMMSEDemapper": "layers.demapper",
    "LLRMAPSelector": "layers.selector",
    "CellFreeLink": "models.link",
    "FastLDPC5GDecoder": "fec.fast",
    "HARQEncoder": "fec.harq",
    "HARQDecoder": "fec.harq",
    "spectral_efficiency": "metrics.spectral",
    "SoftTBDecoder": "fec.transport",
    "CellFreeDetector": "models.detector",
    "SoftSymbols": "signals.estimates",
    "Estimate": "signals.estimates",
    "CellFreeChannelEstimator": "layers.estimator",
    "reused_pilot_pattern": "channel.pilot_patterns",
    "cell_free_topology": "channel.topology",
    "CellFreePrecoder": "layers.precoder",
    "control_power": "metrics.power",
    "downlink_spectral_efficiency": "metrics.power",
    "FronthaulQuantizer": "layers.quantizer",
    "Detection": "signals.feedback",
}
_MODULES = _WITH_TENSORFLOW | {
    "Scenario": "scenario",
    "register_selector": "schemes.registry",
    "register_receiver": "schemes.registry",
    "fronthaul_load": "metrics.costs",
    "operation_counts": "metrics.costs",
    "run_study": "study.run",
    "load_study": "study.results",
    "plot_deployment": "study.plots.network_map",
}
__all__ = ["InputError"]
__all__ += list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _WITH_TENSORFLOW:
        require_sionna_1()
    globals()[name] = getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
