"""The tests. This is a package so that its surveys run by `python -m tests.stress.NAME`."""
