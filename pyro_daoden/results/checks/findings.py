"""What one check found on one channel, and the words for it."""

from __future__ import annotations

from typing import NamedTuple

COVERAGE, SKILL = "forecast coverage", "forecast error"
CORRELATION = "one-step correlation"


class Finding(NamedTuple):
    """A `value` that matters if it lies outside `low`..`high`, and the chance `p` of a miss as large.

    The `horizon` is in steps, or 0 if the check is of no forecast.
    """

    check: str
    channel: int
    value: float
    low: float
    high: float
    p: float
    horizon: int = 0


class Words(NamedTuple):
    """How to `show` a check's value, and what one `below` and `above` its range means."""

    show: str
    below: str
    above: str


#: In the order in which they are told: first what a user would rely on, then what points to the cause.
WORDS = {
    COVERAGE: Words(
        "{:.0%}",
        "Forecasts are overconfident: their 90% intervals hold too few values ({}).",
        "Forecast intervals are too wide: those of 90% hold nearly all values ({}).",
    ),
    SKILL: Words(
        "{:.2g}",
        "",
        "Forecasts are worse than a baseline that has no equations (their error over the best one's: {}).",
    ),
    "free-run divergence": Words(
        "{:.0%}",
        "",
        "Left to itself, the model diverges (share of runs: {}).",
    ),
    "free-run mean": Words(
        "{:+.2f}",
        "Left to itself, the model runs above the data (offset in standard deviations: {}).",
        "Left to itself, the model runs below the data (offset in standard deviations: {}).",
    ),
    "free-run spread": Words(
        "{:.2f}",
        "Left to itself, the model varies more than the data (data over model: {}).",
        "Left to itself, the model varies less than the data (data over model: {}).",
    ),
    "free-run change": Words(
        "{:.2f}",
        "Left to itself, the model changes faster than the data (data over model: {}).",
        "Left to itself, the model changes more slowly than the data (data over model: {}).",
    ),
    "free-run spectrum": Words(
        "{:.2f}",
        "",
        "Left to itself, the model has other rhythms than the data (excess of the spectral distance: {}).",
    ),
    "free-run occupancy": Words(
        "{:.2f}",
        "",
        "Left to itself, the model visits other states than the data (excess of the occupancy distance: {}).",
    ),
    "one-step whiteness": Words(
        "{:+.2f}",
        "One-step errors alternate (autocorrelation {}): the model takes noise for motion, or misses a cycle.",
        "One-step errors persist (autocorrelation {}), so the dynamics miss something.",
    ),
    "one-step pattern": Words(
        "{:.0%}",
        "",
        "One-step errors depend on the state (share of their variance: {}).",
    ),
    CORRELATION: Words(
        "{:+.2f}",
        "One-step errors oppose those of a later channel, beyond what the model expects (correlation {}).",
        "One-step errors go with those of a later channel, beyond what the model expects (correlation {}).",
    ),
    "one-step bias": Words(
        "{:+.2f}",
        "One-step predictions are too high (mean error in standard deviations: {}).",
        "One-step predictions are too low (mean error in standard deviations: {}).",
    ),
    "one-step coverage": Words(
        "{:.0%}",
        "One-step predictions are overconfident: their 90% intervals hold too few values ({}).",
        "One-step intervals are wider than their errors: those of 90% hold nearly all values ({}).",
    ),
    "one-step ranks": Words(
        "{:.2f}",
        "",
        "One-step errors do not have the predicted distribution (distance of their ranks from uniform: {}).",
    ),
    "residual size": Words(
        "{:.2f}",
        "The data lie closer to the reconstruction than the observation noise allows (ratio {}).",
        "The data lie further from the reconstruction than the observation noise allows (ratio {}).",
    ),
    "withheld coverage": Words(
        "{:.0%}",
        "Gaps are filled overconfidently: 90% intervals hold too few withheld values ({}).",
        "Gaps are filled with intervals that are too wide: those of 90% hold nearly all withheld values ({}).",
    ),
}

_FORM = 'If the noise is right, the field has the wrong form. Try a higher degree, or field="mlp".'
_MORE = (
    "The noise is larger than the model says, or the dynamics are too rigid. If you gave obs_std, raise it."
)
_LESS = "The noise is smaller than the model says. If you gave obs_std, lower it."
_FULL = (
    "The channels share some noise, which can pass for a coupling between them. "
    'Try process_noise="full" or emission="correlated".'
)
_FAR = "The field is wrong at long range. Try another degree, or give the equations as an ODE."
#: Advice for a check that failed below (False) or above (True) its range, if the data show no other cause.
#: Wrong dynamics also upset the checks of the noise, so only the first group with any failure is told.
ADVICE = (
    {
        (CORRELATION, False): _FULL,
        (CORRELATION, True): _FULL,
        ("one-step pattern", True): _FORM,
        (
            "one-step whiteness",
            True,
        ): "Errors that persist call for a higher degree, hidden states or controls.",
        ("one-step whiteness", False): "If you gave obs_std, it is probably too small.",
    },
    {
        ("free-run divergence", True): _FAR,
        (SKILL, True): _FAR,
    },
    {
        ("residual size", True): _MORE,
        ("one-step coverage", False): _MORE,
        ("withheld coverage", False): _MORE,
        ("residual size", False): _LESS,
        ("one-step coverage", True): _LESS,
        ("withheld coverage", True): _LESS,
    },
    {("one-step ranks", True): "Check the noise level, or try another emission."},
    {(COVERAGE, False): _FAR},
)
