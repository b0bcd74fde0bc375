"""Timers, and the stream between neighbours."""

from random import Random

import pytest

from mcmrpd.runtime.stream import Stream
from mcmrpd.runtime.timers import NEVER, Alarm, Timers


def test_an_alarm_rings_once_at_the_time_that_it_was_last_set_to():
    timers, rung = Timers(), []
    early, late, never = (Alarm(timers, lambda name=name: rung.append(name)) for name in "abc")
    for alarm, moments in ((early, (5, 1)), (late, (1, 9, 3)), (never, (2,))):
        for moment in moments:
            alarm.set(moment)
    never.cancel()

    timers.run(2, most=10)
    assert (rung, timers.deadline) == (["a"], 3)
    timers.run(10, most=10)
    assert (rung, timers.deadline) == (["a", "b"], NEVER)


def test_cancelled_alarms_do_not_pile_up():
    timers = Timers()
    for number in range(50_000):
        alarm = Alarm(timers, print)
        alarm.set(1000 + number)
        alarm.cancel()
    assert len(timers._heap) <= 1025


@pytest.mark.parametrize("seed", range(10))
def test_records_arrive_once_and_in_order_through_loss_reordering_and_duplication(seed):
    random, ends = Random(seed), (Stream(0, 100), Stream(0, 100))
    sent = [(code, random.randbytes(random.choice([0, 5, 700]))) for code in range(100)]
    for code, body in sent:
        ends[0].write(code.to_bytes(2) + len(body).to_bytes(2) + body)
    now, on_the_way, received = 0.0, [], []

    while len(received) < len(sent) or ends[0].deadline != NEVER:
        now += 0.005
        assert now < 200
        for side, end in enumerate(ends):
            for segment in end.flush(now):
                copies = random.choice([0, 1, 1, 2])
                on_the_way += [
                    (now + random.random() / 20, 1 - side, segment) for _ in range(copies)
                ]
        for _, side, segment in (each for each in on_the_way if each[0] <= now):
            received += ends[side].receive(segment, now)
        on_the_way = [each for each in on_the_way if each[0] > now]

    assert received == sent
