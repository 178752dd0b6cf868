#!/usr/bin/env python3
"""Files that try the readers, and the time that polars takes for one.

usage: reading.py FILE
Prints `read=S fit=0`. Interpreter start-up and imports are not counted.
"""

import sys
from pathlib import Path
from time import perf_counter

EXPORT_ROWS = 1_000_000


def write_export(path: Path) -> None:
    """Ten numbers of 17 digits and three columns of quoted text to a row, with CRLF."""
    import numpy as np
    import polars as pl

    rng = np.random.default_rng(20261220)
    columns = {f"x{j}": pl.Series(rng.normal(size=EXPORT_ROWS)) for j in range(10)}
    names = {"region": [f"Region {k}, north" for k in range(12)], "product": [f'{k}" pipe' for k in range(40)],
             "channel": ["shop", "web", "telephone"]}
    for name, levels in names.items():
        columns[name] = pl.Series(levels).gather(rng.integers(len(levels), size=EXPORT_ROWS))
    pl.DataFrame(columns).write_csv(path, quote_style="non_numeric", line_terminator="\r\n")


def write_parquet(text: Path, path: Path) -> None:
    import polars as pl

    pl.read_csv(text).write_parquet(path)


def main(path: str) -> None:
    import polars as pl

    started = perf_counter()
    frame = pl.read_parquet(path) if path.endswith(".parquet") else pl.read_csv(path)
    print(f"read={perf_counter() - started:.3f} fit=0 rows={frame.height}")


if __name__ == "__main__":
    main(sys.argv[1])
