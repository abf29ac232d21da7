"""Draws the chart of docs/performance.md: python chart.py SERIES.json RECORDING CHART.svg

`scripts/bench --chart` runs this on what `vma-bench --series` wrote.
"""

import json
import sys
from pathlib import Path

from pyvma.dump._chart import compose_chart
from pyvma.dump._svg import render_svg

CURVES = {
    "pyvma": "pyvma with compact()",
    "vma": "VMA",
    "live": "Live",
    "pyvma-uncompacted": "pyvma without",
}


def main(series_file: str, recording: str, chart_file: str) -> None:
    series = json.loads(Path(series_file).read_text())[f"{recording} by frame"]
    waste = {who: sum(sizes) / sum(series["live"]) for who, sizes in series.items()}
    picture = compose_chart(
        f"Device memory reserved over the recording {recording}",
        {label: series[key] for key, label in CURVES.items()},
        subtitle=f"Reserved over live bytes, by frame: pyvma {waste['pyvma']:.2f} with compact() "
        f"and {waste['pyvma-uncompacted']:.2f} without, VMA {waste['vma']:.2f}",
        unit="frames",
    )
    Path(chart_file).write_text(render_svg(picture), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
