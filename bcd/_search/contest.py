"""Auto's choice between separate groups and a shared model, which seldom needs both to be tuned.

Gains are in deviance. Tuning usually gains separate groups far more than it does a shared model, so
that has to lead clearly at the start, or else keep up with them once they are tuned.
"""

from .._common.candidate import Candidate
from .auto import CLOSE, SLIGHT, WITHIN_REACH, AutoSearch
from .evaluator import Evaluator
from .plan import Plan

_CLEAR_ON_SAMPLE = 0.1  # less than WITHIN_REACH, since tuning the loser is slow there


def search_models(evaluator: Evaluator, plan: Plan) -> None:
    """Search separate groups, a shared model, or both. The winner is the evaluator's best."""
    if not (plan.separate_start and plan.shared_starts):
        AutoSearch(evaluator, plan, plan.separate_start or plan.shared_starts[0]).run()
        return
    separate = AutoSearch(evaluator, plan, plan.separate_start)
    shared = AutoSearch(evaluator, plan, plan.shared_starts[0])
    evaluator.evaluate([separate.first, shared.first], 1 if plan.is_sampled else 2)
    if shared.gain(shared.first, separate.first) > 0:
        _defend_sharing(shared, separate, _CLEAR_ON_SAMPLE if plan.is_sampled else WITHIN_REACH)
        return
    best = separate.run()
    for start in plan.shared_starts:  # it may have lost only for its factors, or for too few lags
        rival = start._replace(trim=best.trim)
        if separate.gain(separate.try_rival(rival, best), best) > 0:
            AutoSearch(evaluator, plan, rival).run()
            return


def _defend_sharing(shared: AutoSearch, separate: AutoSearch, clear: float) -> None:
    """Go on from a shared model that leads at the start. A lead of over `clear` is safe."""
    leader = shared.start()
    if shared.gain(leader, separate.first) <= clear:
        if shared.gain(leader, separate.finish(separate.start(), leader)) > -SLIGHT:
            shared.finish(leader)
        return
    # Where tuning gains much, as on spectra, the lead may have come from the lower penalties alone.
    if shared.gain(best := shared.finish(leader), leader) > WITHIN_REACH:
        rival = _tuned_like(best, shared.first, separate.first)
        if separate.gain(separate.try_rival(rival, best), best) > -CLOSE:
            separate.run()


def _tuned_like(tuned: Candidate, untuned: Candidate, other: Candidate) -> Candidate:
    """Return the other candidate with the same passes, and with its penalties moved as far."""
    ratio1, ratio2 = (
        a / b for a, b in zip(other.last.penalties, untuned.last.penalties, strict=True)
    )
    passes = (
        step._replace(lambda1=ratio1 * step.lambda1, lambda2=ratio2 * step.lambda2)
        for step in tuned.passes
    )
    return other._replace(passes=tuple(passes))
