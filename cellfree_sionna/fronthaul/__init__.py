"""The import path of earlier releases."""
