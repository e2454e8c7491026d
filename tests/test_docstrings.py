import doctest
import re

import pytest

from ooc_precision import GraphicalLasso, metrics, regression
from ooc_precision.estimators.methods import estimator_classes

CLASSES = [*estimator_classes().values(), *map(vars(regression).get, regression.__all__)]
each_class = pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)


def documented(cls, section):
    body = cls.__doc__.split(f"{section}\n{'-' * len(section)}\n")[1].split("\n\n")[0]
    return [name for line in re.findall(r"^(\S.*?) : ", body, re.M) for name in line.split(", ")]


@each_class
def test_the_example_runs_and_every_parameter_and_attribute_is_explained(cls):
    example = doctest.DocTestParser().get_doctest(cls.__doc__, {}, cls.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    assert (failed, attempted > 2) == (0, True)
    model = example.globs["model"]
    assert sorted(documented(cls, "Parameters")) == sorted(model.get_params())
    assert {name for name in vars(model) if name[-1] == "_"} <= set(documented(cls, "Attributes"))


@each_class
def test_help_speaks_of_parameters_and_not_of_flags_or_pages(cls):
    assert re.findall(r"--\w+|\w+\.md", cls.__doc__) == []


def test_the_examples_of_the_metrics_run():
    failed, attempted = doctest.testmod(metrics)
    assert attempted and not failed


def test_the_positional_parameter_comes_first_with_its_type():
    assert "Parameters\n----------\nalpha : float, optional\n    The pen" in GraphicalLasso.__doc__
