"""Draws the chart of docs/performance.md: python chart.py ROWS.json CHART.svg"""

import json
import sys
from pathlib import Path

PANELS = (
    ("Allocator", "times faster than VMA", "allocator", "ns_per_op"),
    ("Virtual block", "times faster than VMA", "virtual", "ns_per_op"),
    ("Device memory", "VMA's peak over ours", "allocator", "reserved_over_live"),
)
WORKLOADS = (
    *("small-10k", "scene-5k", "scene-50k", "resnet50", "tiny_bert", "bert_base"),
    *("pangu_2.6B", "pangu_13B", "pytorch_small", "pytorch_large"),
)
LEFT, TOP, PANEL, BAR, ROW = 110, 56, 230, 165, 22
AHEAD, BEHIND = "#2f7fc1", "#d9772b"


def panel(left: int, title: str, unit: str, ratios: list[float]) -> list[str]:
    scale = BAR / max(ratios)
    parts = [
        f'<text x="{left}" y="22" font-weight="bold" font-size="14">{title}</text>',
        f'<text x="{left}" y="40" fill="#666">{unit}</text>',
    ]
    for row, ratio in enumerate(ratios):
        y, width = TOP + row * ROW, ratio * scale
        colour = AHEAD if ratio > 0.9995 else BEHIND
        parts.append(f'<rect x="{left}" y="{y}" width="{width:.1f}" height="15" fill="{colour}"/>')
        parts.append(f'<text x="{left + width + 6:.1f}" y="{y + 12}">{ratio:.2f}</text>')
    level, bottom = left + scale, TOP + len(ratios) * ROW
    parts.append(f'<path d="M{level:.1f} {TOP - 5}V{bottom}" stroke="#222" stroke-dasharray="3"/>')
    parts.append(f'<text x="{level:.1f}" y="{bottom + 14}" text-anchor="middle">VMA</text>')
    return parts


def main(rows_file: str, chart_file: str) -> None:
    value = {
        (row["suite"], row["metric"], row["workload"], row["implementation"]): row["value"]
        for row in json.loads(Path(rows_file).read_text())
    }
    width, height = LEFT + PANEL * len(PANELS), TOP + ROW * len(WORKLOADS) + 26
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        'font-family="sans-serif" font-size="12" fill="#222">',
        f'<rect width="{width}" height="{height}" fill="#fff"/>',
    ]
    for row, name in enumerate(WORKLOADS):
        y = TOP + row * ROW + 12
        parts.append(f'<text x="{LEFT - 10}" y="{y}" text-anchor="end">{name}</text>')
    for index, (title, unit, suite, metric) in enumerate(PANELS):
        ratios = [
            value[suite, metric, name, "vma"] / value[suite, metric, name, "pyvma"]
            for name in WORKLOADS
        ]
        parts += panel(LEFT + index * PANEL, title, unit, ratios)
    Path(chart_file).write_text("\n".join([*parts, "</svg>\n"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
