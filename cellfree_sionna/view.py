"""The import path of earlier releases."""

from .schemes.view import View as View
