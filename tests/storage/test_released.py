"""What was released keeps working: names, arguments, iterates and checkpoints."""

import json
import shutil

import numpy as np
import pytest
import released
from problems import ROOT

from optax_vr._solver.storage import names

FIXTURES = ROOT / "tests" / "fixtures"


# None stands for the old number of loops, and CHANGELOG.md has the changes to `compare`.
NEW_DEFAULTS = {("compare", "methods"), *((x, "max_outer") for x in ("solve", "sweep", "compare"))}


def with_new_default(function, argument, todays):
    if (function.removeprefix("optax_vr."), argument[0]) not in NEW_DEFAULTS:
        return argument
    return [*argument[:2], next(x[2] for x in todays if x[0] == argument[0])]


def test_released_signatures():
    now = released.signatures()
    for name, arguments in json.loads((FIXTURES / "signatures.json").read_text()).items():
        assert name in now, f"{name} is gone"
        arguments = [with_new_default(name, x, now[name]) for x in arguments]
        positional = [x for x in arguments if x[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(x in now[name] for x in arguments), name
        assert all(x in arguments or x[2] is not None for x in now[name]), name


@pytest.fixture(params=[1, 2, 3, 4])
def stored(request, tmp_path):
    """The runs of `released.py` in each format, and what they gave when left unbroken."""
    shutil.unpack_archive(FIXTURES / f"runs_v{request.param}.zip", tmp_path)
    return tmp_path


def assert_unbroken(result, stored, name):
    """AdaSVRG's probe is drawn in float32, whose last bit depends on the compiler."""
    with np.load(stored / "unbroken.npz") as expected:
        np.testing.assert_allclose(released.numbers(result), expected[name], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in released.RUNS if "auto_svrg" not in name])
def test_iterates_are_the_same_and_checkpoints_resume(stored, name):
    if not (stored / name).exists():
        pytest.skip("this method is younger than that format")
    assert_unbroken(released.run(name, released.LOOPS), stored, name)
    saving = {"checkpoint": stored / name, "checkpoint_every": 99, "key": 99}  # the saved key wins
    assert_unbroken(released.run(name, released.LOOPS, **saving), stored, name)


@pytest.mark.parametrize("name", ["auto_svrg", "auto_svrg, l1"])
def test_the_default_method_goes_on_from_its_stored_answer(stored, name):
    """Its steps may have changed since, so only the stored loops are the same."""
    with np.load(stored / "unbroken.npz") as runs:
        before = runs[name][5:].reshape(-1, released.LOOPS + 1)
    result = released.run(name, 25, checkpoint=stored / name, checkpoint_every=99)
    kept = released.SAVED + 1
    np.testing.assert_allclose(np.array(result.history)[:, :kept], before[:, :kept], 1e-9)
    assert result.loss == pytest.approx(float(released.run(name, 25).loss), abs=1e-12)


@pytest.mark.parametrize(("name", "other"), [("svrg", "sarah"), ("adam", "chain")])
def test_a_checkpoint_of_another_method_is_refused(stored, name, other):
    with pytest.raises(ValueError, match="made by another method"):
        released.run(other, released.LOOPS, checkpoint=stored / name)


def test_a_state_of_a_later_release_is_refused(tmp_path, monkeypatch):
    kind = type(released.run("auto_svrg", 2).state)
    monkeypatch.setitem(names.LAYOUTS, kind, names.LAYOUTS[kind] + 1)
    released.run("auto_svrg", 2, checkpoint=tmp_path)
    monkeypatch.undo()
    with pytest.raises(ValueError, match="later release"):
        released.run("auto_svrg", 4, checkpoint=tmp_path)


def test_every_field_has_a_stored_name():
    assert all(tuple(words) == kind._fields for kind, words in names.WORDS.items())
