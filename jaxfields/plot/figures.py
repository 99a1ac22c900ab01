"""New figures that a notebook shows, and fonts for the users' own text in them."""

import io

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxfields.numerics.notices import Notice, ignoring, warn


class Page(Figure):
    """A figure that pyplot does not hold on to, and that shows as a cell's result even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with ignoring(message="Glyph"):
            self.savefig(picture, format="png")
        return picture.getvalue()


def _lacking(path: str, characters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # a font that is listed may be gone, or hold only bitmaps
        return characters
    return {character for character in characters if not font.get_char_index(ord(character))}


def with_fonts(figure: Figure) -> Figure:
    """Give each text the installed fonts that its characters need. A warning names those that no font has."""
    missing = set[str]()
    for text in figure.findobj(Text):
        left = {character for character in text.get_text() if character.isprintable() and not character.isascii()}
        left = left and _lacking(font_manager.findfont(text.get_fontproperties()), left)
        for entry in font_manager.fontManager.ttflist if left else ():
            # That one draws a box for every character.
            if "Last Resort" not in entry.name and (fewer := _lacking(entry.fname, left)) != left:
                text.set_fontfamily([*text.get_fontfamily(), entry.name])
                left = fewer
        missing |= left
    if missing:
        named = ", ".join(f"{character} (U+{ord(character):04X})" for character in sorted(missing)[:4])
        warn(
            Notice(
                "missing-font", f"No installed font has {named}, so they are drawn as boxes. Install one, such as Noto."
            )
        )
    return figure
