import functools
import json
import pathlib
import sys

import numpy as np


def test_the_stand_in_accepts_nothing_that_pythonqt_refuses_and_never_answers_otherwise(
    host, shared
):
    from host import strict_qt

    snippets, agreed = json.loads((shared / "reference/pythonqt.json").read_bytes()), 0
    for code, real in snippets.items():
        names = {
            "qt": strict_qt.qt,
            "np": np,
            "pathlib": pathlib,
            "functools": functools,
            "sys": sys,
        }
        try:
            exec(code, names)
            ours = repr(names["r"])
        except (AttributeError, TypeError, ValueError):
            ours = "ERR"
        assert ours in (real, "ERR"), code
        agreed += ours == real
    assert agreed > len(snippets) / 2


def test_an_exception_in_a_slot_is_kept_for_the_test_to_fail_on(host):
    from host import strict_qt

    button = strict_qt.qt.QPushButton()
    button.connect("clicked(bool)", functools.partial(lambda key: None, 5))
    button.click()
    assert isinstance(strict_qt.slot_errors.pop(), TypeError)
