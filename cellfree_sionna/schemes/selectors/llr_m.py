"""`llr-m`: the paper's selector."""

from ...processing.options import Mean
from ...signals.selection import Selection
from ..traits import LLR_STEP, built_in
from ..view import View
from .steps import selector_layer


@built_in(reads=LLR_STEP, uses=("combiner", "demapper"))
def llr_m(view: View, *, mean: Mean = "db") -> Selection:
    """The LLR step on the users whose gain reaches their AP's mean, taken in "db" or "linear", (16)."""
    return view.select_with(selector_layer(view.precision, mean=mean))
