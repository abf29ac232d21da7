"""Draws the chart of docs/performance.md: python chart.py SERIES.json RECORDING CHART.svg

`scripts/bench --chart` runs this on what `vma-bench --series` wrote.
"""

import json
import sys
from pathlib import Path

from pyvma.dump._chart import compose_chart
from pyvma.dump._svg import render_svg

CURVES = {"pyvma": "Reserved by pyvma", "vma": "Reserved by VMA", "live": "Live"}


def main(series_file: str, recording: str, chart_file: str) -> None:
    series = json.loads(Path(series_file).read_text())[recording]
    ours, theirs = (max(series[who]) / max(series["live"]) for who in ("pyvma", "vma"))
    picture = compose_chart(
        f"Device memory over the recording {recording}",
        {label: series[key] for key, label in CURVES.items()},
        subtitle=f"Peak reserved over peak live bytes: pyvma {ours:.2f}, VMA {theirs:.2f}",
    )
    Path(chart_file).write_text(render_svg(picture), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
