"""Readers for users' files. Each returns what the file means, or raises an `InputError` that names it."""

from .channels import ChannelFile
from .files import read_text
from .gains import read_covariances, read_gains
from .positions import read_positions

__all__ = ["ChannelFile", "read_covariances", "read_gains", "read_positions", "read_text"]
