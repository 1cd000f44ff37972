"""Builds tieline-device from the same source as tieline."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SharedSource(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # it would install a copy, which no edit reaches
            raise RuntimeError("For an editable install, use the repository's root instead.")
        here = Path(self.root)
        source = here if (here / "PKG-INFO").exists() else here.parent  # an sdist has its own copy
        unwanted = tuple(f"{folder}/" for folder in self.config["leave-out"])
        for package in self.config["packages"]:
            for path in (source / package).rglob("*"):
                name = path.relative_to(source).as_posix()
                if path.is_file() and not name.startswith(unwanted) and "__pycache__" not in name:
                    build_data["force_include"][str(path)] = name
        if self.target_name == "wheel":
            build_data["extra_metadata"][str(source / "LICENSE")] = "LICENSE"
        else:
            build_data["force_include"][str(source / "LICENSE")] = "LICENSE"
