"""The settings and the built-in scenarios. Nothing here loads TensorFlow."""

from .scenario import Scenario

__all__ = ["Scenario"]
