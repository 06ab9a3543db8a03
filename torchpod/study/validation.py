"""A study's check of one run, which is that of `tp.validate`."""

from collections.abc import Callable

import numpy as np

from ..arguments import as_tensor
from ..reduction.headers import Header
from ..report.comparison import ModelPair
from ..report.findings import Check
from .cases import Case, Run, Solve
from .receipts import Request


def check_run(
    models: ModelPair,
    case: Case,
    run: Run | str,
    request: Request,
    advance: Callable[[float], object] = lambda share: None,
) -> Check:
    if isinstance(run, str):
        return Check(case.mu, failure=run)
    if isinstance(case, Solve) and case.times:  # the tolerance is for the study's times alone
        kept = np.isin(run.t, case.even_times)
        run = run._replace(t=run.t[kept], states=run.states[kept])
    states = as_tensor(run.states, "states", models.fom.nodes.device)
    comparison = models.compare(
        Header(request.number, run.t, case.mu, case.is_orbit, steady=case.steady), states, advance
    )
    comparison.check.full_seconds = run.seconds
    if request.closely:
        comparison.look_closer()
        if run.origin == "file":
            comparison.try_full_model(lambda: states)
    else:
        comparison.check.picture = None  # a thousand training runs would hold two states each
    return comparison.check
