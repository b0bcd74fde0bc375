from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzzing import SAMPLES, WAYS, Victim, decode_everything

SEEDED = settings(derandomize=True, deadline=None, database=None)


def damage(sample, changes, cut):
    data = bytearray(sample)
    for position, value in changes:
        data[position % len(data)] = value
    return bytes(data[: len(data) - cut])


CHANGES = st.lists(
    st.tuples(st.integers(0, 200), st.sampled_from([0, 1, 2, 3, 10, 127, 255])), max_size=3
)
DAMAGED = st.builds(damage, st.sampled_from(SAMPLES), CHANGES, st.sampled_from([0, 0, 0, 0, 1, 5]))


@settings(SEEDED, max_examples=1500)
@given(DAMAGED | st.binary(max_size=100))
def test_decoders_reject_and_never_crash(data):
    decode_everything(data)


@settings(SEEDED, max_examples=50)
@given(st.lists(st.tuples(st.sampled_from(WAYS), DAMAGED), min_size=10, max_size=40))
def test_nothing_that_a_neighbour_says_crashes_a_router(inputs):
    victim = Victim()
    for way, data in inputs:
        victim.hear(way, data)
    victim.look()
