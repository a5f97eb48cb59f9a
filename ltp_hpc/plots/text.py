"""Users' text in a plot."""

from __future__ import annotations

from functools import cache
from typing import Any

from ltp_hpc.text import printable


@cache
def _font(path: str) -> Any:
    from matplotlib.ft2font import FT2Font

    return FT2Font(path)


def _can_draw(character: str) -> bool:
    from matplotlib.font_manager import FontProperties, findfont

    return bool(_font(findfont(FontProperties())).get_char_index(ord(character)))


def literal(text: str) -> str:
    """Matplotlib would read text between dollar signs as mathematics, and hide a label that starts with _.

    A character that its font lacks is shown by its code, and not as one of many equal boxes.
    """
    text = "".join(x if x.isascii() or _can_draw(x) else f"<U+{ord(x):04X}>" for x in printable(text))
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
