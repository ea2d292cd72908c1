"""Finds the files that belong to a vendor's data file. Copies between systems often change the case of their names."""

from pathlib import Path

from mrdnode.core.errors import DataError


def beside(path: Path, *names: str) -> Path | None:
    """The first of `names` that is a file in the folder of `path`, in any letter case. The exact spelling wins."""
    for name in names:
        if (exact := path.parent / name).is_file():
            return exact
        try:
            others = sorted(each for each in path.parent.iterdir() if each.name.lower() == name.lower())
        except OSError:  # A folder may let its files be opened, but not listed.
            continue
        if found := next((each for each in others if each.is_file()), None):
            return found
    return None


def side_file(path: Path, name: str, holds: str) -> Path:
    """As `beside`, for a file that is needed. `holds` says what for, as in "the order of its lines"."""
    if found := beside(path, name):
        return found
    raise DataError(f"{path} needs {name} beside it, which holds {holds}")
