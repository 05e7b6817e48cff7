"""Objectives for `SVI` beside Pyro's own, and the log-evidence by which fits are compared."""
