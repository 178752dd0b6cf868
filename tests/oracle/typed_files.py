"""Writes one small typed table into tests/recorded as pandas, polars and a spreadsheet would.

Needs pandas, pyarrow, polars and openpyxl.
"""

from datetime import date
from pathlib import Path

import openpyxl
import pandas as pd
import polars as pl

FOLDER = Path(__file__).parent.parent / "recorded"
LEVELS = ["low", "mid", "high"]
COLUMNS: dict[str, list[object]] = {
    "dose": ["high", "low", "mid", "high", "mid", "low"],
    "y": [3, 1, 2, 5, 2, 1],
    "day": [date(2024, 3, 15 + row) for row in range(6)],
    "flag": [True, False] * 3,
}

theirs = pd.DataFrame(COLUMNS).astype({"dose": pd.CategoricalDtype(LEVELS), "day": "datetime64[ns]"})
theirs.to_parquet(FOLDER / "pandas.parquet")
theirs.to_feather(FOLDER / "pandas.arrow")
ours = pl.DataFrame(COLUMNS, schema_overrides={"dose": pl.Enum(LEVELS)})
ours.write_parquet(FOLDER / "polars.parquet")
ours.write_ipc(FOLDER / "polars.arrow")

book = openpyxl.Workbook()
book.create_sheet("Notes", 0).append(["The data are on the next sheet"])
for row in [["A title"], [], list(COLUMNS), *zip(*COLUMNS.values())]:
    book["Sheet"].append(row)
book.save(FOLDER / "book.xlsx")
