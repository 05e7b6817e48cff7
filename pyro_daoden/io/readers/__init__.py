"""Read measurements from files."""

from .files import read

__all__ = ["read"]
