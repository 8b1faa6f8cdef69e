"""Images as data URIs, so that the page needs no other file."""

import base64
import io

import numpy as np
from PIL import Image


def png_uri(pixels: np.ndarray, palette: np.ndarray | None = None) -> str:
    """From RGB(A) bytes, or from indices into an RGB `palette` whose last entry is transparent."""
    image = Image.fromarray(pixels)
    buffer = io.BytesIO()
    if palette is None:
        image.convert("RGB").save(buffer, "png", compress_level=4)
    else:
        image.putpalette(palette.astype(np.uint8).tobytes())
        image.save(buffer, "png", transparency=len(palette) - 1)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
