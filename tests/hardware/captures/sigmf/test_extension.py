import copy

from hypothesis import given
from hypothesis import strategies as st

from hardware.captures.sigmf.extension import apply_edits, difference

PADDING = "x" * 60  # Makes an edit shorter than the whole value.
VALUES = st.recursive(
    st.none() | st.integers(0, 2) | st.text("ab", max_size=3).map(lambda t: PADDING + t + PADDING),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("abc"), inner),
    max_leaves=8,
)


@given(VALUES, VALUES)
def test_the_edits_give_the_new_value_and_leave_the_old(old, new):
    old, new = {"same": PADDING * 9, "v": old}, {"same": PADDING * 9, "v": new}
    kept = copy.deepcopy(old)
    assert apply_edits(old, difference(old, new)) == new
    assert old == kept
