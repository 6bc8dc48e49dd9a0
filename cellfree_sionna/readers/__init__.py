"""Readers for users' files. Each returns what the file means, or raises an `InputError` that names it."""

from .channels import ChannelFile
from .covariances import read_covariances
from .gains import read_gains
from .positions import read_positions
from .text import read_text

__all__ = ["ChannelFile", "read_covariances", "read_gains", "read_positions", "read_text"]
