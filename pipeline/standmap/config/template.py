"""The commented configuration that `standmap init` writes."""

from importlib.resources import files
from pathlib import Path

from standmap.errors import StandmapError

FILE_NAME = "site.yaml"


def write_template(folder: Path) -> Path:
    """Write `site.yaml` into `folder`, which is made if need be. Never overwrites."""
    path = folder / FILE_NAME
    text = files("standmap.config").joinpath("template.yaml").read_bytes()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(text)
    except OSError as error:
        if isinstance(error, FileExistsError) and folder.is_dir():
            raise StandmapError(
                f"{path} already exists, and was left as it is. Name another folder."
            ) from None
        raise StandmapError(
            f"{path} cannot be written: {error.strerror}. Name a folder that you can write to."
        ) from error
    return path
