"""Figures, drawn from a result alone. Matplotlib is imported only when there is something to draw."""

from fsmcli.figures.files import Drawn, draw

__all__ = ["Drawn", "draw"]
