"""The entry point of the `ooc-precision` command."""

from ooc_precision.cli.main import main as commands
from ooc_precision.runtime.startup import begin_command


def main() -> None:
    begin_command()
    commands()


if __name__ == "__main__":
    main()
