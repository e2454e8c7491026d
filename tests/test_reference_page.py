from pathlib import Path

from ooc_precision.cli.main import main
from ooc_precision.estimators.methods import estimator_classes
from ooc_precision.parameters.declaration import parameters_of

PAGE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")


def test_the_reference_names_every_command_and_parameter():
    names = {name for cls in estimator_classes().values() for name, *_ in parameters_of(cls)}
    assert [name for name in [*names, *main.commands] if f"`{name}" not in PAGE] == []
