"""A fitted series in a few lines."""

import numpy as np

from .._model.summary import (
    compare_with_last_value,
    describe_certificate,
    describe_gross_cells,
    describe_penalties,
)
from .model import SeriesModel
from .own_past import FORMS


def summarise_series(model: SeriesModel, method: str, tol: float) -> str:
    """Return the summary. `method` says how the model was chosen."""
    assert model.validation is not None
    form, q, n_units, lags = FORMS[model.form], model.gaussian.p, len(model.unit_names), model.lags
    means = "each with its own mean" if form.has_unit_means else "which share one mean"
    means = "each from its own level" if form.is_differenced else means
    units = f", in {n_units:,} units, {means}" * (n_units > 1)
    lines = [f"series: {q:,} measure{'s' * (q > 1)}, a step of {model.clock.describe()}{units}"]
    if model.keys.segment:
        lines.append(f"no lag crosses a change of: {', '.join(map(str, model.keys.segment))}")
    if model.gaussian.aside.any():
        lines.append(f"set aside: {model.grouping.describe(model.gaussian.aside)}")
    lines += describe_gross_cells(model)
    listed = f"1 to {lags[-1]}" if lags[-1] == len(lags) > 2 else ", ".join(map(str, lags))
    lines.append(f"lags: {listed}; a measure's own past: {form.description}")

    skill = np.ma.masked_invalid(model.validation.skill[:, :3])
    r2, _, coverage = skill.mean(axis=0).filled(np.nan)
    lines += [
        f"forecast skill one step ahead, on {model.validation.n_rows:,} held-out rows:",
        f"  R² {r2:z.2f}, and the 95% bands cover {coverage:.0%}",
        *compare_with_last_value(model.validation, is_repeated=True),
        describe_penalties(model, method),
    ]
    sources, targets, _ = model.ranked_effects()[0]
    n_own = int(np.sum(sources == targets))
    lines += [
        f"effects: {len(sources):,} ({n_own:,} of a measure on itself, {len(sources) - n_own:,} "
        "on another)",
        f"edges at one time: {len(model.ranked_links()[1]):,}",
        describe_certificate(model, tol),
    ]
    return "\n".join(lines)
