"""What one check found on one channel."""

from __future__ import annotations

from typing import NamedTuple


class Finding(NamedTuple):
    """A `value` that matters if it lies outside `low`..`high`, and the chance `p` of a miss as large."""

    check: str
    channel: int
    value: float
    low: float
    high: float
    p: float


#: Per check: how to show its value, and what a value below and above its range means.
WORDS = {
    "residual size": (
        "{:.2f}",
        "The data lie closer to the reconstruction than the observation noise allows (ratio {}). "
        "obs_std may be too large.",
        "The data lie further from the reconstruction than the observation noise allows (ratio {}). "
        "obs_std may be too small, or the dynamics too rigid.",
    ),
    "one-step bias": (
        "{:+.2f}",
        "One-step predictions are too high (mean error in standard deviations: {}).",
        "One-step predictions are too low (mean error in standard deviations: {}).",
    ),
    "one-step coverage": (
        "{:.0%}",
        "One-step predictions are overconfident: their 90% intervals hold too few values ({}). "
        "The noise is larger than the model says.",
        "One-step predictions are too cautious: their 90% intervals hold nearly all values ({}). "
        "The noise is smaller than the model says.",
    ),
    "one-step ranks": (
        "{:.2f}",
        "",
        "One-step errors do not have the predicted distribution (distance of their ranks from uniform: {}). "
        "Check the noise level, or try another emission.",
    ),
    "one-step whiteness": (
        "{:+.2f}",
        "One-step errors alternate (autocorrelation {}): the model takes noise for motion, or misses a "
        "cycle. If you gave obs_std, it is probably too small.",
        "One-step errors persist (autocorrelation {}), so the dynamics miss something. "
        "Try a higher degree, hidden states or controls.",
    ),
    "one-step pattern": (
        "{:.0%}",
        "",
        "One-step errors depend on the state (share of their variance: {}). If the noise is right, the "
        'field has the wrong form: try a higher degree or field="mlp".',
    ),
    "withheld coverage": (
        "{:.0%}",
        "Gaps are filled overconfidently: 90% intervals hold too few withheld values ({}).",
        "Gaps are filled too cautiously: 90% intervals hold nearly all withheld values ({}).",
    ),
    "free-run divergence": (
        "{:.0%}",
        "",
        "Left to itself, the model diverges (share of runs: {}). Long forecasts cannot be trusted.",
    ),
    "free-run mean": (
        "{:+.2f}",
        "Left to itself, the model runs above the data (offset in standard deviations: {}).",
        "Left to itself, the model runs below the data (offset in standard deviations: {}).",
    ),
    "free-run spread": (
        "{:.2f}",
        "Left to itself, the model varies more than the data (data over model: {}).",
        "Left to itself, the model varies less than the data (data over model: {}).",
    ),
    "free-run change": (
        "{:.2f}",
        "Left to itself, the model changes faster than the data (data over model: {}).",
        "Left to itself, the model changes more slowly than the data (data over model: {}).",
    ),
}
