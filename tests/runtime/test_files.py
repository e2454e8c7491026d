import os
from pathlib import Path

import pytest

from ooc_precision import InputError
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.files import atomic_path, check_writable


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


def write(path, text):
    check_writable(path)
    with atomic_path(path) as partial:
        partial.write_text(text)
        return partial.suffix, partial.stat().st_mode & 0o777


def test_a_symbolic_link_is_written_through_in_the_format_of_its_name(tmp_path):
    (link := tmp_path / "latest.csv").symlink_to("run-7")
    for text in ("made", "replaced"):
        assert write(link, text)[0] == ".csv"
        assert link.is_symlink() and (tmp_path / "run-7").read_text() == text


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_file_keeps_its_mode_and_is_private_while_it_is_written(tmp_path, mode):
    (path := tmp_path / "edges.csv").touch()
    path.chmod(mode)
    assert write(path, "new")[1] == 0o600
    assert path.stat().st_mode & 0o777 == mode


def test_what_is_no_file_is_refused_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "a.csv").symlink_to("pipe")
    (tmp_path / "loop.csv").symlink_to("loop.csv")
    for name, cause in {"a.csv": "a pipe", "loop.csv": "links", "x" * 300: "shorter name"}.items():
        with pytest.raises(InputError, match=cause):
            check_writable(tmp_path / name)


def test_a_tilde_is_the_home_folder(home):
    write("~/edges.csv", "text")
    Checkpoint("~/saved").save("state", count=1)
    assert (home / "edges.csv").exists() and (home / "saved/state.npz").exists()
    assert not Path("~").exists()


def test_a_checkpoint_in_a_folder_named_tilde_still_resumes(home):
    Checkpoint(Path("~/saved").absolute()).save("manifest", count=1)
    assert Checkpoint("~/saved").load("manifest") == {"count": 1}


def test_too_long_a_name_for_a_checkpoint_is_refused(tmp_path):
    with pytest.raises(InputError, match="too long"):
        Checkpoint(tmp_path / ("x" * 300))
