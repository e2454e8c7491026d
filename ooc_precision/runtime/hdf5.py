"""Opening HDF5 files, also on file systems that have no locks."""

import errno
import os
from typing import Any

# What a file system without locks answers. 524 is Linux's own ENOTSUPP, from Lustre and NFS.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)


def open_hdf5(path: str | os.PathLike[str], mode: str = "r", **options: Any) -> Any:
    """An `h5py.File`. It is locked where that is possible, so that a writer is noticed."""
    import h5py

    try:
        return h5py.File(path, mode, **options)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    return h5py.File(path, mode, locking=False, **options)
