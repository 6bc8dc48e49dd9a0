"""The six sections of a scenario, without its files and its checks across sections."""

from pydantic import Field

from .frame import Frame
from .network import Network
from .section import Section
from .settings import Channel, Hardware, Power, Receiver


class Sections(Section):
    network: Network = Field(default_factory=Network)
    channel: Channel = Field(default_factory=Channel)
    power: Power = Field(default_factory=Power)
    frame: Frame = Field(default_factory=Frame)
    receiver: Receiver = Field(default_factory=Receiver)
    hardware: Hardware = Field(default_factory=Hardware)
