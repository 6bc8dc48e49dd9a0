"""The import path of earlier releases."""

from .models.link import CellFreeLink as CellFreeLink
from .models.link import Details as Details
