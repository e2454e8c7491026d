"""The entry point of `python -m ooc_precision.distributed`."""

from ooc_precision.runtime.startup import begin_command, importing

if __name__ == "__main__":
    begin_command()
    with importing():
        from .cli import main
    main()
