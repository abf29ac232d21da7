"""The `Dump` that users get: the model, with the renderers as methods.

The renderers are imported on first use, to keep `import pyvma` quick.
"""

from dataclasses import dataclass
from typing import Literal

from pyvma.dump._model import Contents


@dataclass(frozen=True, slots=True)
class Dump(Contents):
    """The state of an allocator or a virtual block at one moment."""

    def to_html(self, *, colour: Literal["kind", "usage"] = "kind") -> str:
        """A self-contained interactive page of the memory map."""
        from pyvma.dump._page import render_page

        return render_page(self, colour)

    def to_svg(self, *, colour: Literal["kind", "usage"] = "kind") -> str:
        """A picture of the memory map, coloured by each allocation's kind or usage."""
        from pyvma.dump._picture import compose
        from pyvma.dump._svg import render_svg

        return render_svg(compose(self, colour=colour))

    def _repr_html_(self) -> str:
        """A small picture for notebooks, with no script, style sheet or id to upset their page."""
        from pyvma.dump._picture import NOTEBOOK, compose
        from pyvma.dump._svg import render_svg

        return f'<div style="overflow-x:auto">{render_svg(compose(self, NOTEBOOK))}</div>'
