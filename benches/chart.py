"""Draws how far dedup is ahead of its peers, or behind them."""

from html import escape
from math import log2

ROW, ORIGIN, DOUBLING, TOP = 22, 330, 48, 40


def ratios(leads: dict[str, float]) -> str:
    """An SVG picture with a bar for each ratio, on a logarithmic scale around 1."""
    height = TOP + ROW * len(leads) + 10
    shapes = [
        f'<rect width="800" height="{height}" fill="white"/>',
        '<text x="10" y="22">The best peer\'s time or size ÷ dedup\'s (logarithmic)</text>',
        f'<path d="M{ORIGIN} {TOP - 4}V{height - 8}" stroke="gray"/>',
    ]
    for row, (work, lead) in enumerate(leads.items()):
        y, end = TOP + ROW * row, ORIGIN + round(DOUBLING * log2(lead))
        colour = "steelblue" if lead >= 1 else "chocolate"
        shapes += [
            f'<text x="10" y="{y + 13}">{escape(work)}</text>',
            f'<path d="M{ORIGIN} {y + 8}H{end}" stroke="{colour}" stroke-width="16"/>',
            f'<text x="{max(end, ORIGIN) + 6}" y="{y + 13}">{lead:.3g}×</text>',
        ]
    size = f'width="800" height="{height}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {size}>', *shapes, "</svg>\n"])
