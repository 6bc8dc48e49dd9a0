"""What decides whether a scheme can run."""

from typing import NamedTuple

from ..scenario import Scenario


class Setup(NamedTuple):
    num_aps: int
    num_ap_antennas: int
    num_users: int  #: each stream counts
    bits_per_symbol: int
    on_grid: bool = False  #: whether the channel varies within the codeword

    @classmethod
    def of(cls, scenario: Scenario) -> "Setup":
        network, frame = scenario.network, scenario.frame
        num_streams = network.num_users * frame.streams_per_user
        return cls(
            network.num_aps, network.num_ap_antennas, num_streams, frame.bits_per_symbol, frame.on_grid
        )
