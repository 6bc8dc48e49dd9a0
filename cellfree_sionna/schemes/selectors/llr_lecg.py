"""`llr-lecg`: the paper's LLR step after `lecg`."""

from ...processing.options import LinksPerUser, Share
from ...signals.selection import Selection
from ..traits import LLR_STEP, built_in
from ..view import View
from .lecg import lecg
from .steps import llr_step


@built_in(
    reads=(*LLR_STEP, "initial_access"), uses=("combiner", "demapper"), exclusive=("share", "aps_per_user")
)
def llr_lecg(
    view: View, *, share: Share | None = None, aps_per_user: LinksPerUser | None = None
) -> Selection:
    """The options are those of `lecg`, which gives the candidates."""
    return llr_step(view, lecg(view, share=share, aps_per_user=aps_per_user))
