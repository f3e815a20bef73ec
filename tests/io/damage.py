"""Cut and altered copies of a file, for property tests."""

from hypothesis import strategies as st

_SLIPS = [
    *(bytes([each]) for each in b"\n\r\t ,;.-+e#\"'[]=09\\\0\xff"),
    b"nan",
    b"inf",
    b"1e999",
    b"9" * 30,
    b"",
]


@st.composite
def damaged(draw, raw, within=None):
    """`raw` with a few places overwritten, removed or added to, and sometimes cut short."""
    places = st.integers(0, within or len(raw))
    for _ in range(draw(st.integers(0, 3))):
        place, patch = draw(places), draw(st.sampled_from(_SLIPS) | st.binary(max_size=8))
        raw = raw[:place] + patch + raw[place + draw(st.sampled_from([len(patch), len(patch), 0, 1, 12])) :]
    return raw[: draw(st.sampled_from([None, None]) | st.integers(0, len(raw)))]
