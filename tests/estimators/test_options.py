"""Reading, assigning and looking up the options of an estimator."""

import copy
import inspect
import pickle
import pydoc
import re
import warnings
from dataclasses import asdict, fields

import pytest

from qiskit_spectral import CliffordDataRegression, SpectralEstimator, SpectralWarning
from tests.devices.conftest import MANILA
from tests.helpers import noisy, rotation, run


def test_options_show_what_was_given_and_what_was_assigned(primitive):
    estimator = primitive(noisy(), 4000, 7, rounds=2)
    before = estimator.options
    assert (before.shot_budget, before.seed, before.rounds, before.tiles) == (4000, 7, 2, "auto")
    estimator.shot_budget, estimator.total_budget = 5000, 9000
    assert asdict(estimator.options) == asdict(before) | {"shot_budget": 5000, "total_budget": 9000}
    assert before.shot_budget == 4000


def test_options_are_read_only():
    domain = {"t": (0, 1)}
    estimator = SpectralEstimator(noisy(), domain=domain)
    with pytest.raises(AttributeError):
        estimator.options.shot_budget = 4000
    for name in "options", "tiles", "method":
        with pytest.raises(AttributeError, match=f"{name} is fixed"):
            setattr(estimator, name, 1)
    domain["t"] = estimator.options.domain["t"] = 0, 5
    assert estimator.options.domain == {"t": (0, 1)}


def test_the_signature_and_the_help_list_every_option(primitive):
    options = primitive(noisy()).options
    parameters, text = inspect.signature(primitive).parameters, pydoc.render_doc(primitive)
    assert list(parameters) == ["inner", *(field.name for field in fields(options))]
    assert {name: parameters[name].default for name in list(parameters)[1:]} == asdict(options)
    positional = [name for name, found in parameters.items() if found.kind != found.KEYWORD_ONLY]
    assert positional == ["inner", "shot_budget", "seed", "store"]
    assert all(re.search(rf"\|\s+{name}: \S", text) for name in parameters)
    assert ("method" in parameters) == (primitive is not CliffordDataRegression)


@pytest.mark.parametrize(("slip", "meant"), [("shots_budget", "shot_budget"), ("tile", "tiles")])
def test_a_near_miss_names_the_option(primitive, slip, meant):
    with pytest.raises(TypeError, match=f"Did you mean {meant}"):
        primitive(noisy(), **{slip: 4})
    estimator = primitive(noisy())
    with pytest.warns(SpectralWarning, match=f"Did you mean {meant}") as caught:
        setattr(estimator, slip, 4)
    assert caught[0].filename == __file__
    assert estimator.options == primitive(noisy()).options


def test_a_users_own_attribute_is_kept_in_silence(primitive):
    estimator = primitive(noisy())
    with warnings.catch_warnings(action="error"):
        estimator.label = "mine"
    assert estimator.label == "mine"


def test_misplaced_arguments_are_refused_in_the_estimators_name(primitive):
    with pytest.raises(TypeError, match=f"{primitive.__name__}.*positional"):
        primitive(noisy(), 4000, 0, None, 9000)
    with pytest.raises(TypeError, match=f"{primitive.__name__}.*multiple values.*'seed'"):
        primitive(noisy(), 4000, 0, seed=1)
    with pytest.raises(TypeError, match=f"{primitive.__name__}.*multiple values.*'inner'"):
        primitive(noisy(), inner=noisy())
    assert primitive(inner=(inner := noisy()), seed=1).inner is inner


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_a_copy_has_the_same_options_and_its_own_budget(primitive, duplicate):
    estimator = primitive.from_backend(MANILA, shot_budget=2000, seed=0, tiles=2)
    run(estimator, *(pub := (rotation(), "ZI", [0.5])))
    twin = duplicate(estimator)
    assert twin.options == estimator.options
    twin.shot_budget = 3000
    metadata = run(twin, *pub).metadata
    assert metadata["tiles"] == 2
    assert estimator.options.shot_budget == 2000 < metadata["shots"] <= 3000
