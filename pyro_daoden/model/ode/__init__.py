"""Equations that the user writes as text."""
