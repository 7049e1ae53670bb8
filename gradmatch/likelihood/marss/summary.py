"""A MARSS fit in words."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from gradmatch.core.summary import Summary, figure
from gradmatch.likelihood.marss.doubts import listed
from gradmatch.likelihood.marss.maximum import SAME
from gradmatch.likelihood.marss.model import MATRICES

if TYPE_CHECKING:
    from gradmatch.likelihood.marss.result import MarssFit


def is_community(fit: "MarssFit") -> bool:
    """Whether B is estimated, and every state has noise of its own."""
    model = fit._model
    noisy = model.free[np.diag(model.places["Q"])] | (model.fixed[np.diag(model.places["Q"])] > 0)
    return bool(model.within("B").any() and noisy.all())


def describe_data(fit: "MarssFit") -> str:
    data = fit._problem.data
    rows = f"{len(data.time):,} rows" + data.timed * f" from {data.when(0)} to {data.when(-1)}".replace("time ", "")
    missing = f"{np.isnan(data.values).sum():,} values missing"
    return f"{len(data.names)} series ({', '.join(data.names)}), {rows}, {missing}"


def summarise(fit: "MarssFit") -> Summary:
    model, heights = fit._model, fit._heights
    own = {key: model.within(key) for key in MATRICES} | {"A": model.within("A") & ~model.within("D")}
    estimated = ", ".join(f"{key} ({free.sum()})" for key, free in own.items() if free.any())
    facts = [
        ("Data", describe_data(fit)),
        ("Model", f"{model.sizes[0]} state{'s' * (model.sizes[0] > 1)}; estimated: {estimated or 'nothing'}"),
        ("Log-likelihood", f"{fit.loglik:.3f}"),
        ("AIC", f"{fit.aic:.2f} (AICc {fit.aicc:.2f}), with {fit.n_params} parameters"),
    ]
    if heights.size:
        reached = (heights > np.nanmax([-np.inf, *heights]) - SAME).sum()
        facts.append(
            ("Converged", f"yes; {reached} of {len(heights)} starts reached this maximum" if fit.converged else "no")
        )
    if is_community(fit):
        facts.append(("Stability", "; ".join(f"{name} {figure(v)}" for name, v in fit.stability().dropna().items())))
    for label, kind in (("Outliers", "observation"), ("Breaks", "state")):
        if found := _extremes(fit, kind):
            facts.append((label, listed(found)))
    notes = list(fit._problem.data.notes)
    if certain := int(fit._problem.certain.sum()):
        notes.append(f"The model gives {certain} values exactly, so they are not scored.")
    if fit.n_params:
        notes.append("Intervals are 95%, from the curvature of the likelihood.")
    table = fit.conf_int().drop(columns="se").rename_axis("parameter").reset_index() if fit.n_params else None
    return Summary.build("State-space (MARSS) model", facts, table=table, warnings=fit.warnings, notes=notes)


def _extremes(fit: "MarssFit", kind: str) -> list[str]:
    """Residuals so large that a true model would show any such one time in twenty."""
    frame = fit.residuals(kind)
    sizes = frame.abs().fillna(0).to_numpy()
    places = np.argwhere(sizes > -ndtri(0.025 / max(frame.count().sum(), 1)))
    places = places[np.argsort(-sizes[tuple(places.T)])]
    return [f"{frame.columns[j]} at {fit._problem.data.when(i)} ({frame.iat[i, j]:+.1f} s.d.)" for i, j in places]
