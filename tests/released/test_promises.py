"""What was released keeps working, and what was stored opens."""

import doctest
import gzip
import inspect
import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults

import glmmsae as gs
from glmmsae import storage
from released import kinds, kinds_2
from released.surface import surface

HERE = Path(__file__).parent
RESULTS, OPTIONS = pickle.loads(gzip.decompress((HERE / "format_1_every_kind.pickle.gz").read_bytes()))
RESULTS_2, OPTIONS_2 = pickle.loads(gzip.decompress((HERE / "format_2_every_kind.pickle.gz").read_bytes()))
WITH_EXAMPLES = [
    name
    for name in gs.__all__
    if callable(value := getattr(gs, name)) and not (inspect.isclass(value) and issubclass(value, Exception))
]


@pytest.mark.parametrize("release", ["api.json", "api_2.json"])
def test_released_names_arguments_and_flags_remain(release):
    present = surface()
    for name, arguments in json.loads((HERE / release).read_text()).items():
        assert name in present
        now = {argument[0]: argument for argument in present[name]}
        for position, (argument, kind, default) in enumerate(arguments):
            assert argument in now, (name, argument)
            assert default == "required" or now[argument][2] == default, (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or present[name][position][:2] == [argument, kind], (name, argument)
        added = [now[argument] for argument in now.keys() - {argument for argument, _, _ in arguments}]
        assert not arguments or all(default != "required" or "VAR" in kind for _, kind, default in added), name


def test_a_fit_keeps_what_it_inherits_from_statsmodels():
    model = gs.fit("api00 ~ meals + (1|county)", gs.datasets.california_sample())
    inherited = {name for name in dir(LikelihoodModelResults) if not name.startswith("_")}
    assert {name for name in inherited if not hasattr(model, name)} == {"remove_data"}
    assert list(inspect.signature(model.initialize).parameters) == ["model", "params", "kwargs"]
    model.model.initialize()
    model.initialize(model.model, model.params)
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.initialize(model.model, model.params + 1)


def test_the_version_is_later_than_the_releases():
    assert tuple(map(int, gs.__version__.split("."))) > (0, 1, 0)


def test_results_stored_in_format_1_still_open():
    """The file must never be rewritten. Beside each result it holds, as lists, the numbers that it gave then."""
    stored = pickle.loads((HERE / "format_1.pickle").read_bytes())
    for name in ("glmm", "box_cox", "fay_herriot", "two_level"):
        result, params, table = stored[name]
        assert_allclose(result.model.params, params)
        assert_allclose(result.table[["estimate", "mse", "lower", "upper"]], table)
        assert_allclose(result.interval(0.95)["upper"], np.array(table)[:, 3])
        assert result.model.summary().as_text() and result.summary().as_text()


@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_format_1_opens_and_can_be_stored_again(name):
    content, numbers = RESULTS[name]
    result = pickle.loads(content)
    for opened in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(kinds.numbers(opened), numbers, rtol=1e-5, atol=1e-8)
        assert not hasattr(opened, "summary") or opened.summary().as_text()


def test_pickled_arguments_open_and_work():
    options = {name: pickle.loads(content) for name, (content, _) in OPTIONS.items()}
    assert options["transforms"] == [gs.Log(1), gs.BoxCox(0.5), gs.Logit(), gs.Arcsin()]
    assert options["family"] == gs.negative_binomial(2) and options["methods"][0].second_level == 3
    model = pickle.loads(RESULTS["log"][0])
    found = gs.small_area(model, options["census"], indicator=options["indicators"], mse=None, interval=None)
    assert found.table["estimate"].notna().sum() == 60


@pytest.mark.parametrize("name", RESULTS_2)
def test_every_kind_of_format_2_opens_and_can_be_stored_again(name):
    content, numbers = RESULTS_2[name]
    result = pickle.loads(content)
    for opened in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(kinds_2.numbers(opened), numbers, rtol=1e-5, atol=1e-8)
        assert not hasattr(opened, "summary") or opened.summary().as_text()


def test_pickled_arguments_of_format_2_open_and_work():
    options = {name: pickle.loads(content) for name, content in OPTIONS_2.items()}
    assert options["families"] == [gs.negative_binomial(), gs.negative_binomial(2, "sqrt")]
    assert all(function is getattr(gs, function.__name__) for function in options["functions"])
    stored = pickle.loads(RESULTS_2["people"][0])
    with quietly():
        model = stored.model.update(design=options["design"])
        found = gs.small_area(model, options["census"], indicator=options["indicators"], mse=None, interval=None)
    assert_allclose(found.table["estimate"][:24], stored.table["estimate"][:24], rtol=1e-5)


def modules_named(value):
    texts = [part for _, part, _ in pickletools.genops(pickle.dumps(value)) if isinstance(part, str)]
    return {text for text in texts if text.split(".")[0] in ("pandas", "pyarrow", "polars", "glmmsae")}


def test_a_stored_result_names_neither_pandas_nor_pyarrow_nor_a_private_class():
    with quietly():
        results = kinds_2.every_kind()[0]
    allowed = {"glmmsae.storage", "glmmsae.stored", "glmmsae.area_level.examples", "glmmsae.report.text"}
    assert {name: found for name, result in results.items() if (found := modules_named(result) - allowed)} == {}


def test_columns_of_every_type_survive_storage():
    frame = pd.DataFrame(
        {
            "text": ["a", None, "b"],
            "string": pd.array(["a", None, "b"], dtype="string"),
            "mixed": [1, "a", None],
            "long": pd.array([2**62 + 1, None, 3], dtype="Int64"),
            "flag": pd.array([True, None, False], dtype="boolean"),
            "small": np.array([1, 2, 3], dtype=np.int8),
            "ordered": pd.Categorical(["z", "a", None], ["z", "q", "a"], ordered=True),
            "bins": pd.cut([1, 5, 9], [0, 4, 10]),
            "day": pd.to_datetime(["2020-01-01", None, "2021-03-04"]),
            "zoned": pd.to_datetime(["2020-01-01", None, "2021-07-04"]).tz_localize("Europe/Oslo"),
        }
    ).set_axis(pd.MultiIndex.from_tuples([("x", 1), ("x", 1), ("y", 2)], names=["a", None]))
    plain = pickle.loads(pickle.dumps(storage._plain(frame)))
    assert modules_named(plain) == {"glmmsae.stored"}
    pd.testing.assert_frame_equal(storage._revived(plain), frame)


def test_arrow_columns_are_stored_without_arrow():
    pytest.importorskip("pyarrow")
    sample = gs.datasets.california_sample().convert_dtypes(dtype_backend="pyarrow")
    model = gs.fit("api00 ~ meals + stype + (1|county)", sample)
    assert modules_named(model) == {"glmmsae.storage", "glmmsae.stored"}
    assert_allclose(pickle.loads(pickle.dumps(model)).fittedvalues, model.fittedvalues)


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(gs.InputError, match="Upgrade"):
        storage.load("fit", storage.FORMAT + 1, {})


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_every_public_call_has_a_working_example_and_explains_its_arguments(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value, runner = getattr(gs, name), doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(value, name, globs={"gs": gs}):
        runner.run(example)
    assert runner.tries and not runner.failures
    if not name.endswith("Results"):
        explained = value.__doc__.partition("Parameters\n")[2].partition("Examples\n")[0]
        assert [argument for argument in inspect.signature(value).parameters if argument not in explained] == []
