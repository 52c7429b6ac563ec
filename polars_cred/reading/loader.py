"""Load one sheet, in a process of its own. `workbook.py` runs this file as a script.

The parser allocates whatever a workbook claims to need, and aborts the process if it cannot. So
it runs here, under a cap on memory, and imports nothing of the library.
"""

import json
import sys
from pathlib import Path
from typing import Any, BinaryIO


def main(request: dict[str, Any], content: bytes, output: BinaryIO) -> None:
    """Write a line of JSON, and then each of the sheet's readings as an Arrow stream."""
    import fastexcel
    import pyarrow

    _cap_memory(request["memory"])
    tables = []
    answer: dict[str, Any]
    try:
        book = fastexcel.read_excel(content)
        answer = {"names": book.sheet_names, "chosen": _chosen(book, request)}
        if len(answer["chosen"]) == 1 and answer["chosen"][0] not in request["too_large"]:
            tables = _readings(book, answer, request["most_cells"])
    except fastexcel.FastExcelError as error:
        answer = {"error": str(error)}
    output.write(json.dumps(answer).encode() + b"\n")
    for table in tables:
        with pyarrow.ipc.new_stream(output, table.schema) as stream:
            stream.write(table)


def _cap_memory(more: int) -> None:
    if sys.platform == "linux":
        import resource

        status = dict(
            line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines()
        )
        cap = int(status["VmData"].split()[0]) * 1024 + more
        for limit, value in [(resource.RLIMIT_DATA, cap), (resource.RLIMIT_CORE, 0)]:
            soft, hard = resource.getrlimit(limit)
            resource.setrlimit(limit, (value if soft < 0 else min(soft, value), hard))


def _chosen(book: Any, request: dict[str, Any]) -> list[str]:
    names, sheet = book.sheet_names, request["sheet"]
    if sheet is not None:
        return [name for number, name in enumerate(names, 1) if sheet in (name, number)]

    def has_table(name: str) -> bool:
        loaded = book.load_sheet(name, header_row=None, dtypes="string")
        return bool(loaded.height > 1 and loaded.width > 1)

    return [
        name for name in names if len(names) == 1 or name in request["too_large"] or has_table(name)
    ]


def _readings(book: Any, answer: dict[str, Any], most_cells: int) -> list[Any]:
    """As text, numbers lose digits; as numbers, the text "1.728" passes for one. Only true numbers
    and booleans load as booleans, and only numbers, dates and durations as durations.
    """
    import pyarrow.compute

    def load(**options: Any) -> Any:
        return book.load_sheet(answer["chosen"][0], header_row=None, **{"skip_rows": 0} | options)

    texts = load(dtypes="string")
    answer["shape"] = [texts.height, texts.width]
    if not 0 < texts.height * texts.width <= most_cells:
        return []
    tables = [texts.to_arrow()]
    del texts
    tables += [load(dtypes=kind).to_arrow() for kind in ("float", "boolean", "duration")]

    # Only a guess from one row tells a duration from a date. A column's first and last are asked.
    ends, short = [], set()
    for flags, spans in zip(*tables[2:], strict=True):
        timed = pyarrow.compute.and_(flags.is_null(), spans.is_valid())
        rows = pyarrow.compute.indices_nonzero(timed)
        ends.append([rows[0].as_py(), rows[-1].as_py()] if len(rows) else [])
        if len(rows) and spans[ends[-1][1]].as_py().days < 3_650:
            short.update(ends[-1])
    # Each question loads the sheet again. What would be a date before 1910 is always worth it.
    asked = short.union(sorted({row for rows in ends for row in rows}, reverse=True)[:4])
    kinds = {
        row: load(skip_rows=row, n_rows=1, schema_sample_rows=1).selected_columns for row in asked
    }
    answer["durations_from"] = [
        None
        if not rows or rows[1] not in kinds or kinds[rows[1]][index].dtype != "duration"
        else rows[0] + (rows[0] in kinds and kinds[rows[0]][index].dtype != "duration")
        for index, rows in enumerate(ends)
    ]
    return tables


if __name__ == "__main__":
    main(json.loads(sys.stdin.buffer.readline()), sys.stdin.buffer.read(), sys.stdout.buffer)
