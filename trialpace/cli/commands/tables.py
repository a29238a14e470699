"""Write the whole portfolio's tables, without subject ids, for other tools or for a meeting."""

from pathlib import Path
from typing import Annotated

from trialpace.cli.output import names_a_format, print_json, write_file
from trialpace.cli.parameters import Json, Portfolio, doc
from trialpace.records.errors import InputError


def command(
    portfolio: Portfolio,
    output: Annotated[
        Path, doc("A database (.duckdb), a workbook (.xlsx), slides (.pptx), or a folder for Parquet files.")
    ],
    *,
    json: Json = False,
) -> int:
    from trialpace.api.documents import OFFICE_SUFFIXES, portfolio_document
    from trialpace.api.portfolio import export_tables, open_portfolio
    from trialpace.cli.statuses import say

    opened, suffix = open_portfolio(portfolio), output.suffix.lower()
    if suffix in OFFICE_SUFFIXES:
        if output.resolve().is_relative_to(opened.root / "studies"):
            raise InputError(f"{output} is among the studies' own files. Choose another place.")
        document, count = portfolio_document(opened, suffix)
        write_file(output, document)
        if json:
            print_json({"studies": count, "tables": [], "left_out": {}})
        return 0
    if names_a_format(output) and output.suffix not in (".duckdb", ".parquet") and not output.is_dir():
        raise InputError(
            f"tables cannot write {suffix}. End the name in .duckdb, .xlsx or .pptx, or name a folder."
        )
    tables, studies = export_tables(opened, output)
    left_out = {study: why for study, why in studies.items() if why}
    written = len(studies) - len(left_out)
    if json:
        print_json({"studies": written, "tables": tables, "left_out": left_out})
    else:
        what = output if output.suffix == ".duckdb" else f"Parquet files in the folder {output}"
        print(f"Wrote {what}. Studies: {written}. Tables: {', '.join(tables)}.")
        for study, why in left_out.items():
            say(f"Left out {study}: {why}")
    return int(bool(left_out))
