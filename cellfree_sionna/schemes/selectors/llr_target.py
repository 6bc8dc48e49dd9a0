"""`llr-target`: each user gets the links that it needs in this frame."""

from ...processing.options import SHARE, LinksPerUser, Share, Target
from ...signals.selection import Selection
from ..traits import DEMAPPING, built_in
from ..view import View
from .llsf import llsf
from .steps import selector_layer


@built_in(reads=DEMAPPING, uses=("combiner", "demapper"), exclusive=("target", "aps_per_user"))
def llr_target(
    view: View, *, share: Share = SHARE, target: Target | None = None, aps_per_user: LinksPerUser = 2.0
) -> Selection:
    """Each user takes its best links until their scores sum to `target`, or to one that spends the budget.

    The candidates are those of `llsf`. A score is the mean |LLR| after `l-mmse` combining, without decoding.
    """
    candidates = view.completed(llsf(view, share=share))
    layer = selector_layer(view.precision, rule="target", target=target, aps_per_user=aps_per_user)
    return view.select_with(layer, candidates)
