"""Builds with maturin where there is a Rust toolchain, and as pure Python where there is none.

BBMARK_BUILD chooses: "auto" (the default), "native", under which any failure is an error, or
"pure". Left to itself, maturin would download a compiler.
"""

import os
import re
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path
from typing import Any

os.environ["MATURIN_NO_INSTALL_RUST"] = "1"
os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"
os.environ["RUSTUP_AUTO_INSTALL"] = "0"

_CHOICE = os.environ.get("BBMARK_BUILD") or "auto"
if _CHOICE not in ("auto", "native", "pure"):
    sys.exit("BBMARK_BUILD must be auto, native or pure")


def _why_pure() -> str | None:
    if _CHOICE == "pure":
        return "BBMARK_BUILD is pure"
    needed = tomllib.loads(Path("Cargo.toml").read_text())["workspace"]["package"]["rust-version"]
    try:
        # Being on PATH is not enough: it may be old, or a rustup stub with no toolchain.
        found = subprocess.run(["cargo", "--version"], capture_output=True, text=True).stdout
    except OSError:
        found = ""
    if _version(found) >= _version(needed):
        return None
    if _CHOICE == "native":
        sys.exit(f"BBMARK_BUILD is native, but there is no Rust {needed} or later")
    return f"there is no Rust {needed} or later"


def _version(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)[:2]]


def _build(hook: str, *arguments: Any) -> str:
    if not (reason := _why_pure()):
        try:
            return str(getattr(import_module("maturin"), hook)(*arguments))
        except SystemExit:
            if _CHOICE == "native":
                raise
            reason = "the Rust build failed"
    print(f"bbmark: {reason}, so this build has only the pure-Python backend", file=sys.stderr)
    return str(getattr(import_module("hatchling.build"), hook)(*arguments))


def get_requires_for_build_sdist(config_settings: Any = None) -> list[str]:
    return ["hatchling"]


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return ["hatchling"] if _why_pure() else ["hatchling", "maturin>=1.9.4,<2"]


def get_requires_for_build_editable(config_settings: Any = None) -> list[str]:
    return [*get_requires_for_build_wheel(), "editables"]


def build_sdist(sdist_directory: str, config_settings: Any = None) -> str:
    return str(import_module("hatchling.build").build_sdist(sdist_directory, config_settings))


def build_wheel(
    wheel_directory: str, config_settings: Any = None, metadata_directory: Any = None
) -> str:
    return _build("build_wheel", wheel_directory, config_settings)


def build_editable(
    wheel_directory: str, config_settings: Any = None, metadata_directory: Any = None
) -> str:
    return _build("build_editable", wheel_directory, config_settings)
