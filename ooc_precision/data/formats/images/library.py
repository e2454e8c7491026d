"""nibabel, which is an extra."""

from typing import Any

from ooc_precision.runtime.errors import InputError

PLACE_BYTES = 64  # For each place of an image: its value as it is read, its range and its index.


def is_image(data: Any) -> bool:
    return hasattr(data, "to_file_map")


def import_nibabel(label: object) -> Any:
    try:
        import nibabel
    except ImportError as error:
        raise InputError(
            f"{label} is an image, which needs nibabel ({error}). Run pip install nibabel."
        ) from error
    return nibabel
