"""Auto's choice between separate groups and a shared model, which seldom needs both to be tuned.

Tuning usually gains separate groups far more than it does a shared model. So they win if they lead
at the start, but lose only to a lead that tuning is unlikely to make up.
"""

from .auto import SLIGHT, AutoSearch
from .evaluator import Evaluator
from .plan import Plan


def search_models(evaluator: Evaluator, plan: Plan) -> None:
    """Search separate groups, a shared model, or both. The winner is the evaluator's best."""
    if not (plan.separate_start and plan.shared_starts):
        AutoSearch(evaluator, plan, plan.separate_start or plan.shared_starts[0]).run()
        return
    separate = AutoSearch(evaluator, plan, plan.separate_start)
    shared = AutoSearch(evaluator, plan, plan.shared_starts[0])
    evaluator.evaluate([separate.first, shared.first], 1 if plan.is_sampled else 2)
    if shared.gain(shared.first, separate.first) > 0:
        # The quicker search goes first: on a sample the shared one, and otherwise the separate.
        leader, rival = shared.run() if plan.is_sampled else shared.start(), separate.first
        if separate.may_catch_up(leader):
            rival = separate.finish(separate.start(), leader)
        if not plan.is_sampled and shared.gain(leader, rival) > -SLIGHT:
            shared.finish(leader)
        return
    best = separate.run()
    for start in plan.shared_starts[1:]:  # the first may have had too few lags
        rival = start._replace(trim=best.trim)
        if separate.gain(separate.try_rival(rival, best), best) > 0:
            AutoSearch(evaluator, plan, rival).run()
            return
