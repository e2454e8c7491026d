import errno

import h5py
import pytest

from ooc_precision.runtime.hdf5 import open_hdf5


def refuse_locks(monkeypatch, number):
    real = h5py.File

    def opened(*arguments, locking=None, **options):
        if locking is not False:
            raise OSError(number, "Unable to synchronously open file (unable to lock file)")
        return real(*arguments, locking=False, **options)

    monkeypatch.setattr(h5py, "File", opened)


def test_files_are_written_and_read_where_there_are_no_locks(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.ENOLCK)
    with open_hdf5(tmp_path / "x.h5", "w") as file:
        file["x"] = [1, 2]
    with open_hdf5(tmp_path / "x.h5") as file:
        assert file["x"][1] == 2


def test_the_lock_of_a_writer_is_respected(tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.EAGAIN)
    with pytest.raises(BlockingIOError):
        open_hdf5(tmp_path / "x.h5", "w")
