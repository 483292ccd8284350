"""How items, work and errors travel between the caller and its workers."""

import os
import time
from collections import Counter
from contextlib import closing
from contextvars import ContextVar
from threading import Lock

import numpy as np
import pytest
from support.clusters import Relay

import shapecomplex as sc
from shapecomplex.compute.cluster import dispatch, remote
from shapecomplex.compute.workers import Workers


def until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("It never came to pass.")


def test_items_travel_once_and_what_is_made_of_them_stays_until_it_is_unused(client, address):
    def held_there():
        return sum(client.run(lambda: sum(map(len, remote._stores.values()))).values())

    until(lambda: not held_there())
    items = [np.full(100_000, float(i)) for i in range(4)]
    with closing(Relay(address)) as relay, Workers(1, relay.address) as workers:
        held = workers.hold(items)
        for factor in range(3):
            made = held.prepared(lambda own, f=factor: (Lock(), f * own))  # a lock has no pickle
            found = made.map(lambda own, more: (own[1][0] + more, os.getpid()), [0, 0, 0, 7])
            assert [value for value, _ in found] == [0, factor, 2 * factor, 3 * factor + 7]
            assert list(Counter(pid for _, pid in found).values()) == [2, 2]
        out, back = relay.bytes
        assert 3.2e6 < out < 3.3e6 and back < 1e5
        assert held_there() == 8
    until(lambda: not held_there())


def test_a_worker_that_dies_in_its_work_is_replaced_and_takes_its_share_again(
    client, address, tmp_path, monkeypatch
):
    def fatal_once(item):
        if item == 1 and not (mark := tmp_path / "died").exists():
            mark.write_text(str(os.getpid()))
            os._exit(1)
        return item

    monkeypatch.setattr(dispatch, "_MOST_BYTES", 1)  # so that items move one by one
    with Workers(1, address) as workers:
        held = workers.hold(range(6))
        before = set(held.map(lambda _: os.getpid()))
        assert held.map(fatal_once) == [*range(6)]
        until(lambda: len(set(held.map(lambda _: os.getpid()))) == 2)
        after = set(held.map(lambda _: os.getpid()))
        assert before - after == {int((tmp_path / "died").read_text())}
        monkeypatch.setattr(dispatch, "_MOST_LOSSES", 0)
        client.run(lambda: remote._stores.clear())  # as in workers that were started again
        with pytest.raises(sc.InputError, match=r"died or paused on the same.*lack memory"):
            held.map(abs)


def test_the_first_items_error_is_raised_as_on_threads(address):
    def refuse(item):
        if item:
            raise sc.InputError(f"No {item}.")

    with Workers(1, address) as workers, pytest.raises(sc.InputError) as caught:
        workers.hold(range(4)).map(refuse)
    assert caught.value.problems == ("No 1.",)


def test_threads_see_the_callers_context():
    variable = ContextVar("variable", default="unset")
    with Workers(2) as workers:
        variable.set("set")
        assert workers.map(lambda _: variable.get(), range(4)) == ["set"] * 4
