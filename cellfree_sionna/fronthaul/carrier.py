"""The import path of earlier releases."""

from ..processing.fronthaul.carrier import Fronthaul as Fronthaul
from ..signals.traffic import Traffic as Traffic
