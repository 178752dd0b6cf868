"""Writes tests/recorded/types.*, a column of each type that pandas has. Needs pandas, pyarrow, fastparquet, openpyxl and odfpy."""

import bz2
import datetime
import decimal
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

FOLDER = Path(__file__).parent.parent / "recorded"

frame = pd.DataFrame(
    {
        "y": [1, 4, 2, 6],
        "half": np.array([0.5, 1.5, 2.25, 4], dtype="float16"),
        "codes": pd.Categorical([5, 10, 5, 10]),
        "grade": pd.Categorical(["low", "high"] * 2, categories=["low", "high"]),
        "wait": pd.to_timedelta([1, 2, 3, 36], unit="h"),
        "band": pd.IntervalIndex.from_tuples([(10, 20), (5, 10)] * 2),
        "month": pd.period_range("1970-01", periods=4, freq="M"),
        "text": ["NA", "2024-01-01"] * 2,
        "far": [datetime.date(9999, 12, 31), datetime.date(1, 1, 1)] * 2,
        "micro": pd.to_datetime(["2024-01-01 00:00:00.000001", "2024-01-01 00:00:00.000002"] * 2),
        "nested": [[1]] * 4,
        "key": list("wxyz"),
    }
).set_index("key")
frame.to_parquet(FOLDER / "types.parquet")
frame.to_feather(FOLDER / "types.arrow")
frame[["y", "grade"]].to_parquet(FOLDER / "types_fastparquet.parquet", engine="fastparquet")

book = openpyxl.Workbook()
for row in [("y", "x", "formula"), (1, 2, "=B2*2"), (4, 3, "=B3*2"), (2, 5, "=B4*2"), (), ("Source: invented",)]:
    book.active.append(row)
book.save(FOLDER / "types.xlsx")

(FOLDER / "types.csv.bz2").write_bytes(bz2.compress(b"x\n1\n2\n"))
(FOLDER / "types.csv.xz").write_bytes(lzma.compress(b"x\n1\n2\n"))
pq.write_table(pa.table({"clock": pa.array([1, 86399], pa.time32("s"))}), FOLDER / "types_seconds.parquet")
# pandas writes Latin-1, so this leaves the bytes of UTF-8 in the file, as R's writers do.
towns = pd.DataFrame({"town": ["Zürich".encode().decode("latin-1"), "Bern"]})
towns.to_stata(FOLDER / "types_old.dta", version=114, write_index=False)

pd.DataFrame({"y": [1, 2, 3], "v": pd.Categorical(["hi", None, "lo"], ["lo", "hi"])}).to_feather(FOLDER / "gaps.arrow")
replaced = [pa.record_batch({"v": pa.array(labels).dictionary_encode()}) for labels in (["lo", "mid", "hi"], ["hi"])]
with pa.ipc.new_stream(FOLDER / "replaced.arrows", replaced[0].schema) as stream:
    for batch in replaced:
        stream.write_batch(batch)

# Columns that polars cannot read, about two that it can. The second batch adds to the dictionary.
grades = [pa.DictionaryArray.from_arrays(pa.array(keys, pa.int8()), labels) for keys, labels in
          [([0, None], ["lo"]), ([1, 0], ["lo", "hi"])]]
names = ["view", "twice", "runs", "twice", "texts", "grade", "wide", "y"]
odd = [pa.record_batch([pa.array([[1], [2, 3]], pa.list_view(pa.int32())), pa.array([1, 2]),
                        pa.RunEndEncodedArray.from_arrays([2], ["a"]), pa.array(["a", "b"]),
                        pa.array(["a text of over twelve bytes", "b"], pa.string_view()), grade,
                        pa.array([decimal.Decimal("-1.25"), decimal.Decimal("2.5")], pa.decimal256(50, 2)),
                        pa.array([3, 4])], names) for grade in grades]
for name, opened in [("odd.arrow", pa.ipc.new_file), ("odd.arrows", pa.ipc.new_stream)]:
    with opened(FOLDER / name, odd[0].schema, options=pa.ipc.IpcWriteOptions(emit_dictionary_deltas=True)) as stream:
        for batch in odd:
            stream.write_batch(batch)
pq.write_table(pa.Table.from_batches(odd).remove_column(2), FOLDER / "odd.parquet")
zoned = pd.to_datetime(["2024-01-01 00:30", "2024-07-01 12:00"]).tz_localize("Europe/Zurich")
pd.DataFrame({"y": [1, 2], "at": zoned}).to_parquet(FOLDER / "zoned.parquet")

for method in ["bzip2", "lzma"]:
    with zipfile.ZipFile(FOLDER / f"{method}.zip", "w", getattr(zipfile, f"ZIP_{method.upper()}")) as archive:
        archive.writestr("README.txt", "Invented.\n")
        archive.writestr("data.csv", "x\n1\n2\n")

nested = pd.DataFrame({"g": list("aabbc"), "h": list("vwxyz"), "y": [1, 2, 3, 4, 5]}).set_index(["g", "h"])
with pd.ExcelWriter(FOLDER / "merged.ods", engine="odf") as writer:
    pd.DataFrame({"about": ["Invented"]}).to_excel(writer, sheet_name="about")
    nested.to_excel(writer, sheet_name="data")

inner = pa.ListArray.from_arrays([0, 1, 2], pa.array(["a", "b"]).dictionary_encode())
nested = pa.record_batch({"v": inner, "y": pa.array([1.0, 2.0]), "code": pa.array(["1", "2"])})
floats = pa.record_batch({"y": pa.array([3.0, 4.0]), "code": pa.array([1.0, 2.0])})
for name, batch in [("nested.arrow", nested), ("text.arrow", nested.select(["y", "code"])), ("floats.arrow", floats)]:
    with pa.ipc.new_file(FOLDER / name, batch.schema) as stream:
        stream.write_batch(batch)
