"""The user's own guide."""

from .guide import OwnGuide, as_guide, made_by

__all__ = ["OwnGuide", "as_guide", "made_by"]
