"""Optional dependencies, imported only when they are needed."""

import importlib
from typing import Any


def require(module: str, *, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the extra `{extra}` (polars-cred[{extra}]). In the "
            f'polars_cred folder, run: pip install ".[{extra}]"'
        ) from error
