"""The choice among the terms of a field."""
